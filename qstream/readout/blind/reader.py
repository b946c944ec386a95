"""One group, read blind. Its briefing has no context, so what it knows of a state comes from that state's copies."""

from functools import cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import offsets_of
from qstream.readout.base import Answer, Briefing, Contexts, Histograms, Question, Reader
from qstream.readout.blind.noise import Kinds, kind_of, log_odds
from qstream.readout.blind.posterior import FLIPS, ONES, TWOS, Masks, Z, judge_states

CERTAIN = 7.0  # log odds of a state's best guess at which its frame is first put to the checksum
SEARCHING = 4  # copies per round for a state whose context is in doubt
MAX_ROUNDS = 60
_STRICTER = 2.5  # the rise in log odds after a frame's first failed checksum; each further step is 1.5 times as large
_BEST_GAIN = 1.2  # log odds that one copy in the right context adds, if it is unspoilt
_MOST_FAILURES = 12
_MOST_COPIES = 400  # A state gets no more copies than this.
_PATIENT_ROUNDS = 7  # Later rounds take ever more copies, since each round costs a job.


class Noise(Protocol):
    kinds: Kinds
    shots: int


@cache
def _digit_masks(qubits: int) -> tuple[Masks, Contexts]:
    """Where each beta has the digits 1 and 2, shape (3^n, 2); and for each mask, the beta with a 1 at its bits."""
    places = np.arange(qubits)
    digits = np.arange(3**qubits)[:, None] // 3**places % 3
    masks = np.stack([(digits == digit) @ (1 << places) for digit in (1, 2)], axis=1)
    return masks.astype(np.int32), ((np.arange(1 << qubits)[:, None] >> places & 1) @ 3**places).astype(np.int32)


def first_contexts(qubits: int) -> Contexts:
    """The contexts of every state's first copies: two unlike ones, each also with all digits raised by 1 and by 2."""
    digits = [[0] * qubits, [(place * place + place // 3) % 3 for place in range(qubits)]]
    turned = (np.array(digits)[:, None] + np.arange(3)[:, None]) % 3
    return (turned.reshape(-1, qubits) @ 3 ** np.arange(qubits)).astype(np.int32)


class BlindReader(Reader):
    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        states, first = briefing.states, first_contexts(briefing.qubits)
        self._heard = np.empty((4, 0), np.int32)  # for each shot: its state, context read in, outcome and patch
        self._best = np.zeros((states, 4), np.int32)
        self._certainty = np.full(states, -np.inf, np.float32)
        self._failures = np.zeros(len(briefing.counts), np.int64)  # how often each frame's checksum has failed
        if states:
            self.question = Question(np.arange(states, dtype=np.int32).repeat(len(first)), None, np.tile(first, states))

    def hear(self, answers: list[Answer], readout: Noise) -> Kinds | None:
        counts, fresh = self.briefing.counts, np.zeros(self.briefing.states, bool)
        for answer in answers:
            assert answer.read_in is not None
            fresh[answer.states] = True
        self._heard = np.hstack([self._heard, *map(_by_shot, answers)])
        self.rounds[~self.exact] += 1
        # A state that has had no answer, as after a resume, is judged too: it then asks again.
        judged = (fresh | (self._certainty < self._wanted())) & np.repeat(~self.exact, counts)
        drawn = self._judge(judged, readout.kinds)

        ripe = ~self.exact & ~self._any_in_span(self._unsure())
        if ripe.any():
            self.check(*self._guesses(), ripe)
        while (stuck := ~self.exact & ~self._any_in_span(self._unsure()) & (self._failures < _MOST_FAILURES)).any():
            self._failures[stuck] += 1
        unsure = np.flatnonzero(self._unsure())
        if len(unsure) and self.rounds.max() < MAX_ROUNDS:
            self.question = self._ask(unsure, drawn[unsure], readout.shots)
            return None
        self.question = None
        return self._evidence(len(readout.kinds))

    def histograms(self) -> Histograms:
        state, read_in, outcome, _ = self._heard.astype(np.int64)
        keys, count = np.unique(state << 32 | read_in << 12 | outcome, return_counts=True)
        offsets = offsets_of(np.bincount(keys >> 32, minlength=self.briefing.states))
        values, contexts = (keys & 0xFFF).astype(np.uint16), (keys >> 12 & 0xFFFFF).astype(np.int32)
        return Histograms(offsets, values, count.astype(np.uint32), contexts)

    def _judge(self, judged: NDArray[np.bool_], kinds: Kinds) -> Contexts:
        """Update these states' guesses. Returns contexts to try: drawn from their posteriors, and the others' best."""
        qubits = self.briefing.qubits
        own = self._heard[:, judged[self._heard[0]]]
        state, read_in, outcome, patch = own[:, np.argsort(own[0], kind="stable")]
        flips, z = outcome << 1 & (1 << qubits) - 1, outcome >> qubits - 1
        copies = np.column_stack([_digit_masks(qubits)[0][read_in], flips, z, np.where(patch < 0, len(kinds), patch)])
        starts = offsets_of(np.bincount(state, minlength=len(judged))[judged])
        best, certainty = self._best[judged], self._certainty[judged]
        chance = np.random.default_rng([self.briefing.first_frame, self._heard.shape[1]])
        luck = ((np.arange(SEARCHING) + chance.random((len(best), 1))) / SEARCHING).astype(np.float32)
        drawn = np.zeros((len(best), SEARCHING, 2), np.int32)
        judge_states(copies, starts, qubits, *log_odds(kinds), luck, best, certainty, drawn)
        self._best[judged], self._certainty[judged] = best, certainty
        contexts = self._guesses()[0][:, None].repeat(SEARCHING, axis=1)
        contexts[judged] = self._context_of(drawn)
        return contexts

    def _ask(self, unsure: NDArray[np.intp], drawn: Contexts, shots: int) -> Question:
        """Ask for the copies that would make each state certain if all came out well, so that none is wasted."""
        certainty, late = self._certainty[unsure], max(0, int(self.rounds.max()) - _PATIENT_ROUNDS)
        needed = np.ceil((self._wanted()[unsure] - certainty) / _BEST_GAIN / shots)
        copies = (np.where(certainty > 0, np.minimum(needed, 6 + 4 * late), SEARCHING) + late).astype(np.int64)
        owner = np.arange(len(unsure)).repeat(copies)
        turn = np.arange(len(owner)) - offsets_of(copies)[owner]
        return Question(unsure[owner].astype(np.int32), None, drawn[owner, turn % SEARCHING])

    def _wanted(self) -> NDArray[np.float64]:
        """The certainty that each state must reach."""
        return np.repeat(CERTAIN + 2 * _STRICTER * (1.5**self._failures - 1), self.briefing.counts)

    def _unsure(self) -> NDArray[np.bool_]:
        worthwhile = np.bincount(self._heard[0], minlength=self.briefing.states) < _MOST_COPIES
        return (self._certainty < self._wanted()) & np.repeat(~self.exact, self.briefing.counts) & worthwhile

    def _any_in_span(self, states: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """For each frame, whether any of the marked states is in its span."""
        return self.briefing.whole_spans(np.diff(offsets_of(states)[offsets_of(self.briefing.counts)]) > 0)

    def _guesses(self) -> tuple[Contexts, NDArray[np.uint16]]:
        value = self._best[:, Z] << self.briefing.qubits - 1 | self._best[:, FLIPS] >> 1
        return self._context_of(self._best), value.astype(np.uint16)

    def _context_of(self, guesses: Masks) -> Contexts:
        betas = _digit_masks(self.briefing.qubits)[1]
        return betas[guesses[..., ONES]] + 2 * betas[guesses[..., TWOS]]

    def _evidence(self, patches: int) -> Kinds:
        """The faults of the shots that were taken in what a checksum has confirmed as the state's own context."""
        (state, read_in, outcome, patch), (context, value) = self._heard, self._guesses()
        qubits = self.briefing.qubits
        known = np.repeat(self.exact, self.briefing.counts)[state] & (read_in == context[state]) & (patch >= 0)
        cells = patch[known] * (qubits + 1) + kind_of(outcome[known] ^ value[state[known]], qubits)
        return np.bincount(cells, minlength=patches * (qubits + 1)).reshape(patches, -1).astype(np.float64)


def _by_shot(answer: Answer) -> Masks:
    shots = answer.outcomes.shape[1]
    state, read_in, patch = (np.repeat(values, shots) for values in (answer.states, answer.read_in, answer.patch))  # type: ignore[arg-type]
    return np.array([state, read_in, answer.outcomes.ravel(), patch], np.int32)
