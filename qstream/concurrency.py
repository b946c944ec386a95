"""Background work that cannot fail silently: tasks on the event loop, and threads beside it."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from qstream.errors import QstreamError

T = TypeVar("T")
TICK_S = 0.04  # seconds between checks of a condition that sends no signal


class ExitRequestedError(QstreamError):
    """Wraps a `SystemExit` or the like from a user's code, which would otherwise stop the event loop in mid-run."""

    def __init__(self, request: BaseException) -> None:
        super().__init__(f"the feed or the classifier raised {request!r}")
        self.request = request


@dataclass(frozen=True, eq=False)
class Waiting:
    """An item that waits for its batch."""

    item: Any
    since: float = field(default_factory=time.monotonic)

    @property
    def age(self) -> float:
        """How long the item has waited, in seconds."""
        return time.monotonic() - self.since


class Supervisor:
    """Owns a run's tasks. The first exception in any of them lands in `failure`."""

    def __init__(self) -> None:
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._closing = False

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` as a task of this run."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def started(self, step: Callable[[Any], Coroutine[Any, Any, T]]) -> Callable[[Any], asyncio.Task[T]]:
        """Wrap `step` in a plain function that starts it on an item and returns the task."""
        return lambda item: self.spawn(step(item))

    def guarded(self, step: Callable[[Any], Coroutine[Any, Any, Any]]) -> Callable[[Any], asyncio.Future[None]]:
        """As `started`, but the future ends only if `step` succeeds: streamz would log an error and fall silent."""

        def start(item: Any) -> asyncio.Future[None]:
            succeeded: asyncio.Future[None] = asyncio.Future()

            async def run() -> None:
                await step(item)
                succeeded.set_result(None)

            self.spawn(run())
            return succeeded

        return start

    async def close(self) -> None:
        """Cancel every task, and wait until all have ended."""
        self._closing = True
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            # Python 3.11's `wait_for` swallows a cancellation that meets its result, so each is repeated.
            await asyncio.wait(self._tasks, timeout=0.25)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        error = RuntimeError("a stage was cancelled") if task.cancelled() else task.exception()
        if error and not self._closing and not self.failure.done():
            self.failure.set_result(error)


class SerialExecutor:
    """A thread with this `name` that runs calls in order. As a daemon, it cannot keep the process alive."""

    def __init__(self, name: str) -> None:
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = queue.SimpleQueue()
        self.busy_s = 0.0  # the thread's CPU time so far, in seconds
        self.busy = False
        self._thread = threading.Thread(target=self._work, name=f"qstream-{name}", daemon=True)
        self._thread.start()

    async def __call__(self, function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
        """The result of `function(*args, **kwargs)`, once the earlier calls have run."""
        future: Future[T] = Future()
        self._calls.put((future, lambda: function(*args, **kwargs)))
        return await asyncio.wrap_future(future)

    def close(self, wait_s: float | None = 0) -> None:
        """End the thread after its calls, and wait up to `wait_s` seconds for that (None: until it has)."""
        self._calls.put(None)
        self._thread.join(wait_s)

    def _work(self) -> None:
        while call := self._calls.get():
            future, function = call
            self.busy = True
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function())
                except StopIteration as error:  # asyncio cannot carry it, and its waiter would hang
                    future.set_exception(RuntimeError(f"{type(error).__name__} escaped from {self._thread.name}"))
                except BaseException as error:
                    future.set_exception(error if isinstance(error, Exception) else ExitRequestedError(error))
            self.busy, self.busy_s = False, time.thread_time()
            del call, future, function


async def in_thread(function: Callable[..., T], *args: Any) -> T:
    """The result of `function(*args)`, from a thread of its own that cannot keep the process alive."""
    executor = SerialExecutor("call")
    try:
        return await executor(function, *args)
    finally:
        executor.close()
