"""How payload bits become frames of states, and frames become payload bits again. It knows no chip."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qstream.codec import encode_frame
from qstream.payload.frames import cut_frames, frame_lengths, join_frames, touched_events
from qstream.payload.records import Bits
from qstream.readout.base import Integers, Reader, Readout, States, frame_capacity
from qstream.settings import Settings

_TASK_BITS = {"fast": 300_000, "balanced": 300_000, "best": 20_000}
_BITS_PER_QUBIT = 0.82


@dataclass(frozen=True)
class Scheme:
    """All that the stream knows of frames. It is small, and goes to the workers with each task."""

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
    def capacity(self) -> int:
        """The payload bits under one checksum. A payload can be cut at any multiple, and its parts handled apart."""
        return frame_capacity(self.qubits)

    @property
    def task_bits(self) -> int:
        """A multiple of `capacity` that is work enough for one task, and makes part-filled frames rare."""
        return min(2000, max(1, _TASK_BITS[self.effort] // self.capacity)) * self.capacity

    @property
    def bits_per_state(self) -> float:
        """About how many payload bits a state holds. It turns the size of a job into that of a group."""
        return _BITS_PER_QUBIT * self.qubits

    def frames_in(self, bits: int) -> int:
        """How many frames a payload of so many `bits` fills."""
        return -(-bits // self.capacity)

    def frame_lengths(self, bits: int) -> Integers:
        """The length of each frame of a payload of so many `bits`, checksums included."""
        return frame_lengths(bits, self.capacity)

    def encode(self, payload: Bits, first_frame: int) -> States:
        """The states that hold a `payload` (one bit per byte), whose first frame has this number."""
        frames = cut_frames(payload, self.capacity, first_frame)
        return States.of(
            [encode_frame(frame, self.qubits, self.effort, self.seed, only_s0=self.only_s0) for frame in frames]
        )

    def reader(self, readout: Readout, states: States, bits: int, first_frame: int) -> Reader:
        """Tell a reader of the `readout` what it may know of the `states`, which hold so many payload `bits`."""
        return readout.reader_of(states, self.frame_lengths(bits), first_frame, self.qubits)

    def payload(self, reader: Reader) -> Bits:
        """The payload that a `reader` has found, without the checksums."""
        return join_frames(reader.bits, reader.briefing.lengths)

    def lost_events(self, reader: Reader, starts: Integers, lengths: Integers) -> NDArray[np.bool_]:
        """Which of the events with these `starts` and `lengths` in the payload touch a frame that is not exact."""
        return touched_events(lengths, self.capacity, ~reader.exact, starts)

    def told_bits(self, reader: Reader) -> dict[str, int]:
        """What a `reader` was told classically about the states, under the names that the summary has for it."""
        briefing = reader.briefing
        data = int(briefing.counts.sum())
        parity = briefing.states - data  # their contexts follow from a rule
        return {
            "context_bits": 0 if briefing.context is None else data * (2 * 3**self.qubits - 1).bit_length(),
            "count_bits": len(briefing.counts) * int(briefing.counts.max(initial=0)).bit_length() + parity.bit_length(),
        }
