"""The compact layout of format 1 run folders: columns of integers in Exp-Golomb codes. Its bits must never change."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import HIT_FIELDS, EventBatch, offsets_of
from qstream.events.geometry import Geometry
from qstream.legacy.payload_records import LIMIT, read_records, write_records
from qstream.payload.compact import position_bits
from qstream.payload.records import Bits, Integers

STEPS_PER_METRE = 100  # at most 0.87 cm off in three dimensions
STEPS_PER_NANOSECOND = 2
CHARGE_STEP = np.log(1.009)  # at most 0.45% off
MATCH_METRES = 0.008  # a sensor this near to one of the geometry's is that sensor
_FARTHEST = 1e11  # in metres; beyond it, rounding of floats would exceed the grid's margin

# A record's kind: how positions are given, plus 1 if any charge is fractional. VERBATIM holds what fits no grid.
ON_GEOMETRY, ON_GRID, VERBATIM = 0, 2, 4
_INDEX, _POSITION, _CHARGE, _TIME = 0, slice(0, 3), 3, 4
_ORDERS = np.full((5, 10), -1, np.int64)
_ORDERS[:4, :5] = [[12, -1, -1, 2, 11], [12, -1, -1, 9, 11], [16, 16, 18, 2, 11], [16, 16, 18, 9, 11]]
_ORDERS[VERBATIM] = 31


class Format1Layout:
    """`pack`, `unpack` and `geometry_bits` are as in `CompactLayout`, but `first_time` is not carried."""

    name, sensors, given = "compact", None, False  # its folders never keep a layout

    def __init__(self, geometry: Geometry | None = None) -> None:
        # Sorted as an event's sensors are, so that neighbours in an event have neighbouring indices.
        self._sensors = np.empty((0, 3)) if geometry is None else np.unique(geometry.positions, axis=0)

    def __getstate__(self) -> dict[str, Any]:
        return {"_sensors": self._sensors}

    @cached_property
    def geometry_bits(self) -> int:
        return position_bits(self._sensors)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to load

        return KDTree(self._sensors)

    def pack(self, events: EventBatch) -> tuple[EventBatch, Bits, Integers]:
        """The merged events (this layout refuses none), their bits end to end, and the length of each."""
        owner = events.owner
        values = np.stack([getattr(events, name) for name in HIT_FIELDS])

        def in_any_sensor(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
            return np.bincount(owner[flags], minlength=len(events)) > 0

        verbatim = in_any_sensor(_fits_no_grid(values))
        x_y_z, charge, time = np.split(np.where(verbatim[owner], 0.0, values), [_CHARGE, _TIME])
        index = self._tree.query(x_y_z.T, distance_upper_bound=MATCH_METRES)[1]
        on_grid = in_any_sensor((index == len(self._sensors)) | _repeats(owner, index))
        whole = charge[0] == np.rint(charge[0])
        fractional = in_any_sensor(~whole)

        table = np.zeros((10 if verbatim.any() else 5, len(owner)), np.int64)
        table[_POSITION] = np.rint(x_y_z * STEPS_PER_METRE)
        table[_INDEX] = np.where(on_grid[owner], table[_INDEX], index)
        table[_TIME] = np.rint(time[0] * STEPS_PER_NANOSECOND)
        # Beside fractional charges, whole ones are the even codes and the rest are odd.
        table[_CHARGE] = charge[0] * (1 + fractional[owner])
        table[_CHARGE, ~whole] = 2 * np.rint(np.log(charge[0, ~whole]) / CHARGE_STEP) + 1
        if verbatim.any():
            table[:, verbatim[owner]] = np.ascontiguousarray(values[:, verbatim[owner]].T, "<f8").view("<u4").T
        kinds = np.where(verbatim, VERBATIM, np.where(on_grid, ON_GRID, ON_GEOMETRY) + fractional)
        return events, *write_records(table, events.offsets, kinds, _ORDERS)

    def unpack(self, events: EventBatch, bits: Bits, lengths: Integers) -> EventBatch:
        """Give the `OK` events the sensors that the bits hold."""
        table, rows, kinds = read_records(bits, offsets_of(lengths)[:-1][events.ok], lengths[events.ok], _ORDERS)
        kind = np.repeat(kinds, rows)
        values = table[:5] / np.array([STEPS_PER_METRE] * 3 + [1, STEPS_PER_NANOSECOND])[:, None]
        known = kind < ON_GRID
        values[_POSITION, known] = self._sensors[table[_INDEX, known]].T
        mixed = kind % 2 == 1
        values[_CHARGE, mixed] = table[_CHARGE, mixed] >> 1
        logarithmic = mixed & (table[_CHARGE] % 2 == 1)
        values[_CHARGE, logarithmic] = np.exp(values[_CHARGE, logarithmic] * CHARGE_STEP)
        values[:, kind == VERBATIM] = np.ascontiguousarray(table[:, kind == VERBATIM].T, "<u4").view("<f8").T
        sizes = np.zeros(len(events), np.int64)
        sizes[events.ok] = rows
        return events.with_entries(sizes, values)


def _fits_no_grid(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    charge = values[_CHARGE]
    return (
        (np.abs(values[_POSITION]) > _FARTHEST).any(axis=0)
        | (np.abs(values[_TIME]) >= LIMIT / STEPS_PER_NANOSECOND)
        | (charge >= LIMIT / 2)
        | ((charge != 0) & (charge < 1e-300))
    )


def _repeats(owner: Integers, index: Integers) -> NDArray[np.bool_]:
    """Sensors that match the same one of the geometry as another in their event: they must stay distinct."""
    repeated = np.ones(len(index), bool)
    repeated[np.unique(owner * (index.max(initial=0) + 1) + index, return_index=True)[1]] = False
    return repeated
