"""A snapshot as the page takes it: escaped HTML for each panel, and data for each plot."""

from typing import Any, TypedDict

import jinja2
from markupsafe import Markup

from qstream import wording
from qstream.dashboard import plot_data, style
from qstream.dashboard.accounts import accounts, busy_qpus, qpu_seconds_per_event
from qstream.dashboard.health import ENDED, Health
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
    for name in ("count", "counted", "measure", "percent", "duration", "printable", "shortened")
}
templates.globals |= {"style": style, "MISSING": wording.MISSING, "time_scale_ns": plot_data.time_scale_ns}
templates.policies["json.dumps_kwargs"] = {"sort_keys": False}  # Bokeh defines each model where it first names it


class View(TypedDict):
    title: str
    ended: bool
    panels: dict[str, str]
    models: plot_data.Models
    hidden: list[str]  # the cards that have nothing to show


def view_of(snapshot: Snapshot, health: Health, live: bool) -> View:
    """Each block of panels.html is one panel."""
    template, chip, dask_url = templates.get_template("panels.html"), snapshot["chip"], snapshot["dask_url"] or ""
    flowing = live and snapshot["state"] not in ENDED
    history = snapshot["history"] if flowing else plot_data.closed_history(snapshot)
    facts: dict[str, Any] = {
        **snapshot,
        "macros": templates.get_template("macros.html").module,
        "health": health,
        "flowing": flowing,
        "run_s": run_seconds(snapshot),
        "dask_url": dask_url if flowing and dask_url.startswith(("http://", "https://")) else None,
        "accounts": accounts(snapshot["totals"], snapshot["qubits_per_state"]),
        "busy_qpus": busy_qpus(snapshot, flowing),
        "qpu_seconds_per_event": qpu_seconds_per_event(snapshot, flowing),
        "quality_scale": plot_data.quality_scale(chip) if chip else None,
    }
    context = template.new_context(facts)
    return View(
        title=f"{health.status.capitalize()} · qstream",
        ended=not flowing,
        panels={name: Markup("".join(block(context))) for name, block in template.blocks.items()},
        models=plot_data.history_models(history)
        | plot_data.event_models(snapshot["event"])
        | plot_data.chip_models(chip),
        hidden=_empty_cards(snapshot, history, flowing),
    )


def _empty_cards(snapshot: Snapshot, history: list[Sample], flowing: bool) -> list[str]:
    """A flowing run keeps the places of what is still to come, and until its first ok event that may be labels."""
    labels_may_come = flowing and not snapshot["totals"]["events"].get("ok")
    filled = {
        "rate": flowing or any(any(sample["rates"].values()) for sample in history),
        "backlog": flowing or (len(history) > 1 and any(any(sample["backlogs"].values()) for sample in history)),
        "latency": flowing or any(sample["latency_s"] for sample in history),
        "states": flowing or any(sample["states_per_frame"] for sample in history),
        "event": flowing or snapshot["event"],
        "chip": snapshot["chip"],
        "accuracy": labels_may_come or any(any(sample["accuracy"].values()) for sample in history),
        "scores": labels_may_come or any(score["events"] for score in snapshot["scores"]["overall"].values()),
    }
    return [card for card, content in filled.items() if not content]
