"""From hits as they were read to checked events with one entry per sensor."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qstream.events import limits
from qstream.events.batch import HIT_FIELDS, ID_FIELDS, SENSOR_FIELDS, EventBatch, Status
from qstream.jit import kernel


def check_events(batch: EventBatch) -> EventBatch:
    """The `batch`, rejecting events with a value that is not finite, a negative charge or too many hits.

    Those with no hits are marked as empty.
    """
    batch = batch.mark(batch.ok & (batch.sizes == 0), Status.EMPTY, "no hits")
    huge = batch.sizes > limits.MAX_HITS
    batch = batch.mark(huge, Status.REJECTED, [limits.too_many_hits(size) for size in batch.sizes[huge]])
    for name in HIT_FIELDS if batch.first_time is None else SENSOR_FIELDS:
        batch = _reject_hits(batch, name, ~np.isfinite(getattr(batch, name)), "a finite number")
    return _reject_hits(batch, "charge", batch.charge < 0, "0 or more")


def merge_sensors(batch: EventBatch, pulses: bool = False) -> EventBatch:
    """The `batch` with one entry for each distinct position: its summed charge, its mean time and its first.

    Entries are sorted by (x, y, z). The mean is weighted by charge, or plain where the charges add up to 0. Values must
    be finite: see `check_events`. With `pulses`, the hits are kept beside the sums: sensor after sensor, and by time on
    each. Hits at the same time stay in their order.
    """
    hits = (
        np.require(values, np.float64, ["C", "W"])
        for values in (batch.x, batch.y, batch.z, batch.charge, batch.time, batch.earliest)
    )
    offsets = np.require(batch.offsets, np.int64, ["C", "W"])
    merged_offsets = np.zeros_like(offsets)
    largest = int(batch.sizes.max(initial=1))
    merged = np.empty((6, offsets[-1]))
    sensor = np.empty(offsets[-1] if pulses else 0, np.int64)
    _merge(offsets, *hits, np.empty(4 * largest, np.int32), np.empty((largest, 9)), merged_offsets, merged, sensor)
    sums = batch.with_entries(np.diff(merged_offsets), (values[: merged_offsets[-1]].copy() for values in merged))
    if not pulses:
        return sums
    order = np.lexsort((batch.time, sensor))
    columns = [*(getattr(batch, name) for name in HIT_FIELDS), None, *(getattr(batch, name) for name in ID_FIELDS)]
    in_order = (None if values is None else values[order] for values in columns)
    return replace(sums, pulses=batch.without_extra().with_entries(batch.sizes, in_order))


def checked_sensors(batch: EventBatch, pulses: bool = False) -> EventBatch:
    """A `batch` of hits as read, as the stream carries it: checked, merged, and within the limit on sensors.

    `pulses` is as in `merge_sensors`.
    """
    merged = merge_sensors(_check_ids(check_events(batch)) if pulses else check_events(batch), pulses)
    wide = merged.sizes > limits.MAX_SENSORS
    reasons = [
        f"the event has {size:,} sensors, and the limit is {limits.MAX_SENSORS:,}" for size in merged.sizes[wide]
    ]
    merged = merged.mark(wide, Status.REJECTED, reasons)
    overflowed = ~(np.isfinite(merged.charge) & np.isfinite(merged.time))
    if not overflowed.any():
        return merged
    events = np.bincount(merged.owner[overflowed], minlength=len(merged)) > 0
    return merged.mark(events, Status.REJECTED, "a sensor's charges or times are too large to add up")


def first_faults(offsets: NDArray[np.int64], faulty: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], NDArray[np.intp]]:
    """A mask of the events, given by their `offsets`, that own a `faulty` entry, and the first such entry of each."""
    entries = np.flatnonzero(faulty)
    events, first = np.unique(np.searchsorted(offsets, entries, side="right") - 1, return_index=True)
    mask = np.zeros(len(offsets) - 1, bool)
    mask[events] = True
    return mask, entries[first]


def _check_ids(batch: EventBatch) -> EventBatch:
    for name in ID_FIELDS:
        if (ids := getattr(batch, name)) is not None:
            faulty = ~np.isnan(ids) & ((ids != np.rint(ids)) | (np.abs(ids) > limits.MAX_ID))
            batch = _reject_hits(batch, name, faulty, f"a whole number of at most {limits.MAX_ID:.0e}")
    return batch


def _reject_hits(batch: EventBatch, name: str, faulty: NDArray[np.bool_], expected: str) -> EventBatch:
    if not faulty.any():
        return batch
    events, entries = first_faults(batch.offsets, faulty)
    reasons = [
        f"hit {place}: {name} is {'NaN or missing' if np.isnan(value) else value}, expected {expected}"
        for place, value in zip(entries - batch.offsets[:-1][events], getattr(batch, name)[entries])
    ]
    return batch.mark(events, Status.REJECTED, reasons)


@kernel(error_model="numpy", _nrt=False)  # It allocates nothing, and compiles sooner so.
def _merge(offsets, x, y, z, charge, time, earliest, slots, sums, merged_offsets, merged, sensor):  # type: ignore[no-untyped-def]
    """For each sensor, Q = Σq and T = t₀ + Σq(t − t₀)/Q, where t₀ is the time of its first hit.

    Summing about t₀ keeps nanoseconds at any offset. A hash table, `slots`, finds each position's row of `sums`:
    x, y, z, Q, t₀, Σq(t − t₀), Σ(t − t₀), the number of hits and the earliest time. Unless it is empty, `sensor`
    gets each hit's place in `merged`.
    """
    written = 0
    for event in range(len(offsets) - 1):
        size = 2
        while size < 2 * (offsets[event + 1] - offsets[event]):
            size *= 2
        for slot in range(size):
            slots[slot] = -1
        count = 0
        for hit in range(offsets[event], offsets[event + 1]):
            px, py, pz = x[hit] + 0.0, y[hit] + 0.0, z[hit] + 0.0  # −0 and 0 are one place
            key = np.uint64(0)
            for value in (px, py, pz):
                key = (key ^ np.float64(value).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
                key ^= key >> np.uint64(32)
            slot = np.int64((key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & (size - 1)
            row = slots[slot]
            while row >= 0 and not (sums[row, 0] == px and sums[row, 1] == py and sums[row, 2] == pz):
                slot = (slot + 1) & (size - 1)
                row = slots[slot]
            if row < 0:
                row = slots[slot] = count
                count += 1
                sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 4] = px, py, pz, time[hit]
                sums[row, 3] = sums[row, 5] = sums[row, 6] = sums[row, 7] = 0.0
                sums[row, 8] = earliest[hit]
            sums[row, 8] = min(sums[row, 8], earliest[hit])
            delay = time[hit] - sums[row, 4]
            sums[row, 3] += charge[hit]
            sums[row, 5] += charge[hit] * delay
            sums[row, 6] += delay
            sums[row, 7] += 1.0
            if len(sensor):
                sensor[hit] = row

        # Shell sort of the rows' numbers, in the slots, which are free again. Numba's own sorts compile slowly.
        for row in range(count):
            slots[row] = row
        gap = count
        while gap > 1:
            gap = max(1, gap * 5 // 11)
            for index in range(gap, count):
                row, place = slots[index], index
                while place >= gap:
                    other = slots[place - gap]
                    axis = 0 if sums[other, 0] != sums[row, 0] else 1 if sums[other, 1] != sums[row, 1] else 2
                    if sums[other, axis] < sums[row, axis]:
                        break
                    slots[place] = other
                    place -= gap
                slots[place] = row

        for index in range(count):
            row = slots[index]
            for field in range(4):
                merged[field, written] = sums[row, field]
            mean = sums[row, 5] / sums[row, 3] if sums[row, 3] > 0 else sums[row, 6] / sums[row, 7]
            merged[4, written] = sums[row, 4] + mean
            merged[5, written] = sums[row, 8]
            slots[count + row] = written - merged_offsets[event]
            written += 1
        merged_offsets[event + 1] = written
        for hit in range(offsets[event], offsets[event + 1] if len(sensor) else 0):
            sensor[hit] = merged_offsets[event] + slots[count + sensor[hit]]
