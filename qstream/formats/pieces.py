"""Events that a worker reads from a file by itself, so that their hits never pass through the client."""

import threading
import weakref
import zlib
from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError, QstreamError
from qstream.events.batch import EventBatch, Status
from qstream.events.geometry import Geometry
from qstream.formats.arrow.event_rows import EventRows
from qstream.formats.arrow.leaves import leaves_of
from qstream.formats.arrow.parquet_events import Rows, group_rows, overlap
from qstream.formats.arrow.parquet_file import parquet_file
from qstream.formats.folders.names import partition_of
from qstream.formats.interface import RowGroup, Source
from qstream.formats.keys import fingerprints
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern, Concerns, Counts
from qstream.formats.text.blocks import printable
from qstream.formats.values import checked_values
from qstream.notices import Notices

_TAIL_BYTES = 2**16  # The end of a Parquet file is its footer, which has the size and range of every column.
_CACHED_BATCHES = 2
_threads = threading.local()


class Unseen(QstreamError):
    """This process does not see the very file that the client saw. On the client, the file has changed."""


@dataclass(frozen=True)
class Finding:
    """What a reader noticed in one batch of a file's rows. Two pieces may report the same batch."""

    source: str
    row: int  # The first row of the batch.
    counts: Counts
    damage: str | None
    bare: int  # The batch's number of events if none has a hit, and 0 otherwise.
    total: int  # The file's number of events.
    prints: NDArray[np.uint64] = field(compare=False)  # The batch's `fingerprints`.


@dataclass(frozen=True)
class _File:
    """All that it takes to read a file as the client would."""

    path: Path
    source: str
    stamp: tuple[int, int, int]
    choices: dict[str, Any] = field(hash=False)  # The fields of `ReadOptions` that are plain data.
    has_origin: bool  # Whether the geometry has a sensor at the origin. Nothing else of it matters here.


@dataclass(frozen=True)
class Piece:
    """Some neighbouring events of one row group, not read yet. It pickles to less than a kilobyte."""

    file: _File
    group: RowGroup
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def hits(self) -> int:
        """An estimate of its number of hits, from the mean of its row group."""
        return self.group.hits * len(self.rows) // len(self.group.rows)

    @property
    def home(self) -> Hashable:
        """Pieces with the same home are cheapest to read in order on one worker. Any worker can read any piece."""
        return str(self.file.path), self.group.number

    def slice(self, start: int, stop: int) -> "Piece":
        """The events from `start` up to `stop`."""
        return replace(self, rows=self.rows[start:stop])

    def read(self) -> tuple[EventBatch, list[Finding]]:
        """Read the events, with their hits as the file has them.

        Returns:
            Exactly `len(self)` events, of which the unreadable ones are rejected, and the findings for `Feed.note`.

        Raises:
            Unseen: The file is missing here, or is not the one that the client saw.
        """
        batches, findings = zip(*self.batches())
        return EventBatch.concat(batches), list(findings)

    def batches(self) -> Iterator[tuple[EventBatch, Finding]]:
        """The same as `read`, in batches of bounded size."""
        rows = self.rows
        while rows:
            reader = getattr(_threads, "reader", None)
            try:
                if _stamp(self.file.path) != self.file.stamp:
                    raise InputError("it has changed")
                if reader is None or reader.file != self.file:
                    reader = _threads.reader = _Reader(self.file)
            except (InputError, OSError) as error:
                place = printable(self.file.path)
                raise Unseen(f"{place} was changed or removed during the run. Put it back, and resume") from error
            places, events, finding = reader.batch_with(self.group, rows.start)
            yield events.slice(*overlap(places, rows)), finding
            rows = range(places.stop, rows.stop)


def pieces_of(path: Path, source: str, options: ReadOptions, groups: list[RowGroup]) -> list[Piece]:
    """One piece for each of the `groups` of the file at `path`, whose events have this `source`."""
    choices = {one.name: getattr(options, one.name) for one in fields(options) if one.compare}
    has_origin = options.geometry is not None and options.geometry.has_origin
    file = _File(path.absolute(), printable(source), _stamp(path), choices | {"geometry": None}, has_origin)
    return [Piece(file, group, group.rows) for group in groups]


class Findings:
    """Adds up what the readers of pieces have noticed, into the warnings that reading the whole file would give.

    Args:
        notices: Receives the warnings.
        unreadable: Receives one message for each damaged file.
    """

    def __init__(self, notices: Notices, unreadable: list[str]) -> None:
        self._notices, self._unreadable, self._lock = notices, unreadable, threading.Lock()
        self._files: dict[str, tuple[Concerns, dict[int, int]]] = {}  # With the bare events of each batch seen.
        self._damaged: set[str] = set()

    def add(self, finding: Finding) -> None:
        """Count a `finding`, unless its batch has been counted already."""
        source = finding.source
        with self._lock:
            tally, seen = self._files.setdefault(source, (Concerns(self._notices, source), {}))
            if finding.row in seen:
                return
            seen[finding.row] = finding.bare
            for concern, (count, case) in finding.counts.items():
                tally.add(concern, count, case)
            if finding.bare and sum(seen.values()) == finding.total:
                tally.add(Concern.NO_HITS, finding.total)
            tally.publish()
            if finding.damage and source not in self._damaged:
                self._damaged.add(source)
                self._unreadable.append(f"{source}: {finding.damage}")


class _Reader:
    """Keeps a file open at the place where the last piece ended. Each thread has its own."""

    def __init__(self, file: _File) -> None:
        self.file, opened = file, ExitStack()
        weakref.finalize(self, opened.close)
        self._parquet = opened.enter_context(parquet_file(file.path))
        self._options = ReadOptions(**file.choices)
        self._geometry = Geometry(np.zeros((1, 3))) if file.has_origin else None
        self._tally = Concerns(self._options.notices, file.source)
        source = Source(file.source, self._options, self._tally, partition_of(file.path))
        self._layout = EventRows(leaves_of(self._parquet.stored_schema), source)
        self._ahead, self._rest = range(0), iter(list[Rows]())
        self._recent = deque[tuple[range, EventBatch, Finding]](maxlen=_CACHED_BATCHES)

    def batch_with(self, group: RowGroup, row: int) -> tuple[range, EventBatch, Finding]:
        """The whole batch that holds a `row`, so that no event depends on where the pieces were cut."""
        if found := next((batch for batch in self._recent if row in batch[0]), None):
            return found
        if row not in self._ahead:
            self._rest = group_rows(self.file.path, self._parquet, group.number, group.rows.start, self._layout)
        self._ahead = range(0)
        rows = next(rows for rows in self._rest if row in rows.places)
        self._ahead = range(rows.places.stop, group.rows.stop)
        self._recent.append((rows.places, *self._converted(rows)))
        return self._recent[-1]

    def _converted(self, rows: Rows) -> tuple[EventBatch, Finding]:
        self._tally.restart()
        first, damage = rows.places.start, rows.damage
        try:
            events = checked_values(rows.events(), self._geometry, self._tally)
        except InputError as error:
            events, damage = self._layout.lost(len(rows.places), first, str(error)), str(error)
        is_bare = self._options.hits == "all" and not len(events.x) and events.status.max() <= Status.EMPTY
        bare, total = len(events) * int(is_bare), self._parquet.metadata.num_rows
        return events, Finding(self.file.source, first, self._tally.counts(), damage, bare, total, fingerprints(events))


def _stamp(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    with path.open("rb") as file:
        file.seek(max(0, status.st_size - _TAIL_BYTES))
        return status.st_size, status.st_mtime_ns, zlib.crc32(file.read())
