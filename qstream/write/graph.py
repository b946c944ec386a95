"""Writing as a part of the streamz graph: from a feed to groups of states."""

from collections.abc import Iterator
from typing import Any, Protocol

from streamz import Stream

from qstream.feeds.base import Feed
from qstream.flow.context import StreamContext
from qstream.flow.nodes import UNLIMITED
from qstream.groups import Position
from qstream.payload import Layout
from qstream.write.encoding import Encoding
from qstream.write.intake import Intake, Limits, ReadSoFar
from qstream.write.packing import GROUPS_PER_ARRIVAL, GroupSizes, Packing


class StateSource(Protocol):
    """Where a stream's states come from: `Writing`, or an archive."""

    @property
    def intake(self) -> ReadSoFar: ...

    def arrivals(self) -> Iterator[Any]:
        """Read the input. It runs on a thread of its own."""

    def graph(self, arrivals: Stream) -> Stream:
        """The steps from those `arrivals` to `Encoded` groups, in order, each with its credit."""

    def frames(self) -> tuple[int, int]:
        """How many frames have reached the encoders, and how many have left them."""


class Writing:
    """Encodes the events of a feed.

    Args:
        context: What the stream's stages share.
        feed: It is read from `start` on.
        layout: The way in which events become bits.
        sizes: The sizes of the groups, in payload bits.
        start: The position after what earlier attempts have done.
        wait_s: How many seconds the events of a live or paced feed wait for others to share their group.
    """

    def __init__(
        self, context: StreamContext, feed: Feed, layout: Layout, sizes: GroupSizes, start: Position, wait_s: float
    ) -> None:
        limits = Limits.of(context.settings, GROUPS_PER_ARRIVAL * sizes.full, wait_s)
        self.intake, self._tasks = Intake(feed, limits, start, context.stop), context.tasks
        self._packing = Packing(context, feed, context.workers.send(layout), sizes, start)
        self._encoding, context.credits.group_bits = Encoding(context), sizes.full

    def arrivals(self) -> Iterator[Any]:
        return self.intake.arrivals()

    def graph(self, arrivals: Stream) -> Stream:
        tasks, start = self._tasks, self._tasks.started
        return (
            arrivals
            .map(start(self._packing.pack)).buffer(UNLIMITED).awaited(tasks)  # on Dask
            .map(self._packing.admit).iterated(tasks)  # takes credits
            .map(start(self._encoding.encode)).buffer(UNLIMITED).awaited(tasks)  # on Dask
        )  # fmt: skip

    def frames(self) -> tuple[int, int]:
        return self._encoding.frames_begun, self._encoding.frames_done
