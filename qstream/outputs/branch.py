"""The user's own streamz branch, after the store."""

import asyncio
import inspect
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import pyarrow as pa
from streamz import Stream
from streamz.orderedweakset import OrderedWeakrefSet
from streamz.sinks import Sink

from qstream.errors import InputError, QstreamError
from qstream.feeds.objects.watch import Watch
from qstream.storage.folder import RunFolder

_TARGET = "branch"  # in the journal's record of what was published
_CLOSE_S = 0.5  # the user's code may never return


class Branch:
    """A stream on a thread and an event loop of its own, so that slow code in it cannot hold up the pipeline's.

    Its methods block. All but `close` raise `QstreamError` once any node has failed.

    Args:
        attach: Gets the stream, and adds the user's nodes to it.
    """

    def __init__(self, attach: Callable[[Stream], Any]) -> None:
        if not callable(attach):
            raise InputError(f"branch= takes a function, as in `lambda rows: rows.sink(print)`, not {attach!r}")
        self._watch, self._closing = Watch(), asyncio.Event()
        self._loop = asyncio.new_event_loop()
        self._ended: Future[None] = Future()
        self._sent = self._recorded = 0
        threading.Thread(target=self._drive, name="qstream-branch", daemon=True).start()
        try:
            self._call(self._attach(attach), "while it was built")
        except BaseException:
            self.close()
            raise

    def send_owed(self, folder: RunFolder, again: bool, stopped: Callable[[], bool]) -> bool:
        """Hand over the stored rows that no branch is known to have dealt with. It comes before `send`.

        Args:
            folder: The run, whose journal keeps count.
            again: Whether to hand over all of them.
            stopped: Tells when to give up.

        Returns:
            False if it gave up.
        """
        self._journal = folder.journal
        self._sent = self._recorded = 0 if again else self._journal.published(_TARGET)
        for rows, first_row in folder.events().parts(self._sent):
            if stopped():
                return False
            self.send(rows, first_row)
        return True

    def send(self, rows: pa.Table, first_row: int) -> None:
        """Emit a commit's rows, the first of which has this number, and wait until no node is working on them."""
        self._call(self._emit(rows, first_row), f"on the rows from {first_row:,}")

    def finish(self) -> None:
        """Let partly filled partitions and windows emit what they hold."""
        self._call(self._drain(), "on its last rows")

    def check(self, when: str = "") -> None:
        """Raise the error of any node that has failed. A node with a timer can fail between two commits."""
        if isinstance(error := self._watch.error, InputError):
            raise error
        if error:
            raise QstreamError(f"the branch failed{when and ' ' + when}: {error!r}") from error

    def close(self) -> None:
        with suppress(RuntimeError, TimeoutError):  # the loop has ended, or is busy
            self._loop.call_soon_threadsafe(self._closing.set)
            self._ended.result(_CLOSE_S)

    def _drive(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                asyncio.set_event_loop(self._loop)
                runner.run(self._closing.wait())
        except BaseException as error:  # such as `sys.exit` in a sink
            self._watch.error = self._watch.error or error
        finally:
            for node in self._watch.nodes:
                if isinstance(node, Sink) and node.loop:  # streamz keeps sinks for ever; a connected one is the user's
                    with suppress(KeyError):
                        node.destroy()
            self._watch.release()
            self._ended.set_result(None)

    def _call(self, work: Coroutine[Any, Any, None], when: str) -> None:
        done = threading.Event()
        try:
            outcome = asyncio.run_coroutine_threadsafe(work, self._loop)
        except RuntimeError:  # the loop has ended
            work.close()
            self.check(when)
            raise
        outcome.add_done_callback(lambda _: done.set())
        while not (done.wait(_CLOSE_S) or self._ended.done()):
            pass
        self.check(when)
        outcome.result(0)

    async def _attach(self, attach: Callable[[Stream], Any]) -> None:
        self._root = Stream(asynchronous=True, stream_name="committed rows")
        self._adopt(self._root)
        with suppress(Exception):  # the watch has it
            if inspect.isawaitable(built := self._watch.guarded(attach)(self._root)):
                await built

    def _adopt(self, node: Stream) -> None:
        """Keep and watch a new `node`, since streamz holds only weak references to nodes."""
        if node.loop not in (None, self._root.loop):
            raise InputError(f"{node} has another event loop than the branch: feed it with `rows.sink(other.emit)`")
        if node in self._watch.nodes:
            self._watch.nodes.remove(node)
            self._watch.nodes.append(node)  # after its latest upstream
            return
        self._watch.add(node)
        downstreams = _Downstreams(self._adopt)
        downstreams.update(node.downstreams)
        self._watch.replace(node, "downstreams", downstreams)

    async def _emit(self, rows: pa.Table, first_row: int) -> None:
        await self._watch.settle()  # a timer may have emitted meanwhile
        self._record()
        if not self._watch.error:
            with suppress(Exception):  # the watch has it
                self._root.update(rows)
        await self._watch.settle()
        self._sent = first_row + len(rows)
        self._record()

    async def _drain(self) -> None:
        await self._watch.drain()
        self._record()

    def _record(self) -> None:
        if self._sent != self._recorded and not (self._watch.error or self._watch.holds_items):
            self._journal.set_published(_TARGET, self._sent)
            self._recorded = self._sent


class _Downstreams(OrderedWeakrefSet):
    def __init__(self, adopt: Callable[[Stream], None]) -> None:
        super().__init__()
        self._adopt = adopt

    def update(self, nodes: Any) -> None:
        for node in nodes:
            self.add(node)

    def add(self, node: Stream) -> None:
        self._adopt(node)
        super().add(node)
