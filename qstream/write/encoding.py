"""Groups to states, on the workers: frames, checksums, the encoder's search, and the readout's parity."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from qstream.cluster.client import Cluster
from qstream.codec import encode_frame
from qstream.concurrency import Supervisor
from qstream.groups import Encoded, Group
from qstream.payload.frames import cut_frames
from qstream.readout.base import Readout, States, frame_capacity

_TASK_BITS = {"fast": 300_000, "balanced": 300_000, "best": 20_000}
_TASKS_FOR_ONE = 2  # a group of more tasks than this is spread over the workers


def task_frames(qubits: int, effort: str) -> int:
    """Frames a task: work enough to hide Dask's few milliseconds a task, and to make part-filled frames rare."""
    return min(2000, max(1, _TASK_BITS[effort] // frame_capacity(qubits)))


def encode_frames(
    payload: NDArray[np.uint8], bits: int, first_frame: int, qubits: int, effort: str, seed: int, only_s0: bool = False
) -> States:
    """The states of the frames that hold a payload.

    Args:
        payload: Eight bits a byte.
        bits: How many of them count.
        first_frame: The number of the first frame in the run.
        qubits, effort, seed, only_s0: As for `encode_frame`.
    """
    frames = cut_frames(np.unpackbits(payload, count=bits), frame_capacity(qubits), first_frame)
    return States.of([encode_frame(frame, qubits, effort, seed, only_s0=only_s0) for frame in frames])


def _encode_and_protect(encode: partial[States], readout: Readout) -> States:
    return readout.protect(encode())


@dataclass
class Encoding:
    cluster: Cluster
    tasks: Supervisor
    readout: Readout
    qubits: int
    effort: str
    seed: int
    frames_begun: int = 0
    frames_done: int = 0

    async def encode(self, group: Group | Encoded) -> Encoded:
        if isinstance(group, Encoded):  # from the journal
            return group
        frames, step = len(group.frame_lengths(self.qubits)), task_frames(self.qubits, self.effort)
        self.frames_begun += frames
        if frames <= _TASKS_FOR_ONE * step:
            call = partial(_encode_and_protect, self._call(group.payload, group.bits, group.first_frame), self.readout)
            return Encoded(group, await self._compute(call))
        parts = [self.tasks.spawn(self._compute(self._part(group, first, step))) for first in range(0, frames, step)]
        states = States.concat([await part for part in parts])
        return Encoded(group, await self.cluster.compute("encode", partial(self.readout.protect, states)))

    def _part(self, group: Group, first: int, frames: int) -> partial[States]:
        start, stop = (min(frame * frame_capacity(self.qubits), group.bits) for frame in (first, first + frames))
        bits = np.unpackbits(group.payload[start // 8 : stop // 8 + 1])[start % 8 :][: stop - start]
        return self._call(np.packbits(bits), len(bits), group.first_frame + first)

    def _call(self, payload: NDArray[np.uint8], bits: int, first_frame: int) -> partial[States]:
        return partial(
            encode_frames, payload, bits, first_frame, self.qubits, self.effort, self.seed, self.readout.only_s0
        )

    async def _compute(self, call: partial[States]) -> States:
        states = await self.cluster.compute("encode", call)
        self.frames_done += len(states.counts)
        return states
