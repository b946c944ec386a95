"""A stream from start to end: feed the graph, watch it, and end it by a drain, a stop or a failure."""

import asyncio
import itertools
import logging
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from qstream.cluster.client import Cluster
from qstream.concurrency import TICK_S, in_thread
from qstream.errors import QstreamError
from qstream.pipeline.graph import Graph
from qstream.pipeline.monitor import SAMPLE_EVERY_S
from qstream.pipeline.stages import Stages
from qstream.pipeline.status import Status
from qstream.record.learnt import known_to, save_learnt
from qstream.snapshot import Snapshot

_DESCRIBE_EVERY = 4  # Every fourth snapshot is also written to the folder.
_SLOW_TICK_S = 0.2  # seconds between checks for the end, while the feed goes on
_NO_WORKER_GRACE_S = 2.0  # seconds to wait for a worker after a request to stop
Show = Callable[[Snapshot], None]


class Lifecycle:
    """Runs these `stages` on this `cluster`, and calls `show` with a snapshot twice a second."""

    def __init__(self, stages: Stages, cluster: Cluster, show: Show) -> None:
        self._stages, self._cluster, self._show = stages, cluster, show
        self._context, self._credits, self._disk = (
            stages.context,
            stages.context.credits,
            stages.context.threads["store"],
        )
        self.status = Status(stages, cluster)
        self._measured = 0, 0  # the measured copies and events when the chip's error rates were last saved
        self._feed_error: Exception | None = None

    async def run(self) -> dict[str, Any]:
        """Run the stream until it finishes or is interrupted, and return its summary."""
        store, measuring = self._stages.store, self._stages.measuring
        try:
            await self._stream()
        except BaseException as error:
            with suppress(QstreamError):  # The disk may be what failed.
                await self._disk(int)  # A commit that has begun counts.
                state = "interrupted" if isinstance(error, asyncio.CancelledError) else "failed"
                await self._describe(self.status.snapshot(state, str(error)))
            raise
        finally:
            if measuring and (left := measuring.runner.open_jobs()):
                logging.getLogger("qstream").warning(
                    "%d job(s) stay queued on %s. The same call collects them; `qstream cancel %s` cancels them",
                    *(left, measuring.runner.backend.name, store.folder.path),
                )
        finished = self._stages.source.intake.exhausted and self._drained()
        if finished:
            await self._disk(self._stages.conclude)
        await self._disk(store.tidy)
        await in_thread(self._stages.feed.confirm)
        summary = await self._describe(self.status.snapshot("finished" if finished else "interrupted"))
        if finished:
            await self._disk(store.mark_finished, summary)
        return summary

    async def _stream(self) -> None:
        tasks, graph = self._context.tasks, Graph(self._stages, self.status)
        try:
            tasks.spawn(self._cluster.watch())
            tasks.spawn(self._report())
            ending: asyncio.Future[Any] = tasks.spawn(self._end())
            tasks.spawn(self._pump(graph))
            await asyncio.wait([ending, tasks.failure], return_when=asyncio.FIRST_COMPLETED)
            if tasks.failure.done():
                raise tasks.failure.result()
            ending.result()
        finally:
            await tasks.close()
            graph.close()

    async def _pump(self, graph: Graph) -> None:
        if kept := self._stages.kept:
            self.status.start_clock()
        while kept:
            self._credits.enter(kept[0].group)  # It had its credit in the earlier attempt.
            await graph.kept.emit(kept.pop(0))
        arrivals = self._stages.source.arrivals()
        try:
            while arrival := await self._context.threads["read"](next, arrivals, None):
                await self._credits.begin_packing()
                await graph.arrivals.emit(arrival)
        except Exception as error:  # What was read before it is still drained.
            self._feed_error = error
        self._credits.feed_ended = True

    async def _end(self) -> None:
        credits, stop, measuring, served_at = self._credits, self._context.stop, self._stages.measuring, monotonic()
        while not self._drained():
            if not stop.is_set() or self._cluster.workers or self._cluster.starting:
                served_at = monotonic()
            elif monotonic() - served_at > _NO_WORKER_GRACE_S and self._nothing_to_store():
                return  # Nothing could drain, and a resumed run reads these events again.
            if measuring and measuring.journalled and stop.is_set():
                # A queue can last hours, so there is no drain: the journal lets the next attempt collect the jobs.
                measuring.queue.stop_submitting()
                if (credits.closed or credits.full) and not credits.groups_in("encode") and self._nothing_to_store():
                    return
            elif measuring and (error := measuring.queue.halted()) and self._nothing_to_store():
                await measuring.runner.settle()
                raise error
            await asyncio.sleep(TICK_S if credits.closed or stop.is_set() else _SLOW_TICK_S)
        if measuring:
            await measuring.runner.settle()
        if self._feed_error:
            raise self._feed_error

    def _drained(self) -> bool:
        return self._credits.closed and not self._credits.stage_of

    def _nothing_to_store(self) -> bool:
        return self._credits.oldest_stage() not in ("classify", "store")

    async def _report(self) -> None:
        for sample in itertools.count():
            draining = self._context.stop.is_set() or self._credits.closed
            snapshot = self.status.snapshot("draining" if draining else "running")
            if sample % _DESCRIBE_EVERY:
                self._show(snapshot)
            else:
                await self._describe(snapshot)
            await asyncio.sleep(SAMPLE_EVERY_S)

    async def _describe(self, snapshot: Snapshot) -> dict[str, Any]:
        self._show(snapshot)
        measuring, measured = (
            self._stages.measuring,
            (snapshot["progress"]["measured_copies"], self._credits.done["measure"]),
        )
        if measuring and measured[0] and measured != self._measured:
            learnt, self._measured = known_to(measuring.runner.backend, measuring.readout), measured
            await self._disk(save_learnt, self._stages.store.folder.path, [learnt])
        return await self._disk(self._stages.store.describe, snapshot)
