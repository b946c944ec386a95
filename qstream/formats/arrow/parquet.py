"""Parquet files: whether a row is an event or a hit, and the rows of a table of hits."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from qstream.events import limits
from qstream.formats import columns
from qstream.formats.arrow.event_rows import EventRows, has_event_rows
from qstream.formats.arrow.hit_leaves import HitLeaves
from qstream.formats.arrow.leaves import ARROW_ERRORS, Leaf, brief, leaves_of
from qstream.formats.arrow.parquet_events import file_events, plain_groups
from qstream.formats.arrow.parquet_file import may_lack_positions, parquet_file, read_group
from qstream.formats.interface import EventFile, Source
from qstream.formats.numbers import is_text
from qstream.formats.options import ReadOptions
from qstream.formats.tables.hit_rows import Cells
from qstream.formats.tables.hit_table import Damage, HitTable
from qstream.formats.units import stated_in_schema

PARQUET_MAGIC = b"PAR1"


def open_parquet(path: Path, source: Source) -> EventFile:
    leaves, total, source = _described(path, source)
    if not has_event_rows(leaves, source.options):
        return _hit_table(path, source, leaves).file()
    layout = EventRows(leaves, source, partial(may_lack_positions, path))
    return EventFile(
        partial(file_events, path, layout, range(total)),
        total,
        sample=partial(file_events, path, layout, range(1)) if layout.needs_sample else None,
        groups=partial(plain_groups, path, layout),
        after=lambda skipped: file_events(path, layout, range(skipped, total)),
    )


def hit_table(path: Path, source: Source) -> HitTable:
    leaves, _, source = _described(path, source)
    return _hit_table(path, source, leaves)


def _described(path: Path, source: Source) -> tuple[list[Leaf], int, Source]:
    """The file's columns, its number of rows, and the `source` with the units that it states."""
    with parquet_file(path) as file:
        if file.unfit_index:
            file.unfit_index.refuse_if_key(source.options)
        stated = stated_in_schema(file.stored_schema)
        return leaves_of(file.stored_schema), file.metadata.num_rows, replace(source, stated=stated)


def _hit_table(path: Path, source: Source, leaves: list[Leaf]) -> HitTable:
    flat = HitLeaves(leaves, source, partial(may_lack_positions, path))
    return HitTable(source, flat.layout, partial(_hit_rows, path, flat))


def is_whole(path: Path, options: ReadOptions) -> bool:
    """It has its footer."""
    with path.open("rb") as file:
        return file.seek(-4, io.SEEK_END) > 8 and file.read() == PARQUET_MAGIC


def _hit_rows(path: Path, flat: HitLeaves, roles: Mapping[str, int], first: int) -> Iterator[Cells | Damage]:
    def blocks(group: int, start: int, roles: Mapping[str, int]) -> Iterator[Cells]:
        for rows in read_group(file, group, flat.of(roles).values(), limits.BATCH_HITS // 2):
            yield flat.cells(rows, roles, start)
            start += len(rows)

    keys = {role: place for role, place in roles.items() if columns.is_key(role)}
    coded = [leaf.index for role, leaf in flat.of(roles).items() if role == "label" and is_text(leaf.kind)]
    with parquet_file(path, coded) as file:
        for group, places in enumerate(file.groups):
            if places.stop <= first:
                continue
            start = done = places.start
            try:
                for cells in blocks(group, start, roles):
                    done += len(cells.places)
                    yield cells
            except ARROW_ERRORS as error:
                fault = f"row group {group} is damaged ({brief(error)})"
                try:  # its keys may have survived, and say which events are lost
                    for cells in blocks(group, start, keys) if keys else ():
                        if cells.places[0] >= done:
                            cells.faults = dict.fromkeys(range(len(cells.places)), fault)
                            yield cells
                    yield Damage(f"{fault}. Fetch the file again", rows_are_lost=not keys)
                except ARROW_ERRORS:
                    yield Damage(f"{fault}. Fetch the file again")
