"""Archived files, folders and globs as one feed that ends by itself."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import offsets_of
from qstream.feeds.base import Chunk, Cursor, Feed, UnreadChunk
from qstream.feeds.fingerprints import Trail, first_digest
from qstream.formats import ReadOptions, printable
from qstream.formats.arrow.graphnet import partners
from qstream.formats.arrow.parquet_events import overlap
from qstream.formats.folders.finding import find_files
from qstream.formats.folders.reading import Count, Files, Place, PlacedPieces
from qstream.formats.pieces import Finding, Findings, Piece
from qstream.legacy.inputs import RECUT, earlier_digest, refuse_recut

_ALL = 2**62  # No file has so many events.
_COUNTING_S = 0.1  # After each chunk, the files ahead are counted for so long.
_COUNTED_FILES = 1_000
_EXAMINED_FILES = 50  # So many are opened to see whether a flag has an effect.
_SHOWN_FAULTS = 5


def open_files(
    paths: Iterable[str | PathLike[str]] | str | PathLike[str],
    options: ReadOptions | None = None,
    shard: tuple[int, int] = (1, 1),
) -> Feed:
    """Open files as one feed.

    Args:
        paths: Files, folders and globs.
        options: Answers to what the files leave open. Its notices become the feed's.
        shard: K and N, to take only the Kth of N equal stretches of the events.

    Returns:
        The feed. Raises InputError at once if a path is missing or if no file at all can be read.
    """
    options = options or ReadOptions()
    given = [os.fspath(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    files = find_files(given, options)
    name = printable(given[0] + (f" and {len(given) - 1} more" if len(given) > 1 else ""))
    return FileFeed(files, options, name, shard)


class FileFeed(Feed):
    """A file's `source` is its path below the folder that holds them all, so the working directory plays no part.

    Args:
        paths: The files in their order.
        options: Answers to what they leave open.
        name: What people are shown.
        shard: K and N. The feed gives only the Kth of N equal stretches of the events.
    """

    def __init__(self, paths: list[Path], options: ReadOptions, name: str, shard: tuple[int, int] = (1, 1)) -> None:
        super().__init__(options.notices)
        root = os.path.commonpath([path.parent for path in paths])
        self._files = Files([(path, path.relative_to(root).as_posix()) for path in paths], options)
        self.paths, self._options, self.name, self._shard = paths, options, name, shard
        self._findings = Findings(options.notices, self.unreadable)
        self._counts: list[Count] = []
        self._uncounted: Iterator[Count] | None = self._files.counts()
        self._checked: tuple[dict[str, Any], Trail] | None = None
        total = self._survey()
        self._check_flags()
        self.total = total if shard[1] == 1 else None

    def identity(self) -> dict[str, Any]:
        contents = {"files": len(self.paths), "first": self._source(0), "digest": self._digest[0]}
        return {"feed": "files", **contents, "options": self._options.identity()}

    def is_same(self, stored: dict[str, Any]) -> bool:
        return super().is_same(stored) or (
            super().is_same(stored | {"digest": self._digest[0]})
            and stored["digest"] == earlier_digest(self._contents())
        )

    def check_unchanged(self, cursor: Cursor) -> None:
        self._trail(cursor)

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        for chunk in self._chunks(cursor, None):
            if isinstance(chunk, UnreadChunk):
                yield from self._read_here(chunk)
            else:
                yield chunk

    def pieces(self, cursor: Cursor | None) -> Iterator[Chunk | UnreadChunk | None]:
        """Only these cursors prove the bytes that were read, because only the stream stores its cursors."""
        for chunk in self._chunks(cursor, self._trail(cursor)):
            yield chunk
            if self.total is None or self.total_is_estimate:
                self._count_on()

    def note(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self._findings.add(finding)
            self._files.twins.add(finding.source, finding.row, finding.prints)

    @cached_property
    def _digest(self) -> tuple[str, bool]:
        return first_digest(self._contents())

    @cached_property
    def _span(self) -> tuple[Place, Place]:
        """Where the shard starts and stops. A count that is wrong makes shards uneven, but never loses an event."""
        (number, shards), end = self._shard, (len(self.paths), 0)
        if shards == 1:
            return (0, 0), end
        self._counts += self._uncounted or ()
        edges = offsets_of([count.events - count.continues for count in self._counts])
        start, stop = (int(edges[-1]) * cut // shards for cut in (number - 1, number))
        self.total = stop - start

        def place(events: int) -> Place:
            file = int(np.searchsorted(edges, events, "right")) - 1
            return (file, events - int(edges[file]) + self._counts[file].continues) if file < end[0] else end

        return place(start) if number > 1 else (0, 0), place(stop) if number < shards else end

    def _chunks(self, cursor: Cursor | None, trail: Trail | None) -> Iterator[Chunk | UnreadChunk | None]:
        first, stop = self._span
        start = (cursor["file"], cursor["events"]) if cursor else first

        def within(file: int, since: Place = start) -> range:
            """The places in that file of the events that are wanted."""
            ends = (events if file == own else 0 if file > own else _ALL for own, events in (since, stop))
            return range(*ends)

        def cursors(file: int, before: int, recut: bool, read: int, share: float | None) -> Callable[[int], Cursor]:
            facts = ({RECUT: True} if recut else {}) | ({"read": trail.mark(read, share)} if trail else {})
            return lambda count: {"file": file, "events": before + int(count), **facts}

        # A run that resumes reads its file's events again, so that the counts in the warnings are complete.
        skipped = first[1] if start[0] == first[0] and self._shard[0] > 1 else None
        for placed in self._files.read(start[0], skipped, stop, in_pieces=True):
            if isinstance(placed, InputError):
                self.unreadable.append(str(placed))
            elif isinstance(placed, PlacedPieces):
                for piece in self._unread(placed, within(placed.file, first), within(placed.file).start):
                    if piece is None:
                        yield None
                        continue
                    share = piece.group.rows.stop / placed.pieces[-1].rows.stop
                    yield UnreadChunk(piece, cursors(placed.file, piece.rows.start, False, placed.file, share))
            else:
                if cursor:
                    refuse_recut(cursor, placed.file, placed.began, placed.recut, self._source(start[0]))
                rows = range(placed.before, placed.before + len(placed.events))
                low, high = overlap(rows, within(placed.file))
                if low < high:
                    events = placed.events.slice(low, high) if high - low < len(rows) else placed.events
                    count = placed.of and max(placed.of, rows.stop)
                    read = placed.last_part or placed.file, 1.0 if placed.last_part else count and rows.stop / count
                    yield Chunk(events, cursors(placed.file, rows.start + low, placed.recut, *read))
                else:
                    yield None
                if (placed.file, rows.stop) >= stop:
                    return

    def _unread(self, placed: PlacedPieces, own: range, stored: int) -> Iterator[Piece | None]:
        """The file's pieces with the shard's `own` events, after those that are `stored`."""
        ending = f" {self._source(placed.file)}"
        has_warning = stored and any(key.endswith(ending) for key in self._options.notices.by_key())
        for whole in placed.pieces:
            low, high = overlap(whole.rows, own)
            piece = whole.slice(low, max(low, high))
            skipped = max(0, stored - piece.rows.start)
            # A warning counts the events of the whole file, also those that an earlier attempt has stored.
            for _, finding in piece.slice(0, skipped).batches() if has_warning else ():
                self.note([finding])
                yield None
            if rest := piece.slice(skipped, len(piece)):
                yield rest

    def _trail(self, cursor: Cursor | None) -> Trail | None:
        """What proves the bytes read up to `cursor`, unless the identity covers them all."""
        if self._digest[1] or (cursor and "read" not in cursor):
            return None
        if cursor and self._checked and self._checked[0] == cursor["read"]:
            return copy(self._checked[1])
        file, events = self._span[0]
        trail = Trail(self._parts, file, events / max(1, self._counts[file].events) if events else 0)
        if cursor:
            if not trail.resume(cursor["read"]):
                raise InputError(
                    f"{self.name} has changed since the run read it, though its size has not. "
                    "Put the earlier input back to resume, or choose another --out"
                )
            self._checked = cursor["read"], copy(trail)
        return trail

    def _count_on(self) -> None:
        """Count files for a moment. Those not reached yet are estimated from their sizes."""
        deadline, before = time.monotonic() + _COUNTING_S, len(self._counts)
        while self._uncounted and len(self._counts) < len(self.paths) and time.monotonic() < deadline:
            if not self._files.is_quick_to_count(len(self._counts)):
                self._uncounted = None
                break
            self._counts.append(next(self._uncounted))
        if (counted := len(self._counts)) > before:
            events = sum(count.events - count.continues for count in self._counts)
            self.total_is_estimate = counted < len(self.paths)
            self.total = events * self._sizes[-1] // self._sizes[counted - 1]

    @cached_property
    def _sizes(self) -> list[int]:
        """The bytes in the files up to each one."""
        return list(accumulate(max(1, path.stat().st_size if os.path.isfile(path) else 0) for path in self.paths))  # noqa: PTH113

    def _contents(self) -> Iterator[tuple[str, list[Path]]]:
        return ((source, self._parts(number)) for number, (_, source) in enumerate(self._files.named))

    def _parts(self, file: int) -> list[Path]:
        return [self.paths[file], *partners(self.paths[file], self._options)]

    def _source(self, file: int) -> str:
        return printable(self._files.named[file][1])

    def _read_here(self, chunk: UnreadChunk) -> Iterator[Chunk]:
        done = 0
        for batch, finding in chunk.events.batches():
            self.note([finding])
            for events in limits.bounded(batch):
                yield Chunk(events, partial(_later, chunk.cursor_after, done))
                done += len(events)

    def _check_flags(self) -> None:
        self._options.heeded.update(["same_id"] if len(self.paths) > 1 else [])
        for number in range(min(len(self.paths), _EXAMINED_FILES)):
            if not self._options.unheeded():
                return
            with suppress(InputError):
                self._files.opened(number)
        place = self.name if len(self.paths) <= _EXAMINED_FILES else f"the first {_EXAMINED_FILES} files"
        self._options.warn_unheeded(place)

    def _survey(self) -> int | None:
        """The number of events, if each file's header tells. Looks no further than it must."""
        total, faults = 0, list[str]()
        for number in range(len(self.paths)):
            try:
                opened = self._files.opened(number)
                if opened.sample and len(faults) == number:  # its first hits show most of what is wrong with a file
                    next(opened.sample(), None)
                count = opened.total
            except InputError as error:
                faults.append(str(error))
                continue
            if count is None or len(self.paths) > _COUNTED_FILES:
                return None
            total += count
        if len(faults) == len(self.paths):
            more = len(faults) - _SHOWN_FAULTS
            raise InputError(". ".join(faults[:_SHOWN_FAULTS] + [f"{more} more cannot be read either"] * (more > 0)))
        return total


def _later(cursor_after: Callable[[int], Cursor], before: int, count: int) -> Cursor:
    return cursor_after(before + count)
