"""Whether a run is healthy, in one word and one line."""

from dataclasses import dataclass
from typing import Literal

from qstream.notices import files_in
from qstream.snapshot import Snapshot
from qstream.wording import counted, duration, percent

STALLED_AFTER_S = 60.0
SILENT_AFTER_S = 15.0
BUDGET_WARNING = 0.9
FLOWING = ("running", "draining")
ENDED = ("finished", "interrupted", "failed")


@dataclass(frozen=True)
class Health:
    status: str
    tone: Literal["good", "neutral", "warning", "bad"]
    reason: str
    warnings: list[str]  # a few words each


def health_of(snapshot: Snapshot, age_s: float | None = 0.0) -> Health:
    """Judge a run. `age_s` is the seconds since its latest snapshot, or None for one that was read from a file."""
    state, cause, warnings = snapshot["state"], snapshot["waiting_for"], _warnings(snapshot)
    waiting = f"Waiting for {cause}" if cause else ""
    if state == "failed":
        return Health("failed", "bad", cause, warnings)
    if state == "interrupted":
        return Health("interrupted", "warning", "What was stored is kept, and the same command resumes", warnings)
    if state == "finished":
        stored, elapsed = sum(snapshot["totals"]["events"].values()), duration(snapshot["totals"]["elapsed_s"])
        reason = f"{counted(stored, 'event')} stored in {elapsed}" if stored else "The run has no events"
        return Health("finished", "warning" if warnings else "good", reason, warnings)
    if age_s is None:
        return Health("unfinished", "warning", "The run was still going, or had been killed", warnings)
    if state == "starting":
        return Health("starting", "neutral", waiting, warnings)
    if age_s > SILENT_AFTER_S:
        return Health("unresponsive", "bad", f"The stream has not reported for {duration(age_s)}", warnings)
    if snapshot.get("compiling"):
        return Health("compiling", "neutral", waiting, warnings)
    if snapshot["stalled_s"] > max(STALLED_AFTER_S, 3 * (snapshot["latency_median_s"] or 0)):
        reason = f"{waiting}; no progress for {duration(snapshot['stalled_s'])}"
        if not snapshot["simulated"] and snapshot["workers"]:  # Hours in a machine's queue are no fault.
            return Health("waiting", "warning" if warnings else "neutral", reason, warnings)
        return Health("stalled", "bad", reason, warnings)
    if warnings:
        return Health("degraded", "warning", waiting, warnings)
    return Health("draining" if state == "draining" else "healthy", "good", waiting, warnings)


def _warnings(snapshot: Snapshot) -> list[str]:
    totals = snapshot["totals"]
    found = [
        counted(number, f"{status} event")
        for status in ("corrupt", "rejected")
        if (number := totals["events"].get(status))
    ]
    for messages, what in ((snapshot["unreadable"], "unreadable input"), (snapshot["awaited"], "awaited file")):
        if messages:
            found.append(f"{files_in(messages)} {what}{'s' * (len(messages) > 1)}")
    if snapshot["warnings"]:
        found.append(counted(len(snapshot["warnings"]), "warning"))
    if snapshot["state"] in FLOWING:
        if not snapshot["workers"]:
            found.append("no workers")
        for used, budget, what in (
            (totals["qpu_seconds"], snapshot["max_qpu_seconds"], "QPU budget"),
            (totals["shots"], snapshot["max_copies"], "budget of copies"),
        ):
            if budget and used >= BUDGET_WARNING * budget:
                found.append(f"{percent(used / budget, 0)} of the {what} used")
    return found
