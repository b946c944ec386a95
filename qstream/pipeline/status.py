"""Looks at every stage, and says where the run stands and what holds it up."""

import time
from dataclasses import dataclass, field
from typing import Any

from qstream.cluster.client import Cluster
from qstream.concurrency import SerialExecutor
from qstream.feeds.base import Feed
from qstream.flow.credits import STAGES, Credits
from qstream.jobs.queue import JobQueue
from qstream.jobs.runners import Runner
from qstream.pipeline.monitor import Monitor
from qstream.settings import Settings
from qstream.snapshot import Progress, Snapshot
from qstream.storage.store import Store
from qstream.write.encoding import Encoding
from qstream.write.intake import Intake

_WORK_OF_STAGE = {"encode": ("pack", "encode"), "measure": ("measure", "decode")}  # tasks on Dask, and threads
_CAUSES = {"read": "the feed", "encode": "the encoders", "classify": "the classifier", "store": "the disk"}


@dataclass
class Status:
    settings: Settings
    feed: Feed
    readout: str
    cluster: Cluster
    runner: Runner
    store: Store
    credits: Credits
    intake: Intake
    encoding: Encoding
    queue: JobQueue
    monitor: Monitor
    lanes: dict[str, SerialExecutor]
    latest: Snapshot = field(init=False)  # replaced, never changed, so other threads may read it

    def __post_init__(self) -> None:
        self._earlier_s = self.store.totals["elapsed_s"]
        self._began: float | None = None
        self.snapshot("starting")

    def start_clock(self) -> None:
        """It otherwise starts with the first event that is read."""
        self._began = time.monotonic()

    def running_totals(self) -> dict[str, Any]:
        began = self._began or self.intake.first_read_at
        elapsed_s = self._earlier_s + (time.monotonic() - began if began else 0.0)
        return {"jobs": self.runner.jobs, "qpu_seconds": self.runner.qpu_seconds, "elapsed_s": elapsed_s}

    def snapshot(self, state: str, failure: str = "") -> Snapshot:
        settings, backend, running = self.settings, self.runner.backend, self.running_totals()
        stream_s = running.pop("elapsed_s")
        stage, cause = self._bottleneck() if state in ("starting", "running", "draining") else (None, failure)
        limits = [limit for limit in (settings.events, self.feed.total) if limit is not None]
        facts = {
            "state": state,
            "waiting_for": cause,
            "waiting_stage": stage,
            "compiling": self.cluster.compiling,
            "feed": self.feed.name,
            "backend": backend.name,
            "readout": self.readout,
            "qubits_per_state": settings.qubits,
            "billed": settings.paid,
            "max_qpu_seconds": settings.max_qpu_seconds if settings.paid else None,
            "jobs_in_flight": self.queue.in_flight,
            "workers": self.cluster.workers,
            "dask_url": self.cluster.dashboard_url,
            "expected_events": min(limits, default=None),
            "totals": {**self.store.totals, **running},
            "progress": Progress(
                frames=self.encoding.frames_begun,
                encoded_frames=self.encoding.frames_done,
                measured_copies=self.queue.measured_copies,
            ),
            "unreadable": self.store.unreadable,
            "warnings": self.feed.notices.sentences(),
            "chip": backend.chip(),
        }
        self.latest = self.monitor.snapshot(facts, self.intake.events_read, self._busy_s(), stream_s)
        return self.latest

    def _busy_s(self) -> dict[str, float]:
        return {
            stage: sum(self.cluster.busy_s[name] for name in _WORK_OF_STAGE.get(stage, ()))
            + (self.lanes[stage].busy_s if stage in self.lanes else 0.0)
            for stage in STAGES
        }

    def _bottleneck(self) -> tuple[str | None, str]:
        """The stage that holds the stream up, and the same in words."""
        credits, cluster, oldest = self.credits, self.cluster, self.credits.oldest_stage()
        paused = "; the feed is paused" if credits.full and credits.holds_feed else ""
        if not cluster.workers:
            return None, "Dask workers" + paused
        if cluster.compiling:
            return None, "the compiler, as on any first start" + paused
        if oldest == "measure" and self.settings.paid:
            stage = "measure"
        elif len(credits.groups_in("encode")) >= cluster.threads + (not credits.closed):  # queueing for the workers
            stage = "encode"
        elif oldest and (credits.full or credits.closed):  # the oldest group holds up all the others
            stage = oldest
        else:
            stage = "encode" if credits.feed_ended else "read"
        if stage == "store" and self.lanes["deliver"].busy:
            return stage, "--publish, the branch or the feed's acknowledgement" + paused
        return stage, (_CAUSES.get(stage) or self.runner.waiting_for()) + paused
