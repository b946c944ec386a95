"""GraphNeT's SQLite databases: tables of hits, and perhaps one of truth."""

import errno
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from qstream.errors import InputError
from qstream.formats import columns
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.kept import ROLE
from qstream.formats.numbers import column_of
from qstream.formats.options import ReadOptions
from qstream.formats.tables.hit_rows import Cells, TableLayout
from qstream.formats.tables.hit_table import HitTable, joined_tables
from qstream.formats.tables.truth_table import EventTables
from qstream.formats.text.blocks import shown
from qstream.formats.units import is_statement, stated_in

SQLITE_MAGIC = b"SQLite format 3\0"
_BLOCK_ROWS = 20_000


def _open(path: Path, source: Source) -> EventFile:
    options = source.options
    if not _has_all_pages(path) and not _has_log(path):  # SQLite would read zeros in place of a last page's end
        raise InputError("the SQLite database is truncated. Fetch it again")
    with _connected(path) as database:
        names = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        tables = {
            name: [column for (column,) in database.execute("SELECT name FROM pragma_table_info(?)", [name])]
            for name in names
        }
        for name in (name for name in names if is_statement(name) or "meta" in name.lower()):
            rows = database.execute(f"SELECT * FROM {_quoted(name)} LIMIT 100").fetchall()
            pairs = {row[0]: row[1] for row in rows if len(row) == 2}
            stated = stated_in({name: pairs, "": [dict(zip(tables[name], row)) for row in rows]})
            source = replace(source, stated={**source.stated, **stated})
    chosen = columns.pick_tables(tables, options.columns, options.tables)
    options.heeded.add("table")
    others = {name: names for name, names in tables.items() if name not in chosen}
    events = EventTables(others, lambda name, roles: _select(path, name, tables[name], roles), source)
    hits = [_hit_table(path, name, tables[name], events.for_hits(tables[name])) for name in chosen]
    return events.joined(joined_tables(hits), hits[0].layout.keys)


def _hit_table(path: Path, table: str, names: Sequence[str], source: Source) -> HitTable:
    with _connected(path) as database:
        first = database.execute(f"SELECT {', '.join(map(_quoted, names))} FROM {_quoted(table)} LIMIT 20").fetchall()
    for name, values in zip(names, zip(*first)):
        is_used = columns.roles_named([name], source.options.columns).intersection((*columns.KEY, *columns.MEASURED))
        if is_used and all(isinstance(value, bytes) for value in values):
            _refuse_packed(name, values)
    numeric = [name for name, values in zip(names, zip(*first)) if any(isinstance(v, int | float) for v in values)]

    def blocks(roles: Mapping[str, int], start: int, by_key: bool = False) -> Iterator[Cells]:
        for block in _select(path, table, names, roles, by_key, start):
            count = len(next(iter(block.values())))
            yield Cells(block, range(start, start + count))
            start += count

    return HitTable(
        source, TableLayout(names, source, numeric), blocks, sorted_blocks=partial(blocks, by_key=True), name=table
    )


def _select(
    path: Path, table: str, names: Sequence[str], roles: Mapping[str, int], by_key: bool = False, start: int = 0
) -> Iterator[dict[str, pa.Array]]:
    """Blocks of columns by role, as stored or in the order of their keys. With no index, SQLite sorts on disk."""
    chosen = {role: _quoted(names[place]) for role, place in roles.items()}
    with _connected(path) as database:
        order = []
        for role in sorted(filter(columns.is_key, chosen), key=lambda role: role != "event_id") if by_key else ():
            # The cast keeps 7 and '7' together, but would hide the index, so it is used only where ids are text.
            (largest,) = database.execute(f"SELECT max({chosen[role]}) FROM {_quoted(table)}").fetchone()
            order += [f"CAST({chosen[role]} AS NUMERIC)"] * isinstance(largest, str) + [chosen[role]]
        how = f"ORDER BY {', '.join(order)}" if order else "NOT INDEXED"
        found = database.execute(
            f"SELECT {', '.join(chosen.values())} FROM {_quoted(table)} {how} LIMIT -1 OFFSET {start}"
        )
        while rows := found.fetchmany(_BLOCK_ROWS):
            cells = dict(zip(chosen, zip(*rows)))
            block = {role: column_of(values) for role, values in cells.items()}
            for role in chosen:
                if (columns.is_key(role) or role.startswith(ROLE)) and pa.types.is_string(block[role].type):
                    _refuse_packed(names[roles[role]], cells[role])
            yield block


def _refuse_packed(name: str, values: Sequence[object]) -> None:
    for value in values:
        if (
            type(value) is bytes
            and len(value) in (1, 2, 4, 8)
            and not (value.isascii() and value.decode().isprintable())
        ):
            raise InputError(
                f"column {shown(name)} holds bytes such as {value.hex()}, which is how sqlite3 stores a number of "
                "NumPy's. Write the database again with plain numbers, as int(), float() or tolist() give them"
            )


def _is_whole(path: Path, options: ReadOptions) -> bool:
    return _has_all_pages(path) and not Path(f"{path}-journal").exists()


def _has_log(path: Path) -> bool:
    return any(path.with_name(path.name + suffix).exists() for suffix in ("-wal", "-journal"))


def _has_all_pages(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(100)
    page = int.from_bytes(head[16:18], "big")
    promised = (2**16 if page == 1 else page) * int.from_bytes(head[28:32], "big")
    return path.stat().st_size >= max(promised, 512)


@contextmanager
def _connected(path: Path) -> Iterator[sqlite3.Connection]:
    # With no log beside it the file is complete, and `immutable` lets it be read in a folder that cannot be written.
    address = f"{path.resolve().as_uri()}?{'mode=ro' if _has_log(path) else 'immutable=1'}"
    try:
        with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            yield database
    except (sqlite3.Error, UnicodeDecodeError) as error:  # its message may quote damaged bytes
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            raise OSError(errno.ENOSPC, "no space to sort in") from error
        raise InputError(f"the SQLite database is truncated, damaged or in use ({error})") from error


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


FORMAT = Format(lambda head: head.startswith(SQLITE_MAGIC), _open, _is_whole)
