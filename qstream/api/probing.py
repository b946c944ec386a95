"""`probe`, which measures known states to find a machine's errors and prices."""

import threading
from collections.abc import Sequence
from typing import Any, Unpack

from qstream import wording
from qstream.api.background import on_own_loop
from qstream.api.keywords import takes_settings
from qstream.api.options import ProbeOptions
from qstream.api.text import Rows
from qstream.api.warning import warner
from qstream.errors import InputError
from qstream.probing.plan import USUAL_HOLDS_US, USUAL_STATES, Plan
from qstream.settings import Settings


@takes_settings()
def probe(
    *,
    hold: float | str | Sequence[float] = USUAL_HOLDS_US,
    decoupling: str | Sequence[str] = "none",
    qubits: int | str | Sequence[int] = 8,
    states: int = USUAL_STATES,
    shots: int | None = None,
    stop: threading.Event | None = None,
    **settings: Unpack[ProbeOptions],
) -> dict[str, Any]:
    """Measure known states on every patch of a chip, and write probe.csv and probe.html. The same call resumes.

    >>> found = qstream.probe(hold=[0], qubits=4, out="probe")
    >>> [result["kind"] for result in found["results"]]
    ['basis', 'ghz']

    Args:
        hold: The waits between preparing and measuring, in microseconds.
        decoupling: The pulses that fill each wait: any of "none", "xx" and "xy4".
        qubits: The sizes of the states: even numbers from 4 to 16.
        states: How many states each patch gets for each kind of state, size, hold and decoupling.
        shots: The number of shots per state (default: 10).
        stop: Setting it ends the probe, and the call returns with the state "interrupted".

    Returns:
        The probe's summary.json, with its folder under "out". Its "results" are pooled over the patches.
    """
    from qstream.dashboard.probe_page import write_probe_page
    from qstream.probing.running import run_probe

    checked = Settings.of({**settings, "shots": shots})
    checked.check_together()
    if checked.out is None:
        raise InputError("say where the probe's results go: add --out DIR")
    plan, stop, warn = Plan.of(hold, decoupling, qubits, states, checked.shots), stop or threading.Event(), warner()
    summary = on_own_loop(run_probe(plan, checked, stop, write_probe_page), stop, checked.out.exists, lambda: None)
    for sentence in summary["warnings"]:
        warn(sentence)
    return summary | {"out": str(checked.out)}


def probe_rows(summary: dict[str, Any]) -> Rows:
    """A probe's `summary` in words."""
    rows = [("Machine", f"{summary['backend']}. {wording.machine_sentence(summary)}")]
    for place, result in enumerate(summary["results"]):
        setting = f"{result['kind']:5} {result['qubits']:2} qubits, {wording.hold_text(result) or 'no hold'}"
        shares = "{share:.1%} ({low:.1%} to {high:.1%})".format(**result)
        rows.append(
            ("" if place else "Right shots", f"{setting}: {shares}; predicted {wording.percent(result['expected'])}")
        )
    seconds = f" and {summary['qpu_seconds']:.1f} QPU seconds" if summary["prices"] else ""
    seconds += (" (billed)" if summary["billed"] else " (modelled)") * bool(seconds)
    rows.append(
        ("Cost", f"{summary['shots']:,} copies of states{seconds}, in {wording.counted(summary['jobs'], 'job')}")
    )
    rows.append(("Prices", wording.prices_text(summary["prices"])))
    rows += [("Stored in", f"{summary['out']}: see probe.html and probe.csv")] if "out" in summary else []
    return rows + [("Warning", sentence) for sentence in summary["warnings"]]
