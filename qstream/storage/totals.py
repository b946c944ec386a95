"""A run's accounts: what went in, what carried it, and how well it came back."""

from typing import Any

from qstream.events.batch import STATUS_NAMES
from qstream.snapshot import Totals


def no_totals() -> Totals:
    """The totals of a run that has stored nothing."""
    totals: Any = {name: kind() for name, kind in Totals.__annotations__.items() if name != "events"}
    totals["events"] = dict.fromkeys(STATUS_NAMES, 0)
    return totals


def with_added(totals: Any, added: dict[str, Any]) -> Any:
    """The `totals` after a group has `added` to them. Counts are summed, and of errors the larger is kept."""
    return totals | {name: _sum(name, totals.get(name, 0), value) for name, value in added.items()}


def _sum(name: str, before: Any, added: Any) -> Any:
    if isinstance(added, dict):
        return with_added(before, added)
    return max(before, added) if name.startswith("max_") else before + added
