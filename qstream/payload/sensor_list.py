"""Sensors with their exact positions and their ids."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import ENTRY_FIELDS, ID_FIELDS, EventBatch, offsets_of
from qstream.events.geometry import Geometry
from qstream.payload.compact import MATCH_METRES, CompactLayout, sorted_distinct
from qstream.payload.grids import Floats
from qstream.payload.records import Integers

COLUMNS = ("x", "y", "z", *ID_FIELDS)


def id_codes(ids: Floats) -> Integers:
    """The `ids` as integers, with 0 for a missing one. Those from 0 on move up by one to make room for it."""
    return np.where(np.isnan(ids), 0, ids + (ids >= 0)).astype(np.int64)


def ids_of(codes: Any) -> Floats:
    """The inverse of `id_codes`."""
    return np.where(codes == 0, np.nan, codes - (codes > 0))


def pulses_of(events: EventBatch) -> EventBatch:
    """The `pulses` that these `events` must have."""
    if events.pulses is None:
        raise ValueError("the events have only their sums: make them with checked_sensors(hits, pulses=True)")
    return events.pulses


def rows_of(events: EventBatch) -> Floats:
    """The `COLUMNS` of the pulses of some `events`, with ids as codes."""
    return np.column_stack(list(_columns(pulses_of(events))))


def without_repeats(hits: EventBatch) -> EventBatch:
    """The `hits` without those that have the position and the ids of the one before in their event."""
    new = np.zeros(len(hits.x) + 1, bool)
    for values in _columns(hits):
        new[1:-1] |= values[1:] != values[:-1]
    new[hits.offsets] = True
    kept = (None if (values := getattr(hits, name)) is None else values[new[:-1]] for name in ENTRY_FIELDS)
    return hits.with_entries(np.diff(offsets_of(new)[hits.offsets]), kept)


def _columns(hits: EventBatch) -> Iterator[Any]:
    yield from (hits.x, hits.y, hits.z)
    yield from (id_codes(hits.ids(name)) for name in ID_FIELDS)


class SensorList:
    """Distinct sensors in the order of their positions. Several may share a position, as the PMTs of a module can.

    Args:
        rows: Of shape (sensors, 6): the `COLUMNS`, with the ids as `id_codes` gives them. They may repeat.
    """

    def __init__(self, rows: NDArray[Any]) -> None:
        self.rows = sorted_distinct(np.asarray(rows, np.float64).reshape(-1, len(COLUMNS)))

    @classmethod
    def of(cls, geometry: Geometry) -> "SensorList":
        """A `geometry`'s sensors. The module is its number along the string, or failing that its id in the detector."""
        modules = (geometry.module, geometry.dom_id, geometry.sensor_id)
        ids = (geometry.string, next((numbers for numbers in modules if numbers is not None), None), geometry.channel)
        codes = [np.zeros(len(geometry)) if numbers is None else id_codes(numbers.astype(float)) for numbers in ids]
        return cls(np.column_stack([geometry.positions, *codes]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return {"rows": self.rows}

    @cached_property
    def sums(self) -> CompactLayout:
        """The layout for the sums of hits on these sensors."""
        return CompactLayout(Geometry(self.rows[:, :3]) if len(self) else None)

    @cached_property
    def codes(self) -> Integers:
        """The ids of the rows, and after those a row without any."""
        return np.vstack([self.rows[:, 3:], np.zeros(3)]).astype(np.int64)

    def holds(self, rows: Floats) -> bool:
        """Whether all these `rows` are among its own."""
        return len(sorted_distinct(np.vstack([self.rows, rows]))) == len(self)

    def near(self, positions: Floats) -> tuple[Integers, Integers]:
        """For each of the (n, 3) `positions`, the first row at the nearest place within 8 mm, and the rows there.

        Where there is no such place, the first row is the one after the last, and the number of rows is 0.
        """
        first, count = self._by_leaf[:, self.sums.tree.find(positions, MATCH_METRES)]
        return first, count

    def ids_near(self, positions: Floats) -> Floats:
        """The ids of the sensors at the (n, 3) `positions`. NaN stands for none, or for several that differ."""
        return ids_of(self._agreed[self.near(positions)[0]])

    @cached_property
    def _starts(self) -> Integers:
        """The first row of each distinct position, and last the number of rows."""
        positions = self.rows[:, :3]
        return np.flatnonzero(np.r_[True, (positions[1:] != positions[:-1]).any(axis=1), True][: len(self) + 1])

    @cached_property
    def _by_leaf(self) -> Integers:
        places = np.empty((2, len(self._starts)), np.int64)
        leaves = np.append(np.argsort(self.sums.tree.ranks), -1)
        places[:, leaves] = self._starts, np.diff(self._starts, append=len(self))
        return places

    @cached_property
    def _agreed(self) -> Integers:
        starts, agreed = self._starts, self.codes.copy()
        agreed[starts] *= np.minimum.reduceat(self.codes, starts) == np.maximum.reduceat(self.codes, starts)
        return agreed
