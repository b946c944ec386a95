"""Files and parts of a dataset that hold what another one holds too."""

import filecmp
import os
import threading
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

from qstream.events.batch import EventBatch
from qstream.formats import columns
from qstream.formats.arrow.leaves import ARROW_ERRORS
from qstream.formats.folders.names import family_of, partition_of
from qstream.formats.keys import hit_hashes
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern, Concerns
from qstream.notices import Notices

_PROBES, _LEAST_PROBES = 64, 3  # Two photons can be equal by chance, but not so many.
_END_BYTES = 2**14
_REMEMBERED, _ROW_BITS = 2**17, 40


class Copies:
    """Finds the files among `paths` that equal an earlier one. It reads only those of equal size."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths, self._seen = paths, 0
        self._by_size: dict[object, list[int]] = {}  # The files whose ends have not been read.
        self._by_ends: dict[object, int] = {}

    def original_of(self, number: int) -> int | None:
        """The place of an earlier file with the same content as the one at `number`. Ask in the files' order."""
        original = None
        for place in range(self._seen, number + 1):
            with suppress(OSError):
                original, path = None, self._paths[place]
                kind = path.stat().st_size, *partition_of(path).items()
                has_rivals = kind in self._by_size
                waiting = self._by_size.setdefault(kind, [])
                waiting.append(place)
                while has_rivals and waiting:
                    own = waiting.pop(0)
                    original = self._by_ends.setdefault((kind, _ends(self._paths[own])), own)
        self._seen = max(self._seen, number + 1)
        with suppress(OSError):
            if original not in (None, number) and filecmp.cmp(self._paths[original or 0], self._paths[number], False):
                return original
        return None


class Twins:
    """Finds events that are there twice, in one file or in two. A new event may push an old one out of its memory."""

    def __init__(self, options: ReadOptions) -> None:
        self._options, self._lock, self._sources = options, threading.Lock(), dict[str, int]()
        self._seen = np.zeros(_REMEMBERED, np.uint64)
        self._places = np.zeros(_REMEMBERED, np.int64)  # Each has the number of a source above that of a row.
        self.settled: set[str] = set()  # The sources that need no more warning.

    def add(self, source: str, row: int, prints: NDArray[np.uint64]) -> None:
        """Take note of the events of a `source` from this `row` on, by their `prints`. They may come again."""
        if self._options.same_id == "separate" or source in self.settled:
            return
        with self._lock:
            rows, number = np.flatnonzero(prints), self._sources.setdefault(source, len(self._sources))
            prints, places = prints[rows], rows + (row + (number << _ROW_BITS))
            slots = (prints >> np.uint64(32)).view(np.int64) & (_REMEMBERED - 1)
            is_new = self._seen[slots] != prints
            self._seen[slots[is_new]], self._places[slots[is_new]] = prints[is_new], places[is_new]
            if (twice := (self._seen[slots] == prints) & (self._places[slots] != places)).any():
                self.settled.add(source)
                other = list(self._sources)[self._places[slots[twice.argmax()]] >> _ROW_BITS]
                Concerns(self._options.notices, source).warn(Concern.EVENTS_REPEAT, 1, other)


class Probes:
    """Follows some hits of each part through the sort. If all of them come out twice, another part holds them too."""

    def __init__(self, notices: Notices) -> None:
        self._notices, self._parts = notices, dict[str, NDArray[np.uint64]]()
        self._hashes: NDArray[np.uint64] | None = None

    def take(self, first: EventBatch) -> None:
        """Choose hits from the `first` events of a part."""
        if len(first.x) and first.source[0] not in self._parts:
            hashes, times = np.unique(hit_hashes(first), return_counts=True)
            self._parts[first.source[0]] = hashes[times == 1][:_PROBES]

    def find(self, joined: EventBatch) -> None:
        """Look for them among `joined` events, and warn of each part whose chosen hits are all there twice."""
        if self._hashes is None:
            self._parts = {name: own for name, own in self._parts.items() if len(own) >= _LEAST_PROBES}
            self._hashes = np.unique(np.concatenate([np.zeros(1, np.uint64), *self._parts.values()]))
            self._times = np.zeros(len(self._hashes), np.int64)
        hashes = hit_hashes(joined)
        hashes = hashes[hashes <= self._hashes[-1]]
        places = np.searchsorted(self._hashes, hashes)
        np.add.at(self._times, found := places[self._hashes[places] == hashes], 1)
        if (self._times[found] > 1).any():
            twice = [
                name for name, own in self._parts.items() if (self._times[np.searchsorted(self._hashes, own)] > 1).all()
            ]
            place = f"{next(iter(self._parts))} and the other parts"
            Concerns(self._notices, place).warn(Concern.PARTS_REPEAT, len(twice), columns.listed(twice, 4))


def repeats(start: EventBatch, rest: EventBatch) -> bool:
    """Whether the `rest` of an event, in the next file, only repeats hits of its `start`."""
    hashes = np.unique(hit_hashes(rest))
    return len(hashes) >= _LEAST_PROBES and bool(np.isin(hashes, hit_hashes(start)).all())


def compare_with_listing(parts: Sequence[Path], notices: Notices) -> None:
    """Warn the `notices` if the `_metadata` of the dataset that has these `parts` lists other files."""
    folder = family_of(parts[0])[0]
    if not os.path.isfile(folder / "_metadata"):  # noqa: PTH113, which never raises
        return
    with suppress(*ARROW_ERRORS), (folder / "_metadata").open("rb") as file:
        footers = pq.read_metadata(file)
        groups = map(footers.row_group, range(footers.num_row_groups))
        listed = {group.column(0).file_path for group in groups if group.num_columns} - {""}
        names = [path.absolute().relative_to(folder).as_posix() for path in parts]
        stale = [
            name
            for name, path in zip(names, parts)
            if listed and name not in listed and pq.read_metadata(path).num_rows
        ]
        lost = sorted(name for name in listed if not (folder / name).exists())
        tally = Concerns(notices, folder.name)
        tally.warn(Concern.PARTS_UNLISTED, len(stale), columns.listed(stale, 4))
        tally.warn(Concern.PARTS_LOST, len(lost), columns.listed(lost, 4))


def _ends(path: Path) -> int:
    if not path.is_file():
        raise OSError
    with path.open("rb") as file:
        head = file.read(_END_BYTES)
        file.seek(max(0, file.seek(0, os.SEEK_END) - _END_BYTES))
        return zlib.crc32(head + file.read())
