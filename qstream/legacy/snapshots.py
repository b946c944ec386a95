"""What the summaries and snapshots of formats 1 and 2 lack."""

from collections.abc import Mapping
from typing import Any

_TOTALS = {"parity_states": 0, "count_bits": 0, "geometry_bits": 0}


def missing_facts(stored: dict[str, Any]) -> dict[str, Any]:
    """The values to assume for the keys that a `stored` summary or snapshot may lack."""
    return {
        "readout": "vote",
        "warnings": [],
        "awaited": [],
        "payload": None,  # It was compact or paper, and only settings.json says which.
        "contexts": "chosen",
        "hold_us": 0.0,
        "decoupling": "none",
        "max_copies": None,
        "simulated": not stored.get("billed"),  # The only backends were IBM's chips and qstream's simulators.
        "model": None,
        "archive": None,
    }


def whole_totals(totals: dict[str, Any]) -> dict[str, Any]:
    """The `totals` with every key. A run that began in an earlier format has not counted all the hits that went in."""
    totals = _TOTALS | totals
    if totals.get("hits_out", -1) < totals.get("sensors", 0):
        totals |= {"hits_in": None, "hits_out": totals.get("sensors", 0)}
    return totals


def whole_snapshot(stored: dict[str, Any]) -> dict[str, Any]:
    """A `stored` snapshot with every key."""
    progress = {"frames": 0, "encoded_frames": 0, "measured_copies": 0}
    missing = {"waiting_stage": None, "progress": progress, "run_s": stored["totals"]["elapsed_s"]}
    return missing_facts(stored) | missing | stored | {"totals": whole_totals(stored["totals"])}


def side_data_caveat(totals: Mapping[str, Any]) -> str:
    """What to say beside the `context_bits` of a run that began in format 1 or 2. Other runs get nothing."""
    if totals["hits_in"] is None and totals["context_bits"]:
        return "The earlier release that began this run counted about twice the bits that the contexts need."
    return ""
