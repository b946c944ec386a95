"""Finding a detector's sensors in its events, so that a replay can send numbers and not positions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch, Status
from qstream.events.geometry import Geometry
from qstream.events.selection import Cuts
from qstream.events.sensors import checked_sensors, merge_sensors
from qstream.payload.compact import CompactLayout, sorted_distinct
from qstream.payload.grids import Floats
from qstream.payload.pulses import PulseLayout
from qstream.payload.sensor_list import COLUMNS, SensorList, pulses_of, rows_of, without_repeats
from qstream.payload.tree import FARTHEST, STEPS_PER_METRE, to_grid

MOST_EVENTS, MOST_HITS, MOST_POSITIONS = 20_000, 3_000_000, 300_000
_RARE = 0.002  # The search ends once a smaller share of the sensors that it meets is new.
_LEAST_REPEATS = 1.5  # If sensors come less often than this on average, a list would save little on later events.
_SAMPLE_SENSORS = 20_000
_LEAST_WAITING = 30_000


@dataclass(frozen=True)
class Census:
    """The distinct positions of an input, shape (sensors, 3) in metres, and how many of its events gave none."""

    positions: Floats
    events: int
    rejected: int
    first_rejection: str | None  # where and why


class _PositionSet:
    """Distinct positions, each perhaps with its ids in further columns, gathered in amortised linear time."""

    def __init__(self, columns: int = 3) -> None:
        self._distinct = np.empty((0, columns))
        self._waiting: list[Floats] = []
        self._waiting_rows = 0
        self.new_share = 1.0  # of the positions that were last merged in

    def __len__(self) -> int:
        """The distinct positions at the last merge."""
        return len(self._distinct)

    def add(self, positions: Floats) -> None:
        if len(positions):
            self._waiting.append(positions)
            self._waiting_rows += len(positions)
        if self._waiting_rows >= max(_LEAST_WAITING, len(self)):
            rows = np.ascontiguousarray(np.concatenate([self._distinct, *self._waiting])) + 0.0
            # Sorting by a hash is several times as quick as by three keys, and brings equal rows together too.
            keys = np.zeros(len(rows), np.uint64)
            for column in rows.view(np.uint64).T:
                keys = (keys ^ column) * np.uint64(0x9E3779B97F4A7C15)
                keys ^= keys >> np.uint64(32)
            rows = rows[np.argsort(keys)]
            rows = rows[np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])]
            self.new_share = (len(rows) - len(self)) / self._waiting_rows
            self._distinct, self._waiting, self._waiting_rows = rows, [], 0

    def sorted(self) -> Floats:
        return sorted_distinct(np.concatenate([self._distinct, *self._waiting]))


def list_sensors(batches: Iterable[EventBatch]) -> Census:
    """Every position that an input's usable events have, exactly and once.

    Args:
        batches: All its events, as read: they may be unchecked and unmerged.

    Returns:
        The positions in the order of (x, y, z), and the counts of events.

    Raises:
        InputError: There are more positions than a geometry may have.
    """
    seen, events, rejected, first_rejection = _PositionSet(), 0, 0, None
    for batch in map(checked_sensors, batches):
        seen.add(np.column_stack([batch.x, batch.y, batch.z]))
        refused = np.flatnonzero(batch.status == Status.REJECTED)
        if len(refused) and not rejected:
            first_rejection = (
                f"{batch.source[refused[0]]}, event {batch.event_id[refused[0]]}: {batch.reason[refused[0]]}"
            )
        events, rejected = events + len(batch), rejected + len(refused)
        if len(seen) > limits.MAX_SENSORS:
            break
    positions = seen.sorted()
    if len(positions) > limits.MAX_SENSORS:
        raise InputError(
            f"the first {events:,} events have over {limits.MAX_SENSORS:,} distinct positions, "
            "the limit of a geometry. Positions that do not repeat gain nothing from one: run without --geometry"
        )
    return Census(positions, events, rejected, first_rejection)


def find_sensors(batches: Iterable[EventBatch], selection: str | Cuts = "none") -> Geometry | None:
    """The sensors that the start of an input uses, if telling the reader of them saves more bits than it takes.

    It stops reading when new sensors have become rare, or at MOST_EVENTS, MOST_HITS or MOST_POSITIONS.

    Args:
        batches: The input's events from the first on, as read: they may be unchecked and unmerged.
        selection: The run's `--selection`, or all its cuts. Events that fail are not sent, so they save nothing.

    Returns:
        Positions on the 1 cm grid, for `open_layout(found=...)`, or None where they would not pay.
    """

    def on_grid(events: EventBatch) -> Floats:
        positions = np.column_stack([events.x, events.y, events.z])
        return to_grid(positions[(np.abs(positions) <= FARTHEST).all(axis=1)]) / STEPS_PER_METRE

    cuts = selection if isinstance(selection, Cuts) else Cuts(selection)
    if (seen := _survey(batches, cuts.apply, on_grid, 3)) is None:
        return None
    found = Geometry(seen.rows)
    return found if seen.gains(CompactLayout(found=found), CompactLayout()) else None


def find_named_sensors(batches: Iterable[EventBatch], cuts: Cuts, geometry: SensorList | None) -> SensorList | None:
    """As `find_sensors` does in these `batches` with these `cuts`, but for pulses: exact positions, with their ids.

    The user's `geometry` may lack the input's ids or its last digits, so the sensors that are found can still pay.
    """
    plain, batches = PulseLayout(geometry), iter(batches)

    def prepare(hits: EventBatch) -> EventBatch:
        return plain.named(merge_sensors(without_repeats(pulses_of(cuts.apply(hits, pulses=True))), pulses=True))

    first = list(islice(batches, 1))
    if geometry and first and len(rows := rows_of(prepare(first[0]))) and geometry.holds(rows):
        return None
    if (seen := _survey(chain(first, batches), prepare, rows_of, len(COLUMNS))) is None:
        return None
    found = SensorList(seen.rows)
    return found if seen.gains(PulseLayout(geometry, found), plain) else None


@dataclass(frozen=True)
class _Survey:
    rows: Floats  # one row per distinct sensor
    sample: EventBatch
    sightings: int  # how often a sensor occurred, summed over all the events that were read

    def gains(self, layout: CompactLayout | PulseLayout, plain: CompactLayout | PulseLayout) -> bool:
        saved = int(plain.pack(self.sample)[2].sum() - layout.pack(self.sample)[2].sum())
        return saved * self.sightings > (layout.geometry_bits - plain.geometry_bits) * len(self.sample.x)


def _survey(
    batches: Iterable[EventBatch],
    prepare: Callable[[EventBatch], EventBatch],
    sensors_of: Callable[[EventBatch], Floats],
    columns: int,
) -> _Survey | None:
    """The sensors at the start of an input, or None if too few of them repeat."""
    seen, sample = _PositionSet(columns), []
    events = hits = sensors = sampled = 0
    for batch in (piece for whole in batches for piece in limits.bounded(whole)):
        merged = prepare(batch).without_extra()
        seen.add(sensors_of(merged))
        if sampled < _SAMPLE_SENSORS and len(merged.x):
            sample.append(merged.slice(0, int(np.searchsorted(merged.offsets, _SAMPLE_SENSORS - sampled))))
            sampled += len(sample[-1].x)
        events, hits, sensors = events + len(batch), hits + len(batch.x), sensors + len(merged.x)
        if events >= MOST_EVENTS or hits >= MOST_HITS or len(seen) >= MOST_POSITIONS or seen.new_share < _RARE:
            break
    rows = seen.sorted()
    if not 0 < len(rows) <= limits.MAX_SENSORS or sensors < _LEAST_REPEATS * len(rows):
        return None
    return _Survey(rows, EventBatch.concat(sample), sensors)
