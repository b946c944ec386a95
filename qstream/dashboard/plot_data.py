"""What the plots show of a snapshot: the properties to set on each named Bokeh model."""

import math
from collections.abc import Collection, Iterable
from typing import Any

from qstream.dashboard.style import CLASSIFIERS, STAGES
from qstream.snapshot import Chip, Hits, Patch, Sample, ShownEvent, Snapshot, run_seconds
from qstream.wording import percent, time_unit

Models = dict[str, dict[str, Any]]
Column = list[float | None]
_NO_HITS = Hits(x=[], y=[], z=[], charge=[], time=[])
_NO_CHIP = Chip(name="", positions=[], edges=[], patches=[])
_LEAST_VIEW_M = 60.0


def closed_history(snapshot: Snapshot) -> list[Sample]:
    """The history up to the snapshot. A short run stores everything after its last sample."""
    history, totals, end_s = snapshot["history"], snapshot["totals"], run_seconds(snapshot)
    if not totals["frames"] or (history and history[-1]["time_s"] >= end_s):
        return history
    last: Any = history[-1] if history else {}
    closing = Sample(
        time_s=end_s,
        rates={stage["name"]: stage["rate"] for stage in snapshot["stages"]},
        backlogs={stage["name"]: stage["backlog"] for stage in snapshot["stages"]},
        latency_s=last.get("latency_s") or snapshot["latency_median_s"],
        states_per_frame=last.get("states_per_frame") or totals["states"] / totals["frames"],
        accuracy={name: score["balanced_accuracy"] for name, score in snapshot["scores"]["rolling"].items()},
    )
    return [*history, closing]


def history_models(history: list[Sample], classifiers: Collection[str]) -> Models:
    """The plots over time. Of the classifiers, only those that are named get a line."""
    last_s = history[-1]["time_s"] if history else 0.0
    unit, unit_s = time_unit(last_s)
    latency_unit, latency_s = time_unit(max((sample["latency_s"] or 0 for sample in history), default=0))
    tables = {
        "rate": {name: _column(sample["rates"].get(name) for sample in history) for name in STAGES},
        "backlog": {name: _column(sample["backlogs"].get(name, 0) for sample in history) for name in STAGES},
        "latency": {"value": _column((sample["latency_s"] for sample in history), 1 / latency_s)},
        "states": {"value": _column(sample["states_per_frame"] for sample in history)},
        "accuracy": {
            name: _column((sample["accuracy"].get(name) if name in classifiers else None for sample in history), 100)
            for name in CLASSIFIERS
        },
    }
    time = _column((sample["time_s"] for sample in history), 1 / unit_s)
    timed = {name: {"time": time, **table} for name, table in tables.items()}
    tops = {name: max(_known(tables[name]), default=0) for name in ("rate", "latency", "states")}
    tops["backlog"] = max((sum(sample["backlogs"].values()) for sample in history), default=0)
    return {
        **{name: {"data": table} for name, table in timed.items()},
        **{
            f"{name}_newest": {"data": {key: column[-1:] for key, column in table.items()}}
            for name, table in timed.items()
            if name != "backlog"
        },
        **{f"{name}_range": _span(0, 1.1 * top or 1) for name, top in tops.items()},
        "accuracy_range": _span(min([45, *_known(tables["accuracy"])]) - 2, 101),
        "time_range": _span(0, 1.02 * last_s / unit_s or 10),
        "time_axis": {"axis_label": f"run time ({unit})"},
        "latency_axis": {"axis_label": f"latency ({latency_unit})"},
    }


def event_models(event: ShownEvent | None) -> Models:
    """A side view, from whichever of x and y shows more of the event. Times count from its first sensor."""
    original: Any = (event and event["original"]) or _NO_HITS
    decoded: Any = event["decoded"] if event else _NO_HITS
    both = {name: [*original[name], *decoded[name]] for name in _NO_HITS}
    across = "y" if _extent(both["y"]) > _extent(both["x"]) else "x"
    start, brightest = min(both["time"], default=0), max(both["charge"], default=0)
    tables = {
        "original": _sensors(original, start, brightest),
        "decoded": _sensors(decoded, start, brightest),
        "latest_corners": {axis: _padded(both[axis], _extent(both[axis])) for axis in "xyz"},
    }
    return {
        **{name: {"data": table | {"across": table[across]}} for name, table in tables.items()},
        "across_axis": {"axis_label": f"{across} (m)"},
        "latest_colours": {"high": time_scale_ns(decoded)},
    }


def example_models(hits: Any) -> Models:
    """An event of the report's lists, at one scale from every side."""
    widest = max(_extent(hits[axis]) for axis in "xyz")
    return {
        "example": {"data": _sensors(hits, min(hits["time"], default=0), max(hits["charge"], default=0))},
        "example_corners": {"data": {axis: _padded(hits[axis], widest) for axis in "xyz"}},
        "example_colours": {"high": time_scale_ns(hits)},
    }


def time_scale_ns(hits: Hits) -> float:
    """The time in ns at which the colour scale ends."""
    return max(math.ceil(_extent(hits["time"])), 1)


def _sensors(hits: Any, start_ns: float, brightest: float) -> dict[str, Any]:
    return {name: _column(hits[name]) for name in ("x", "y", "z", "charge")} | {
        "time": _column(time - start_ns for time in hits["time"]),
        "size": _column(5 + 13 * math.sqrt(max(charge, 0) / max(brightest, 10)) for charge in hits["charge"]),
    }


def chip_models(chip: Chip | None) -> Models:
    chip = chip or _NO_CHIP
    x, y = ([position[axis] for position in chip["positions"]] for axis in (0, 1))

    def segments(edges: list[list[int]]) -> dict[str, list[float]]:
        return {
            f"{name}{end}": [axis[edge[end]] for edge in edges] for name, axis in zip("xy", (x, y)) for end in (0, 1)
        }

    def qubits(retired: bool) -> dict[str, list[Any]]:
        rows = [
            (x[q], y[q], q, number, _quality(patch), percent(patch["expected"]), percent(patch["measured"]))
            for number, patch in enumerate(chip["patches"])
            if patch["retired"] == retired
            for q in patch["qubits"]
        ]
        names = ("x", "y", "qubit", "patch", "quality", "expected", "measured")
        return {name: [row[place] for row in rows] for place, name in enumerate(names)}

    links = [(edge, _quality(patch)) for patch in chip["patches"] if not patch["retired"] for edge in patch["edges"]]
    idle = sorted(set(range(len(x))).difference(*(patch["qubits"] for patch in chip["patches"])))
    low, high = quality_scale(chip)
    return {
        "couplers": {"data": segments(chip["edges"])},
        "idle_qubits": {"data": {"x": [x[q] for q in idle], "y": [y[q] for q in idle]}},
        "patch_links": {"data": segments([edge for edge, _ in links]) | {"quality": [value for _, value in links]}},
        "patch_qubits": {"data": qubits(retired=False)},
        "retired_qubits": {"data": qubits(retired=True)},
        "quality_colours": {"low": low, "high": high},
        "chip_columns": _span(min(x, default=0) - 0.5, max(x, default=0) + 0.5),
        "chip_rows": _span(max(y, default=0) + 0.5, min(y, default=0) - 0.5),  # row 0 on top, as IBM draws its chips
    }


def over_whole_run(chip: Chip) -> Chip:
    """The `chip` with each patch's share of all its counted shots, in the place of the latest ones."""
    patches = [
        patch | {"measured": patch["right"] / patch["shots"]} if patch.get("shots") else patch
        for patch in chip["patches"]
    ]
    return chip | {"patches": patches}


def quality_scale(chip: Chip) -> tuple[float, float]:
    """The working patches' shares of right shots, widened to whole tenths so that the colours hold still."""
    shares = [_quality(patch) for patch in chip["patches"] if not patch["retired"]] or [1.0]
    high = max(math.ceil(10 * max(shares)), 1)
    return min(math.floor(10 * min(shares)), high - 1) / 10, high / 10


def _quality(patch: Patch) -> float:
    return round(patch["expected"] if patch["measured"] is None else patch["measured"], 4)


def _column(values: Iterable[float | None], scale: float = 1) -> Column:
    """Short numbers for the wire, with None for a gap."""
    return [None if value is None or not math.isfinite(value) else round(value * scale, 3) for value in values]


def _known(table: dict[str, Column]) -> list[float]:
    return [value for column in table.values() for value in column if value is not None]


def _span(start: float, end: float) -> dict[str, float]:
    return {"start": start, "end": end}


def _extent(values: list[float]) -> float:
    return max(values, default=0) - min(values, default=0)


def _padded(values: list[float], extent: float) -> list[float]:
    middle, half = min(values, default=0) + _extent(values) / 2, max(1.15 * extent, _LEAST_VIEW_M) / 2
    return [middle - half, middle + half]
