"""Groups to states, on the workers."""

import numpy as np

from qstream.cluster.held import Held
from qstream.flow.context import StreamContext
from qstream.groups import Contents, Encoded, Group
from qstream.readout.base import States
from qstream.readout.scheme import Scheme

_TASKS_FOR_ONE = 2  # A group of more tasks than this is spread over the workers.


class Encoding:
    def __init__(self, context: StreamContext) -> None:
        self._context = context
        self.frames_begun = self.frames_done = 0

    async def encode(self, group: Group) -> Encoded:
        context, step = self._context, self._context.scheme.task_bits
        self.frames_begun += group.frames
        if group.bits <= _TASKS_FOR_ONE * step:
            return Encoded(group, *await self._encode_part(group, 0, group.bits))
        starts = range(0, group.bits, step)
        parts = [context.tasks.spawn(self._encode_part(group, at, min(at + step, group.bits))) for at in starts]
        return Encoded(group, *await context.workers.hold("encode", _joined, [(await part)[0] for part in parts]))

    async def _encode_part(self, group: Group, start: int, stop: int) -> tuple[Held[States], int]:
        scheme = self._context.scheme
        first_frame = group.first_frame + scheme.frames_in(start)
        done = await self._context.workers.hold("encode", _encode, scheme, group.contents, start, stop, first_frame)
        self.frames_done += scheme.frames_in(stop - start)
        return done


def _encode(scheme: Scheme, contents: Contents, start: int, stop: int, first_frame: int) -> tuple[States, int]:
    bits = np.unpackbits(contents.payload[start // 8 : stop // 8 + 1])[start % 8 :][: stop - start]
    states = scheme.encode(bits, first_frame)
    return states, len(states.value)


def _joined(parts: list[States]) -> tuple[States, int]:
    states = States.concat(parts)
    return states, len(states.value)
