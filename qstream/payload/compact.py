"""The default layout: events of any size, rounded within the tolerances and range-coded."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import EventBatch, Status, offsets_of
from qstream.events.geometry import Geometry
from qstream.payload import event_records as records
from qstream.payload import grids
from qstream.payload.coder import plain_kernel
from qstream.payload.event_records import CHARGE, COLUMNS, DELAY, FIRST_TIME, LEAF, Tables, shipped_priors
from qstream.payload.grids import Floats
from qstream.payload.positions import COLUMN_SHIFT
from qstream.payload.records import Bits, Integers
from qstream.payload.tree import FARTHEST, STEPS_PER_METRE, SensorTree, to_grid

MATCH_METRES = 0.008  # a sensor this near to one of a user's geometry is that sensor
UNREADABLE = "its record cannot be read, though the checksums hold: was it written with another geometry?"
_KNOWN, _UNKNOWN, _VERBATIM = range(3)
_LEAST_PITCH = 100  # In cm. Smaller steps lie within one module.


class CompactLayout:
    """Events to records and back, within 1 cm, 0.5 ns and 0.5% of a charge. Threads may share one.

    Args:
        geometry: The user's detector. A sensor within 8 mm of one of its positions comes back as that position.
        found: What `find_sensors` gave, which is used without a `geometry`. It changes the bits, never the values.
    """

    name = "compact"

    def __init__(self, geometry: Geometry | None = None, found: Geometry | None = None) -> None:
        self.given = geometry is not None
        if geometry is not None:
            self._positions = geometry.positions
        else:
            self._positions = np.empty((0, 3)) if found is None else to_grid(found.positions) / STEPS_PER_METRE

    def __getstate__(self) -> dict[str, Any]:
        return {"given": self.given, "_positions": self._positions}

    @property
    def sensors(self) -> Geometry | None:
        """The positions that the reader is told classically, if any."""
        return Geometry(self._positions) if len(self._positions) else None

    @cached_property
    def tree(self) -> SensorTree:
        """The known sensors, in an order that owes nothing to their file's."""
        return SensorTree(sorted_distinct(self._positions))

    @cached_property
    def geometry_bits(self) -> int:
        """What the reader must be told classically of the sensors' positions; 0 without any."""
        return position_bits(self._positions)

    def pack(self, events: EventBatch) -> tuple[EventBatch, Bits, Integers]:
        """Turn events into bits.

        Args:
            events: They are checked and summed by sensor. This layout refuses none.

        Returns:
            The same events, their records end to end with one bit per byte, and each event's length in bits.
        """
        return events, *records.write_events(self.tabulate(events)[0], self.tree.nodes, shipped_priors())

    def unpack(self, events: EventBatch, bits: Bits, lengths: Integers, starts: Integers | None = None) -> EventBatch:
        """Turn bits into events.

        Args:
            events: Their ids and statuses. Only the records of `OK` events are read.
            bits: The records of all the events, as from `pack`.
            lengths: Each event's length in bits.
            starts: Each record's first bit, if the records do not lie end to end.

        Returns:
            The events with their sensors, in the order in which those were packed. One whose record makes no sense
            is `CORRUPT`.
        """
        ok = events.ok & (lengths > 0)
        starts = (offsets_of(lengths)[:-1] if starts is None else starts)[ok]
        tables, sound = records.read_events(bits, starts, lengths[ok], self.tree.nodes, shipped_priors())
        headers, sensors = tables.headers, tables.sensors
        owner = np.repeat(np.arange(len(headers)), headers[:, records.SIZE])
        to_end = np.cumsum(headers[:, records.SIZE])[owner] - np.arange(len(owner)) - headers[owner, records.VERBATIM]
        known, verbatim = (to_end > headers[owner, records.UNKNOWN]) & sound[owner], to_end <= 0
        sound &= (headers[:, records.CLOCK] >= 0) & (headers[:, records.CLOCK] < len(grids.CLOCK_STEPS))
        values = self._values(sensors, known, (headers[:, records.CLOCK] * sound)[owner])
        values[:, verbatim] = sensors[verbatim, :6].view(np.float64).T
        sound[owner[~(np.isfinite(values).all(axis=0) & (values[3] >= 0))]] = False
        if known.all():  # One key sorts several times as fast as four.
            order = np.argsort(owner << 24 | self.tree.ranks[sensors[:, LEAF]], kind="stable")
        else:
            order = np.lexsort((*values[2::-1], owner))
        if tables.swaps.any():
            _apply_swaps(order, tables.swaps)
        sizes, unsound = np.zeros(len(events), np.int64), np.zeros(len(events), bool)
        sizes[ok], unsound[ok] = headers[:, records.SIZE], ~sound
        return events.with_entries(sizes, values[:, order]).mark(unsound, Status.CORRUPT, UNREADABLE)

    def tabulate(self, events: EventBatch) -> tuple[Tables, Floats]:
        """The events as the integers that are coded, and the `SENSOR_FIELDS` that the reader will make of those."""
        owner, count = events.owner, len(events)
        given = np.stack([events.x, events.y, events.z, events.charge, events.time, events.earliest])
        given[5] = np.minimum(given[5], given[4])

        def tally(flags: NDArray[np.bool_]) -> Integers:
            return np.bincount(owner[flags], minlength=count)

        headers, sensors = np.zeros((count, 8), np.int64), np.zeros((len(owner), COLUMNS), np.int64)
        clock = np.where(tally(given[5] != np.rint(given[5])) == 0, grids.WHOLE_CLOCK, grids.USUAL_CLOCK)
        clock[tally(given[5] != 0) == 0] = grids.USUAL_CLOCK  # as good for zeros, and cheaper to name
        clock[tally(np.abs(given[4:]).max(axis=0) >= grids.LATE_NS) > 0] = grids.LATE_CLOCK
        sensors[:, :3] = to_grid(given[:3].T)
        if self.given:
            sensors[:, LEAF] = self.tree.find(given[:3].T, MATCH_METRES)
        else:
            sensors[:, LEAF] = self.tree.find(sensors[:, :3] / STEPS_PER_METRE, 0.0)
        with np.errstate(over="ignore"):  # what overflows misses its tolerance
            sensors[:, CHARGE] = grids.charge_codes(given[3])
            sensors[:, FIRST_TIME], sensors[:, DELAY] = grids.time_codes(given[5], given[4], clock[owner])
            values = self._values(sensors, sensors[:, LEAF] >= 0, clock[owner])
            verbatim = ~_within_tolerance(given, values)
        swaps = _keep_distinct_and_in_order(given[:3], values[:3], owner, verbatim)
        group = np.where(verbatim, _VERBATIM, np.where(sensors[:, LEAF] < 0, _UNKNOWN, _KNOWN))

        headers[:, records.SIZE], headers[:, records.CLOCK] = events.sizes, clock
        headers[:, records.VERBATIM], headers[:, records.UNKNOWN] = tally(verbatim), tally(group == _UNKNOWN)
        headers[:, records.FRACTIONAL] = tally(sensors[:, CHARGE] & 1 == 1) > 0
        headers[:, records.REORDERED] = tally(swaps > 0) > 0
        order = np.argsort((3 * owner + group) << 24 | np.maximum(sensors[:, LEAF], 0), kind="stable")
        unknown = np.flatnonzero(group[order] == _UNKNOWN)
        rows = order[unknown]
        by_column, headers[:, records.PITCH] = _columns(sensors[rows, :3], owner[rows], count)
        order[unknown] = rows[by_column]
        sensors[verbatim, :6] = np.ascontiguousarray(given[:, verbatim].T).view(np.int64)
        sensors = sensors[order]
        _choose_anchors(headers, sensors, values[3, order])
        np.copyto(values, given, where=verbatim)
        return Tables(headers, sensors, swaps), values

    def _values(self, sensors: Integers, known: NDArray[np.bool_], clock: Integers) -> Floats:
        """What the reader makes of the integers, in the order of `SENSOR_FIELDS`."""
        values = np.empty((6, len(sensors)))
        values[:3] = sensors[:, :3].T / STEPS_PER_METRE
        if self.given:
            np.copyto(values[:3], self.tree.positions[sensors[:, LEAF] * known].T, where=known)
        values[3] = grids.charges_of(sensors[:, CHARGE])
        values[5], values[4] = grids.times_of(sensors[:, FIRST_TIME], sensors[:, DELAY], clock)
        return values


def sorted_distinct(positions: Floats) -> Floats:
    """Each row of `positions` once, in the order of (x, y, z) and of any further columns."""
    positions = positions[np.lexsort(positions.T[::-1])] + 0.0
    first = np.ones(len(positions), bool)
    first[1:] = (positions[1:] != positions[:-1]).any(axis=1)
    return positions[first]


def position_bits(positions: Floats) -> int:
    """The size of a message that gives these (n, 3) positions exactly: a record of the grid, and any further digits."""
    positions = sorted_distinct(positions)
    if not len(positions):
        return 0
    if np.abs(positions).max() <= FARTHEST:
        for digits in range(2, 8):
            if np.array_equal(np.round(positions, digits), positions):
                headers, sensors = np.zeros((1, 8), np.int64), np.zeros((len(positions), COLUMNS), np.int64)
                points = to_grid(positions)
                order, headers[:, records.PITCH] = _columns(points, np.zeros(len(points), np.int64), 1)
                headers[0, records.SIZE], sensors[:, :3] = len(points), points[order]
                record, _ = records.write_places(Tables(headers, sensors, np.empty(0, np.int64)), shipped_priors())
                return 3 + len(record) + positions.size * (10 ** (digits - 2)).bit_length() * (digits > 2)
    with np.errstate(over="ignore"):
        width = 32 if np.array_equal(positions.astype(np.float32), positions) else 64
    return 3 + 32 + width * positions.size  # which form, the count, the floats


def _within_tolerance(given: Floats, values: Floats) -> NDArray[np.bool_]:
    return (
        (np.abs(given[:3]) <= FARTHEST).all(axis=0)
        & grids.charges_agree(given[3], values[3])
        & (np.abs(values[4:] - given[4:]) <= grids.TIME_MARGIN).all(axis=0)
    )


def _keep_distinct_and_in_order(
    given: Floats, rounded: Floats, owner: Integers, verbatim: NDArray[np.bool_]
) -> Integers:
    """Mark as verbatim the sensors that rounding would join, and give the swaps from sorted rounded positions to these.

    Rounding can change the order of (x, y, z), where two sensors' x are under a centimetre apart.
    """
    swaps, same_event = np.zeros(len(owner), np.int64), owner[1:] == owner[:-1]
    while True:
        x, y, z = positions = np.where(verbatim, given, rounded)
        rising = (x[1:] > x[:-1]) | (x[1:] == x[:-1]) & ((y[1:] > y[:-1]) | (y[1:] == y[:-1]) & (z[1:] > z[:-1]))
        if (rising | ~same_event).all():
            return swaps
        order = np.lexsort((z, y, x, owner))
        equal = same_event & (positions[:, order[1:]] == positions[:, order[:-1]]).all(axis=0)
        joined = np.concatenate([order[1:][equal], order[:-1][equal]])
        if verbatim[joined].all():
            _find_swaps(order, np.argsort(order), swaps)
            return swaps
        verbatim[joined] = True


def column_order(points: Integers, owner: Integers) -> Integers:
    """The order of these (n, 3) grid points by their `owner`, then by vertical columns, each from the bottom up."""
    x, y, z = points.T
    return np.lexsort((z, y >> COLUMN_SHIFT, x >> COLUMN_SHIFT, owner))


def _columns(points: Integers, owner: Integers, events: int) -> tuple[Integers, Integers]:
    """The order in which unknown sensors are sent, and each event's pitch: a low quartile of its steps up a column."""
    order = column_order(points, owner)
    x, y, z = points[order].T
    steps = np.diff(z)
    climbs = (np.diff(owner) | np.diff(x >> COLUMN_SHIFT) | np.diff(y >> COLUMN_SHIFT) == 0) & (steps >= _LEAST_PITCH)
    steps, owner = steps[climbs], owner[1:][climbs]
    counts, pitch = np.bincount(owner, minlength=events), np.zeros(events, np.int64)
    pitch[counts > 1] = steps[np.lexsort((steps, owner))][(offsets_of(counts)[:-1] + counts // 4)[counts > 1]]
    return order, pitch


@plain_kernel
def _choose_anchors(headers: Integers, sensors: Integers, charge: Floats) -> None:
    """Each event's brightest sensor, the earliest among equals. A known one, if it has any."""
    start = 0
    for event in range(len(headers)):
        modelled = headers[event, records.SIZE] - headers[event, records.VERBATIM]
        best = start
        for row in range(start, start + (modelled - headers[event, records.UNKNOWN] or modelled)):
            earlier = sensors[row, FIRST_TIME] < sensors[best, FIRST_TIME]
            if charge[row] > charge[best] or (charge[row] == charge[best] and earlier):
                best = row
        headers[event, records.BRIGHTEST] = best - start
        start += headers[event, records.SIZE]


@plain_kernel
def _find_swaps(order: Integers, place: Integers, swaps: Integers) -> None:
    """The swaps of places i and i + swaps[i], in turn, that sort the permutation `order`, whose inverse is `place`."""
    for row in range(len(order)):
        swaps[row] = place[row] - row
        order[place[row]], place[order[row]] = order[row], place[row]


@plain_kernel
def _apply_swaps(order: Integers, swaps: Integers) -> None:
    for row in range(len(order)):
        order[row], order[row + swaps[row]] = order[row + swaps[row]], order[row]
