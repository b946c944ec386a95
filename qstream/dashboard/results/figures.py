"""The Bokeh plots of the stored events."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from bokeh.core.property.vectorization import value
from bokeh.models import BasicTickFormatter, ColumnDataSource, FixedTicker, PlainText

from qstream.dashboard import style
from qstream.dashboard.plots import add_hover, new_figure
from qstream.dashboard.results.breakdown import Breakdown
from qstream.dashboard.results.patches import Patches
from qstream.dashboard.results.performance import SCORE_BINS, TRACK, UNLABELLED, Estimate, Floats, Performance, Roc
from qstream.snapshot import Score

_SHORTEST_TICK_LABEL = 14


class Points(NamedTuple):
    """One series of a plot against a column, with an entry for each bin."""

    name: str  # the name of its data source
    series: style.Series
    at: Floats
    estimate: Estimate
    hollow: bool = False  # Hollow points stand beside the main ones for comparison, without bars.


def roc_plot(curves: Mapping[str, tuple[style.Series, Roc]], cuts: Iterable[tuple[style.Series, Score]] = ()) -> Any:
    """Named ROC `curves`, and a dot for each of the `cuts` that a classifier has used."""
    plot = _unit_square("cascades called track", "tracks called track")
    tooltips = [("tracks", "@y{0.0%}"), ("cascades", "@x{0.0%}")]
    for name, (series, roc) in curves.items():
        line = _line(plot, series, _source(f"roc_{name}", x=roc.cascades.round(5), y=roc.tracks.round(5)))
        add_hover(plot, line, tooltips)
    for series, score in cuts:
        if all(map(sum, score["confusion"])):
            x, y = (row[TRACK] / sum(row) for row in score["confusion"])
            add_hover(plot, plot.scatter([x], [y], size=10, color=series.colour, line_color="white"), tooltips)
    return plot


def reliability_plot(models: Mapping[str, Performance], balanced_of: str | None) -> Any:
    """The share of tracks against the score, and for the model `balanced_of` also with equally common classes."""
    plot = _unit_square("score", "share that are tracks")
    for name, performance in models.items():
        scores, shares, balanced = performance.reliability()
        if name == balanced_of:
            _line(plot, style.BALANCED, _source(None, x=scores, y=balanced))
        source = _source(f"reliability_{name}", x=scores, y=shares.value, low=shares.low, high=shares.high)
        _line(plot, style.CLASSIFIERS[name], source)
        _dots(plot, style.CLASSIFIERS[name], source, [("mean score", "@x{0.00}"), ("share", "@y{0.0%}")])
    return plot


def distribution_plot(performance: Performance, labels: list[int]) -> Any:
    """A histogram of the scores for each of these `labels`."""
    counts, edges = performance.histograms[labels], np.linspace(0, 1, SCORE_BINS + 1)
    shares = counts / counts.sum(axis=1, keepdims=True)
    axes = {"x_axis_label": "score", "y_axis_label": "share of the class" if labels[0] != UNLABELLED else "share"}
    plot = new_figure(x_range=(-0.02, 1.02), y_range=(0, 1.05 * shares.max()), **axes)
    plot.vspan(x=[0.5], line_color=style.MUTED, line_alpha=0.5)
    for label, count, share in zip(labels, counts, shares):
        series = style.LABELS[label]
        source = _source(f"scores_{label}", left=edges[:-1], right=edges[1:], top=share, events=count)
        bars = plot.quad("left", "right", "top", 0, source=source, color=series.colour, fill_alpha=0.15, line_width=0)
        _line(plot, series, _source(None, x=edges.repeat(2), y=np.pad(share.repeat(2), 1)))
        add_hover(plot, bars, [(series.title, "@events{0,0} from @left{0.00} to @right{0.00}")])
    return plot


def binned_plot(breakdown: Breakdown, up: str, all_points: list[Points]) -> Any:
    """Some series against the column of a `breakdown`. A point stands at its events' mean, and a bar spans its bin."""
    bins, size = breakdown.bins, len(breakdown.bins.titles)
    lowest = min(np.fmin.reduce(points.estimate.low[:size], initial=0.5) for points in all_points) if up == "AUC" else 0
    plot = _against(breakdown, up, lowest)
    if up == "AUC":
        plot.hspan(y=[0.5], line_color=style.MUTED, line_alpha=0.5)
    for place, (name, series, at, estimate, hollow) in enumerate(all_points):
        shown = np.flatnonzero(~np.isnan(estimate.value[:size]))
        # Single values have no width, so the series stand side by side.
        shift = 0 if bins.edges else 0.5 * (place + 0.5) / len(all_points) - 0.25
        ends = {"left": np.array(bins.edges)[shown], "right": np.array(bins.edges)[shown + 1]} if bins.edges else {}
        source = _source(
            name, x=at[shown] + shift, **dict(zip(("y", "low", "high"), np.array(estimate)[:, shown])), **ends
        )
        tooltips = [("value", "@y{0.000}"), ("interval", "@low{0.000} to @high{0.000}")]
        if hollow:
            dots = plot.scatter("x", "y", source=source, line_color=series.colour, fill_color=None, size=9)
            add_hover(plot, dots, tooltips)
            continue
        if bins.edges:
            dashes = value(list(series.dashes))
            plot.segment(
                "left", "y", "right", "y", source=source, color=series.colour, line_width=1.5, line_dash=dashes
            )
        _dots(plot, series, source, tooltips)
    return plot


def patch_plot(patches: Patches) -> Any:
    """Each patch's measured share of right shots, beside the predicted one."""
    numbers, expected, measured = patches.numbers, patches.expected, patches.measured
    shares = np.concatenate([expected, measured.low, measured.value])
    span = (max(np.nanmin(shares) - 0.05, -0.02), min(np.nanmax([*shares, *measured.high]) + 0.05, 1.02))
    axes = {"x_axis_label": "patch", "y_axis_label": "share of right shots"}
    plot = new_figure(x_range=(numbers.min() - 0.7, numbers.max() + 0.7), y_range=span, **axes)
    plot.xaxis.ticker = plot.xgrid.ticker = FixedTicker(ticks=numbers[:: math.ceil(len(numbers) / 20)].tolist())
    source = _source("patches", x=numbers, expected=expected, y=measured.value, low=measured.low, high=measured.high)
    plot.scatter("x", "expected", source=source, marker="dash", size=18, line_width=3, color=style.PREDICTED.colour)
    _dots(plot, style.MEASURED, source, [("patch", "@x"), ("measured", "@y{0.0%}"), ("calibration", "@expected{0.0%}")])
    return plot


def _against(breakdown: Breakdown, up: str, lowest: float) -> Any:
    bins, edges = breakdown.bins, breakdown.bins.edges
    axes = {
        "x_axis_label": _plain(breakdown.column.title),
        "y_axis_label": up,
        "y_range": (lowest - 0.02, 1.02),
    }
    if edges is None:
        plot = new_figure(x_range=(-0.5, len(bins.titles) - 0.5), **axes)
        ticks: list[Any] = list(range(len(bins.titles)))
        labels = [
            title if len(title) <= _SHORTEST_TICK_LABEL else f"…{title[-_SHORTEST_TICK_LABEL:]}"
            for title in bins.titles
        ]
        plot.xaxis.major_label_orientation = 0.6 if sum(map(len, labels)) > 30 else "horizontal"
    else:
        start, end = edges[0], edges[-1]
        margin = (end / start) ** 0.02 if bins.logarithmic else 0.02 * (end - start)
        span = (start / margin, end * margin) if bins.logarithmic else (start - margin, end + margin)
        plot = new_figure(x_range=span, x_axis_type="log" if bins.logarithmic else "linear", **axes)
        if not bins.logarithmic:
            plot.xaxis.formatter = BasicTickFormatter()
            return plot
        ticks = [edge for edge in edges if f"{edge:e}".startswith("1.0")] if end > 300 * start else edges
        ticks = ticks[:: math.ceil(len(ticks) / 7)]
        labels = [
            f"{tick:,g}" if ticks[0] >= 1e-3 and ticks[-1] < 1e6 else f"{tick:.0e}".replace("+0", "") for tick in ticks
        ]
    plot.xaxis.ticker = plot.xgrid.ticker = FixedTicker(ticks=ticks)
    plot.xaxis.major_label_overrides = {tick: _plain(label) for tick, label in zip(ticks, labels)}
    return plot


def _plain(text: str) -> str | PlainText:
    """Bokeh would take dollar signs and backslashes for TeX."""
    return PlainText(text=text) if {"$", "\\"} & set(text) else text


def _unit_square(across: str, up: str) -> Any:
    plot = new_figure(x_range=(-0.02, 1.02), y_range=(-0.02, 1.02), x_axis_label=across, y_axis_label=up)
    plot.line([0, 1], [0, 1], color=style.MUTED, line_alpha=0.5)
    return plot


def _source(name: str | None, **columns: np.ndarray) -> ColumnDataSource:
    return ColumnDataSource({key: column.tolist() for key, column in columns.items()}, name=name)


def _line(plot: Any, series: style.Series, source: ColumnDataSource) -> Any:
    return plot.line("x", "y", source=source, color=series.colour, line_dash=list(series.dashes), line_width=2)


def _dots(plot: Any, series: style.Series, source: ColumnDataSource, tooltips: list[tuple[str, str]]) -> None:
    plot.segment("x", "low", "x", "high", source=source, color=series.colour, line_width=1.5)
    add_hover(plot, plot.scatter("x", "y", source=source, color=series.colour, size=7), tooltips)
