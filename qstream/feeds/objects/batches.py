"""A caller's own `EventBatch`, made safe for kernels that trust its arrays."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import CASCADE, ENTRY_FIELDS, HIT_FIELDS, TRACK, UNLABELLED, EventBatch, Status
from qstream.formats import BatchChecker, ReadOptions, printable

_UNKNOWN_LABEL = -2  # the checker drops it, and warns
_ROUNDING_NS = 1.0  # decoded events hold `time` and `first_time` within 0.5 ns each


class BatchReader:
    """Checks one feed's batches.

    Args:
        source: The feed's name, for warnings and for the events of a batch whose arrays do not fit together.
        options: Its `notices` get the warnings.
    """

    def __init__(self, source: str, options: ReadOptions) -> None:
        self._source, self._checker = source, BatchChecker(options, source)

    def read(self, batch: EventBatch, position: int) -> EventBatch:
        """A copy with the declared types, since the caller may refill its arrays.

        Args:
            batch: As the caller made it.
            position: How many events came before it.

        Returns:
            As many events, with hits as given.
        """
        try:
            copy = _copied(batch)
        except (ValueError, TypeError, OverflowError) as error:
            ids = np.asarray(batch.event_id)
            if ids.dtype.kind != "i" or ids.ndim != 1:
                ids = position + np.arange(ids.size)
            lost = EventBatch.build(self._source, ids, np.zeros(len(ids)), [], [], [], None, [])
            return lost.mark(lost.ok, Status.REJECTED, printable(f"item {position}: {error}"))
        if copy.first_time is not None:
            late = np.bincount(copy.owner[copy.first_time > copy.time + _ROUNDING_NS], minlength=len(copy)) > 0
            copy = copy.mark(late & copy.ok, Status.REJECTED, "a first_time is later than its time")
        for status in set(copy.status[copy.sizes > 0].tolist()) - {Status.OK}:  # only sound events have entries
            marked = copy.status == status
            copy = copy.mark(marked, Status(status), copy.reason[marked].tolist())
        return self._checker.check(copy, batch.extra)


def _copied(batch: EventBatch) -> EventBatch:
    count = np.size(batch.event_id)
    offsets = _whole(batch, "offsets", count + 1)
    if offsets[0] != 0 or (np.diff(offsets) < 0).any():
        raise ValueError("the batch's offsets must rise from 0")
    status, given = _whole(batch, "status", count), _array(batch, "label", count, object)
    if not np.isin(status, list(Status)).all():
        raise ValueError("the batch's status must hold numbers from 0 to 4")
    known = [TRACK, CASCADE, UNLABELLED]
    label = np.select([given == each for each in known], known, _UNKNOWN_LABEL).astype(np.int8)
    entries: dict[str, Any] = {
        name: _array(batch, name, offsets[-1], np.float64)
        for name in ENTRY_FIELDS
        if name in HIT_FIELDS or getattr(batch, name) is not None
    }
    if batch.extra is not None and not (isinstance(batch.extra, pa.Table) and len(batch.extra) == count):
        raise ValueError("the batch's extra must be an Arrow table with one row per event")
    return EventBatch(
        source=_texts(batch, "source", count, ""),
        event_id=_whole(batch, "event_id", count),
        label=label,
        status=status.astype(np.uint8),
        reason=_texts(batch, "reason", count, None),
        offsets=offsets,
        source_id=_texts(batch, "source_id", count, None),
        **entries,
    )


def _array(batch: EventBatch, name: str, length: int, kind: Any = None) -> NDArray[Any]:
    values = np.array(getattr(batch, name), kind)
    if values.shape != (length,):
        raise ValueError(f"the batch's {name} has the shape {values.shape}, and its sizes give ({length},)")
    return values


def _whole(batch: EventBatch, name: str, length: int) -> NDArray[np.int64]:
    given = _array(batch, name, length)
    with np.errstate(invalid="ignore"):
        values = given.astype(np.int64)
    if (values != given).any():
        raise ValueError(f"the batch's {name} must hold whole numbers within int64")
    return values


def _texts(batch: EventBatch, name: str, length: int, missing: str | None) -> NDArray[np.object_]:
    return np.array([missing if text is None else str(text) for text in _array(batch, name, length, object)], object)
