"""Brings the pieces of each event together when they are scattered, in bounded memory."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import HIT_FIELDS, ID_FIELDS, EventBatch, Status, offsets_of
from qstream.formats.keys import key_codes
from qstream.formats.tables.joining import INCOMPLETE, whole_events
from qstream.formats.tables.lookup import KeptByKey

# A hit, or a piece that has none. `text` and `source` are places in lists, and `note` is 0 for a hit.
_FIELDS = [
    ("number", "i8"),
    *((name, "f8") for name in (*HIT_FIELDS, "first_time")),
    ("text", "u4"),
    ("source", "u4"),
    ("note", "u2"),
    ("label", "i1"),
]
_MOST_NOTES = 60_000


def joined_by_key(streams: Iterable[Iterable[EventBatch]], with_ids: bool) -> Iterator[EventBatch]:
    """The events of several tables, as if these were one. If one is damaged, any event may have lost hits."""
    errors: list[InputError] = []

    def until_error(stream: Iterable[EventBatch]) -> Iterator[EventBatch]:
        try:
            yield from stream
        except InputError as error:
            errors.append(error)

    pieces = chain.from_iterable(map(until_error, streams))
    yield from whole_events(sorted_pieces(pieces, lambda: bool(errors), with_ids))
    if errors:
        raise errors[0]


def sorted_pieces(
    pieces: Iterable[EventBatch], rows_were_lost: Callable[[], bool], with_ids: bool
) -> Iterator[EventBatch]:
    """By number, and keys of one number as they first came. Reads every piece before it gives out the first."""
    coder = _Coder(ID_FIELDS if with_ids else ())
    for rows in _sorted(map(coder.rows, filter(len, pieces)), coder.row):
        batch = coder.pieces(rows)
        yield batch.mark(np.ones(len(batch), bool), Status.REJECTED, INCOMPLETE) if rows_were_lost() else batch


class _Coder:
    """Turns pieces into rows of fixed size, and back."""

    def __init__(self, ids: tuple[str, ...]) -> None:
        self._ids, self._kept = ids, KeptByKey()
        self.row = np.dtype([*((name, "f8") for name in ids), *_FIELDS], align=True)
        self._texts: dict[str | None, int] = {None: 0}
        self._numbers = [0]  # for each text, as events that are numbered by position have another in each table
        self._sources: dict[str, int] = {}
        self._notes: dict[tuple[int, str | None] | None, int] = {None: 0, (Status.REJECTED, "a value is faulty"): 1}
        self._lists: list[np.ndarray] = []
        self._has_first_time = False

    def rows(self, pieces: EventBatch) -> np.ndarray:
        facts = np.zeros(len(pieces), self.row)
        facts["number"], facts["label"] = pieces.event_id, pieces.label
        facts["source"] = self._sources.setdefault(pieces.source[0], len(self._sources))  # a table's pieces share it
        if len(spelt := np.flatnonzero(pieces.source_id != None)):  # noqa: E711
            places = [self._place(*key) for key in zip(pieces.source_id[spelt], pieces.event_id[spelt].tolist())]
            facts["text"][spelt], facts["number"][spelt] = places, [self._numbers[place] for place in places]
        for at in np.flatnonzero(pieces.sizes == 0).tolist():
            note = (int(pieces.status[at]), pieces.reason[at])
            is_new = note not in self._notes and len(self._notes) >= _MOST_NOTES
            facts["note"][at] = 1 if is_new else self._notes.setdefault(note, len(self._notes))
        sizes = np.maximum(pieces.sizes, 1)
        rows = facts if sizes.max() == 1 else np.repeat(_whole(facts), sizes).view(self.row)
        hits = slice(None) if len(rows) == len(pieces.x) else rows["note"] == 0
        for name in HIT_FIELDS:
            rows[name][hits] = getattr(pieces, name)
        rows["first_time"][hits] = pieces.earliest
        for name in self._ids:
            rows[name][hits] = pieces.ids(name)
        if pieces.extra is not None:
            self._kept.add(key_codes(pieces.event_id, pieces.source_id), pieces.extra)
        self._has_first_time |= pieces.first_time is not None
        return rows

    def pieces(self, rows: np.ndarray) -> EventBatch:
        if not self._lists:
            statuses, notes = zip(*(note or (Status.OK, None) for note in self._notes))
            self._lists = [np.array(list(values), object) for values in (self._texts, self._sources, notes)]
            self._lists.append(np.array(statuses, np.uint8))
        texts, sources, reasons, status = self._lists
        is_hit = rows["note"] == 0
        changes = ~is_hit
        changes[0] = True
        for name in ("number", "text", "note", "label"):
            changes[1:] |= rows[name][1:] != rows[name][:-1]
        facts, hits = rows[changes], rows if is_hit.all() else rows[is_hit]
        sizes = np.diff(offsets_of(is_hit)[np.append(np.flatnonzero(changes), len(rows))])
        x, y, z, charge, time = (hits[name] for name in HIT_FIELDS)
        batch = EventBatch.build(
            sources[facts["source"]], facts["number"], sizes, x, y, z, charge, time, facts["label"]
        )
        ids: dict[str, Any] = {name: hits[name].copy() for name in self._ids}
        return replace(
            batch,
            **ids,
            extra=self._kept.of(key_codes(batch.event_id, texts[facts["text"]])) if self._kept else None,
            status=status[facts["note"]],
            reason=reasons[facts["note"]],
            source_id=texts[facts["text"]],
            first_time=hits["first_time"].copy() if self._has_first_time else None,
        )

    def _place(self, text: str, number: int) -> int:
        place = self._texts.setdefault(text, len(self._texts))
        if place == len(self._numbers):
            self._numbers.append(number)
        return place


def _sorted(blocks: Iterable[np.ndarray], row: np.dtype) -> Iterator[np.ndarray]:
    """A merge sort through a temporary file."""
    with tempfile.TemporaryFile() as spill:
        runs: list[list[int]] = []  # the next row and the end of each sorted run
        for rows in _gathered(blocks):
            start = runs[-1][1] if runs else 0
            spill.write(_by_key(rows).data)
            runs.append([start, start + len(rows)])

        window = max(256, limits.BATCH_HITS // max(1, len(runs)))
        lowest = [(-np.inf, 0)] * len(runs)  # of each run's next row, so that a run that is not due is not read
        while due := [place for place, run in enumerate(runs) if run[0] < run[1]]:
            heads, safe = {}, None  # no unread row has a lower key than `safe`
            for place in sorted(due, key=lowest.__getitem__):
                if safe is not None and lowest[place] > safe:
                    break
                start, end = runs[place]
                spill.seek(start * row.itemsize)
                head = heads[place] = np.frombuffer(spill.read(min(window, end - start) * row.itemsize), row)
                safe = _key(head[-1]) if safe is None else min(safe, _key(head[-1]))
            assert safe is not None
            taken = []
            for place, head in sorted(heads.items()):
                low, high = (np.searchsorted(head["number"], safe[0], side) for side in ("left", "right"))
                count = int(low + np.searchsorted(head["text"][low:high], safe[1], "right"))
                runs[place][0] += count
                lowest[place] = _key(head[min(count, len(head) - 1)])
                taken.append(head[:count])
            yield _by_key(_joined(taken))


def _gathered(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Few long runs merge faster than many short ones."""
    held: list[np.ndarray] = []
    for rows in blocks:
        held.append(rows)
        if 4 * sum(map(len, held)) >= limits.BATCH_HITS:
            yield _joined(held)
            held = []
    if held:
        yield _joined(held)


def _key(row: np.void) -> tuple[int, int]:
    return int(row["number"]), int(row["text"])


def _by_key(rows: np.ndarray) -> np.ndarray:
    plain = not rows["text"].any()
    order = np.argsort(rows["number"], kind="stable") if plain else np.lexsort((rows["text"], rows["number"]))
    return _whole(rows).take(order).view(rows.dtype)


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(list(map(_whole, blocks))).view(blocks[0].dtype)


def _whole(rows: np.ndarray) -> np.ndarray:
    """Rows move faster as plain bytes than field by field."""
    return rows.view((np.void, rows.itemsize))
