"""A stream from start to end: feed the graph, watch it, and end it by a drain, a stop or a failure."""

import asyncio
import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any

from qstream.cluster.client import Cluster
from qstream.concurrency import TICK_S, SerialExecutor, Supervisor, in_thread
from qstream.errors import QstreamError
from qstream.feeds.base import Feed
from qstream.flow.credits import Credits
from qstream.groups import Encoded
from qstream.jobs.queue import JobQueue
from qstream.jobs.runners import Runner
from qstream.pipeline.graph import Graph
from qstream.pipeline.monitor import SAMPLE_EVERY_S
from qstream.pipeline.status import Status
from qstream.quantum.backend import Hardware
from qstream.snapshot import Snapshot
from qstream.storage.store import Store
from qstream.write.intake import Intake

_DESCRIBE_EVERY = 4  # samples
_NO_WORKER_GRACE_S = 2.0  # after a request to stop
Show = Callable[[Snapshot], None]


@dataclass
class Lifecycle:
    graph: Graph
    kept: list[Encoded]  # by the journal, from an earlier attempt
    feed: Feed
    intake: Intake
    credits: Credits
    queue: JobQueue
    runner: Runner
    cluster: Cluster
    store: Store
    status: Status
    tasks: Supervisor
    lanes: dict[str, SerialExecutor]
    stop: threading.Event
    _feed_error: Exception | None = None

    async def run(self, show: Show) -> dict[str, Any]:
        """The summary, of a finished or an interrupted run."""
        tasks = self.tasks
        try:
            try:
                self.queue.resume()
                tasks.spawn(self.cluster.watch())
                tasks.spawn(self._report(show))
                ending: asyncio.Future[Any] = tasks.spawn(self._end())
                tasks.spawn(self._pump())
                await asyncio.wait([ending, tasks.failure], return_when=asyncio.FIRST_COMPLETED)
                if tasks.failure.done():
                    raise tasks.failure.result()
                ending.result()
            finally:
                await tasks.close()
        except BaseException as error:
            with suppress(QstreamError):  # the disk may be what failed
                await self.lanes["store"](int)  # a commit that has begun counts
                state = "interrupted" if isinstance(error, asyncio.CancelledError) else "failed"
                await self._describe(self.status.snapshot(state, str(error)), show)
            raise
        finished = self.intake.exhausted and self._drained()
        await self.lanes["store"](self.store.tidy)
        await in_thread(self.feed.confirm)
        summary = await self._describe(self.status.snapshot("finished" if finished else "interrupted"), show)
        if finished:
            await self.lanes["store"](self.store.mark_finished, summary)
        return summary

    async def _pump(self) -> None:
        if self.kept:
            self.status.start_clock()
        while self.kept:
            encoded = self.kept.pop(0)
            self.credits.enter(encoded.group)  # it had its credit in the earlier attempt
            await self.graph.groups.emit(encoded)
        arrivals = self.intake.arrivals()
        try:
            while arrival := await self.lanes["read"](next, arrivals, None):
                await self.credits.begin_packing()
                await self.graph.arrivals.emit(arrival)
        except Exception as error:  # what was read before it is still drained
            self._feed_error = error
        self.credits.feed_ended = True

    async def _end(self) -> None:
        credits, queue, served_at = self.credits, self.queue, monotonic()
        while not self._drained():
            if not self.stop.is_set() or self.cluster.workers or self.cluster.starting:
                served_at = monotonic()
            elif monotonic() - served_at > _NO_WORKER_GRACE_S and self._nothing_to_store():
                return  # nothing could drain, and a resumed run reads these events again
            if self.stop.is_set() and isinstance(self.runner.backend, Hardware):
                # A queue can last hours, so there is no drain: the journal lets the next attempt collect the jobs.
                queue.stop_submitting()
                if (credits.closed or credits.full) and not credits.groups_in("encode") and self._nothing_to_store():
                    return
            elif queue.halted_by and not queue.in_flight and queue.all_groups_wait() and self._nothing_to_store():
                await self.runner.settle()
                raise queue.halted_by
            await asyncio.sleep(2 * TICK_S)
        await self.runner.settle()
        if self._feed_error:
            raise self._feed_error

    def _drained(self) -> bool:
        return self.credits.closed and not self.credits.stage_of

    def _nothing_to_store(self) -> bool:
        return self.credits.oldest_stage() not in ("classify", "store")

    async def _report(self, show: Show) -> None:
        for sample in itertools.count():
            snapshot = self.status.snapshot("draining" if self.stop.is_set() or self.credits.closed else "running")
            if sample % _DESCRIBE_EVERY:
                show(snapshot)
            else:
                await self._describe(snapshot, show)
            await asyncio.sleep(SAMPLE_EVERY_S)

    async def _describe(self, snapshot: Snapshot, show: Show) -> dict[str, Any]:
        show(snapshot)
        return await self.lanes["store"](self.store.describe, snapshot)
