"""Snapshots of a run, for the progress display, the dashboard and the report."""

import time
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.flow.credits import STAGES, Credits
from qstream.groups import Commit
from qstream.pipeline.latencies import Latencies
from qstream.pipeline.rates import Rate
from qstream.snapshot import Chip, LostEvent, Patch, Progress, Sample, Scores, Snapshot, Stage, Totals
from qstream.wording import shortened

SAMPLE_EVERY_S = 0.5
_HISTORY_POINTS = 300
_LOST_EVENTS = 20
_LOST = ("rejected", "corrupt")


class Monitor:
    """Adds rates, latencies and a history to the facts that it is given, and carries on what earlier attempts showed.

    Args:
        credits: They count the events that have passed each stage.
        earlier: The last snapshot of an earlier attempt at the run, if there is one.
        earlier_s: The seconds that the earlier attempts took until their last stored event.
        scores: The classifier's scores before any new event.
    """

    def __init__(self, credits: Credits, earlier: Snapshot | None, earlier_s: float, scores: Scores) -> None:
        before: Any = earlier or {}
        self._credits, history = credits, before.get("history", [])
        self._history: list[Sample] = history
        # `elapsed_s` leaves out what earlier attempts waited after their last stored event, and the plots do not.
        self._waited_s = max(0.0, history[-1]["time_s"] - earlier_s) if history else 0.0
        self._history_step_s = 1.0
        self._earlier_busy_s = {stage["name"]: stage["busy_s"] for stage in before.get("stages", [])}
        self._earlier_patches = {
            tuple(patch["qubits"]): patch for patch in (before.get("chip") or {}).get("patches", [])
        }
        self._latencies = Latencies(before.get("whole_run_latency"))
        self._latest: dict[str, Any] = {
            **{name: before.get(name) for name in ("latency_median_s", "latency_p99_s", "event")},
            "lost_events": before.get("lost_events", []),
            "scores": scores,
        }
        self._rates = {name: Rate(time.monotonic(), count) for name, count in credits.done.items()}
        self._qpu_microseconds: Rate | None = None
        self._recent_latency_s: float | None = None
        self._states_per_frame: float | None = None
        self._progress_at = time.monotonic()
        self._progress: Progress | None = None  # While a large event is on its way, only its frames show progress.

    def stored(self, commit: Commit) -> Commit:
        """Note that the `commit` is on disk, and pass it on."""
        self._progress_at = time.monotonic()
        latencies = self._progress_at - np.concatenate([group.read_at for group in commit.groups])
        median, p99 = self._latencies.add(latencies)
        self._recent_latency_s = float(np.median(latencies))
        news = {"latency_median_s": median, "latency_p99_s": p99, **commit.shown}
        if "events" in commit.tables and any(added["events"].get(status) for added in commit.added for status in _LOST):
            news["lost_events"] = [*self._latest["lost_events"], *_lost_events(commit.tables["events"])][-_LOST_EVENTS:]
        self._latest = self._latest | news
        states, frames = (sum(added[name] for added in commit.added) for name in ("states", "frames"))
        self._states_per_frame = states / frames if frames else self._states_per_frame
        return commit

    def snapshot(self, facts: dict[str, Any], events_read: int, busy_s: dict[str, float], stream_s: float) -> Snapshot:
        """The `facts` as a whole snapshot. `busy_s` is each stage's working time in this attempt."""
        now, done = time.monotonic(), self._credits.done | {"read": events_read}
        if not self._credits.stage_of or facts.get("compiling") or facts.get("progress") != self._progress:
            self._progress_at, self._progress = now, facts.get("progress")
        ahead = [events_read, *self._credits.done.values()]
        stages = [
            Stage(
                name=name,
                done=done[name],
                backlog=ahead[place] - ahead[place + 1],
                rate=self._rates[name].read(now, done[name]),
                busy_s=self._earlier_busy_s.get(name, 0.0) + busy_s[name],
            )
            for place, name in enumerate(STAGES)
        ]
        run_s = stream_s + self._waited_s
        if run_s and (not self._history or run_s >= self._history[-1]["time_s"] + self._history_step_s):
            self._remember(run_s, stages)
        snapshot: Any = facts | self._latest | {"run_s": run_s, "qpu_rate": self._qpu_rate(now, facts["totals"])}
        if self._latencies.whole_run:
            snapshot["whole_run_latency"] = self._latencies.whole_run
        if self._earlier_patches and facts.get("chip"):
            snapshot["chip"] = self._with_earlier_shots(facts["chip"])
        return snapshot | {"stages": stages, "history": self._history, "stalled_s": now - self._progress_at}

    def _with_earlier_shots(self, chip: Chip) -> Chip:
        """Add the shots of earlier attempts. Patches are matched by qubits, as a new calibration may move them."""

        def whole(patch: Patch) -> Patch:
            if (earlier := self._earlier_patches.get(tuple(patch["qubits"]))) is None:
                return patch
            return patch | {
                "measured": earlier["measured"] if patch["measured"] is None else patch["measured"],
                "shots": earlier.get("shots", 0) + patch.get("shots", 0),
                "right": earlier.get("right", 0) + patch.get("right", 0),
            }

        return chip | {"patches": list(map(whole, chip["patches"]))}

    def _qpu_rate(self, now: float, totals: Totals) -> float:
        used = round(1e6 * totals["qpu_seconds"])
        self._qpu_microseconds = self._qpu_microseconds or Rate(now, used)
        return self._qpu_microseconds.read(now, used) / 1e6

    def _remember(self, run_s: float, stages: list[Stage]) -> None:
        sample = Sample(
            time_s=run_s,
            rates={stage["name"]: stage["rate"] for stage in stages},
            backlogs={stage["name"]: stage["backlog"] for stage in stages},
            latency_s=self._recent_latency_s,
            states_per_frame=self._states_per_frame,
            accuracy={name: score["balanced_accuracy"] for name, score in self._latest["scores"]["rolling"].items()},
        )
        history = [*self._history, sample]  # a new list, since other threads hold the old one
        if len(history) > _HISTORY_POINTS:
            history = history[::2]
            self._history_step_s = run_s / len(history)
        self._history = history


def _lost_events(rows: pa.Table) -> list[LostEvent]:
    """The last of a commit's `rows` that are rejected or corrupt."""
    places = [place for place, status in enumerate(rows["status"].to_pylist()) if status in _LOST][-_LOST_EVENTS:]
    naming = [name for name in ("source", "event_id", "source_id", "status", "reason") if name in rows.column_names]
    return [
        LostEvent(
            source=row["source"],
            name=shortened(row.get("source_id") or row["event_id"]),
            status=row["status"],
            reason=shortened(row["reason"]),
        )
        for place in places
        for row in rows.select(naming).slice(place, 1).to_pylist()
    ]
