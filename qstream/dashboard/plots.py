"""The Bokeh plots, empty. `plot_data` fills their named models, and no text of a user's enters them."""

from typing import Any

from bokeh.models import (
    BasicTicker,
    ColumnDataSource,
    DataRange1d,
    HoverTool,
    LinearColorMapper,
    NumeralTickFormatter,
    Range1d,
)
from bokeh.plotting import figure
from bokeh.transform import transform

from qstream.dashboard import style


def all_plots() -> dict[str, Any]:
    """The dashboard's plots, by the name of each one's place on the page."""
    accuracy = _lines("accuracy", "accuracy (%)", style.CLASSIFIERS)
    accuracy.hspan(y=[50], line_color=style.MUTED, line_alpha=0.6)
    return {
        "rate": _lines("rate", "events/s", style.STAGES),
        "backlog": _backlog(),
        "latency": _lines("latency", "latency (s)", {"value": style.Series("median", style.ACCENT)}),
        "states": _lines("states", "states per frame", {"value": style.Series("mean", style.ACCENT)}),
        "accuracy": accuracy,
        "original": event_plot("original", "latest", "across", "z"),
        "decoded": event_plot("decoded", "latest", "across", "z"),
        "chip": _chip(),
    }


def new_figure(**options: Any) -> Any:
    """A figure in the pages' style, which fills its place."""
    plot: Any = figure(sizing_mode="stretch_both", tools="", toolbar_location=None, **options)
    plot.update(outline_line_color=None, min_border=4, min_border_top=8, min_border_right=12, context_menu=None)
    plot.grid.grid_line_color = style.RULE
    for axis in plot.axis:
        axis.update(
            ticker=BasicTicker(desired_num_ticks=4, num_minor_ticks=0),
            formatter=NumeralTickFormatter(format="0,0.[000]"),
            axis_line_color=None,
            major_tick_line_color=None,
            major_tick_out=0,
            axis_label_standoff=3,
            axis_label_text_font_style="normal",
        )
        for part in ("axis_label", "major_label"):
            axis.update(
                **{
                    f"{part}_text_font": style.FONT,
                    f"{part}_text_font_size": "0.86rem",
                    f"{part}_text_color": style.MUTED,
                }
            )
    return plot


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def add_hover(plot: Any, renderer: Any, tooltips: list[tuple[str, str]], **options: Any) -> None:
    plot.add_tools(HoverTool(renderers=[renderer], tooltips=tooltips, **options))


def _over_time(name: str, label: str) -> Any:
    plot = new_figure(x_range=Range1d(name="time_range"), y_range=Range1d(name=f"{name}_range"), y_axis_label=label)
    plot.xaxis.update(name="time_axis", axis_label="run time (s)")
    plot.yaxis.name = f"{name}_axis"
    plot.xgrid.visible = False
    return plot


def _lines(name: str, label: str, series: dict[str, style.Series]) -> Any:
    plot, source = _over_time(name, label), _source(name, "time", *series)
    lines = [
        plot.line("time", key, source=source, color=colour, line_dash=list(dashes), line_width=2, line_join="round")
        for key, (_, colour, dashes) in series.items()
    ]
    newest = _source(f"{name}_newest", "time", *series)
    for key, line in series.items():  # a line of one point would not show
        plot.scatter("time", key, source=newest, color=line.colour, size=6)
    add_hover(plot, lines[0], [(line.title, f"@{key}{{0,0.[00]}}") for key, line in series.items()], mode="vline")
    return plot


def _backlog() -> Any:
    plot = _over_time("backlog", "events")
    colours = [stage.colour for stage in style.STAGES.values()]
    plot.varea_stack(list(style.STAGES), x="time", color=colours, source=_source("backlog", "time", *style.STAGES))
    return plot


def event_plot(name: str, scale: str, across: str, up: str) -> Any:
    """The sensors of the source `name`, by two of its columns. Plots of one `scale` share their extent and colours."""
    axes = dict.fromkeys(("x", "y", "z", across))
    plot = new_figure(match_aspect=True, x_axis_label=f"{across} (m)", y_axis_label=f"{up} (m)")
    plot.xaxis.name = f"{across}_axis"
    corners = plot.scatter(across, up, source=_source(f"{scale}_corners", *axes), alpha=0)
    plot.x_range, plot.y_range = DataRange1d(renderers=[corners]), DataRange1d(renderers=[corners])
    colours = LinearColorMapper(palette=style.TIME_COLOURS, low=0, high=1, name=f"{scale}_colours")
    sensors = plot.scatter(
        across,
        up,
        size="size",
        source=_source(name, *axes, "charge", "time", "size"),
        fill_color=transform("time", colours),
        fill_alpha=0.85,
        line_color="white",
        line_width=0.5,
    )
    tooltips = [
        ("x, y, z", "@x{0.00}, @y{0.00}, @z{0.00} m"),
        ("charge", "@charge{0,0.[00]} p.e."),
        ("time", "@time{0,0.0} ns"),
    ]
    add_hover(plot, sensors, tooltips, limit=2)
    return plot


def _chip() -> Any:
    plot = new_figure(x_range=Range1d(name="chip_columns"), y_range=Range1d(name="chip_rows"))
    plot.axis.visible = plot.grid.visible = False
    plot.update(min_border_top=4, min_border_right=4)
    ends = ("x0", "y0", "x1", "y1")
    quality = transform(
        "quality", LinearColorMapper(palette=style.QUALITY_COLOURS, low=0, high=1, name="quality_colours")
    )
    plot.segment(*ends, source=_source("couplers", *ends), color=style.RULE, line_width=1.5)
    plot.scatter("x", "y", source=_source("idle_qubits", "x", "y"), size=5, color="#cdd3db")
    plot.segment(*ends, source=_source("patch_links", *ends, "quality"), color=quality, line_width=4)
    columns = ("x", "y", "qubit", "patch", "quality", "expected", "measured")
    tooltips = [("qubit", "@qubit"), ("patch", "@patch"), ("calibration", "@expected"), ("measured", "@measured")]
    working = plot.scatter("x", "y", source=_source("patch_qubits", *columns), size=8, color=quality)
    retired = plot.scatter(
        "x", "y", source=_source("retired_qubits", *columns), size=8, marker="x", color=style.ALARM, line_width=2
    )
    for qubits in (working, retired):
        add_hover(plot, qubits, tooltips)
    return plot
