"""The rules on labels, charges, times and positions that hold for every format."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import CASCADE, ID_FIELDS, TRACK, UNLABELLED, EventBatch, Status
from qstream.events.geometry import Geometry
from qstream.events.sensors import first_faults
from qstream.formats.kept import Kept
from qstream.formats.keys import hit_hashes
from qstream.formats.options import ReadOptions
from qstream.formats.padding import count_padding
from qstream.formats.positions import ASK_FOR_GEOMETRY
from qstream.formats.tally import Concern, Concerns

LEAST_CHARGE = -1.0  # calibration can leave a charge a little below 0; this one and those below it are faults
SATURATION_MARK = 3e38  # the largest float32 and the largest float64 are both above it
SATURATED_CHARGE = 100.0  # the highest that KM3NeT's calibration gives
LARGEST_TIME = 2.0**53  # from here on, a float64 skips nanoseconds
_MANY_AT_ORIGIN = 4
_FEW_EVENTS = 500
_SAMPLED_HITS, _FEW_HITS, _DISTINCT_HITS = 2_000, 3, 12
_TOO_LATE = (
    "the times are as large as {:.3g} ns, where a 64-bit float cannot resolve a nanosecond. Count them from the "
    "start of the event or the run, or name such a column with --column time=NAME"
)
_AT_ORIGIN = f"all hits are at (0, 0, 0), as before calibration: {ASK_FOR_GEOMETRY} that has their sensor numbers"


class BatchChecker:
    """Applies the readers' rules to batches that were not read from a file, and warns as they do.

    Args:
        options: The user's. Its notices receive the warnings.
        name: What the warnings call the input.
    """

    def __init__(self, options: ReadOptions, name: str = "iterable") -> None:
        self._options, self._tally = options, Concerns(options.notices, name)

    def check(self, batch: EventBatch, offered: pa.Table | None = None) -> EventBatch:
        """Drop unknown labels, mend slightly negative and saturated charges, and reject what cannot be right.

        Args:
            batch: Events with hits as read, whose arrays have the lengths that its offsets give.
            offered: The values of these events from which `--keep` may choose.

        Returns:
            The same events. The given arrays are not changed.
        """
        if self._options.keep:
            table = pa.table({}) if offered is None else offered
            kept = Kept([(name,) for name in table.column_names], self._options).checked()
            cells = {role: table.column(place).combine_chunks() for role, place in kept.roles.items()}
            batch = replace(batch, extra=kept.table(cells, self._tally))
        batch = checked_values(batch, self._options.geometry, self._tally)
        self._tally.publish()
        return batch


def checked_file(batches: Iterable[EventBatch], options: ReadOptions, tally: Concerns) -> Iterator[EventBatch]:
    """The batches of an input that ends, with its warnings.

    It reads a batch ahead, so that the counts are complete before the last events are stored.
    """
    held, events, is_bare = list[EventBatch](), 0, True
    try:
        for batch in checked_batches(batches, options.geometry, tally):
            if sum(map(len, held)) >= _FEW_EVENTS or sum(len(one.x) for one in held) >= limits.BATCH_HITS // 4:
                tally.publish()
                yield from held
                held = []
            held.append(batch)
            events, is_bare = events + len(batch), is_bare and not len(batch.x) and batch.status.max() <= Status.EMPTY
        if is_bare and options.hits == "all":
            tally.add(Concern.NO_HITS if events else Concern.NO_EVENTS, events or 1)
    except InputError:
        tally.publish()
        yield from held
        raise
    tally.publish()
    yield from held


def checked_batches(batches: Iterable[EventBatch], geometry: Geometry | None, tally: Concerns) -> Iterator[EventBatch]:
    """The `batches` of one input, checked against the rules and any `geometry`, counted in `tally`, and bounded."""
    seen_hits = False
    for batch in batches:
        if not seen_hits:
            refuse_implausible(batch, geometry)
        _count_repeats(batch, tally, is_first=not seen_hits)
        seen_hits = seen_hits or bool(len(batch.x))
        yield from limits.bounded(checked_values(batch, geometry, tally))


def refuse_implausible(first: EventBatch, geometry: Geometry | None) -> None:
    """A fault that all of an input's first hits have is the input's, and not one event's."""
    may_be_unset = len(first.x) >= _MANY_AT_ORIGIN and not first.x[0] and not (geometry and geometry.has_origin)
    if may_be_unset and not (first.x.any() or first.y.any() or first.z.any()):
        raise InputError(_AT_ORIGIN)
    if len(first.x) > 1 and abs(first.time[0]) >= LARGEST_TIME and _too_late(first.time).all():
        raise InputError(_TOO_LATE.format(first.time[0]))


def checked_values(batch: EventBatch, geometry: Geometry | None, tally: Concerns) -> EventBatch:
    if (unknown := (batch.label < UNLABELLED) | (batch.label > max(TRACK, CASCADE))).any():
        tally.remember(Concern.UNKNOWN_LABEL, str(batch.label[unknown][0]))
        tally.add(Concern.UNKNOWN_LABEL, int(unknown.sum()))
        batch = replace(batch, label=np.where(unknown, UNLABELLED, batch.label).astype(np.int8))
    unset: dict[str, Any] = {
        name: None for name in ID_FIELDS if (ids := getattr(batch, name)) is not None and np.isnan(ids).all()
    }
    batch = replace(batch, **unset) if unset else batch
    if not len(batch.x):
        return batch
    earliest, faintest = batch.time.min(), batch.charge.min()
    with np.errstate(invalid="ignore", over="ignore"):
        count_padding(batch, tally, earliest, is_all_lit=faintest > 0)
    if not (faintest >= 0 and batch.charge.max() < SATURATION_MARK):
        batch = replace(batch, charge=_mended(batch.charge, tally))
    if not max(-earliest, batch.time.max()) < LARGEST_TIME:
        events, hits = first_faults(batch.offsets, _too_late(batch.time))
        batch = batch.mark(events, Status.REJECTED, [_TOO_LATE.format(time) for time in batch.time[hits]])
    return _without_unplaced(batch, geometry, tally)


def needs_checking(hits: NDArray[np.float64]) -> bool:
    """Whether `checked_values` may have anything to say of one event's finite hits, in rows that follow HIT_FIELDS."""
    return bool(hits.size) and bool(
        hits[3].min() <= 0 or np.abs(hits[3:5]).max() >= LARGEST_TIME or (hits[0] == hits[1]).any()
    )


def _count_repeats(batch: EventBatch, tally: Concerns, is_first: bool) -> None:
    """Count the events whose every hit is repeated. After an input's first hits, only likely ones are compared."""
    chosen = np.flatnonzero(batch.sizes >= 2 * _FEW_HITS)
    first, last, time = batch.offsets[chosen], batch.offsets[chosen + 1] - 1, batch.time
    half = (last - first + 1) // 2
    start, end = time[first], time[last]
    in_halves = (start == time[first + half]) & (end == time[last - half])
    in_pairs = (start == time[first + 1]) & (end == time[last - 1]) & (batch.charge[first] != 1)
    chosen = chosen[(in_halves | in_pairs | (is_first & (first < _SAMPLED_HITS))) & (half < limits.BATCH_HITS)]
    if not len(chosen):
        return
    some = batch.take(chosen)
    hashes = hit_hashes(replace(some, event_id=chosen, source_id=np.full(len(chosen), None)))
    _, places, times = np.unique(hashes, return_index=True, return_counts=True)
    times, starts = times[np.argsort(places)], some.offsets[:-1]
    edges = np.searchsorted(np.sort(places), starts)
    distinct, common = np.diff(edges, append=len(times)), np.gcd.reduceat(times, edges)
    # A list of photons may give a bright hit as equal neighbours, so of those it takes more.
    may_be_photons = (some.charge[starts] == 1) & (hashes[starts] == hashes[starts + 1])
    is_everywhere = np.gcd.reduce(times) > 1 and is_first and len(times) >= _DISTINCT_HITS
    repeated = (common > 1) & ((distinct >= np.where(may_be_photons, _DISTINCT_HITS, _FEW_HITS)) | is_everywhere)
    tally.add(Concern.HITS_REPEAT, repeated.sum(), f"event {some.event_id[repeated.argmax()]}")


def _too_late(time: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (np.abs(time) >= LARGEST_TIME) & np.isfinite(time)


def _mended(charge: NDArray[np.float64], tally: Concerns) -> NDArray[np.float64]:
    negative, saturated = (charge < 0) & (charge > LEAST_CHARGE), (charge >= SATURATION_MARK) & np.isfinite(charge)
    tally.add(Concern.NEGATIVE_CHARGE, int(negative.sum()), f"{charge[negative.argmax()]:.2g}")
    tally.add(Concern.SATURATED, int(saturated.sum()), f"{SATURATED_CHARGE:g}")
    return np.where(negative, 0.0, np.where(saturated, SATURATED_CHARGE, charge))


def _without_unplaced(batch: EventBatch, geometry: Geometry | None, tally: Concerns) -> EventBatch:
    """Reject events whose many hits are all at the origin, unless a sensor is known to be there."""
    sizes = batch.sizes
    first = batch.offsets[:-1][sizes > 1]
    if batch.x[first].all() or ((batch.x[first] != 0) | (batch.y[first] != 0) | (batch.z[first] != 0)).all():
        return batch
    count = np.bincount(batch.owner[(batch.x == 0) & (batch.y == 0) & (batch.z == 0)], minlength=len(batch))
    unplaced = (count == sizes) & (sizes > 1)
    has_origin = geometry is not None and geometry.has_origin
    if has_origin and not unplaced[sizes > 1].all():
        return batch
    may_be_sensor = has_origin or ((count > 0) & (count < sizes)).any()
    rejected = unplaced & (sizes >= _MANY_AT_ORIGIN) & (not may_be_sensor)
    tally.add(Concern.AT_ORIGIN, int((unplaced & ~rejected).sum()))
    return batch.mark(rejected, Status.REJECTED, _AT_ORIGIN)
