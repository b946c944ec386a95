"""The interface of a readout: which copies to measure next, and what their outcomes say.

The sender's `States` hold the prepared values. A `Reader` never gets them: it is built from a `Briefing` and hears
`Answer`s, and these two hold everything that it can know.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from qstream import codec
from qstream.events.batch import offsets_of
from qstream.payload.frames import verify_spans
from qstream.quantum.backend import Backend, Outcomes, Tariff

if TYPE_CHECKING:
    from qstream.codec import Selection

Contexts = NDArray[np.int32]  # beta + s * 3^n
Values = NDArray[np.uint16]  # z * 2^(n-1) + alpha
Integers = NDArray[np.int64]


def parity_contexts(count: int, qubits: int) -> Contexts:
    """Parity state `j` of a group has context `j mod 3^n`, so that no reader has to be told it."""
    return np.arange(count, dtype=np.int32) % 3**qubits


@dataclass(frozen=True)
class States:
    """What the sender prepares: the states of each frame in turn, and then any parity states."""

    context: Contexts
    value: Values
    counts: Integers  # states in each frame
    code: dict[str, Any] = field(default_factory=dict)  # plain JSON that says how the parity states were made

    @classmethod
    def of(cls, frames: Sequence["Selection"]) -> "States":
        """The states that the encoder chose for each of `frames` in turn, without parity."""
        return cls.concat([cls(chosen.context, chosen.value, np.array([len(chosen)])) for chosen in frames])

    @classmethod
    def concat(cls, parts: Sequence["States"]) -> "States":
        """Join the frames of all `parts`, which must have no parity states yet."""
        return cls(
            np.concatenate([np.empty(0, np.int32), *(part.context for part in parts)]),
            np.concatenate([np.empty(0, np.uint16), *(part.value for part in parts)]),
            np.concatenate([np.empty(0, np.int64), *(part.counts for part in parts)]),
        )


@dataclass(frozen=True)
class Briefing:
    """All that a reader is told classically about one group of frames."""

    qubits: int
    first_frame: int  # the frame's number in the run, which enters its checksum
    lengths: Integers  # bits in each frame, with the checksum
    counts: Integers  # states in each frame
    states: int  # the number of states, parity states included
    context: Contexts | None  # each state's context, or None for a reader that must find them
    code: dict[str, Any]
    span_frames: int = 1  # the number of frames that share one checksum
    context_bits: int = 0  # the size of the message that the contexts were decoded from

    def span_sums(self, of_frames: NDArray[Any]) -> Integers:
        """For each span, the sum over its frames of a number that is given for each frame."""
        return np.add.reduceat(of_frames, np.arange(0, len(of_frames), self.span_frames), dtype=np.int64)

    def whole_spans(self, frames: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """A mask of the frames that share a checksum with any of the marked `frames`."""
        return np.repeat(self.span_sums(frames) > 0, self.span_frames)[: len(frames)]


@dataclass(frozen=True)
class Question:
    """What to measure. An entry is one state on one patch, so a state that is named twice gets twice the shots."""

    states: NDArray[np.int32]  # the numbers of the states within the group
    avoid: NDArray[np.int16] | None = None  # for each entry, a patch to keep away from, or -1
    read_in: Contexts | None = None  # for each entry, the context to measure in; None for the state's own
    spare: int = 0  # This many of the last entries are parity, which a job with `spare_at` shots or more may leave out.
    spare_at: int = 0

    def part(self, entries: NDArray[np.bool_] | slice) -> "Question":
        """The question with only these `entries`."""
        spare = int((np.arange(len(self.states)) >= len(self.states) - self.spare)[entries].sum())
        avoid, read_in = (None if values is None else values[entries] for values in (self.avoid, self.read_in))
        return Question(self.states[entries], avoid, read_in, spare, self.spare_at)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Answer:
    """The outcomes of some entries, all from one job."""

    states: NDArray[np.int32]
    patch: NDArray[np.int16]  # each entry's patch, or -1 if the device no longer has it, as after a recalibration
    outcomes: Outcomes  # shape (entries, shots): values in the context that was measured
    read_in: Contexts | None = None

    def part(self, entries: NDArray[np.bool_] | slice) -> "Answer":
        """The answer with only these `entries`."""
        read_in = None if self.read_in is None else self.read_in[entries]
        return Answer(self.states[entries], self.patch[entries], self.outcomes[entries], read_in)


@dataclass(frozen=True)
class Outline:
    """The sizes of a group and of its reader's first question, which is all that the client needs of them."""

    first_frame: int
    states: int  # the number of states in its frames
    parity: int
    code: dict[str, Any]
    entries: int  # the number of entries in the question
    spare: int  # as in `Question`
    spare_at: int


@dataclass(frozen=True)
class Histograms:
    """State `i` gave `outcome[k]` `count[k]` times, for `offsets[i] <= k < offsets[i + 1]`."""

    offsets: Integers
    outcome: Values
    count: NDArray[np.uint32]
    read_in: Contexts | None = None  # the context of each outcome, where that is not the state's own


class Reader(ABC):
    """Reads one group, round by round. It is made on a worker, and may hear each round on another.

    A resumed run hands it the answers that an earlier attempt paid for, so it must take any answers: to other
    questions than its own, with any number of shots, and with states left out.
    """

    def __init__(self, briefing: Briefing) -> None:
        """
        Args:
            briefing: All that it knows of the group before it hears anything.
        """
        self.briefing = briefing
        self.exact = np.zeros(len(briefing.counts), bool)  # by frame: whether its checksum holds
        self.rounds = np.zeros(len(briefing.counts), np.uint8)  # by frame: the number of rounds that it has taken
        self.bits = np.full(briefing.lengths.sum(), -1, np.int8)  # the frames end to end; -1 is undefined
        self.question: Question | None = None  # what to measure next; None once it is done or has given up

    @abstractmethod
    def hear(self, answers: list[Answer], readout: Any) -> Any:
        """Take in one round, `check` the frames, and set `question`.

        Args:
            answers: The round's outcomes.
            readout: A copy of the run's `Readout`, with what that has learnt so far.

        Returns:
            Evidence for `Readout.learn`, of bounded size, or None.
        """

    @abstractmethod
    def histograms(self) -> Histograms:
        """Every shot that it has heard, parity states included."""

    def outline(self) -> Outline:
        """The sizes of the group and of the first question. Call it before the reader has heard anything."""
        briefing, question = self.briefing, self.question or Question(np.empty(0, np.int32))
        data = int(briefing.counts.sum())
        asked = len(question.states), question.spare if question.spare_at else 0, question.spare_at
        return Outline(briefing.first_frame, data, briefing.states - data, briefing.code, *asked)

    def check(self, context: Contexts, value: Values, frames: NDArray[np.bool_]) -> None:
        """Let the checksums judge some frames, and set their `bits` and `exact`.

        Args:
            context: The best guess at the context of each state in the group.
            value: The best guess at each state's value.
            frames: For each frame, whether to judge it. Frames that share a checksum are judged together.
        """
        briefing, step = self.briefing, self.briefing.span_frames
        frames = briefing.whole_spans(frames)
        states = np.flatnonzero(np.repeat(frames, briefing.counts))
        lengths, offsets = briefing.lengths[frames], offsets_of(briefing.counts[frames])
        bits = codec.decode_frames(context[states], value[states], offsets, lengths, briefing.qubits)
        self.bits[np.repeat(frames, briefing.lengths)] = bits
        holds = verify_spans(bits, briefing.span_sums(lengths), briefing.first_frame + np.flatnonzero(frames)[::step])
        self.exact[frames] = np.repeat(holds, step)[: len(lengths)]


class Readout(ABC):
    """A run's way of reading. It lives on the client, and a pickled copy goes with each task, so it stays small."""

    name: ClassVar[str]
    knows_contexts: ClassVar[bool] = True
    only_s0: ClassVar[bool] = False  # whether the encoder may use only contexts with s = 0
    shots: int  # the shots per entry in the next job
    entries_per_state: float = 1.0  # in the first round, roughly, with parity; it sizes the window of credits

    def protect(self, states: States) -> States:
        """On a worker: the states of a group's frames, with parity states after them if this readout has any."""
        return states

    @abstractmethod
    def reader(self, briefing: Briefing) -> Reader:
        """On a worker: a reader of the group that `briefing` describes, with its first question."""

    def reader_of(
        self, states: States, lengths: Integers, first_frame: int, qubits: int, span_frames: int = 1, told: int = 0
    ) -> Reader:
        """The one place where a reader is briefed on what was sent.

        Args:
            states: The states that `protect` returned. Their values are not passed on.
            lengths: The bits in each frame, with the checksum.
            first_frame: The first frame's number in the run.
            qubits: Qubits in a state.
            span_frames: The number of frames that share one checksum.
            told: The size in bits of the message that gave the contexts.

        Returns:
            A reader with its first question.
        """
        context = states.context if self.knows_contexts else None
        counts, code = states.counts, states.code
        return self.reader(
            Briefing(qubits, first_frame, lengths, counts, len(states.value), context, code, span_frames, told)
        )

    def learnt(self) -> dict[str, NDArray[Any]]:
        """What its readers are told of the chip, as arrays with a row per patch. They are never changed."""
        return {}

    def recall(self, learnt: Mapping[str, NDArray[Any]]) -> None:  # noqa: B027
        """Restore the readout's knowledge of the chip from a result of `learnt`."""

    @classmethod
    def from_learnt(cls, learnt: Mapping[str, NDArray[Any]]) -> "Readout":
        """A readout without a chip, whose readers decode as they did when this had been `learnt`."""
        readout = cls.__new__(cls)
        readout.shots = 1
        readout.recall(learnt)
        return readout

    def expect(self, outline: Outline) -> None:  # noqa: B027
        """On the client: the group with this `outline` now waits for its first round."""

    def learn(self, evidence: Any, backend: Backend) -> None:  # noqa: B027
        """On the client: take in the `evidence` from `Reader.hear`, and tell `backend` how its patches did."""

    def follow(self, tariff: Tariff) -> None:  # noqa: B027
        """On the client, before each job and whenever a bill has come: choose shots and rate for `tariff`."""
