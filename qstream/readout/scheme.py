"""How payload bits become frames of states, and frames become payload bits again. It knows no chip."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qstream import codec
from qstream.codec.message import read_message, sorted_order, write_message
from qstream.legacy.frames import has_plain_frames, plain_context_bits
from qstream.payload.frames import CHECKSUM_BITS, cut_spans, join_spans, touched_events
from qstream.payload.records import Bits
from qstream.readout.base import Contexts, Integers, Reader, Readout, States, parity_contexts
from qstream.settings import Settings

_TASK_BITS = {"fast": 600_000, "balanced": 600_000, "best": 20_000}
_MOST_TASK_FRAMES = 2000
_BITS_PER_QUBIT = {"chosen": 0.82, "fixed": 0.63}


@dataclass(frozen=True)
class Scheme:
    """All that the stream knows of frames. It is small, and goes to the workers with each task.

    A payload is cut into spans, each of which ends in a checksum and fills a whole number of frames. From 8 qubits on,
    a span is one frame. Only a payload's last span and its last frame can be part-filled.
    """

    qubits: int
    effort: str = "balanced"
    contexts: str = "chosen"
    seed: int = 0
    only_s0: bool = False  # whether the encoder may use only contexts with s = 0, as blind reading needs
    version: int = 3  # the format of the folder that the states belong to

    @classmethod
    def of(cls, settings: Settings, version: int) -> "Scheme":
        """The scheme of a run or an archive with these `settings`, in a folder of this format `version`."""
        only_s0 = settings.readout == "blind"
        return cls(settings.qubits, settings.effort, settings.contexts, settings.seed, only_s0, version)

    @property
    def span_frames(self) -> int:
        """The number of frames that share one checksum."""
        return 1 if has_plain_frames(self.version) else codec.span_frames(self.qubits)

    @property
    def capacity(self) -> int:
        """The payload bits in a full span. A payload can be cut at any multiple, and its parts handled apart."""
        return self.span_frames * codec.frame_bits(self.qubits) - CHECKSUM_BITS

    @property
    def task_bits(self) -> int:
        """A multiple of `capacity` that is work enough for one task, and makes part-filled frames rare."""
        spans = min(_MOST_TASK_FRAMES // self.span_frames, max(1, _TASK_BITS[self.effort] // self.capacity))
        if self.contexts == "fixed" and self.qubits <= 10:  # That search takes as long for one frame as for a vector.
            spans += -spans % codec.LANES
        return spans * self.capacity

    @property
    def bits_per_state(self) -> float:
        """About how many payload bits a state holds. It turns the size of a job into that of a group."""
        return _BITS_PER_QUBIT[self.contexts] * self.qubits

    def framed_bits(self, bits: int) -> int:
        """The length in bits of a payload of `bits` bits, once it has its checksums."""
        return bits + CHECKSUM_BITS * -(-bits // self.capacity)

    def frames_in(self, bits: int) -> int:
        """How many frames a payload of `bits` bits fills."""
        return -(-self.framed_bits(bits) // codec.frame_bits(self.qubits))

    def frame_lengths(self, bits: int) -> Integers:
        """The length in bits of each frame of a payload of `bits` bits, checksums included."""
        total, full = self.framed_bits(bits), codec.frame_bits(self.qubits)
        return np.minimum(total - np.arange(0, total, full), full)

    def encode(self, payload: Bits, first_frame: int) -> States:
        """The states that hold a `payload` (one bit per byte), whose first frame has this number."""
        bits = np.concatenate([payload[:0], *cut_spans(payload, self.capacity, first_frame, self.span_frames)])
        context, value, counts = codec.encode_frames(
            bits, self.qubits, self.effort, self.seed, contexts=self.contexts, only_s0=self.only_s0
        )
        if self.contexts == "fixed" or has_plain_frames(self.version):
            return States(context, value, counts)
        order = sorted_order(context, counts)
        return States(context[order], value[order], counts)

    def message(self, states: States) -> bytes:
        """What tells a reader the contexts of the `states` of whole frames. It is empty for fixed contexts."""
        if self.contexts == "fixed":
            return b""
        return write_message(states.context[: states.counts.sum()], states.counts, self.qubits)

    def contexts_from(self, message: bytes, counts: Integers, lengths: Integers) -> Contexts:
        """Each state's context, from the `message` about frames with these `counts` of states and bit `lengths`."""
        if self.contexts == "chosen":
            return read_message(message, counts, self.qubits)
        frames = (codec.fixed_contexts(self.qubits, length, count) for length, count in zip(lengths, counts))
        return np.concatenate([np.empty(0, np.int32), *frames])

    def reader(self, readout: Readout, states: States, bits: int, first_frame: int) -> Reader:
        """Make a reader of the `readout`, told what it may know of the `states`, which hold `bits` payload bits."""
        lengths, data, told = self.frame_lengths(bits), int(states.counts.sum()), 0
        if readout.knows_contexts and has_plain_frames(self.version):
            told = plain_context_bits(data, self.qubits)
        elif readout.knows_contexts:
            message = self.message(states)
            known = self.contexts_from(message, states.counts, lengths)
            context = np.concatenate([known, parity_contexts(len(states.value) - data, self.qubits)])
            states, told = replace(states, context=context), 8 * len(message)
        return readout.reader_of(states, lengths, first_frame, self.qubits, self.span_frames, told)

    def payload(self, reader: Reader) -> Bits:
        """The payload that a `reader` has found, without the checksums."""
        return join_spans(reader.bits, reader.briefing.span_sums(reader.briefing.lengths))

    def lost_events(self, reader: Reader, starts: Integers, lengths: Integers) -> NDArray[np.bool_]:
        """Which of the events with these `starts` and `lengths` in the payload touch a span that is not exact."""
        return touched_events(lengths, self.capacity, ~reader.exact[:: self.span_frames], starts)

    def told_bits(self, reader: Reader) -> dict[str, int]:
        """What a `reader` was told classically about the states, under the names that the summary has for it."""
        briefing = reader.briefing
        parity = briefing.states - int(briefing.counts.sum())  # Their contexts follow from a rule.
        return {
            "context_bits": briefing.context_bits,
            "count_bits": len(briefing.counts) * int(briefing.counts.max(initial=0)).bit_length() + parity.bit_length(),
        }
