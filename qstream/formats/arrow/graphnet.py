"""GraphNeT's Parquet folders: `<table>/<table>_N.parquet`, with hits in some tables and truth in another."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from qstream.errors import InputError
from qstream.events import limits
from qstream.formats import columns
from qstream.formats.arrow import parquet
from qstream.formats.arrow.leaves import ARROW_ERRORS, brief, leaves_of
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.kept import ROLE, per_event
from qstream.formats.options import ReadOptions
from qstream.formats.tables.hit_table import joined_tables
from qstream.formats.tables.truth_table import Block, EventTables, truth_table
from qstream.formats.text.blocks import naming


def _open(path: Path, source: Source) -> EventFile:
    """Any Parquet file, joined to the same part of the other tables if it is a part of a GraphNeT table."""
    maps, parts = _other_maps(path, source.options), _counterparts(path)
    tables = {name: _column_names(part) for name, part in parts.items() if part not in maps}
    events = EventTables(tables, lambda name, roles: _read_table(parts[name], roles), source)
    names = _column_names(path)
    source.options.heeded.update(["table"] if _is_part(path.absolute()) else [])
    if maps:
        file = joined_tables([parquet.hit_table(part, events.for_hits(_column_names(part))) for part in (path, *maps)])
    else:
        file = parquet.open_parquet(path, events.for_hits(names))
    return events.joined(file, columns.key_roles([*names, *source.constants(names)], source.options.columns))


def partners(path: Path, options: ReadOptions) -> list[Path]:
    """The files that may be read together with `path` under these `options`: its truth and its other tables."""
    parts = _counterparts(path)
    if options.keep:
        return list(parts.values())
    truth = truth_table({name: _column_names(part) for name, part in parts.items()}, options)
    return [*([parts[truth]] if truth else []), *_other_maps(path, options)]


def without_side_tables(files: list[Path], options: ReadOptions) -> list[Path]:
    """Leave out the parts of a GraphNeT dataset that are not input, or are read together with another.

    Args:
        files: Any files.
        options: The user's, which may name the tables of hits.

    Returns:
        The others, in their order. Truth that has no hits beside it stays, to be named.
    """
    given: dict[Path, set[str]] = {}
    for path in filter(_is_part, files):
        given.setdefault(path.parent.parent, set()).add(path.parent.name)
    dropped = set()
    for root, names in given.items():
        tables = _tables_in(root, names) if len(names) > 1 else {}
        if len(tables) > 1:
            with naming(root):
                hits = columns.pick_tables(tables, options.columns, options.tables)
            truth = truth_table(tables, options)
            for path in files:
                if path.parent.parent == root and (table := path.parent.name) in tables:
                    readers = hits[: hits.index(table)] if table in hits else hits
                    is_covered = any(_counterpart(path, other).exists() for other in readers)
                    dropped |= {path} if is_covered or table not in (*hits, truth) else set()
    return [path for path in files if path not in dropped]


def _other_maps(path: Path, options: ReadOptions) -> list[Path]:
    wanted = list(map(columns.plain, options.tables))
    if len(wanted) < 2 or columns.plain(path.absolute().parent.name) not in wanted:
        return []
    return [part for name, part in _counterparts(path).items() if columns.plain(name) in wanted and part.exists()]


def _counterparts(path: Path) -> dict[str, Path]:
    """For each of the other tables, its file that has the same number as this one."""
    path = Path(os.path.abspath(path))  # noqa: PTH100, as resolving a link would leave the table's folder
    if not _is_part(path) or "event_no" not in _column_names(path):
        return {}
    others = sorted(folder.name for folder in path.parent.parent.glob("*/") if folder != path.parent)
    return {name: _counterpart(path, name) for name in others}


def _is_part(path: Path) -> bool:
    table = path.parent.name
    return path.suffix == ".parquet" and (path.stem.startswith(f"{table}_") or path.stem.endswith(f"_{table}"))


def _counterpart(path: Path, table: str) -> Path:
    own, stem = path.parent.name, path.stem
    name = table + stem.removeprefix(own) if stem.startswith(f"{own}_") else stem.removesuffix(own) + table
    return path.parent.parent / table / f"{name}.parquet"


def _tables_in(folder: Path, candidates: Iterable[str]) -> dict[str, list[str]]:
    """Those of these subfolders that are GraphNeT tables, with their columns."""
    tables = {}
    for table in sorted(folder / name for name in candidates):
        names = next(filter(None, map(_column_names, filter(_is_part, table.glob("*.parquet")))), [])
        if "event_no" in names:
            tables[table.name] = names
    return tables


def _read_table(path: Path, roles: Mapping[str, int]) -> Iterator[Block]:
    with naming(f"its {path.parent.name} in {path.name}"), parquet.parquet_file(path) as file:
        leaves = leaves_of(file.stored_schema)
        chosen = {role: leaves[place] for role, place in roles.items()}
        try:
            for group in range(file.num_row_groups):
                for rows in parquet.read_group(file, group, chosen.values(), limits.BATCH_HITS):
                    yield {
                        role: per_event(role, *leaf.read(rows)) if role.startswith(ROLE) else leaf.first(rows)
                        for role, leaf in chosen.items()
                    }
        except ARROW_ERRORS as error:
            raise InputError(f"the file is damaged ({brief(error)}). Fetch it again") from error


def _column_names(path: Path) -> list[str]:
    try:
        with parquet.parquet_file(path) as file:
            return [leaf.name for leaf in leaves_of(file.stored_schema)]
    except (InputError, OSError):
        return []


FORMAT = Format(lambda head: head.startswith(parquet.PARQUET_MAGIC), _open, parquet.is_whole)
