"""From pieces of events to whole ones. A piece is an event of a batch whose neighbour may have the same key."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO

import numpy as np
from numpy.typing import NDArray

from qstream.events import limits
from qstream.events.batch import ENTRY_FIELDS, ID_FIELDS, EventBatch, Status
from qstream.formats import truth
from qstream.formats.kept import table_per_event

NO_HITS = "no hits"  # an empty piece with any other reason is a blank row, which spoils an event that has more
TWO_LABELS = "the event is labelled both track and cascade"
INCOMPLETE = "the file is damaged, and some of the event's hits may be lost"
_HIT_BYTES = 8 * len(ENTRY_FIELDS)


def same_key(one: EventBatch, these: slice, other: EventBatch, those: slice) -> NDArray[np.bool_]:
    texts = one.source_id[these]
    by_number = np.equal(texts, None)  # type: ignore[call-overload]
    return (texts == other.source_id[those]) & (~by_number | (one.event_id[these] == other.event_id[those]))


def continues(before: EventBatch, after: EventBatch) -> bool:
    """Whether the first event of one batch has the key of the other's last."""
    return bool(same_key(before, slice(-1, None), after, slice(1))[0])


def merged(pieces: EventBatch, starts: NDArray[np.intp]) -> EventBatch:
    """One event from each stretch of pieces. It is rejected if one of them is, or if their labels disagree."""
    if len(starts) == len(pieces):
        return pieces
    labels, disagree = truth.joined_labels(pieces.label, starts)
    counts = np.diff(starts, append=len(pieces))
    empty = pieces.status == Status.EMPTY
    faulty = (~pieces.ok & ~empty) | (empty & (pieces.reason != NO_HITS) & np.repeat(counts > 1, counts))
    first = np.minimum.reduceat(np.where(faulty, np.arange(len(pieces)), len(pieces)), starts)
    spoilt, all_empty = first < len(pieces), np.logical_and.reduceat(empty, starts)
    events = replace(
        pieces,
        **{name: getattr(pieces, name)[starts] for name in ("source", "event_id", "source_id")},
        label=labels,
        status=np.where(all_empty, Status.EMPTY, Status.OK).astype(np.uint8),
        reason=np.where(all_empty, pieces.reason[starts], None),  # type: ignore[call-overload]
        offsets=pieces.offsets[np.append(starts, len(pieces))],
        extra=table_per_event(pieces.extra, counts),
    )
    events = events.mark(disagree, Status.REJECTED, TWO_LABELS)
    return events.mark(spoilt, Status.REJECTED, pieces.reason[first[spoilt]].tolist())


def as_one(pieces: list[EventBatch]) -> EventBatch:
    """The one event that all these `pieces` make, with the source and the key of the first."""
    return merged(EventBatch.concat(pieces), np.zeros(1, np.intp))


def whole_events(pieces: Iterable[EventBatch | None]) -> Iterator[EventBatch]:
    """Join neighbours that have one key, also from one batch to the next. None ends an event, whatever follows."""
    with ExitStack() as scratch:
        begun = _Begun(scratch)
        for batch in pieces:
            if batch is None:
                yield from begun.finish()
            if not batch:
                continue
            new = ~same_key(batch, slice(1, None), batch, slice(-1))
            batch, start = merged(batch, np.flatnonzero(np.append(True, new))), 0
            if begun.event and continues(begun.event, batch):
                begun.add(batch.slice(0, 1))
                start = 1
            if start < len(batch):
                yield from begun.finish()
                if start < len(batch) - 1:
                    yield batch.slice(start, len(batch) - 1)
                begun.add(batch.slice(len(batch) - 1, len(batch)))
        yield from begun.finish()


class _Begun:
    """The event that the next batch may continue. If it grows large, it waits on disk until its size is known."""

    def __init__(self, scratch: ExitStack) -> None:
        self._scratch = scratch
        self._file: IO[bytes] | None = None
        self._pieces: list[EventBatch] = []
        self._hits = self._spilt = 0
        self.event: EventBatch | None = None  # all but its hits

    def add(self, piece: EventBatch) -> None:
        self.event = as_one([self.event, piece.without_entries()]) if self.event else piece.without_entries()
        self._pieces.append(piece)
        self._hits += len(piece.x)
        if self._hits > limits.MAX_HITS:
            self._pieces = []
        elif len(self._pieces) > 1 and _HIT_BYTES * (self._hits - self._spilt) > limits.SPOOL_BYTES:
            self._file = self._file or self._scratch.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._file.writelines(_entries(piece).T.tobytes() for piece in self._pieces)
            self._pieces, self._spilt = [], self._hits

    def finish(self) -> Iterator[EventBatch]:
        event, pieces, hits, spilt = self.event, self._pieces, self._hits, self._spilt
        self.event, self._pieces, self._hits, self._spilt = None, [], 0, 0
        if event is None:
            return
        if hits > limits.MAX_HITS:
            event = event.mark([True], Status.REJECTED, limits.too_many_hits(hits))
        elif event.ok[0] and not spilt:
            event = replace(as_one(pieces), label=event.label, extra=event.extra)
        elif event.ok[0] and self._file:
            self._file.seek(0)
            earlier = np.frombuffer(self._file.read(_HIT_BYTES * spilt)).reshape(spilt, -1).T
            event = event.with_entries([hits], np.concatenate([earlier, *map(_entries, pieces)], axis=1))
        if self._file:
            self._file.seek(0)
            self._file.truncate()
        yield event


def _entries(piece: EventBatch) -> NDArray[np.float64]:
    return np.array([piece.x, piece.y, piece.z, piece.charge, piece.time, piece.earliest, *map(piece.ids, ID_FIELDS)])
