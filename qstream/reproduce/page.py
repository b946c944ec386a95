"""The experiment as one self-contained HTML page."""

from html import escape
from typing import Any

from bokeh.embed import components
from bokeh.plotting import figure
from bokeh.resources import Resources

from qstream.events.batch import LABEL_NAMES
from qstream.reproduce.comparison import ARMS, PAPER, comparison_rows, notes

_COLOURS = {"cascade": "#d55e00", "track": "#0072b2"}
_LINES: dict[str, dict[str, Any]] = {
    "original": {"line_width": 8, "line_alpha": 0.25},
    "encoded": {"line_width": 3, "line_dash": "dashed"},
    "decoded": {"line_width": 1},
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1080px; margin: 2em auto; }
main { padding: 0 .8em; }
table { border-collapse: collapse; } td, th { padding: .3em .9em; border-bottom: 1px solid #d8dde4; text-align: left; }
.matrices, .plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(300px, 100%), 1fr)); gap: 1.5em; }
.plots > div { min-width: 0; }
.matrices :is(td, th + th) { text-align: right; }
caption { font-weight: 600; text-align: left; }
@media (max-width: 600px) { h1 { font-size: 1.5em; } table { font-size: 13px; } td, th { padding: .3em; } }
"""


def render_page(results: dict[str, Any]) -> str:
    """The `results` of `run_experiment` as one offline HTML page."""
    script, plots = components([_angle_plot(results, arm) for arm in ARMS])
    matrices = "".join(
        _confusion(f"{title}: {stage}", facts["score"]["confusion"])
        for arm, title in ARMS.items()
        for stage, facts in results["arms"][arm]["stages"].items()
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>qstream: the paper's experiment</title>
<style>{_STYLE}</style>{Resources("inline", components=["bokeh"]).render_js()}</head><body><main>
<h1>The paper's experiment, with both encoders</h1>
<p>{escape(PAPER)} It stored neutrino events in 8-qubit states, read them back, and classified them.
This page repeats that in simulation, once with the paper's encoder and once with qstream's.</p>
<p>This run had seed {results["seed"]}, effort {escape(results["effort"])} and backend {escape(results["backend"])}.
The classifier's cuts were set on {results["training"]["events"]:,} other events.</p>
{_table(comparison_rows(results))}
{"".join(f"<p>{escape(note)}</p>" for note in notes(results))}
<h2>Polar angles of the hit sensors</h2>
<p>The paper found its encoded and decoded curves alike, and both far from the original. “Encoded” is what the
prepared states spell, and “decoded” is what the measured ones spell.</p>
<div class="plots">{"".join(f"<div>{plot}</div>" for plot in plots)}</div>
<h2>Confusion matrices of the KS test</h2>
<p>Rows are the truth, columns the prediction. The paper gives its matrices as a picture only.</p>
<div class="matrices">{matrices}</div></main>{script}</body></html>"""


def _angle_plot(results: dict[str, Any], arm: str) -> Any:
    labels: dict[str, Any] = {"x_axis_label": "Polar angle (degrees)", "y_axis_label": "Mean share of sensors below it"}
    plot = figure(title=ARMS[arm], sizing_mode="stretch_width", height=400, toolbar_location=None, tools="", **labels)
    for stage, facts in results["arms"][arm]["stages"].items():
        for name, cdf in facts["angle_cdf"].items():
            style: dict[str, Any] = _LINES[stage] | {"color": _COLOURS[name], "legend_label": f"{name}, {stage}"}
            plot.line(results["angle_edges_deg"], cdf, **style)
    plot.legend.location, plot.legend.label_text_font_size = "bottom_right", "11px"
    plot.legend.background_fill_alpha = 0.6
    return plot


def _confusion(title: str, counts: list[list[int]]) -> str:
    return _table([["", *LABEL_NAMES], *([name, *map(str, cells)] for name, cells in zip(LABEL_NAMES, counts))], title)


def _table(rows: list[list[str]], caption: str = "") -> str:
    def cell(text: str, heading: bool) -> str:
        return f"<th>{escape(text)}</th>" if heading else f"<td>{escape(text)}</td>"

    lines = ("".join(cell(text, not (y and x)) for x, text in enumerate(line)) for y, line in enumerate(rows))
    return f"<table><caption>{escape(caption)}</caption>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
