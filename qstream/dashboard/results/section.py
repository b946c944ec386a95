"""The report's section on the stored events: its plots, and the facts that results.html puts around them."""

from typing import Any, NamedTuple

import numpy as np

from qstream.dashboard import plot_data, style
from qstream.dashboard.plots import event_plot
from qstream.dashboard.results import figures
from qstream.dashboard.results.breakdown import MODELS, Breakdown
from qstream.dashboard.results.examples import CONFIDENT
from qstream.dashboard.results.figures import Points
from qstream.dashboard.results.patches import Patches
from qstream.dashboard.results.performance import CASCADE, SCORE_BINS, TRACK, UNLABELLED, Roc
from qstream.dashboard.results.rows import Request, Results
from qstream.snapshot import Snapshot
from qstream.wording import machine_sentence

_PROJECTIONS = (("x", "z"), ("y", "z"), ("x", "y"))
_UNEVEN = 0.1  # how far the share of tracks may be from a half before the reliability is also shown balanced


class Section(NamedTuple):
    facts: dict[str, Any]
    plots: dict[str, Any]  # only those that have something to show
    examples: list[plot_data.Models]  # what the event plots show of each example, in the order of the lists


def curves_of(results: Results) -> dict[str, Roc]:
    """The ROC curve of each classifier whose values are stored. There are none unless both classes are there."""
    if not results.by_sensors.has_both_classes:
        return {}
    by_sensors = max(results.by_sensors.roc(), results.by_sensors.roc(tracks_above=False), key=lambda roc: roc.auc)
    return {name: model.ranking.roc() for name, model in results.performance.items()} | {"sensor_count": by_sensors}


def with_stored_aucs(snapshot: Snapshot, results: Results) -> Snapshot:
    """The `snapshot` with the AUCs of the stored rows in the place of its own, so that a page shows one of each."""
    overall = dict(snapshot["scores"]["overall"])
    aucs = _aucs_of(curves_of(results))
    for name, score in overall.items():
        stored: Any = aucs.get("model" if name == "frozen" and results.frozen_is_same else name, {})
        overall[name] = score | stored
    return snapshot | {"scores": {"rolling": snapshot["scores"]["rolling"], "overall": overall}}


def classes_of(*runs: Results) -> list[int]:
    """The labels to plot: the classes that the `runs` have, or else the unlabelled events."""
    events = np.sum([results.performance["model"].events for results in runs], axis=0)
    return [label for label in (TRACK, CASCADE) if events[label]] or [UNLABELLED]


def section_of(results: Results, snapshot: Snapshot, request: Request, patches: Patches | None = None) -> Section:
    """Everything that the report shows of one run's `results`."""
    performance, plots = results.performance[results.quoted], {}
    events, curves, overall = performance.events, curves_of(results), snapshot["scores"]["overall"]
    present = [label for label in (TRACK, CASCADE, UNLABELLED) if events[label]]
    classifiers = style.classifiers("frozen" in results.performance)
    facts: dict[str, Any] = {
        "results": results,
        "request": request,
        "model": snapshot["model"],
        "classifiers": classifiers,
        "models": [name for name in MODELS if name in results.performance],
        "later_rows": results.rows - sum(snapshot["totals"]["events"].values()),
        "events": dict(zip(("cascade", "track", "unlabelled"), events)),
        "classes": [(style.LABELS[label], events[label]) for label in present],
        "labels": classes_of(results),
        "called_track": int(results.performance["model"].histograms[:, SCORE_BINS // 2 :].sum()),
        "patches": patches,
        "confident": CONFIDENT,
        "machine": machine_sentence(snapshot),
    }
    if curves:
        track_share = events[TRACK] / (events[TRACK] + events[CASCADE])
        uneven = abs(track_share - 0.5) > _UNEVEN
        cuts = [(series, overall[name]) for name, series in classifiers.items() if name in overall]
        plots["roc"] = figures.roc_plot({name: (classifiers[name], roc) for name, roc in curves.items()}, cuts)
        plots["reliability"] = figures.reliability_plot(results.performance, results.quoted if uneven else None)
        facts |= {"aucs": overall | _aucs_of(curves), "track_share": track_share, "uneven": uneven}
        facts["more_is_track"] = results.by_sensors.roc().auc >= 0.5
    if present:
        plots["distribution"] = figures.distribution_plot(performance, present)
    for number, breakdown in enumerate(results.breakdowns):
        plots |= _binned_plots(number, breakdown, facts["models"], facts["labels"])
    examples = [plot_data.example_models(event.hits) for listed in results.examples.values() for event in listed]
    if examples:
        plots |= {f"example-{across}{up}": event_plot("example", "example", across, up) for across, up in _PROJECTIONS}
    if patches:
        plots["patches"] = figures.patch_plot(patches)
    return Section(facts, plots, examples)


def efficiency_title(labels: list[int]) -> str:
    """The title of the axis in a plot of the efficiency for these `labels`."""
    return "share called track" if labels == [UNLABELLED] else "efficiency"


def _aucs_of(curves: dict[str, Roc]) -> dict[str, Any]:
    return {name: {"auc": roc.auc, "auc_uncertainty": roc.uncertainty} for name, roc in curves.items()}


def _binned_plots(number: int, by: Breakdown, models: list[str], labels: list[int]) -> dict[str, Any]:
    """The plots of efficiency and AUC against one column. The first of the `models` is the one to quote."""
    efficiencies = [
        Points(
            f"efficiency_{number}_{model}_{label}",
            style.LABELS[label],
            by.positions(label),
            by.efficiency(model, label),
            hollow=model != models[0],
        )
        for label in labels
        for model in models
    ]
    plots = {f"efficiency-{number}": figures.binned_plot(by, efficiency_title(labels), efficiencies)}
    at = by.positions(TRACK, CASCADE)
    aucs = [
        Points(f"auc_{number}_{name}", style.CLASSIFIERS[name], at, by.auc(name), name != models[0]) for name in models
    ]
    if not np.isnan(aucs[0].estimate.value[:-1]).all():
        plots[f"auc-{number}"] = figures.binned_plot(by, "AUC", aucs)
    return plots
