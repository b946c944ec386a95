"""The page of a probe: the share of right shots against the hold, and on each patch."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from bokeh.models import ColumnDataSource, FixedTicker

from qstream.atomic import write_whole, writing_to
from qstream.dashboard import style
from qstream.dashboard.page import probe_page
from qstream.dashboard.plots import add_hover, new_figure

Row = dict[str, Any]
Lines = dict[str, list[Row]]  # by their titles
_KINDS = {"ghz": "qstream’s states", "basis": "Basis states"}
_SPREAD = 0.6  # of the space between two patches, over which their points are set side by side


def write_probe_page(folder: Path, summary: Row, patches: list[Row]) -> None:
    """Write probe.html into a probe's `folder`, from its `summary` and the rows of probe.csv in `patches`."""
    sizes, plots, legends = sorted({row["qubits"] for row in patches}), {}, {}
    for qubits in sizes:
        drawn = {f"hold-{qubits}": ("hold_us", _against_hold([r for r in summary["results"] if r["qubits"] == qubits]))}
        for kind in _KINDS:
            own = [row for row in patches if (row["qubits"], row["kind"]) == (qubits, kind)]
            drawn |= {f"{kind}-{qubits}": ("patch", _by_patch(own))} if own else {}
        for name, (across, lines) in drawn.items():
            legends[name] = [style.run_series(place, title) for place, title in enumerate(lines)]
            plots[name] = _plot(across, list(zip(legends[name], lines.values())))
    with writing_to(folder):
        write_whole(
            folder / "probe.html", probe_page(plots, summary=summary, sizes=sizes, legends=legends, kinds=_KINDS)
        )


def _against_hold(results: list[Row]) -> Lines:
    """The lines to draw against the hold. The point without a hold begins the line of every decoupling."""
    pulses = dict.fromkeys(row["decoupling"] for row in results if row["hold_us"]) or ["none"]
    return {
        title + (f", {name}" if name != "none" else ""): rows
        for kind, title in _KINDS.items()
        for name in pulses
        if (rows := [r for r in results if r["kind"] == kind and (r["decoupling"] == name or not r["hold_us"])])
    }


def _by_patch(rows: list[Row]) -> Lines:
    lines: Lines = defaultdict(list)
    for row in rows:
        lines[f"{row['hold_us']:g} µs" + (f", {row['decoupling']}" if row["decoupling"] != "none" else "")].append(row)
    return lines


def _plot(across: str, lines: list[tuple[style.Series, list[Row]]]) -> Any:
    label = "patch" if across == "patch" else "hold (µs)"
    plot = new_figure(y_range=(0, 102), x_axis_label=label, y_axis_label="right shots (%)")
    if across == "patch" or len(lines[0][1]) == 1:
        plot.xaxis.ticker = FixedTicker(ticks=sorted({row[across] for _, rows in lines for row in rows}))
    for place, (series, rows) in enumerate(lines):
        shift = _SPREAD * ((place + 0.5) / len(lines) - 0.5) * (across == "patch")
        names = "share", "low", "high", "expected"
        shares = {name: [float("nan") if row[name] is None else 100 * row[name] for row in rows] for name in names}
        places = [row[across] for row in rows]
        source = ColumnDataSource(shares | {"at": places, "x": [at + shift for at in places]})
        if across != "patch":
            plot.line("x", "share", source=source, color=series.colour, line_dash=list(series.dashes), line_width=2)
        plot.scatter("x", "expected", source=source, line_color=series.colour, fill_alpha=0, size=11)
        plot.segment("x", "low", "x", "high", source=source, color=series.colour, line_width=1.5)
        dots = plot.scatter("x", "share", source=source, color=series.colour, size=6)
        add_hover(plot, dots, [(label, "@at"), ("right", "@share{0.0}%"), ("predicted", "@expected{0.0}%")])
    return plot
