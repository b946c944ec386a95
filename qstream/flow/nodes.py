"""The streamz nodes that the graph adds to the stock ones."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from streamz import Stream

from qstream.concurrency import TICK_S, Supervisor, Waiting

UNLIMITED = 0  # as the size of a buffer, since the credits bound what can be in it


@Stream.register_api(attribute_name="awaited")
class Awaited(Stream):
    """Emit the result of each task, in order.

    It stands in for `map_async`, which drops an item that fails, and Dask's `gather`, which hangs on one.
    """

    def __init__(self, upstream: Stream, tasks: Supervisor) -> None:
        super().__init__(upstream)
        self._pass_on = tasks.guarded(self._emit_result)

    def update(self, x: Awaitable[Any], who: Any = None, metadata: Any = None) -> Awaitable[None]:
        return self._pass_on(x)

    async def _emit_result(self, task: Awaitable[Any]) -> None:
        await self.emit(await task)


@Stream.register_api(attribute_name="as_completed")
class AsCompleted(Awaited):
    """Emit the result of each task as soon as it is there. Upstream does not wait, so this may be part of a loop."""

    def update(self, x: Awaitable[Any], who: Any = None, metadata: Any = None) -> Any:
        self._pass_on(x)


@Stream.register_api(attribute_name="iterated")
class Iterated(Awaited):
    """Emit each item of an asynchronous iterator."""

    async def _emit_result(self, task: Any) -> None:
        items: AsyncIterator[Any] = task
        async for item in items:
            await self.emit(item)


@Stream.register_api(attribute_name="in_order")
class InOrder(Stream):
    """Emit items in order, from the one that starts at `first`. `span` gives an item's start and its length."""

    def __init__(self, upstream: Stream, first: int, span: Callable[[Any], tuple[int, int]]) -> None:
        super().__init__(upstream)
        self._next, self._span = first, span
        self._early: dict[int, Any] = {}

    def update(self, x: Any, who: Any = None, metadata: Any = None) -> list[Any]:
        self._early[self._span(x)[0]], waits = x, []
        while (item := self._early.pop(self._next, None)) is not None:
            self._next += self._span(item)[1]
            waits += self._emit(item)
        return waits


@Stream.register_api(attribute_name="batch_when")
class BatchWhen(Stream):
    """Hold items until `due` picks some of them, and emit those as a list once downstream is free.

    It stands in for `partition`, which counts items and not their sizes, and whose timer bypasses backpressure.
    `due` is asked whenever an item arrives, and every `tick_s` seconds while any wait.
    """

    def __init__(
        self, upstream: Stream, due: Callable[[list[Waiting]], list[Waiting]], tasks: Supervisor, tick_s: float = TICK_S
    ) -> None:
        super().__init__(upstream)
        self._due, self._tick_s = due, tick_s
        self._waiting: list[Waiting] = []
        self._arrival = asyncio.Event()
        tasks.spawn(self._emit_when_due())

    def update(self, x: Any, who: Any = None, metadata: Any = None) -> None:
        self._waiting.append(Waiting(x))
        self._arrival.set()

    async def _emit_when_due(self) -> None:
        while True:
            self._arrival.clear()
            if not self._waiting:
                await self._arrival.wait()
            elif taken := self._due(self._waiting):
                gone = set(taken)
                self._waiting = [waiting for waiting in self._waiting if waiting not in gone]
                await self.emit([waiting.item for waiting in taken])
            else:
                tick = asyncio.get_running_loop().call_later(self._tick_s, self._arrival.set)
                await self._arrival.wait()
                tick.cancel()
