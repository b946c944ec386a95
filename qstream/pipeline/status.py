"""Looks at every stage, and says where the run stands and what holds it up."""

import time
from typing import Any

from qstream.cluster.client import Cluster
from qstream.flow.credits import STAGES
from qstream.pipeline.monitor import Monitor
from qstream.pipeline.stages import Stages
from qstream.snapshot import Progress, Snapshot

_WORK_OF_STAGE = {"encode": ("pack", "encode", "load"), "measure": ("parity", "plan", "measure", "decode")}  # on Dask
_CAUSES = {
    "read": "the feed",
    "encode": "the encoders",
    "measure": "the decoders",
    "classify": "the classifier",
    "store": "the disk",
}


class Status:
    """Takes snapshots of these `stages`, which run on this `cluster`.

    Attributes:
        latest: The last snapshot. It is replaced and never changed, so other threads may read it.
    """

    def __init__(self, stages: Stages, cluster: Cluster) -> None:
        self._stages, self._cluster, store = stages, cluster, stages.store
        self._earlier_s = store.totals["elapsed_s"]
        self._began: float | None = None
        scores = stages.facts.get("scores", {"rolling": {}, "overall": {}})
        self.monitor = Monitor(stages.context.credits, store.earlier_snapshot(), self._earlier_s, scores)
        self.latest = self.snapshot("starting")

    def start_clock(self) -> None:
        """Start the run's clock now. Without this call, it starts when the first event is read."""
        self._began = time.monotonic()

    def running_totals(self) -> dict[str, Any]:
        """The totals that do not come from the groups: the jobs, the QPU seconds and the elapsed seconds."""
        began, measuring = self._began or self._stages.source.intake.first_read_at, self._stages.measuring
        jobs = {"jobs": measuring.runner.jobs, "qpu_seconds": measuring.runner.qpu_seconds} if measuring else {}
        return jobs | {"elapsed_s": self._earlier_s + (time.monotonic() - began if began else 0.0)}

    def snapshot(self, state: str, failure: str = "") -> Snapshot:
        stages, cluster, running = self._stages, self._cluster, self.running_totals()
        settings, feed, stream_s = stages.context.settings, stages.feed, running.pop("elapsed_s")
        stage, cause = self._bottleneck() if state in ("starting", "running", "draining") else (None, failure)
        limits = [limit for limit in (settings.events, feed.total) if limit is not None]
        begun, encoded = stages.source.frames()
        copies = stages.measuring.queue.measured_copies if stages.measuring else 0
        facts = {
            "state": state,
            "waiting_for": cause,
            "waiting_stage": stage,
            "compiling": cluster.compiling,
            "feed": feed.name,
            "payload": settings.payload,
            "contexts": settings.contexts,
            "hold_us": settings.hold,
            "decoupling": settings.decoupling,
            "qubits_per_state": settings.qubits,
            "max_copies": settings.max_copies,
            "model": None,
            "archive": None,
            **self._machine(),
            **stages.facts,
            "workers": cluster.workers,
            "dask_url": cluster.dashboard_url,
            "expected_events": min(limits, default=None),
            "expected_is_estimate": feed.total_is_estimate and min(limits, default=None) == feed.total,
            "totals": {**stages.store.totals, **running},
            "progress": Progress(frames=begun, encoded_frames=encoded, measured_copies=copies),
            "unreadable": [*stages.store.unreadable, *feed.broken],
            "awaited": list(feed.awaited),
            "warnings": stages.context.notices.sentences(),
        }
        self.latest = self.monitor.snapshot(facts, stages.source.intake.events_read, self._busy_s(), stream_s)
        return self.latest

    def _machine(self) -> dict[str, Any]:
        """The snapshot's facts about the backend. A stream that measures nothing has no backend."""
        if (measuring := self._stages.measuring) is None:
            unknown = dict.fromkeys(("backend", "simulated", "readout", "max_qpu_seconds", "chip"))
            return unknown | {"billed": False, "jobs_in_flight": 0}
        backend = measuring.runner.backend
        return {
            "backend": backend.name,
            "simulated": backend.simulated,
            "readout": measuring.readout.name,
            "billed": backend.billed,
            "max_qpu_seconds": self._stages.context.settings.max_qpu_seconds if backend.billed else None,
            "jobs_in_flight": measuring.queue.in_flight,
            "chip": backend.chip(),
        }

    def _busy_s(self) -> dict[str, float]:
        threads = self._stages.context.threads
        return {
            stage: sum(self._cluster.busy_s[name] for name in _WORK_OF_STAGE.get(stage, ()))
            + (threads[stage].busy_s if stage in threads else 0.0)
            for stage in STAGES
        }

    def _bottleneck(self) -> tuple[str | None, str]:
        """The stage that holds the stream up, and the same in words."""
        context, measuring, cluster = self._stages.context, self._stages.measuring, self._cluster
        credits, oldest = context.credits, context.credits.oldest_stage()
        paused = "; the feed is paused" if credits.full and credits.holds_feed else ""
        if not cluster.workers:
            return None, "Dask workers" + paused
        if cluster.compiling:
            return None, "the compiler, as on any first start" + paused
        if oldest == "measure" and measuring and measuring.journalled:
            stage = "measure"
        elif len(credits.groups_in("encode")) >= cluster.threads + (not credits.closed):  # queueing for the workers
            stage = "encode"
        elif oldest and (credits.full or credits.closed):  # the oldest group holds up all the others
            stage = oldest
        else:
            stage = "encode" if credits.feed_ended else "read"
        if stage == "store" and context.threads["deliver"].busy:
            return stage, "--publish, the branch or the feed's acknowledgement" + paused
        return stage, (measuring.runner.waiting_for() if measuring and stage == "measure" else _CAUSES[stage]) + paused
