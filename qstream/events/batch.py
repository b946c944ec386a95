"""Many events as a few arrays: the form in which they move through the stream."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pyarrow as pa

UNLABELLED, CASCADE, TRACK = -1, 0, 1
LABEL_NAMES = ("cascade", "track")
HIT_FIELDS = ("x", "y", "z", "charge", "time")
SENSOR_FIELDS = (*HIT_FIELDS, "first_time")
ID_FIELDS = ("string", "module", "pmt")
ENTRY_FIELDS = (*SENSOR_FIELDS, *ID_FIELDS)
_EVENT_FIELDS = ("source", "event_id", "label", "status", "reason", "source_id")


class Status(IntEnum):
    OK = 0
    EMPTY = 1
    FILTERED = 2
    REJECTED = 3
    CORRUPT = 4


STATUS_NAMES = tuple(status.name.lower() for status in Status)


@dataclass(frozen=True)
class EventBatch:
    """Event `i` owns the rows `offsets[i]:offsets[i + 1]` of x, y, z (m), charge (photoelectrons) and time (ns).

    A row is a hit as it was read, or a sensor's summed hits after `merge_sensors`. Only `OK` events have rows.

    Attributes:
        first_time: The time of each sensor's earliest hit. It may be None for hits as read.
        source_id: The input's own full key as text where `event_id` cannot hold it, and None for the other events.
        string, module, pmt: The ids of each hit's sensor: whole numbers as floats, with NaN for a hit that has none.
            Each is None if no hit has it. Summed sensors have no ids.
        extra: The columns of `--keep`, as an Arrow table with one row per event, or None. No model may see them.
        pulses: With `--payload pulses`, the same events with one row per hit, beside the summed sensors.
    """

    source: NDArray[np.object_]
    event_id: NDArray[np.int64]
    label: NDArray[np.int8]
    status: NDArray[np.uint8]
    reason: NDArray[np.object_]
    offsets: NDArray[np.int64]
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    z: NDArray[np.float64]
    charge: NDArray[np.float64]
    time: NDArray[np.float64]
    first_time: NDArray[np.float64] | None = None
    source_id: NDArray[np.object_] = None  # type: ignore[assignment]
    string: NDArray[np.float64] | None = None
    module: NDArray[np.float64] | None = None
    pmt: NDArray[np.float64] | None = None
    extra: pa.Table | None = None
    pulses: EventBatch | None = None

    def __post_init__(self) -> None:
        if self.source_id is None:
            object.__setattr__(self, "source_id", np.full(len(self.event_id), None, object))

    @classmethod
    def build(
        cls,
        source: str | Sequence[str],
        event_id: ArrayLike,
        sizes: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike,
        charge: ArrayLike | None,
        time: ArrayLike,
        label: ArrayLike = UNLABELLED,
    ) -> EventBatch:
        """Events from plain arrays, all `OK` until checked.

        Args:
            source: Where they came from: one name for all, or one for each.
            event_id: Integers, shape (events,).
            sizes: How many hits each event has, shape (events,).
            x, y, z: The position of every hit, event after event, in metres. Shape (hits,).
            charge: In photoelectrons, shape (hits,). With None each hit counts 1.
            time: In nanoseconds, shape (hits,).
            label: -1 for none, 0 for a cascade and 1 for a track: one for all, or one for each event.

        Returns:
            A batch that may share memory with the arguments.
        """
        ids = np.asarray(event_id, np.int64)
        sources = np.empty(len(ids), object)
        sources[:] = source
        if charge is None:
            charge = np.ones(np.shape(time))
        hits: Any = [np.ascontiguousarray(values, np.float64) for values in (x, y, z, charge, time)]
        return cls(
            sources,
            ids,
            np.full(len(ids), label, np.int8),
            np.zeros(len(ids), np.uint8),
            np.full(len(ids), None, object),
            offsets_of(sizes),
            *hits,
        )

    @classmethod
    def rejected(cls, source: str, event_id: int, reason: str) -> EventBatch:
        """The one event `event_id` of `source`, which could not be read for this `reason`."""
        return cls.build(source, [event_id], [0], [], [], [], None, []).mark([True], Status.REJECTED, reason)

    @classmethod
    def concat(cls, batches: Sequence[EventBatch]) -> EventBatch:
        """The events of all `batches`, of which there is at least one, in order."""
        if len(batches) == 1:
            return batches[0]
        joined = {name: np.concatenate([getattr(b, name) for b in batches]) for name in _EVENT_FIELDS + HIT_FIELDS}
        if any(batch.first_time is not None for batch in batches):
            joined["first_time"] = np.concatenate([batch.earliest for batch in batches])
        for name in ID_FIELDS:
            if any(getattr(batch, name) is not None for batch in batches):
                joined[name] = np.concatenate([batch.ids(name) for batch in batches])
        events = cls(offsets=offsets_of(np.concatenate([b.sizes for b in batches])), **joined)  # type: ignore[arg-type]
        if any(batch.extra is not None for batch in batches):
            from qstream.events.kept import join_kept  # Arrow is slow to load

            events = replace(events, extra=join_kept([batch.extra for batch in batches], list(map(len, batches))))
        if any(batch.pulses is not None for batch in batches):
            parts = [b.without_entries().without_extra() if b.pulses is None else b.pulses for b in batches]
            events = replace(events, pulses=cls.concat(parts))
        return events

    def __len__(self) -> int:
        return len(self.event_id)

    @property
    def sizes(self) -> NDArray[np.int64]:
        """How many entries each event has."""
        return np.diff(self.offsets)

    @property
    def ok(self) -> NDArray[np.bool_]:
        """For each event, whether its status is `OK`."""
        return self.status == Status.OK

    @property
    def earliest(self) -> NDArray[np.float64]:
        """`first_time`, or `time` where there is none."""
        return self.time if self.first_time is None else self.first_time

    @property
    def owner(self) -> NDArray[np.int64]:
        """For each entry, the index of its event."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def ids(self, name: str) -> NDArray[np.float64]:
        """The field `name`, one of `ID_FIELDS`, with NaN for every row if it is None."""
        values: NDArray[np.float64] | None = getattr(self, name)
        return np.full(len(self.x), np.nan) if values is None else values

    def slice(self, start: int, stop: int) -> EventBatch:
        """The events from `start` up to `stop`, as views of the same arrays."""
        stop = min(stop, len(self))
        entries = slice(self.offsets[start], self.offsets[stop])
        return EventBatch(
            offsets=self.offsets[start : stop + 1] - self.offsets[start],
            **{name: getattr(self, name)[start:stop] for name in _EVENT_FIELDS},
            **self._entries(entries),
            # This is a copy, because a slice of an Arrow table would take all of the table along when pickled.
            extra=None if self.extra is None else self.extra.take(np.arange(start, stop)),
            pulses=None if self.pulses is None else self.pulses.slice(start, stop),
        )

    def take(self, indices: ArrayLike) -> EventBatch:
        """The events at these indices, or where this mask is true."""
        chosen = np.arange(len(self))[np.asarray(indices) if np.size(indices) else slice(0)]
        sizes = self.sizes[chosen]
        offsets = offsets_of(sizes)
        entries = np.arange(offsets[-1]) + np.repeat(self.offsets[chosen] - offsets[:-1], sizes)
        return EventBatch(
            offsets=offsets,
            **{name: getattr(self, name)[chosen] for name in _EVENT_FIELDS},
            **self._entries(entries),
            extra=None if self.extra is None else self.extra.take(chosen),
            pulses=None if self.pulses is None else self.pulses.take(chosen),
        )

    def with_entries(self, sizes: ArrayLike, columns: Iterable[NDArray[np.float64] | None]) -> EventBatch:
        """The same events with `sizes` other rows, and without `pulses`.

        `columns` follow `ENTRY_FIELDS`. Those after `time` may be None or left out.
        """
        fields: dict[str, Any] = dict.fromkeys(ENTRY_FIELDS)
        for name, values in zip(ENTRY_FIELDS, columns):
            fields[name] = None if values is None else np.ascontiguousarray(values)
        return replace(self, offsets=offsets_of(sizes), pulses=None, **fields)

    def without_entries(self) -> EventBatch:
        """Only what travels classically: sources, ids, labels, statuses and kept columns."""
        return self.with_entries(np.zeros(len(self), np.int64), np.empty((len(HIT_FIELDS), 0)))

    def without_extra(self) -> EventBatch:
        """The events as a model may see them: without the kept columns, which may hold the truth."""
        return self if self.extra is None else replace(self, extra=None)

    def mark(self, mask: ArrayLike, status: Status, reason: str | Sequence[str] | None) -> EventBatch:
        """Give the events in `mask` a `status`, and drop their entries. `reason` is one text, or one for each."""
        marked = np.asarray(mask, bool)
        if not marked.any():
            return self
        statuses, reasons = self.status.copy(), self.reason.copy()
        statuses[marked], reasons[marked] = status, reason
        kept = np.repeat(~marked, self.sizes)
        return replace(
            self,
            status=statuses,
            reason=reasons,
            offsets=offsets_of(np.where(marked, 0, self.sizes)),
            **self._entries(kept),
            pulses=None if self.pulses is None else self.pulses.mark(marked, status, reason),
        )

    def _entries(self, chosen: Any) -> dict[str, Any]:
        return {name: values[chosen] for name in ENTRY_FIELDS if (values := getattr(self, name)) is not None}


def offsets_of(sizes: ArrayLike) -> NDArray[np.int64]:
    """Where runs of these `sizes` begin when laid end to end, and last where they end: shape (len(sizes) + 1,)."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(np.int64)
