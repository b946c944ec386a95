"""A snapshot as the page takes it: escaped HTML for each panel, and data for each plot."""

import re
from typing import Any, TypedDict

import jinja2
from markupsafe import Markup

from qstream import wording
from qstream.dashboard import plot_data, style
from qstream.dashboard.accounts import accounts, busy_qpus, qpu_seconds_per_event
from qstream.dashboard.health import ENDED, Health
from qstream.legacy.snapshots import side_data_caveat
from qstream.notices import files_in
from qstream.snapshot import Sample, Snapshot, run_seconds

templates = jinja2.Environment(
    loader=jinja2.PackageLoader("qstream.dashboard", "assets"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
templates.filters |= {
    name: getattr(wording, name)
    for name in ("count", "counted", "measure", "percent", "duration", "printable", "shortened", "value_text")
}
templates.globals |= {
    "style": style,
    "wording": wording,
    "MISSING": wording.MISSING,
    "time_scale_ns": plot_data.time_scale_ns,
    "files_in": files_in,
    "side_data_caveat": side_data_caveat,
}
templates.policies["json.dumps_kwargs"] = {"sort_keys": False}  # Bokeh defines each model where it first names it


class View(TypedDict):
    title: str
    ended: bool
    panels: dict[str, str]
    models: plot_data.Models
    hidden: list[str]  # the cards that have nothing to show


def view_of(snapshot: Snapshot, health: Health, live: bool) -> View:
    """Render each block of panels.html as one panel: for the `live` page, or else for a report."""
    template, chip, overall = templates.get_template("panels.html"), snapshot["chip"], snapshot["scores"]["overall"]
    flowing = live and snapshot["state"] not in ENDED
    chip = chip if flowing or not chip else plot_data.over_whole_run(chip)
    history = snapshot["history"] if flowing else plot_data.closed_history(snapshot)
    classifiers = style.classifiers(wording.frozen_differs(overall))
    facts: dict[str, Any] = {
        "expected_is_estimate": False,
        **snapshot,
        "snapshot": snapshot,
        "macros": templates.get_template("macros.html").module,
        "health": health,
        "live": live,
        "flowing": flowing,
        "run_s": run_seconds(snapshot),
        "dask": _dask_link(snapshot["dask_url"] or "") if flowing else None,
        "latency": latency_of(snapshot, flowing),
        "lost_events": snapshot.get("lost_events", []) if live else [],  # A report counts them all by reason.
        "classifiers": classifiers,
        "accounts": accounts(snapshot),
        "busy_qpus": busy_qpus(snapshot, flowing),
        "qpu_seconds_per_event": qpu_seconds_per_event(snapshot, flowing),
        "quality_scale": plot_data.quality_scale(chip) if chip else None,
    }
    context = template.new_context(facts)
    return View(
        title=f"{health.status.capitalize()} · qstream",
        ended=not flowing,
        panels={name: Markup("".join(block(context))) for name, block in template.blocks.items()},
        models=plot_data.history_models(history, classifiers)
        | plot_data.event_models(snapshot["event"])
        | plot_data.chip_models(chip),
        hidden=_empty_cards(snapshot, history, flowing),
    )


def latency_of(snapshot: Snapshot, flowing: bool) -> dict[str, Any]:
    """The latency of the latest events while a run flows, and after that of all its events, if that was recorded."""
    if not flowing and (whole := snapshot.get("whole_run_latency")):
        return {"median_s": whole["median_s"], "p99_s": whole["p99_s"], "of": "all events"}
    return {"median_s": snapshot["latency_median_s"], "p99_s": snapshot["latency_p99_s"], "of": "the latest events"}


def _dask_link(url: str) -> dict[str, Any] | None:
    """The address of Dask's dashboard, and its port if that is open on loopback only."""
    if not url.startswith(("http://", "https://")):
        return None
    local = re.match(r"https?://(?:127\.[\d.]+|localhost|\[::1\]):(\d+)", url)
    return {"url": url, "loopback_port": local and local[1]}


def _empty_cards(snapshot: Snapshot, history: list[Sample], flowing: bool) -> list[str]:
    """A flowing run keeps the places of what is still to come, and until its first ok event that may be labels."""
    labels_may_come = flowing and not snapshot["totals"]["events"].get("ok")
    filled = {
        "rate": flowing or any(any(sample["rates"].values()) for sample in history),
        "backlog": flowing or (len(history) > 1 and any(any(sample["backlogs"].values()) for sample in history)),
        "latency": flowing or any(sample["latency_s"] for sample in history),
        "states": flowing or any(sample["states_per_frame"] for sample in history),
        "event": flowing or snapshot["event"],
        "chip": snapshot["chip"] and (flowing or snapshot["totals"]["jobs"]),
        "accuracy": labels_may_come or any(any(sample["accuracy"].values()) for sample in history),
        "accounts": flowing or snapshot["totals"]["frames"],
        "scores": labels_may_come or any(score["events"] for score in snapshot["scores"]["overall"].values()),
    }
    return [card for card, content in filled.items() if not content]
