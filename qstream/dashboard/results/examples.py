"""The few events that the report lets its reader browse."""

from __future__ import annotations

import heapq
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.dashboard.results.performance import CASCADE, TRACK, Counts, Floats
from qstream.snapshot import SHOWN_SENSORS, Hits

EVENTS_PER_LIST = 8
CONFIDENT = 0.8  # the least score for the wrong class that counts as confidence
ASKED_FOR = "Asked for"
NAMING = ("source", "event_id", "source_id")  # Format 1 has no source_id.


class Example(NamedTuple):
    source: str
    name: str
    status: str
    reason: str | None
    label: str | None
    track_score: float | None
    frozen_score: float | None
    further: dict[str, Any]  # the values of the kept columns, and of those that the model has added
    sensors: int
    hits: Hits  # the brightest

    @classmethod
    def from_row(cls, row: dict[str, Any], further: Collection[str]) -> Example:
        values = {name: np.array(row[name] or []) for name in Hits.__annotations__}
        brightest = np.argsort(-values["charge"], kind="stable")[:SHOWN_SENSORS]
        hits: Any = {name: column[brightest].tolist() for name, column in values.items()}
        facts: Any = [row.get(name) for name in ("status", "reason", "label", "track_score", "frozen_score")]
        shown = {name: row[name] for name in further if row.get(name) is not None}
        return cls._make([row["source"], event_name(row), *facts, shown, len(values["x"]), hits])


def event_name(row: dict[str, Any]) -> str:
    """The id by which a user finds the event in the input."""
    return row.get("source_id") or str(row["event_id"])


class Choice:
    """The numbers of the rows to show: those that were asked for, the most extreme scores, and confident mistakes.

    Attributes:
        found: For each key that was asked for, the first rows that have it as their event_id or source_id.
    """

    def __init__(self, keys: Sequence[str]) -> None:
        self.found: dict[str, list[int]] = {key: [] for key in keys}
        self._best: dict[str, list[tuple[float, int]]] = {}

    def look_for_keys(self, rows: pa.Table, first_row: int) -> None:
        for key, found in self.found.items():
            matches = pc.equal(rows["event_id"].cast(pa.string()), re.sub(r"^\+?0*(?=\d+$)", "", key))
            if "source_id" in rows.column_names:
                matches = pc.or_(matches, pc.equal(rows["source_id"], key).fill_null(False))
            found += (first_row + np.flatnonzero(matches.to_numpy())[: EVENTS_PER_LIST - len(found)]).tolist()

    def add(self, numbers: NDArray[np.intp], labels: Counts, scores: Floats) -> None:
        """Take in scored events, with the `numbers` of their rows. Of equal scores, the first stays."""
        called_track, doubt = scores >= 0.5, np.minimum(scores, 1 - scores)
        wrong = labels == np.where(called_track, CASCADE, TRACK)
        for title, belongs, order in (
            ("Most track-like", called_track, -scores),
            ("Most cascade-like", ~called_track, scores),
            ("Confidently wrong", wrong & (1 - doubt >= CONFIDENT), doubt),
        ):
            first = np.flatnonzero(belongs)[np.argsort(order[belongs], kind="stable")[:EVENTS_PER_LIST]]
            new = [(float(order[at]), int(numbers[at])) for at in first]
            self._best[title] = heapq.nsmallest(EVENTS_PER_LIST, self._best.get(title, []) + new)

    def lists(self) -> dict[str, list[int]]:
        """By title, without those that no event belongs in."""
        lists = {ASKED_FOR: list(dict.fromkeys(number for found in self.found.values() for number in found))}
        lists |= {title: [number for _, number in best] for title, best in self._best.items()}
        return {title: numbers for title, numbers in lists.items() if numbers}
