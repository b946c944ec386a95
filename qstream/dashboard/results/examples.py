"""The few events that the report lets its reader browse."""

from __future__ import annotations

import heapq
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.snapshot import SHOWN_SENSORS, Hits

EVENTS_PER_LIST = 8


class Place(NamedTuple):
    part: Path
    row: int


class Example(NamedTuple):
    source: str
    name: str
    label: str | None
    track_score: float
    sensors: int
    hits: Hits  # the brightest

    @classmethod
    def from_row(cls, row: pa.Table) -> Example:
        values = {name: row[name][0].values.to_numpy() for name in Hits.__annotations__}
        brightest = np.argsort(-values["charge"], kind="stable")[:SHOWN_SENSORS]
        hits: Any = {name: column[brightest].tolist() for name, column in values.items()}
        (facts,) = row.drop_columns(list(values)).to_pylist()
        return cls(facts["source"], event_name(facts), facts["label"], facts["track_score"], len(values["x"]), hits)


def event_name(row: dict[str, Any]) -> str:
    """The id by which a user finds the event in the input."""
    return row.get("source_id") or str(row["event_id"])


class Extremes:
    """Where the highest and lowest scores are, and the wrong ones furthest from 0.5. Of equals, the first stays."""

    def __init__(self) -> None:
        self._best: dict[str, list[tuple[float, Place]]] = {}

    def add(self, part: Path, rows: NDArray[np.intp], scores: NDArray[np.float64], wrong: NDArray[np.bool_]) -> None:
        for title, numbers, order in (
            ("Most track-like", rows, -scores),
            ("Most cascade-like", rows, scores),
            ("Confidently wrong", rows[wrong], np.minimum(scores, 1 - scores)[wrong]),
        ):
            first = np.argsort(order, kind="stable")[:EVENTS_PER_LIST]
            new = [(float(order[at]), Place(part, int(numbers[at]))) for at in first]
            self._best[title] = heapq.nsmallest(EVENTS_PER_LIST, self._best.get(title, []) + new)

    def lists(self) -> dict[str, list[Place]]:
        return {title: [place for _, place in best] for title, best in self._best.items() if best}
