"""Snapshots of a run, for the progress display, the dashboard and the report."""

import time
from typing import Any

import numpy as np

from qstream.flow.credits import STAGES, Credits
from qstream.groups import Commit
from qstream.pipeline.rates import Rate
from qstream.snapshot import Progress, Sample, Scores, Snapshot, Stage, Totals

SAMPLE_EVERY_S = 0.5
_HISTORY_POINTS = 300
_LATENCY_EVENTS = 20_000


class Monitor:
    """Adds rates, latencies and a history to the facts that it is given."""

    def __init__(self, credits: Credits, earlier: Snapshot | None, earlier_s: float, scores: Scores) -> None:
        history = earlier["history"] if earlier else []
        self._credits, self._history = credits, history
        # `elapsed_s` leaves out what earlier attempts waited after their last stored event, and the plots do not.
        self._waited_s = max(0.0, history[-1]["time_s"] - earlier_s) if history else 0.0
        self._rates = {name: Rate(time.monotonic(), count) for name, count in credits.done.items()}
        self._qpu_microseconds: Rate | None = None
        self._latencies = np.empty(0)
        self._latest: dict[str, Any] = {
            "latency_median_s": None,
            "latency_p99_s": None,
            "event": None,
            "scores": scores,
        }
        self._recent_latency_s: float | None = None
        self._states_per_frame: float | None = None
        self._progress_at = time.monotonic()
        self._progress: Progress | None = None  # of frames, which is all that a large event shows
        self._history_step_s = 1.0

    def stored(self, commit: Commit) -> Commit:
        """Note that the `commit` is on disk, and pass it on."""
        self._progress_at = time.monotonic()
        latencies = self._progress_at - np.concatenate([group.read_at for group in commit.groups])
        self._latencies = np.concatenate([self._latencies, latencies])[-_LATENCY_EVENTS:]
        median, worst = np.percentile(self._latencies, [50, 99]).tolist()
        self._recent_latency_s = float(np.median(latencies))
        self._latest = self._latest | {"latency_median_s": median, "latency_p99_s": worst} | commit.shown
        states, frames = (sum(added[name] for added in commit.added) for name in ("states", "frames"))
        self._states_per_frame = states / frames if frames else self._states_per_frame
        return commit

    def snapshot(self, facts: dict[str, Any], events_read: int, busy_s: dict[str, float], stream_s: float) -> Snapshot:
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
                busy_s=busy_s[name],
            )
            for place, name in enumerate(STAGES)
        ]
        run_s = stream_s + self._waited_s
        if run_s and (not self._history or run_s >= self._history[-1]["time_s"] + self._history_step_s):
            self._remember(run_s, stages)
        snapshot: Any = facts | self._latest | {"run_s": run_s, "qpu_rate": self._qpu_rate(now, facts["totals"])}
        return snapshot | {"stages": stages, "history": self._history, "stalled_s": now - self._progress_at}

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
