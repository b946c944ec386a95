"""The snapshot of several runs together, from which their summary and their report follow."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from qstream.classify.scoring import score_of
from qstream.classify.state import merged_scores, merged_state
from qstream.merging.members import MERGE_AGAIN, classifier_state, missing_shards, stretches_of
from qstream.notices import MOST_NOTICES, bounded
from qstream.snapshot import FORMAT_VERSION, Snapshot, current_snapshot, summary_of
from qstream.storage.reading import StoredFolder
from qstream.storage.totals import with_added

_NAMES = ("feed", "backend", "readout", "payload", "contexts", "decoupling")
_EQUAL_OR_NONE = ("simulated", "model", "archive", "max_copies", "max_qpu_seconds")
_SHOWN_NAMES = 3
# These keys describe one stream's pace and position, so several runs together have no value for them.
_STANDSTILL: dict[str, Any] = {
    **dict.fromkeys(("waiting_stage", "dask_url", "latency_median_s", "latency_p99_s")),
    **dict.fromkeys(("stalled_s", "jobs_in_flight", "qpu_rate"), 0),
    "waiting_for": "",
    "history": [],
}


def joined(folders: Sequence[StoredFolder]) -> tuple[Snapshot | None, bytes | None]:
    """The snapshot of the runs in these `folders` together, and a classifier state that holds their scores.

    Counts and times are summed, and of errors the largest is kept. There is no snapshot while no run has one. There is
    no state, and so no AUC, while a run is in use.
    """
    begun = [(folder, current_snapshot(stored)) for folder in folders if (stored := folder.snapshot())]
    if not begun:
        return None, None
    each: list[Any] = [snapshot for _, snapshot in begun]
    totals = reduce(with_added, (one["totals"] | {"hits_in": one["totals"]["hits_in"] or 0} for one in each))
    if any(one["totals"]["hits_in"] is None for one in each):
        totals["hits_in"] = None
    states = [classifier_state(folder) for folder, one in begun if any(one["totals"]["events"].values())]
    state = merged_state(filter(None, states)) if states and all(states) else None
    unfinished = [one["state"] for one in each if one["state"] != "finished"] + ["starting"] * (
        len(each) < len(folders)
    )
    warnings = missing_shards([stretch for folder in folders for stretch in stretches_of(folder)])
    warnings += [sentence for one in each for sentence in one["warnings"] if MERGE_AGAIN not in sentence]
    snapshot = {name: value for name, value in each[-1].items() if name != "whole_run_latency"} | _STANDSTILL
    snapshot |= {name: _names(one[name] for one in each) for name in _NAMES}
    snapshot |= {name: _agreed([one[name] for one in each]) for name in _EQUAL_OR_NONE}
    snapshot |= {
        "state": next(iter(unfinished), "finished"),
        "billed": all(one["billed"] for one in each),
        "run_s": totals["elapsed_s"],
        "workers": sum(one["workers"] for one in each),
        "expected_events": None if unfinished else sum(totals["events"].values()),
        "totals": totals,
        "progress": reduce(with_added, (one["progress"] for one in each)),
        "stages": [_stage(same) for same in zip(*(one["stages"] for one in each))],
        "scores": merged_scores([state]) if state else _counted_scores(each),
        "chip": _chip([one["chip"] for one in each]),
        "event": next((one["event"] for one in reversed(each) if one["event"]), None),
        "lost_events": next((one["lost_events"] for one in reversed(each) if one.get("lost_events")), []),
        "unreadable": bounded(message for one in each for message in one["unreadable"]),
        "awaited": bounded(message for one in each for message in one["awaited"]),
        "warnings": list(dict.fromkeys(warnings))[:MOST_NOTICES],
    }
    return current_snapshot(snapshot), state


def joined_summary(folders: Sequence[StoredFolder]) -> dict[str, Any] | None:
    """The summary of the runs in these `folders` together, or None while no run has one."""
    snapshot = joined(folders)[0]
    return snapshot and {"format_version": FORMAT_VERSION} | summary_of(snapshot)


def _names(values: Any) -> str | None:
    names = list(dict.fromkeys(filter(None, values)))
    more = f" and {len(names) - _SHOWN_NAMES:,} more" if len(names) > _SHOWN_NAMES else ""
    return ", ".join(names[:_SHOWN_NAMES]) + more or None


def _agreed(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else None


def _stage(same: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return (
        same[0] | {"rate": 0.0} | {name: sum(stage[name] for stage in same) for name in ("done", "backlog", "busy_s")}
    )


def _counted_scores(snapshots: list[Any]) -> dict[str, Any]:
    tables = [one["scores"]["overall"] for one in snapshots]
    names = [name for name in tables[0] if all(name in table for table in tables)]
    overall = {name: score_of(np.sum([table[name]["confusion"] for table in tables], axis=0)) for name in names}
    return {"rolling": snapshots[-1]["scores"]["rolling"], "overall": overall}


def _chip(chips: list[Any]) -> dict[str, Any] | None:
    """One chip with the shots of all runs pooled by patch, or None if the runs used different patches."""
    if not all(chips) or not _agreed([[chip["name"], *(p["qubits"] for p in chip["patches"])] for chip in chips]):
        return None
    patches = []
    for same in zip(*(chip["patches"] for chip in chips)):
        shots, right = (sum(patch.get(name, 0) for patch in same) for name in ("shots", "right"))
        pooled = {"shots": shots, "right": right, "measured": right / shots if shots else None}
        patches.append(same[0] | pooled | {"retired": any(patch["retired"] for patch in same)})
    return chips[0] | {"patches": patches}
