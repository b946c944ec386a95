"""Parquet files with one row per event. Each batch can be made without making those before it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.formats import columns
from qstream.formats.arrow.event_rows import EventRows
from qstream.formats.arrow.leaves import ARROW_ERRORS, Leaf, brief
from qstream.formats.arrow.parquet_file import parquet_file, read_group, stored_places
from qstream.formats.arrow.parquet_sizes import row_sizes
from qstream.formats.interface import RowGroup
from qstream.formats.values import LARGEST_TIME


@dataclass(frozen=True)
class Rows:
    """Some rows of a file. `events` converts them, and `damage` says why they could not be read."""

    places: range
    events: Callable[[], EventBatch]
    damage: str | None = None


def file_events(path: Path, layout: EventRows, wanted: range) -> Iterator[EventBatch]:
    """The events of the `wanted` rows. Damaged ones are rejected, and InputError is raised after the last."""
    damage = None
    with parquet_file(path) as file:
        for group, places in enumerate(file.groups):
            if max(places.start, wanted.start) < min(places.stop, wanted.stop):
                for rows in group_rows(path, file, group, places.start, layout):
                    if rows.places.stop > wanted.start:
                        damage = damage or rows.damage
                        yield rows.events().slice(*overlap(rows.places, wanted))
                    if rows.places.stop >= wanted.stop:
                        break
    if damage:
        raise InputError(damage)


def overlap(places: range, wanted: range) -> tuple[int, int]:
    """Where the `wanted` rows start and stop, counted from the first of `places`."""
    return max(0, wanted.start - places.start), min(len(places), wanted.stop - places.start)


def group_rows(path: Path, file: pq.ParquetFile, group: int, start: int, layout: EventRows) -> Iterator[Rows]:
    """All rows of one row group, whose first is row `start` of the file, in batches of bounded size."""
    leaves, damage = layout.leaves, None
    count, done, oversized = file.metadata.row_group(group).num_rows, 0, dict[int, int]()
    reason = (
        f"row group {group} holds an event over the limit on hits, and cannot be read past it. "
        "Write that event in a row group of its own"
    )
    try:
        step, readable, oversized = _plan(path, _checked_group(file, group, leaves), layout)
        batches = read_group(file, group, leaves, step)
        while done < readable:
            rows = next(batches)
            yield Rows(range(start + done, start + done + len(rows)), partial(layout.events, rows, start + done))
            done += len(rows)
    except ARROW_ERRORS as error:
        reason = f"row group {group} is damaged ({brief(error)})"
        damage = f"{reason}. The events that could not be read were rejected. Fetch the file again"

    def lost() -> EventBatch:
        reasons = [
            f"row {start + row}: {limits.too_many_hits(oversized[row]) if row in oversized else reason}"
            for row in range(count)
        ]
        return layout.lost(_key_rows(file, group, layout), start, reasons).slice(done, count)

    if done < count:
        yield Rows(range(start + done, start + count), lost, damage)


def plain_groups(path: Path, layout: EventRows) -> list[RowGroup] | None:
    """The file's row groups, or None unless its footer rules out the faults for which a whole file is refused."""
    if not layout.hits or layout.needs_geometry:
        return None
    with parquet_file(path) as file:
        groups = [(group, places) for group, places in enumerate(file.groups) if places]
        try:
            found = [_checked_group(file, group, layout.hits) for group, _ in groups]
        except ARROW_ERRORS:
            return None
        if not groups or not _looks_calibrated(found[0], layout):
            return None
        times = [leaf.index for leaf in layout.leaves_for("time")]
        hits = [sum(group.column(place).num_values for place in times) for group in found]
    return [RowGroup(group, places, count) for (group, places), count in zip(groups, hits)]


def _looks_calibrated(group: pq.RowGroupMetaData, layout: EventRows) -> bool:
    """Whether the statistics show positions, and times of a usual size. A file without statistics passes."""

    def sizes(role: str) -> list[float]:
        every = [group.column(leaf.index).statistics for leaf in layout.leaves_for(role)]
        known = [one for one in every if one is not None]
        return [max(abs(one.min_raw), abs(one.max_raw)) if one.has_min_max else 0 for one in known]

    try:
        return all(sizes("x")) and all(size < LARGEST_TIME for size in sizes("time"))
    except TypeError:  # The statistics of decimals are bytes.
        return False


def _checked_group(file: pq.ParquetFile, group: int, leaves: list[Leaf]) -> pq.RowGroupMetaData:
    # Reading no rows raises on a damaged footer, where asking for a column's metadata aborts the process.
    next(file.reader.iter_batches(0, [group], stored_places(file, leaves), use_threads=False), None)
    return file.metadata.row_group(group)


def _plan(path: Path, group: pq.RowGroupMetaData, layout: EventRows) -> tuple[int, int, dict[int, int]]:
    """How many rows to read at once, how many can be read, and the hits of each row that is over the limit."""
    chunks = [group.column(leaf.index) for leaf in layout.hits]
    hits = max((chunk.num_values for chunk in chunks), default=0)
    step = int(np.clip(limits.BATCH_HITS * group.num_rows // max(1, hits), 1, limits.BATCH_EVENTS))
    if hits <= limits.MAX_HITS:
        return step, group.num_rows, {}
    sizes = row_sizes(path, max(chunks, key=lambda chunk: chunk.num_values), group.num_rows)
    oversized = {int(row): int(sizes[row]) for row in np.flatnonzero(sizes > limits.MAX_HITS)}
    readable = min(oversized, default=group.num_rows)
    while step > 1 and (
        (oversized and readable % step)
        or np.add.reduceat(sizes, np.arange(0, len(sizes), step))[: readable // step + 1].max() > limits.MAX_HITS / 8
    ):
        step //= 2
    return step, readable, oversized


def _key_rows(file: pq.ParquetFile, group: int, layout: EventRows) -> pa.RecordBatch | int:
    """The keys of a row group, if they have survived, else its number of rows."""
    count = int(file.metadata.row_group(group).num_rows)
    keys = [leaf for role, leaf in layout.facts.items() if columns.is_key(role)]
    try:
        return pa.concat_batches(list(read_group(file, group, keys, count))) if keys else count
    except ARROW_ERRORS:
        return count
