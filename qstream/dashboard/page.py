"""The HTML pages, each with every script and style inside it."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from bokeh.core.types import ID
from bokeh.embed import json_item
from bokeh.resources import Resources
from markupsafe import Markup

from qstream.dashboard.plot_data import Models
from qstream.dashboard.plots import all_plots
from qstream.dashboard.results.section import Section
from qstream.dashboard.view import View, templates
from qstream.version import __version__


@cache
def live_page() -> bytes:
    """The live dashboard. It holds nothing of a run, and asks its server for views."""
    return _render("dashboard.html", all_plots(), view=None, results="", appendix={})


def report_page(view: View, section: Section, appendix: dict[str, dict[str, Any]]) -> bytes:
    """The dashboard's panels, the results, and then the `appendix`: tables of names and values, by their headings."""
    results = Markup(templates.get_template("results.html").render(section.facts, plots=section.plots))
    cards = {"original": "event", "decoded": "event"}
    plots = {name: plot for name, plot in all_plots().items() if cards.get(name, name) not in view["hidden"]}
    shown = {"view": view, "results": results, "appendix": appendix}
    return _render("dashboard.html", plots | section.plots, view["models"], section.examples, **shown)


def comparison_page(section: Section) -> bytes:
    """Several runs side by side."""
    return _render("comparison.html", section.plots, {}, **section.facts)


def probe_page(plots: dict[str, Any], **facts: Any) -> bytes:
    """What a probe has found."""
    return _render("probe.html", plots, {}, **facts)


def _render(
    template: str, plots: dict[str, Any], models: Models | None = None, examples: Sequence[Models] = (), **facts: Any
) -> bytes:
    """Fill a `template`, with all scripts inside it. A page without `models` gets them from its server."""
    assets = files("qstream.dashboard") / "assets"
    bokeh = Resources(mode="inline", components=["bokeh"], log_level="warn", minified=True).js_raw
    scripts = [*bokeh, (assets / "page.js").read_text("utf-8")]
    return (
        templates.get_template(template)
        .render(
            css=(assets / "page.css").read_text("utf-8"),
            scripts=scripts,
            digests=[base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts],
            plots=plots,
            content={
                "version": __version__,
                "plots": [json_item(plot, ID(f"plot-{name}")) for name, plot in plots.items()],
                "models": models,
                "examples": examples,
            },
            **facts,
        )
        .encode()
    )
