"""The stream, as one streamz graph."""

from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from streamz import Stream

from qstream.analyse.committing import Classifying, Delivering, Storing
from qstream.concurrency import Supervisor
from qstream.flow import nodes  # noqa: F401  (registers `awaited` and `batch_when`)
from qstream.groups import Encoded, Group
from qstream.jobs.queue import JobQueue
from qstream.measure.rounds import Decoding
from qstream.write.packing import Packing

_CREDITS = 0  # as a buffer's size: no limit of its own, since the credits bound what can be in it


class Graph:
    """`arrivals` takes events as read, and `groups` also takes what the journal kept. Both are streamz sources."""

    def __init__(
        self,
        tasks: Supervisor,
        packing: Packing,
        encode: Callable[[Group | Encoded], Coroutine[Any, Any, Encoded]],
        journal: Callable[[Encoded], Coroutine[Any, Any, Encoded]],
        decoding: Decoding,
        queue: JobQueue,
        classifying: Classifying,
        storing: Storing,
        delivering: Delivering,
    ) -> None:
        start, guarded = tasks.started, tasks.guarded
        self.arrivals, self.groups = (Stream(asynchronous=True, stream_name=name) for name in ("arrivals", "groups"))
        requests = Stream(asynchronous=True, stream_name="requests")
        queue.emit = requests.emit

        # `map` starts a step, `buffer` lets several run at once, and `awaited` takes their results in order.
        self._sinks = [
            self.arrivals
            .map(start(packing.pack)).buffer(_CREDITS).awaited(tasks)  # on Dask
            .sink(guarded(partial(packing.admit, send=self.groups.emit))),  # takes credits

            self.groups
            .map(start(encode)).buffer(_CREDITS).awaited(tasks)  # on Dask
            .map(start(journal)).buffer(_CREDITS).awaited(tasks)
            .map(start(decoding.read_back)).buffer(_CREDITS).awaited(tasks)  # sends requests; decodes on Dask
            .batch_when(classifying.due, tasks)
            .map(start(classifying.classify)).buffer(1).awaited(tasks)
            .map(start(storing.commit)).buffer(1).awaited(tasks)
            .sink(guarded(delivering.deliver)),  # publishes, feeds the user's branch, acknowledges, returns credits

            requests
            .batch_when(queue.due, tasks)  # by size or age
            .sink(guarded(queue.submit)),  # to the simulator on Dask, or to IBM
        ]  # fmt: skip

    def close(self) -> None:
        """streamz keeps every sink alive until it is destroyed."""
        while self._sinks:
            self._sinks.pop().destroy()
