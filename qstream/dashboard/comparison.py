"""Several runs side by side, as a sweep over chips or readouts needs."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qstream import wording
from qstream.dashboard import style
from qstream.dashboard.health import health_of
from qstream.dashboard.results import figures
from qstream.dashboard.results.figures import Points
from qstream.dashboard.results.performance import CASCADE, TRACK
from qstream.dashboard.results.rows import Request, Results
from qstream.dashboard.results.section import Section, classes_of, curves_of, efficiency_title
from qstream.dashboard.view import latency_of
from qstream.legacy.snapshots import side_data_caveat
from qstream.snapshot import Snapshot
from qstream.wording import MISSING, count, measure

_TOLD = ("context_bits", "length_bits", "count_bits", "geometry_bits")


class Reported(NamedTuple):
    """One run, as its report reads it."""

    path: Path
    settings: dict[str, Any]
    snapshot: Snapshot
    results: Results


class Row(NamedTuple):
    title: str
    texts: list[str]  # for each run
    amounts: list[float] | None = None  # the lengths of its bars


def comparison_of(runs: Sequence[Reported], request: Request) -> Section:
    """The tables and plots of comparison.html."""
    root = os.path.commonpath([run.path.absolute().parent for run in runs])
    series = [style.run_series(place, os.path.relpath(run.path, root)) for place, run in enumerate(runs)]
    curves = {
        str(place): (series[place], rocs[run.results.quoted])
        for place, run in enumerate(runs)
        if (rocs := curves_of(run.results))
    }
    plots = {"roc": figures.roc_plot(curves)} if curves else {}
    labels = classes_of(*(run.results for run in runs))
    columns = list(dict.fromkeys(by.column for run in runs for by in run.results.breakdowns))
    for number, column in enumerate(columns):
        found = [(at, by) for at, run in enumerate(runs) for by in run.results.breakdowns if by.column is column]
        for label in [*labels, None]:
            name = f"auc-{number}" if label is None else f"efficiency-{number}-{label}"
            points = [
                Points(f"{name}-{at}", series[at], by.positions(TRACK, CASCADE), by.auc(runs[at].results.quoted))
                if label is None
                else Points(
                    f"{name}-{at}", series[at], by.positions(label), by.efficiency(runs[at].results.quoted, label)
                )
                for at, by in found
            ]
            if not np.isnan([each.estimate.value[:-1] for each in points]).all():
                plots[name] = figures.binned_plot(
                    found[0][1], "AUC" if label is None else efficiency_title(labels), points
                )
    facts = {
        "runs": runs,
        "series": series,
        "request": request,
        "tables": {"Settings that differ": _differing_settings(runs), **_figures(runs)},
        "same_events": len({run.results.digest.digest() for run in runs}) == 1,
        "shared_settings": {
            name: value
            for name, value in runs[0].settings.items()
            if all(run.settings.get(name) == value for run in runs)
        },
        "columns": columns,
        "labels": labels,
    }
    return Section(facts, plots, [])


def _differing_settings(runs: Sequence[Reported]) -> list[Row]:
    names = dict.fromkeys(name for run in runs for name in run.settings)
    rows = [Row(name, [str(run.settings.get(name, MISSING)) for run in runs]) for name in names]
    return [row for row in rows if len(set(row.texts)) > 1]


def _figures(runs: Sequence[Reported]) -> dict[str, list[Row]]:
    """The tables of figures, by heading. Rows that no run has a value for are left out."""

    def texts(title: str, text_of: Callable[[Any], Any]) -> Row:
        return Row(title, [str(text_of(run.snapshot) or MISSING) for run in runs])

    def ratios(title: str, parts: Sequence[str], whole: str, show: Callable[[float], str] = "{:.2f}".format) -> Row:
        totals: list[Any] = [{**run.snapshot["totals"], **run.snapshot["totals"]["events"]} for run in runs]
        amounts = [sum(own[part] for part in parts) / own[whole] if own.get(whole) else 0 for own in totals]
        return Row(title, [show(amount) if amount else MISSING for amount in amounts], amounts)

    def aucs(title: str, name: str) -> Row:
        def text(run: Reported) -> str:
            roc = curves_of(run.results).get("model" if name == "frozen" and run.results.frozen_is_same else name)
            return f"{roc.auc:.3f} ± {roc.uncertainty:.3f}" if roc else MISSING

        return Row(title, list(map(text, runs)))

    def qpu_time(run: Any) -> str:
        seconds = run["totals"]["qpu_seconds"]
        return f"{measure(seconds)} s, {'billed' if run['billed'] else 'modelled'}" if seconds else ""

    def jobs(run: Any) -> str:
        return wording.NOT_MEASURED_ANEW if wording.is_decoded_record(run["totals"]) else count(run["totals"]["jobs"])

    def statuses(run: Any) -> str:
        return ", ".join(f"{count(number)} {status}" for status, number in run["totals"]["events"].items() if number)

    def why_no_auc(run: Reported) -> str:
        cascades, tracks, _ = run.results.performance["model"].events
        return MISSING if cascades and tracks else wording.why_no_auc({"confusion": [[cascades], [tracks]]})

    tables = {
        "Outcome": [
            texts("State", lambda run: health_of(run, age_s=None).status),
            texts("To look at", lambda run: ", ".join(health_of(run, age_s=None).warnings)),
            texts("Input", lambda run: run["archive"]["name"] if run["archive"] else run["feed"]),
            texts("Machine", lambda run: f"{run['backend']} ({wording.machine_kind(run)})"),
            texts("Hold", wording.hold_text),
            texts("Events", lambda run: statuses(run) or "no events"),
            texts("Hits", lambda run: run["totals"]["hits_out"] and wording.hits_text(run["totals"], run["payload"])),
            texts(
                "Exact frames",
                lambda run: run["totals"]["frames"] and "{exact_frames:,} of {frames:,}".format_map(run["totals"]),
            ),
            texts("Worst errors", lambda run: run["totals"]["events"].get("ok") and wording.errors_text(run["totals"])),
        ],
        "Cost": [
            ratios("Copies per event", ["shots"], "ok", measure),
            ratios("Copies per state", ["shots"], "states"),
            ratios("Qubits per payload bit, in one copy", ["qubits"], "payload_bits"),
            ratios("Classical bits per payload bit", _TOLD, "payload_bits"),
            texts("Note on the classical bits", lambda run: side_data_caveat(run["totals"])),
            ratios("Payload bits per event", ["payload_bits"], "ok", measure),
            Row("QPU time", texts("", qpu_time).texts, [run.snapshot["totals"]["qpu_seconds"] for run in runs]),
            texts("Jobs", jobs),
            texts("Run time", lambda run: wording.duration(run["totals"]["elapsed_s"])),
            texts("Median latency", lambda run: wording.duration(latency_of(run, flowing=False)["median_s"])),
        ],
        "Track or cascade": [
            texts("Model", lambda run: wording.model_text(run["model"])),
            aucs("AUC of the frozen score", "frozen"),
            aucs("AUC of the track score", "model"),
            aucs("AUC of the sensor count", "sensor_count"),
            Row("Why there is no AUC", list(map(why_no_auc, runs))),
        ],
    }
    return {heading: [row for row in rows if set(row.texts) != {MISSING}] for heading, rows in tables.items()}
