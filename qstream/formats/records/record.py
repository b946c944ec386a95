"""One event as it was read, and many of them as a batch."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import UNLABELLED, EventBatch, Status
from qstream.formats.text.blocks import printable


@dataclass
class Record:
    """One event.

    Args:
        source: The input that it is from.
        event_id: Its own number, or else its position.
        label: TRACK, CASCADE or UNLABELLED.
        hits: Of shape (5, hits), with a row for each of HIT_FIELDS.
        fault: Why it is rejected, if it is.
        recognised: Whether it has the names of an event, sound or not.
        source_id: Its whole key, where `event_id` cannot hold it.
        first_time: For hits that are sensors already, the time of each one's earliest light, in ns.
        ids: The string, module and PMT of each hit, by name, so far as they were read.
        kept: The values of `--keep`, by name.
    """

    source: str
    event_id: int
    label: int = UNLABELLED
    hits: NDArray[np.float64] = field(default_factory=lambda: np.empty((5, 0)))
    fault: str | None = None
    recognised: bool = False
    source_id: str | None = None
    first_time: NDArray[np.float64] | None = None
    ids: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)


def assemble(items: Sequence[Record | EventBatch]) -> EventBatch:
    """Join events.

    Args:
        items: At least one record or batch.

    Returns:
        One batch of all their events, in their order.
    """
    batches: list[EventBatch] = []
    for is_record, group in groupby(items, lambda item: isinstance(item, Record)):
        alike: list[Any] = list(group)
        batches += [_batch(alike)] if is_record else alike
    return EventBatch.concat(batches)


def extent(item: Record | EventBatch) -> tuple[int, int]:
    """The numbers of events and of hits in `item`."""
    return (1, item.hits.shape[1]) if isinstance(item, Record) else (len(item), len(item.x))


def _batch(records: Sequence[Record]) -> EventBatch:
    x, y, z, charge, time = np.concatenate([record.hits for record in records], axis=1)
    sources, numbers, labels = zip(*((record.source, record.event_id, record.label) for record in records))
    batch = EventBatch.build(
        sources, numbers, [record.hits.shape[1] for record in records], x, y, z, charge, time, labels
    )
    batch = replace(batch, source_id=np.array([record.source_id for record in records], object))
    if any(record.first_time is not None for record in records):
        first = [record.hits[4] if record.first_time is None else record.first_time for record in records]
        batch = replace(batch, first_time=np.concatenate(first))
    ids: dict[str, Any] = {
        name: np.concatenate([record.ids.get(name, np.full(record.hits.shape[1], np.nan)) for record in records])
        for name in {name for record in records for name in record.ids}
    }
    kept = dict.fromkeys(name for record in records for name in record.kept)
    extra = pa.table({name: _column([record.kept.get(name) for record in records]) for name in kept}) if kept else None
    batch = replace(batch, extra=extra, **ids)
    reasons = [record.fault for record in records if record.fault]
    return batch.mark([bool(record.fault) for record in records], Status.REJECTED, reasons)


def _column(values: list[Any]) -> pa.Array:
    """The `values` with their own type if they share one, and as text if not."""
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return pa.array([None if value is None else printable(str(value)) for value in values], pa.string())
