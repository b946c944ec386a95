"""A table that grows as a folder of Parquet files, called parts, and is readable at any moment.

The last part has a hidden twin. A commit appends to the twin, and then the two trade places in one atomic rename. So
rows show at once, files stay few, and each byte is written only a few times.
"""

import os
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from qstream.atomic import is_local, write_lasting, write_whole
from qstream.storage.damage import Damaged, cause_of
from qstream.storage.drafts import Draft, drafted, drafts_in, no_rows, table_in
from qstream.storage.growing_file import GrowingFile
from qstream.storage.seals import Seal, checked_seal
from qstream.storage.widening import common_schema, conformed, lossless

FULL_PART_BYTES = 2_000_000  # this bounds the cost of writing a part anew
_FULL_PART_ROWS = 100_000  # and this the memory that reading one takes, however well it compresses
_LEAST_DEAD_BYTES = 1_000_000
_SMALL_GROUP_BYTES = 100_000
_SMALL_DRAFT_BYTES = 30_000  # what a worker has encoded is encoded again only if it is very small

Rows = pa.Table | Draft | Sequence[pa.Table | Draft]
# The last part's number and its rows. In format 3 the table's rows and its mark follow.
TablePosition = list[Any]


class Parts:
    """A table that is open for writing. A commit calls `add` and `write`, journals `position`, and calls `publish`.

    Args:
        folder: Where the parts lie.
        schema: The columns to show while there are no rows. After that, the rows decide.
        position: As the journal has it, or None for a new table.
        run_id: The id with which the parts are sealed. Formats 1 and 2 have no seals, and give None.
    """

    def __init__(
        self, folder: Path, schema: pa.Schema | None, position: TablePosition | None, run_id: str | None = None
    ) -> None:
        self._folder, self._run_id, self._small_bytes = folder, run_id, _SMALL_GROUP_BYTES
        self._part, rows, *sealed = position or (0, 0)
        self._first_row, self._mark = (sealed[0] - rows, sealed[1]) if sealed else (0, "")
        self._mark_before, self._note = "", b""
        folder.mkdir(exist_ok=True)
        self._keeps_twin, self._changed, self._drafted = is_local(folder), False, False
        self._tail = GrowingFile(self._recover(rows) if rows else [drafted(no_rows(schema or pa.schema([])))])
        self._start_over()
        if not rows and schema:
            self.rewrite()

    @property
    def position(self) -> TablePosition:
        rows = self._tail.rows
        return [self._part, rows, self._first_row + rows, self._mark] if self._run_id else [self._part, rows]

    @property
    def tail_bytes(self) -> dict[str, int]:
        """The size of each column in the last part."""
        return self._tail.column_bytes

    def add(self, rows: Rows) -> dict[str, int]:
        """Take the `rows` of one commit, and return by how many bytes each column grows on disk."""
        given = [item for item in ([rows] if isinstance(rows, pa.Table | Draft) else rows) if len(item)]
        if not given:
            return {}
        self._small_bytes = _SMALL_DRAFT_BYTES if isinstance(given[0], Draft) else _SMALL_GROUP_BYTES
        drafts = [item if isinstance(item, Draft) else drafted(item) for item in given]
        if not self._tail.rows:
            self._replace_tail([replace(drafts[0], rows=0)])
        elif self._is_full():
            self._part, self._first_row = self._part + 1, self._first_row + self._tail.rows
            self._mark_before = self._mark
            self._replace_tail([replace(self._tail.groups[0], rows=0)])
        before = self._tail.column_bytes
        if not all(map(self._tail.takes, drafts)):
            drafts = self._widen(drafts)
        self._tail.groups += drafts
        self._tail.join_small_groups(self._small_bytes, all_of_them=self._is_full())
        self._mark, self._changed = secrets.token_hex(8), True
        return self._growth(before)

    def pack(self) -> dict[str, int]:
        """At a run's end, join the last small row groups. Returns the columns' growth, as `add` does."""
        before = self._tail.column_bytes
        self._tail.join_small_groups(self._small_bytes, all_of_them=True)
        if self._tail.rows:
            self._start_over()
            self._changed = True
        return self._growth(before)

    def write(self, note: bytes = b"") -> None:
        """Write what has changed to the hidden twin, with the `note` in its seal."""
        if not self._changed:
            return
        tail, path = self._tail, self._draft_path()
        if tail.dead_bytes > (tail.group_bytes / 16 if self._is_full() else max(tail.group_bytes, _LEAST_DEAD_BYTES)):
            self._start_over()
        self._note = note or self._note
        tail.finish(self._seal())
        # A copy that was made with hard links must not grow with this run.
        if not (self._draft_bytes and path.exists() and path.stat().st_nlink == 1):
            path.unlink(missing_ok=True)
            self._draft_bytes = 0
        write_lasting(path, tail.content[self._draft_bytes :], append=True)
        self._changed, self._drafted = False, True

    def publish(self) -> None:
        """Show what `write` has written."""
        if not self._drafted:
            return
        part, draft, spare = self._path(self._part), self._draft_path(), self._folder / ".spare"
        try:
            if self._shown_bytes:
                os.link(part, spare)
        except OSError:  # the file system has no hard links, so each draft is written whole
            self._shown_bytes = 0
        draft.replace(part)
        if self._shown_bytes:
            spare.replace(draft)
        self._draft_bytes, self._drafted = self._shown_bytes, False
        # On a network file system, another machine may still know the twin by its visible name.
        self._shown_bytes = len(self._tail.content) if self._keeps_twin else 0

    def rewrite(self) -> None:
        """Write and show the last part. Its rows and its mark stay the same, so the journal need not know."""
        self._changed = True
        self.write()
        self.publish()

    def draft(self, rows: Rows) -> dict[str, int]:
        growth = self.add(rows)
        self.write()
        return growth

    def tidy(self) -> dict[str, int]:
        growth = self.pack()
        self.write()
        self.publish()
        return growth

    def close(self) -> None:
        """Remove the hidden twin, unless the journal may have recorded it."""
        if not self._drafted:
            self._start_over()

    def _is_full(self) -> bool:
        return self._tail.group_bytes >= FULL_PART_BYTES or self._tail.rows >= _FULL_PART_ROWS

    def _growth(self, before: dict[str, int]) -> dict[str, int]:
        return {name: size - before.get(name, 0) for name, size in self._tail.column_bytes.items()}

    def _seal(self) -> Seal | None:
        if not self._run_id:
            return None
        place = (self._folder.name, self._part, self._first_row, self._tail.rows)
        return Seal(self._run_id, *place, self._mark_before, self._mark, self._note)

    def _widen(self, drafts: list[Draft]) -> list[Draft]:
        """Give the whole table one schema that holds the `drafts` too, and return them in it."""
        tables, old = [draft.table() for draft in drafts], self._tail.schema
        schema = lossless(common_schema([old, *(table.schema for table in tables)]), tables)
        earlier = [self._path(number) for number in range(self._part)] if not schema.equals(old) else []
        if earlier:  # after a crash in this method, the first part may be wider than the last
            schema = common_schema([table_in(self._content(earlier[0])[0]).schema, schema])
        held = [group.table() for group in self._tail.groups]
        schema = lossless(schema, [*tables, *held])
        schema = lossless(schema, (table_in(self._content(path)[0]) for path in earlier))
        for path in earlier:  # from the first, which is the one whose schema pyarrow takes for the folder
            content, seal = self._content(path)
            file = GrowingFile([drafted(conformed(table_in(content), schema))])
            file.finish(seal)
            write_whole(path, file.content)
        drafts = [drafted(conformed(table, schema)) for table in tables]
        if not self._tail.takes(drafts[0]):
            self._replace_tail([drafted(conformed(table, schema)) for table in held or [no_rows(schema)]])
        return drafts

    def _replace_tail(self, drafts: list[Draft]) -> None:
        self._tail = GrowingFile(drafts)
        self._start_over()

    def _start_over(self) -> None:
        """Neither file on disk will begin as the tail does. A reader may hold the twin, so it is not overwritten."""
        self._tail.start_anew()
        self._draft_bytes = self._shown_bytes = 0
        for path in [*self._folder.glob(".draft-*"), self._folder / ".spare"]:
            path.unlink(missing_ok=True)

    def _recover(self, rows: int) -> list[Draft]:
        """The last part's groups. A draft that the journal has recorded counts, and any other is dropped."""
        try:
            return self._recorded(self._path(self._part), rows)
        except Damaged as damage:
            try:
                drafts = self._recorded(self._draft_path(), rows)
            except Damaged:
                raise damage from None
        self._draft_path().replace(self._path(self._part))
        return drafts

    def _recorded(self, path: Path, rows: int) -> list[Draft]:
        content, seal = self._content(path)
        try:
            # Without a checksum, only decoding shows that the file is whole.
            drafts = drafts_in(content) if seal else [drafted(table_in(content))]
        except (OSError, ValueError, pa.ArrowException) as error:
            raise self._damaged(path, cause_of(error)) from error
        if sum(map(len, drafts)) != rows or (seal and seal.mark != self._mark):
            raise self._damaged(path, f"it does not hold the {rows:,} rows that the journal has recorded")
        if seal:
            self._mark_before, self._note = seal.mark_before, seal.note
        return drafts

    def _content(self, path: Path) -> tuple[bytes, Seal | None]:
        try:
            content = path.read_bytes()
            return content, checked_seal(content) if self._run_id else None
        except (OSError, ValueError) as error:
            raise self._damaged(path, cause_of(error)) from error

    def _damaged(self, path: Path, cause: str) -> Damaged:
        return Damaged(self._folder.parent, f"{self._folder.name}/{path.name}", cause)

    def _path(self, number: int) -> Path:
        return self._folder / part_name(number)

    def _draft_path(self) -> Path:
        return self._folder / draft_name(self._part)


def part_name(number: int) -> str:
    return f"part-{number:08d}.parquet"


def draft_name(number: int) -> str:
    return f".draft-{number:08d}"  # Parquet readers pass over names that start with a dot


def rows_from(folder: Path, first_row: int) -> Iterator[tuple[pa.Table, int]]:
    """The rows in `folder` from number `first_row` on, a part at a time, each with the number of its first row."""
    start = 0
    for path in sorted(folder.glob("part-*.parquet")):
        try:
            with pq.ParquetFile(path) as file:
                skipped, count = max(0, first_row - start), file.metadata.num_rows
                rows = file.read().slice(skipped) if skipped < count else None
        except (OSError, pa.ArrowException) as error:
            raise Damaged(folder.parent, f"{folder.name}/{path.name}", cause_of(error)) from error
        if rows is not None:
            yield rows, start + skipped
        start += count
