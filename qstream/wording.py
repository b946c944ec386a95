"""Numbers, names and a run's facts as people read them, for the pages and the terminal alike."""

from collections.abc import Mapping
from typing import Any

MISSING = "–"
NOT_MEASURED_ANEW = "Nothing was measured anew: the copies are those of the record that was decoded."
_PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"))
_MOST_CHARACTERS = 300


def count(value: float) -> str:
    """A count with all of its digits below ten million, and with four digits and a prefix such as M from there on."""
    for size, prefix in _PREFIXES:
        if value >= max(size, 1e7):
            return f"{value / size:.4g} {prefix}"
    return f"{value:,.0f}"


def counted(value: int, noun: str) -> str:
    return f"{count(value)} {noun}{'' if value == 1 else 's'}"


def measure(value: float | None) -> str:
    """A measured value with two or three significant digits. The values that a run usually shows get no exponent."""
    if value is None:
        return MISSING
    if value >= 99.95:
        return count(value)
    return f"{value:.1f}" if value >= 0.995 else f"{value:.2g}"


def percent(share: float | None, digits: int = 1) -> str:
    """A `share` as a percentage. It is never rounded to 0% or 100%, so that rounding hides no loss."""
    if share is None:
        return MISSING
    if 0 < share < 1:
        step = 10.0 ** -(digits + 2)
        return f"{min(max(share, step), 1 - step):.{digits}%}"
    return f"{share:.0%}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return MISSING
    if seconds < 99.5:
        return f"{measure(seconds)} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02d} s" if minutes < 60 else f"{minutes // 60:,} h {minutes % 60:02d} min"


def time_unit(longest_s: float) -> tuple[str, float]:
    """The unit for a time axis that reaches `longest_s` seconds, and the seconds in that unit."""
    return ("s", 1) if longest_s < 300 else ("min", 60) if longest_s < 3 * 3600 else ("h", 3600)


def printable(text: object) -> str:
    """The `text` as one line. Newlines, other control characters and bytes that are not text are shown as escapes."""
    text = str(text)
    return text if text.isprintable() else "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shortened(text: object) -> str:
    """The `text` as one printable line, without its middle if it is very long."""
    whole, half = str(text), _MOST_CHARACTERS // 2
    return printable(whole if len(whole) <= _MOST_CHARACTERS else f"{whole[:half]}…{whole[-half:]}")


def value_text(value: object) -> str:
    """A value of a user's column, with at least five significant digits for each float."""
    if isinstance(value, list):
        return shortened(f"[{', '.join(map(value_text, value))}]")
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.5g}"
    return shortened(value)


def machine_kind(run: Mapping[str, Any]) -> str:
    """Whether the outcomes of a `run` (its summary or snapshot) are simulated or measured."""
    return {True: "simulated", False: "real hardware", None: "outside machine"}[run["simulated"]]


def machine_sentence(run: Mapping[str, Any]) -> str:
    """What `machine_kind` says of a `run`, as a sentence."""
    return {
        True: "Every outcome is simulated. No real chip was used.",
        False: "The outcomes were measured on a real chip.",
        None: "The outcomes came from outside qstream, which cannot tell whether they were measured or simulated.",
    }[run["simulated"]]


def is_decoded_record(totals: Mapping[str, Any]) -> bool:
    """Whether a run with these `totals` has taken its shots from another run's record, and sent no job itself."""
    return bool(totals["shots"]) and not totals["jobs"]


def hold_text(run: Mapping[str, Any]) -> str:
    """How long the states of a `run` wait before they are measured, or nothing if they do not."""
    pulses = f" with {run['decoupling']} decoupling" if run["decoupling"] != "none" else ""
    return f"{run['hold_us']:g} µs{pulses}" if run["hold_us"] else ""


def prices_text(prices: Mapping[str, Any] | None) -> str:
    """The `prices` that a probe has found, in words."""
    if prices is None:
        return "unknown, since this machine sends qstream no bills"
    source = "fitted to the bills" if prices["source"] == "billed" else "modelled, since nothing was billed"
    row_ms, shot_ms = 1e3 * prices["row_s"], 1e3 * prices["shot_s"]
    return f"{prices['job_s']:.1f} s per job, {row_ms:.2f} ms per row and {shot_ms:.3f} ms per shot ({source})"


def model_text(model: Mapping[str, Any] | None) -> str:
    """A classifier's name and digest, or nothing for a run that has recorded neither."""
    if not model:
        return ""
    return f"{model['name']} (digest {model['digest'][:12]})" if model["digest"] else model["name"]


def hits_text(totals: Mapping[str, Any], payload: str | None) -> str:
    """How many hits went into the qubits, and what came out of them."""
    hits_in, hits_out = totals["hits_in"], totals["hits_out"]
    if payload == "pulses":
        return f"{count(hits_in)} in, {count(hits_out)} out as pulses"
    out = f"{count(hits_out)} out: hits are summed by sensor"
    return out if hits_in is None else f"{count(hits_in)} in, {out}"


def errors_text(totals: Mapping[str, Any]) -> str:
    """The largest differences between decoded and original values."""
    return (
        f"{measure(round(100 * totals['max_position_error_m'], 3))} cm in position, "
        f"{measure(round(totals['max_time_error_ns'], 3))} ns in time, "
        f"{measure(round(100 * totals['max_charge_error'], 3))}% in charge"
    )


def frozen_differs(scores: Mapping[str, Any]) -> bool:
    """Whether these `scores`, by classifier, have a frozen model that scored differently from the learning one."""
    return bool(scores.get("frozen", {}).get("events")) and scores["frozen"] != scores.get("model")


def why_no_auc(score: Mapping[str, Any] | None) -> str:
    """Why a classifier's `score` has no AUC."""
    cascades, tracks = map(sum, score["confusion"]) if score else (0, 0)
    if cascades and tracks:
        return "the release that made this run did not record it"
    if not cascades + tracks:
        return "no scored event has a label"
    return f"it needs both classes, and every label says {'track' if tracks else 'cascade'}"
