"""Run folders of formats 1 and 2. They have no manifest and no checksums, so their rows can only be counted."""

import json
import sqlite3
import zlib
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from qstream.storage import journal
from qstream.storage.damage import Damaged, claimed_format, damaged_part, reading_part
from qstream.storage.drafts import Draft, drafted, table_in
from qstream.storage.files import JOURNAL, MANIFEST, SUMMARY, draft_name, read_checked
from qstream.storage.growing_file import GrowingFile
from qstream.storage.parts import Parts
from qstream.storage.seals import Extent, Seal
from qstream.storage.stored_table import StoredTable, read_shown

TABLES = ("events", "states")
ASSUMED_SETTINGS = {"readout": "vote"}  # Format 1 knew no other.
LIMITS = "This format has no checksums, so a changed value can go unnoticed."


def is_description(folder: Path, description: dict[str, Any]) -> bool:
    """Whether a settings.json with this `description` can be that of a `folder` of format 1 or 2."""
    return {"inputs", "versions"} <= description.keys() and not claimed_format(folder / MANIFEST)


def usual_readout(version: int) -> str | None:
    """The readout with which a run of this format `version` goes on, if its call names none and it is not today's."""
    return ASSUMED_SETTINGS["readout"] if version == 1 else None


def never_began(folder: Path) -> bool:
    """Whether a kill came after the settings.json of this `folder` was written, and before its journal was."""
    path = folder / JOURNAL
    return not (path.exists() and path.stat().st_size) and not any((folder / name).exists() for name in TABLES)


def manifest(folder: Path) -> dict[str, Any]:
    """What a manifest would say of a `folder`, from its summary."""
    summary = read_checked(folder, SUMMARY) if (folder / SUMMARY).exists() else None
    try:
        rows = _rows(summary) if summary else dict.fromkeys(TABLES, 0)
        return {"tables": {name: [0, int(count), ""] for name, count in rows.items()}, "summary": summary}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise Damaged(folder, SUMMARY, "it does not count the run's events and frames") from error


def extents(checkpoint: dict[str, Any]) -> dict[str, Extent]:
    """How far the tables reach by a journal's `checkpoint`."""
    return {name: Extent(checkpoint["parts"][name][0], rows) for name, rows in _rows(checkpoint["totals"]).items()}


def _rows(totals: dict[str, Any]) -> dict[str, int]:
    return {"events": sum(totals["events"].values()), "states": totals["frames"]}


class UnsealedTable(StoredTable):
    """Reads a table whose parts have no seals. Each part is given the seal that the counts of rows imply."""

    @cached_property
    def extent(self) -> Extent:
        if self._first_missing is not None:
            raise damaged_part(self.path(self._first_missing), "it is missing")
        if self._starts[-1] < self._least.rows:
            cause = f"{SUMMARY} counts {self._least.rows:,} rows, and the parts before it hold {self._starts[-1]:,}"
            raise damaged_part(self.path(self.count), f"it is missing, or an earlier part is too short: {cause}")
        return Extent(max(self.count - 1, 0), self._starts[-1])

    def has_draft_to(self, extent: Extent) -> bool:
        try:
            rows = read_shown(self.folder / draft_name(extent.part), _count_rows)
        except Damaged:
            return False
        return (
            self.count - 1 <= extent.part <= self.count and self.rows < extent.rows == self._starts[extent.part] + rows
        )

    def content(self, number: int) -> tuple[bytes, Seal]:
        return read_shown(self.path(number), lambda file, size: file.read(size)), self.seal(number)

    def seal(self, number: int) -> Seal:
        return Seal("", self.folder.name, number, (("", self._starts[number]), ("", self._starts[number + 1])))

    def _whole(self, number: int) -> Seal:
        """Decode the whole part, since without a checksum nothing else can show damage."""
        read_shown(self.path(number), lambda file, size: table_in(file.read(size)).validate(full=True))
        return Seal("", self.folder.name, number)

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(read_shown(self.path(number), _count_rows) for number in range(self.count))]


def _count_rows(file: BinaryIO, size: int) -> int:
    file.seek(max(size - 8, 0))
    file.seek(start := max(size - 12 - int.from_bytes(file.read(4), "little"), 0))
    return int(pq.read_metadata(pa.BufferReader(file.read(size - start))).num_rows)


class UnsealedParts(Parts):
    """A table that goes on without seals. Its `position` in the journal is its last part and the rows of that."""

    def __init__(self, folder: Path, schema: pa.Schema | None, extent: Extent, position: list[int] | None) -> None:
        self._rows_in_last = position[1] if position else 0
        super().__init__(folder, schema, extent, "")

    @property
    def position(self) -> list[Any]:
        return [self._seal.part, self._tail.rows]

    def _recorded(self, path: Path, extent: Extent) -> tuple[Seal, list[Draft]]:
        with reading_part(path):
            rows = table_in(path.read_bytes())
        if len(rows) != self._rows_in_last:
            raise damaged_part(path, f"it does not hold the {self._rows_in_last:,} rows that the journal has recorded")
        return replace(self._seal, part=extent.part, marks=(("", extent.rows),)), [drafted(rows)]

    def _content(self, path: Path) -> tuple[bytes, Seal]:
        with reading_part(path):
            return path.read_bytes(), self._seal

    def _finish(self, file: GrowingFile, seal: Seal) -> None:
        file.finish(None)


class EarlierJournal(journal.Journal):
    """A journal of format 1 or 2. Its first change adds the tables it lacks. Format 1 has the classifier in `run`."""

    def classifier_state(self) -> bytes | None:
        return super().classifier_state() or self.query("SELECT classifier FROM run")[0][0]

    def _packed(self, state: bytes) -> bytes:
        return zlib.compress(state, 1)

    def _unpacked(self, packed: bytes) -> bytes:
        return zlib.decompress(packed)

    def _check(self) -> None:
        present = {name for (name,) in self.query("SELECT name FROM sqlite_master")}
        for name in {"classifier", "published", "job_details"} - present:
            self._db.execute(f"CREATE TEMP TABLE {name} ({journal.TABLES[name]})")
        try:
            self.holds_work()
            self.classifier_state()
            if checkpoint := self.checkpoint():
                extents(checkpoint)
        except (zlib.error, json.JSONDecodeError, KeyError, TypeError, AttributeError, sqlite3.Error) as error:
            raise ValueError("its last commit cannot be read") from error

    def _prepare(self) -> None:
        for name, columns in journal.TABLES.items():
            self._db.execute(f"CREATE TABLE IF NOT EXISTS {name} ({columns})")
