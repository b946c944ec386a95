"""A thread of its own lets the stream run beside a notebook's loop, and keeps Ctrl-C from landing inside it."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from qstream.concurrency import ExitRequestedError

T = TypeVar("T")


def on_own_loop(
    work: Coroutine[Any, Any, T], stop: threading.Event, started: Callable[[], bool], meanwhile: Callable[[], None]
) -> T:
    """The result of `work`. Ctrl-C sets `stop`, a second one cancels the work, and either is raised again after it.

    A `SystemExit` or `KeyboardInterrupt` from the user's own code is also raised here, once the work has ended.

    Args:
        work: A coroutine that ends soon after `stop` is set.
        stop: Asks the work to finish what is in flight, and then to end.
        started: Tells whether anything is in flight yet. If nothing is, the first Ctrl-C cancels the work.
        meanwhile: Is called five times per second, on the caller's thread.
    """
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)
    outcome: Future[T] = Future()

    def drive() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            asyncio.set_event_loop(loop)
            while not task.done():
                # asyncio lets these two out of the loop, but the task that raised one has failed with it all the same.
                with suppress(SystemExit, KeyboardInterrupt):
                    runner.run(asyncio.wait([task]))
        try:
            outcome.set_result(task.result())
        except ExitRequestedError as error:
            for note in getattr(error, "__notes__", []):
                error.request.add_note(note)
            outcome.set_exception(error.request)
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=drive, name="qstream", daemon=True).start()
    interrupts = 0
    while not outcome.done():
        try:
            wait([outcome], timeout=0.2)
            meanwhile()
        except KeyboardInterrupt:
            interrupts += 1
            stop.set()
            if interrupts > 2:
                raise
            if interrupts == 1 and started():
                logging.getLogger("qstream").warning(
                    "Stopping, with what is in flight kept. Interrupt again to stop at once"
                )
            else:
                _cancel(task)
        except BaseException:  # raised by a signal handler: the stream must not outlive its caller
            _cancel(task)
            wait([outcome], timeout=30)
            raise
    if interrupts and (task.cancelled() or not outcome.exception()):
        raise KeyboardInterrupt
    return outcome.result()


def _cancel(task: asyncio.Task[Any]) -> None:
    with suppress(RuntimeError):  # its loop has just closed
        task.get_loop().call_soon_threadsafe(task.cancel)
