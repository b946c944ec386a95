"""A table that grows as a folder of Parquet files, called parts, and is readable at any moment.

The last part has a hidden twin. A commit appends to the twin, and then the two trade places in one atomic rename. So
rows show at once, files stay few, and each byte is written only a few times.
"""

import os
import secrets
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from qstream.atomic import is_local, write_lasting, write_whole
from qstream.storage.damage import Damaged, damaged_part, reading_part
from qstream.storage.drafts import Draft, drafted, drafts_in, no_rows, table_in
from qstream.storage.files import draft_name, part_name
from qstream.storage.growing_file import GrowingFile
from qstream.storage.seals import Extent, Seal, checked_seal
from qstream.storage.widening import common_schema, conformed, lossless

FULL_PART_BYTES = 2_000_000  # this bounds the cost of writing a part anew
_FULL_PART_ROWS = 100_000  # and this the memory that reading one takes, however well it compresses
_LEAST_DEAD_BYTES = 1_000_000
_WASTE_AT_THE_END = 1 / 16  # the share of dead bytes above which a complete part is written anew
_SMALL_GROUP_BYTES = 100_000
_SMALL_DRAFT_BYTES = 30_000  # what a worker has encoded is encoded again only if it is very small

Rows: TypeAlias = pa.Table | Draft | Sequence[pa.Table | Draft]


class Parts:
    """A table that is open for writing. A commit calls `add` and `write`, journals `position`, and calls `publish`.

    Args:
        folder: Where the parts lie.
        schema: The columns to show while there are no rows. After that, the rows decide.
        extent: How far the table reaches, according to the journal.
        owner: The id of the run or archive, with which the parts are sealed.
        note: The note for the seal of a table that has no rows yet.
    """

    def __init__(self, folder: Path, schema: pa.Schema | None, extent: Extent, owner: str, note: bytes = b"") -> None:
        self._folder, self._small_bytes, self._mark = folder, _SMALL_GROUP_BYTES, secrets.token_hex(8)
        folder.mkdir(exist_ok=True)
        self._draft_bytes = self._shown_bytes = 0
        self._keeps_twin, self._changed, self._drafted = is_local(folder), False, False
        self._seal, drafts = Seal(owner, folder.name), [drafted(no_rows(schema or pa.schema([])))]
        if extent.rows:
            self._seal, drafts = self._recover(extent)
        self._replace_tail(drafts)
        if not extent.rows and schema:
            self.touch()
            self.write(note)
            self.publish()

    @property
    def extent(self) -> Extent:
        return self._seal.extent

    @property
    def position(self) -> list[Any]:
        """The extent as the journal keeps it."""
        return list(self.extent)

    @property
    def tail_bytes(self) -> dict[str, int]:
        """The size of each column in the last part, in bytes."""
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
            self._seal = self._seal.next()
            self._replace_tail([replace(self._tail.groups[0], rows=0)])
        before = self._tail.column_bytes
        if not all(map(self._tail.takes, drafts)):
            drafts = self._widen(drafts)
        self._tail.groups += drafts
        self._tail.join_small_groups(self._small_bytes, all_of_them=self._is_full())
        self._seal, self._changed = self._seal.grown(sum(map(len, drafts)), self._mark), True
        return self._growth(before)

    def pack(self) -> dict[str, int]:
        """Once nothing more is to come, join the last small row groups. Returns the columns' growth, as `add` does."""
        before, groups = self._tail.column_bytes, len(self._tail.groups)
        self._tail.join_small_groups(self._small_bytes, all_of_them=True)
        if len(self._tail.groups) < groups or self._tail.wastes(_WASTE_AT_THE_END):
            self._start_over()
            self.touch()
        return self._growth(before)

    def packed_bytes(self) -> dict[str, int]:
        """What `tail_bytes` would be after `pack`."""
        return self._tail.joined_bytes(self._small_bytes)

    def touch(self) -> None:
        """Let the next `write` renew the last part's seal, though it gets no rows."""
        self._changed = True

    def write(self, note: bytes = b"") -> None:
        """Write what has changed to the hidden twin, with the `note` in its seal."""
        if not self._changed:
            return
        tail, path = self._tail, self._draft_path()
        if tail.wastes(_WASTE_AT_THE_END) if self._is_full() else tail.wastes(1, _LEAST_DEAD_BYTES):
            self._start_over()
        self._seal = replace(self._seal, note=note or self._seal.note)
        self._finish(tail, self._seal)
        # A copy that was made with hard links must not grow with this run.
        if not (self._draft_bytes and path.exists() and path.stat().st_nlink == 1):
            path.unlink(missing_ok=True)
            self._draft_bytes = 0
        with memoryview(tail.content) as content, content[self._draft_bytes :] as rest:
            write_lasting(path, rest, append=True)
        self._changed, self._drafted = False, True

    def publish(self) -> None:
        """Show what `write` has written."""
        if not self._drafted:
            return
        part, draft, spare = self._path(self._seal.part), self._draft_path(), self._folder / ".spare"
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

    def close(self) -> None:
        """Remove the hidden twin, unless the journal may have recorded it."""
        if not self._drafted:
            self._start_over()

    def _is_full(self) -> bool:
        return self._tail.group_bytes >= FULL_PART_BYTES or self._tail.rows >= _FULL_PART_ROWS

    def _growth(self, before: dict[str, int]) -> dict[str, int]:
        return {name: size - before.get(name, 0) for name, size in self._tail.column_bytes.items()}

    def _widen(self, drafts: list[Draft]) -> list[Draft]:
        """Give the whole table one schema that holds the `drafts` too, and return them in it."""
        tables, old = [draft.table() for draft in drafts], self._tail.schema
        schema = lossless(common_schema([old, *(table.schema for table in tables)]), tables)
        earlier = [self._path(number) for number in range(self._seal.part)] if not schema.equals(old) else []
        if earlier:  # after a crash in this method, the first part may be wider than the last
            schema = common_schema([table_in(self._content(earlier[0])[0]).schema, schema])
        held = [group.table() for group in self._tail.groups]
        schema = lossless(schema, [*tables, *held])
        schema = lossless(schema, (table_in(self._content(path)[0]) for path in earlier))
        for path in earlier:  # from the first, which is the one whose schema pyarrow takes for the folder
            content, seal = self._content(path)
            file = GrowingFile([drafted(conformed(table_in(content), schema))])
            self._finish(file, seal)
            write_whole(path, file.content)
        drafts = [drafted(conformed(table, schema)) for table in tables]
        if not self._tail.takes(drafts[0]):
            self._replace_tail([drafted(conformed(table, schema)) for table in held or [no_rows(schema)]])
        return drafts

    def _replace_tail(self, drafts: list[Draft]) -> None:
        self._tail = GrowingFile(drafts)
        self._start_over()

    def _start_over(self) -> None:
        """Write the last part anew next time. The twin is removed and not reused, since a reader may hold it."""
        self._tail.start_anew()
        self._draft_bytes = self._shown_bytes = 0
        for path in [*self._folder.glob(".draft-*"), self._folder / ".spare"]:
            path.unlink(missing_ok=True)

    def _recover(self, extent: Extent) -> tuple[Seal, list[Draft]]:
        """The last part's seal and groups. A draft that the journal has recorded counts, and any other is dropped."""
        part, draft = self._path(extent.part), self._folder / draft_name(extent.part)
        try:
            return self._recorded(part, extent)
        except Damaged as damage:
            try:
                found = self._recorded(draft, extent)
            except Damaged:
                raise damage from None
        draft.replace(part)
        return found

    def _recorded(self, path: Path, extent: Extent) -> tuple[Seal, list[Draft]]:
        content, seal = self._content(path)
        if seal != replace(self._seal, part=extent.part, marks=seal.marks) or seal.extent != extent:
            raise damaged_part(path, f"it does not end at row {extent.rows:,}, as the journal has recorded")
        return seal, drafts_in(content)

    def _content(self, path: Path) -> tuple[bytes, Seal]:
        with reading_part(path):
            content = path.read_bytes()
            return content, checked_seal(content)

    def _finish(self, file: GrowingFile, seal: Seal) -> None:
        file.finish(seal)

    def _path(self, number: int) -> Path:
        return self._folder / part_name(number)

    def _draft_path(self) -> Path:
        return self._folder / draft_name(self._seal.part)
