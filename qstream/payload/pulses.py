"""The layout that sends every hit. A record is the compact record of the sums, and then what those leave open."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.events import limits
from qstream.events.batch import ID_FIELDS, SENSOR_FIELDS, EventBatch, Status, offsets_of
from qstream.events.sensors import merge_sensors
from qstream.payload import grids
from qstream.payload import pulse_records as records
from qstream.payload.coder import Coder
from qstream.payload.compact import UNREADABLE, column_order, position_bits
from qstream.payload.event_records import shipped_priors, write_events
from qstream.payload.exact import corrected, corrections
from qstream.payload.grids import Floats
from qstream.payload.pulse_records import CLOCK, CORRECTED, NAMED, SUM_BITS, SURPLUS, PulseTables
from qstream.payload.records import Bits, Integers
from qstream.payload.sensor_list import SensorList, id_codes, ids_of, pulses_of
from qstream.payload.tree import to_grid

_STEPS = grids.CLOCK_STEPS[:, 0]


class PulseLayout:
    """Events with their `pulses` to records and back. Positions and ids are exact. Threads may share one.

    Args:
        geometry: The user's detector. It gives ids to the hits that lack them and lie within 8 mm of a sensor.
        found: What `find_named_sensors` gave. It changes the bits, never the values.

    Attributes:
        known: The sensors that the reader is told classically: those that were found, or else the geometry's.
    """

    name = "pulses"

    def __init__(self, geometry: SensorList | None = None, found: SensorList | None = None) -> None:
        self.geometry, self.found = geometry, found
        self.known = found or geometry or SensorList(np.empty(0))

    @cached_property
    def geometry_bits(self) -> int:
        """The size of a message that gives the known sensors with their ids.

        It has their positions on the grid, and then what a record with a dark pulse on each sensor adds to its sums.
        """
        if not self.known:
            return 0
        (x, y, z, *codes), dark, plain = self.known.rows.T, np.zeros(len(self.known)), PulseLayout()
        ids: dict[str, Any] = {name: ids_of(values) for name, values in zip(ID_FIELDS, codes)}
        events = merge_sensors(replace(EventBatch.build("", [0], [len(x)], x, y, z, dark, dark), **ids), pulses=True)
        tables, sum_bits = plain.tabulate(events)
        record, _ = records.write_pulses(tables, sum_bits, plain.known.codes, shipped_priors("pulse_priors"))
        return position_bits(plain.known.sums.tabulate(events)[1][:3].T) + len(record) - len(sum_bits)

    def pack(self, events: EventBatch) -> tuple[EventBatch, Bits, Integers]:
        """As `CompactLayout.pack`, for `events` that have their `pulses`. Those come back with the geometry's ids."""
        events = self.named(events)
        return events, *records.write_pulses(*self.tabulate(events), self.known.codes, shipped_priors("pulse_priors"))

    def named(self, events: EventBatch) -> EventBatch:
        """The `events` with the geometry's ids wherever their pulses have none."""
        hits = pulses_of(events)
        if self.geometry is None or not self.geometry.codes.any():
            return events
        found = self.geometry.ids_near(np.column_stack([events.x, events.y, events.z]))
        counts, filled = np.diff(_first_pulses(hits)), {}
        for name, ids in zip(ID_FIELDS, found.T):
            if not np.isnan(ids).all():
                filled[name] = np.where(np.isnan(hits.ids(name)), np.repeat(ids, counts), hits.ids(name))
        return replace(events, pulses=replace(hits, **filled))  # type: ignore[arg-type]

    def tabulate(self, events: EventBatch) -> tuple[PulseTables, Bits]:
        """The pulses as the integers that are coded, and the records of their sums."""
        hits, owner, headers = pulses_of(events), events.owner, np.zeros((len(events), 5), np.int64)
        sum_tables, rounded = self.known.sums.tabulate(events)
        sum_bits, headers[:, SUM_BITS] = write_events(sum_tables, self.known.sums.tree.nodes, shipped_priors())
        edges = _first_pulses(hits)
        starts, counts = edges[:-1], np.diff(edges)

        def in_sensor(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
            return np.logical_or.reduceat(flags, starts)

        def in_event(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
            return np.bincount(owner[flags], minlength=len(events)) > 0

        whole = ~in_event(in_sensor(hits.time != np.rint(hits.time)) | (rounded[5] != np.rint(rounded[5])))
        headers[whole, CLOCK] = grids.WHOLE_CLOCK
        headers[in_event(in_sensor(np.abs(hits.time) >= grids.LATE_NS)), CLOCK] = grids.LATE_CLOCK
        steps = _STEPS[headers[owner, CLOCK]]
        sensors = self._expected(rounded, steps)
        headers[:, SURPLUS] = hits.sizes - np.diff(offsets_of(sensors["expected"])[events.offsets])

        pulses = np.empty(len(hits.x), records.PULSE)
        first_time, step = np.repeat(rounded[5], counts), np.repeat(steps, counts)
        with np.errstate(over="ignore"):  # What overflows misses its tolerance.
            pulses["time"] = grids.nearest_integers((hits.time - first_time) / step)
            pulses["charge"] = grids.charge_codes(hits.charge)
            near = np.abs(first_time + pulses["time"] * step - hits.time) <= grids.TIME_MARGIN
            near &= grids.charges_agree(hits.charge, grids.charges_of(pulses["charge"]))
        shapes = {records.VERBATIM: in_sensor(~near), records.UNITS: ~in_sensor(hits.charge != 1)}
        shapes[records.SINGLE] = counts == 1
        sensors["count"], sensors["shape"] = counts, np.select(list(shapes.values()), list(shapes), records.GENERAL)
        verbatim = np.repeat(shapes[records.VERBATIM], counts)
        for name in ("time", "charge"):
            pulses[name][verbatim] = getattr(hits, name)[verbatim].view(np.int64)

        expected_ids, pulse_ids = sensors["ids"].copy(), np.zeros((len(pulses), 3), np.int64)
        for field, name in enumerate(ID_FIELDS):
            if getattr(hits, name) is not None:
                codes = pulse_ids[:, field] = id_codes(hits.ids(name))
                sensors["mixed"] |= in_sensor(codes != np.repeat(codes[starts], counts))
        sensors["ids"] = pulse_ids[starts]
        headers[:, NAMED] = in_event((sensors["ids"] != expected_ids).any(axis=1) | (sensors["mixed"] > 0))

        exact = np.column_stack([events.x, events.y, events.z])
        headers[:, CORRECTED] = in_event((exact != rounded[:3].T).any(axis=1))
        order = _sending_order(headers, rounded, owner)
        if headers[:, CORRECTED].any():
            found = corrections(exact[order], rounded[:3].T[order], np.diff(owner, prepend=-1) == 0)
            sensors["forms"][order], sensors["corrections"][order] = found
        return PulseTables(headers, events.sizes, hits.sizes, sensors, order, pulses, pulse_ids), sum_bits

    def unpack(self, events: EventBatch, bits: Bits, lengths: Integers) -> EventBatch:
        """As `CompactLayout.unpack`. The `events` get their `pulses` too, from the `bits` of these `lengths`."""
        bits, starts = np.require(bits, np.uint8, ["C", "W"]), offsets_of(lengths)[:-1]
        spans = np.minimum(np.column_stack([starts, starts + lengths]), len(bits))
        read = events.ok & (spans[:, 1] > spans[:, 0])
        coder, headers = Coder(bits, shipped_priors("pulse_priors"), True), np.zeros((len(events), 5), np.int64)
        headers[read] = records.read_headers(coder, bits, spans[read])
        sums = self.known.sums.unpack(events, bits, headers[:, SUM_BITS], starts)

        hits = np.diff(offsets_of(_expected_counts(sums.charge))[sums.offsets]) + headers[:, SURPLUS]
        possible = (
            (sums.sizes > 0) & (hits >= sums.sizes) & (headers[:, CLOCK] >= 0) & (headers[:, CLOCK] < len(_STEPS))
        )
        possible &= hits <= np.minimum(records.HITS_PER_BIT * lengths, limits.MAX_HITS)
        sums = sums.mark(sums.ok & (lengths > 0) & ~possible, Status.CORRUPT, UNREADABLE)
        hits, owner, rounded = hits * possible, sums.owner, np.stack([getattr(sums, name) for name in SENSOR_FIELDS])
        steps = _STEPS[headers[owner, CLOCK]]
        sensors, order = self._expected(rounded, steps), _sending_order(headers, rounded, owner)
        pulses, pulse_ids = np.zeros(hits.sum(), records.PULSE), np.zeros((hits.sum(), 3), np.int64)
        tables = PulseTables(headers, sums.sizes, hits, sensors, order, pulses, pulse_ids)
        unsound = possible & ~records.read_pulses(coder, bits, spans, tables, self.known.codes)
        # The pulses of an unsound event all go to its first sensor, so that those of the others stay in their places.
        sensors["count"][unsound[owner]] = 0
        sensors["count"][sums.offsets[:-1][unsound]] = hits[unsound]

        if headers[:, CORRECTED].any():
            rounded[:3].T[order] = corrected(
                rounded[:3].T[order], sensors["forms"][order], sensors["corrections"][order]
            )
        found = sums.without_extra().with_entries(hits, _pulse_values(tables, rounded, steps))
        finite = np.logical_and.reduce([np.isfinite(values) for values in (found.x, found.y, found.z, found.time)])
        unsound[found.owner[~(finite & (found.charge >= 0) & (found.charge < np.inf))]] = True
        return replace(sums.with_entries(sums.sizes, rounded), pulses=found).mark(unsound, Status.CORRUPT, UNREADABLE)

    def _expected(self, rounded: Floats, steps: Floats) -> NDArray[np.void]:
        """The sensors as both sides know them from the `rounded` sums alone."""
        sensors = np.zeros(rounded.shape[1], records.SENSOR)
        sensors["expected"], sensors["whole"] = _expected_counts(rounded[3]), rounded[3] == np.rint(rounded[3])
        with np.errstate(over="ignore"):
            sensors["delay"] = grids.nearest_integers((rounded[4] - rounded[5]) / steps)
        sensors["first_known"], sensors["known"] = self.known.near(rounded[:3].T)
        sensors["ids"] = self.known.codes[sensors["first_known"]]
        return sensors


def _first_pulses(hits: EventBatch) -> Integers:
    """Where each sensor's pulses begin, and last where they end."""
    new = np.ones(len(hits.x) + 1, bool)
    new[1:-1] = (hits.x[1:] != hits.x[:-1]) | (hits.y[1:] != hits.y[:-1]) | (hits.z[1:] != hits.z[:-1])
    new[hits.offsets] = True
    return np.flatnonzero(new)


def _expected_counts(charge: Floats) -> Integers:
    return np.rint(np.clip(charge, 1, limits.MAX_HITS)).astype(np.int64)


def _sending_order(headers: Integers, rounded: Floats, owner: Integers) -> Integers:
    """The order in which to send ids and exact positions: along strings, where neighbours have similar ones."""
    if headers[:, [CORRECTED, NAMED]].any():
        return column_order(to_grid(rounded[:3].T), owner)
    return np.arange(len(owner))


def _pulse_values(tables: PulseTables, sums: Floats, steps: Floats) -> list[Floats | None]:
    """The `ENTRY_FIELDS` of the pulses that were read."""
    sensors, pulses = tables.sensors, tables.pulses

    def spread(values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, sensors["count"])

    shape = spread(sensors["shape"].astype(np.int8))
    with np.errstate(over="ignore"):
        time = spread(sums[5]) + pulses["time"] * spread(steps)
        charge = np.where(shape == records.SINGLE, spread(sums[3]), grids.charges_of(pulses["charge"]))
    verbatim, mixed = shape == records.VERBATIM, spread(sensors["mixed"] > 0)
    time[verbatim], charge[verbatim] = (pulses[name][verbatim].view(np.float64) for name in ("time", "charge"))
    columns: list[Floats | None] = [*map(spread, sums[:3]), charge, time, None]
    for field in range(len(ID_FIELDS)):
        own, ids = tables.pulse_ids[mixed, field], None
        if own.any() or sensors["ids"][:, field].any():
            ids = spread(ids_of(sensors["ids"][:, field]))
            ids[mixed] = ids_of(own)
        columns.append(ids)
    return columns
