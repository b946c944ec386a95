"""The paper's readout: measure each state several times in its own context, and take the most frequent outcome."""

import numpy as np

from qstream.readout.base import Answer, Briefing, Histograms, Question, Reader, Readout
from qstream.readout.tally import MAX_ROUNDS, Tally


class VoteReadout(Readout):
    """The readout by vote. Each entry gets `shots` shots, whatever they cost."""

    name = "vote"

    def __init__(self, shots: int) -> None:
        self.shots = shots

    def reader(self, briefing: Briefing) -> "VoteReader":
        return VoteReader(briefing)


class VoteReader(Reader):
    """Asks again for the doubtful states of the frames of `briefing` whose checksum fails."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.tally = Tally(briefing.states)
        self.question = Question(np.arange(briefing.states, dtype=np.int32)) if briefing.states else None

    def hear(self, answers: list[Answer], readout: Readout) -> None:
        assert self.briefing.context is not None
        for answer in answers:
            self.tally.add(answer.states, answer.patch, answer.outcomes)
        self.rounds[~self.exact] += 1
        self.check(self.briefing.context, self.tally.leaders(), ~self.exact)
        self.question, retry = None, int(self.rounds.max())
        if not self.exact.all() and retry <= MAX_ROUNDS:
            states, avoid = self.tally.doubtful(np.repeat(~self.exact, self.briefing.counts), retry)
            self.question = Question(states.astype(np.int32), avoid)

    def histograms(self) -> Histograms:
        return Histograms(*self.tally.counts())
