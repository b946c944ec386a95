"""A table of a run or an archive, opened for reading. Every part is checked before any of its rows is given out."""

import errno
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from qstream.storage.damage import Damaged, damaged_part, reading_part
from qstream.storage.drafts import no_rows, table_in
from qstream.storage.files import draft_name, part_name
from qstream.storage.seals import Extent, Seal, checked_seal, read_seal
from qstream.storage.widening import common_schema, conformed

T = TypeVar("T")
_PART = re.compile(r"part-([0-9]{8})\.parquet")
_OPEN_TRIES = 10


class StoredTable:
    """The parts that are there when it is made. The table may be growing meanwhile.

    Args:
        folder: Where the parts lie.
        owner: The id of the run or archive.
        least: An extent that the table is known to have reached.
    """

    def __init__(self, folder: Path, owner: str, least: Extent) -> None:
        self.folder, self._owner, self._least = folder, owner, least
        with reading_part(folder / part_name(0)):
            self._names = [path.name for path in folder.iterdir()] if folder.exists() else []
        numbers = {int(found[1]) for found in map(_PART.fullmatch, self._names) if found}
        self.count = max([*numbers, least.part if least.rows else -1]) + 1  # the number of parts
        self._first_missing = next((number for number in range(self.count) if number not in numbers), None)

    @cached_property
    def extent(self) -> Extent:
        """How far the table reaches. Raises `Damaged` if a part is missing, or if the table has become shorter."""
        if self._first_missing is not None:
            raise damaged_part(self.path(self._first_missing), "it is missing")
        if self._least.rows and not self._reaches(self._least):
            cause = f"it is an earlier or another version, which does not lead to the table's {self._least.rows:,} rows"
            raise damaged_part(self.path(self._least.part), cause)
        return self.seal(self.count - 1).extent if self.count else Extent()

    @property
    def rows(self) -> int:
        return self.extent.rows

    @cached_property
    def schema(self) -> pa.Schema:
        """The columns of all parts. A table is widened from its first part to its last, so those two tell."""
        schemas = []
        for number in sorted({0, self.extent.part}) if self.count else ():
            with reading_part(self.path(number)):
                schemas.append(pq.ParquetFile(pa.BufferReader(self.content(number)[0])).schema_arrow)
        return common_schema(schemas)

    def parts(self, first_row: int = 0, columns: Sequence[str] | None = None) -> Iterator[tuple[pa.Table, int]]:
        """The rows from number `first_row` on, a part at a time, each with the number of its first row.

        Any of the `columns` that a part lacks are passed over. None stands for all columns.
        """
        for number, content, seal in self.contents(first_row):
            with reading_part(self.path(number)):
                rows = table_in(content, None if columns is None else list(columns))
            skipped = max(first_row - seal.first_row, 0)
            yield rows.slice(skipped), seal.first_row + skipped

    def slice(self, start: int, stop: int, columns: Sequence[str] | None = None) -> pa.Table:
        """The rows from `start` up to `stop`, with these `columns`. Only the parts that hold them are read."""
        tables = []
        for rows, first_row in self.parts(start, columns):
            tables.append(rows.slice(0, max(stop - first_row, 0)))
            if first_row + len(rows) >= stop:
                break
        if not tables:
            return no_rows(pa.schema(field for field in self.schema if columns is None or field.name in columns))
        schema = common_schema(table.schema for table in tables)
        return pa.concat_tables(conformed(table, schema) for table in tables)

    def contents(self, first_row: int = 0) -> Iterator[tuple[int, bytes, Seal]]:
        """The number, the checked bytes and the seal of each part, from the one that holds `first_row` on."""
        if first_row >= self.rows:
            return
        first = first_row and bisect_right(range(self.count), first_row, key=lambda n: self.seal(n).first_row) - 1
        earlier = None
        for number in range(first, self.count):
            content, seal = self.content(number)
            self._check_link(earlier, seal)
            yield number, content, (earlier := seal)

    def seals(self) -> Iterator[Seal]:
        """Check that the parts follow each other, without reading their rows."""
        earlier = None
        for number in range(self.extent.part + 1 if self.count else 0):
            self._check_link(earlier, seal := self.seal(number))
            yield (earlier := seal)

    def check(self) -> None:
        """Read every part, and raise `Damaged` at the first fault."""
        for damage in self.faults():
            raise damage

    def faults(self, most_parts: int | None = None) -> Iterator[Damaged]:
        """All that is wrong with the table. With `most_parts`, only so many of its last parts are read."""
        for name in sorted(self._names):
            if not (_PART.fullmatch(name) or name.startswith((".", "_"))):
                cause = "qstream has not written it, and other programs would read it as a part of the table"
                yield Damaged(self.folder.parent, f"{self.folder.name}/{name}", cause, "Move it out of that folder")
        earlier, whole = None, True
        for number in range(0 if most_parts is None else max(self.count - most_parts, 0), self.count):
            try:
                seal = self._whole(number)
                self._check_link(earlier, seal)
                earlier = seal
            except Damaged as damage:
                earlier, whole = None, False
                yield damage
        try:
            _ = whole and self.extent
        except Damaged as damage:
            yield damage

    def has_draft_to(self, extent: Extent) -> bool:
        """Whether a hidden draft brings the table to this `extent`. A kill in the middle of a commit leaves one."""
        try:
            seal = self._read(self.folder / draft_name(extent.part), extent.part, _checked)[1]
            last = self.seal(self.count - 1) if self.count else Seal(self._owner, self.folder.name)
        except Damaged:
            return False
        return seal.extent == extent and (seal.holds(last.extent) or (seal.part == self.count and seal.follows(last)))

    def path(self, number: int) -> Path:
        return self.folder / part_name(number)

    def content(self, number: int) -> tuple[bytes, Seal]:
        """The bytes and the seal of the part with this `number`, after its checksum has been checked."""
        return self._read(self.path(number), number, _checked)

    def seal(self, number: int) -> Seal:
        """The seal of the part with this `number`, from the file's end alone."""
        return self._read(self.path(number), number, lambda file, size: (b"", read_seal(file, size)))[1]

    def _whole(self, number: int) -> Seal:
        return self.content(number)[1]

    def _reaches(self, extent: Extent) -> bool:
        return self.seal(extent.part).holds(extent)

    def _check_link(self, earlier: Seal | None, seal: Seal) -> None:
        if earlier and not seal.follows(earlier):
            cause = f"it does not end where {part_name(seal.part)} begins, so one of the two is from another copy"
            raise damaged_part(self.path(earlier.part), cause)

    def _read(self, path: Path, number: int, read: Callable[[BinaryIO, int], tuple[bytes, Seal]]) -> tuple[bytes, Seal]:
        content, seal = read_shown(path, read)
        if seal.owner != self._owner:
            raise damaged_part(path, "it belongs to another run or archive")
        if (seal.table, seal.part) != (self.folder.name, number):
            raise damaged_part(path, f"it holds the rows of {seal.table}/{part_name(seal.part)}")
        return content, seal


def read_shown(path: Path, read: Callable[[BinaryIO, int], T]) -> T:
    """Call `read` with the open part at `path`, and with the size that it had while it was shown under that name.

    A commit may hide the file as it is being opened, and the next commit appends to it.
    """
    with reading_part(path):
        for _ in range(_OPEN_TRIES):
            try:
                with path.open("rb") as file:
                    opened, shown = os.fstat(file.fileno()), path.stat()
                    if (opened.st_ino, opened.st_size) == (shown.st_ino, shown.st_size):
                        return read(file, opened.st_size)
            except OSError as error:
                if error.errno != errno.ESTALE:  # That is how NFS says that another machine has replaced the file.
                    raise
        raise ValueError("it changes each time that it is opened")


def _checked(file: BinaryIO, size: int) -> tuple[bytes, Seal]:
    content = file.read(size)
    return content, checked_seal(content)
