"""Tables of hits in named arrays, also where only offsets or a list of events say whose they are."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import EventBatch, offsets_of
from qstream.formats import columns
from qstream.formats.arrays.tables import Array, Table
from qstream.formats.interface import EventFile, Source
from qstream.formats.keys import with_positions
from qstream.formats.padding import MARKS
from qstream.formats.tables.hit_rows import Cells, TableLayout
from qstream.formats.tables.hit_table import HitTable, joined_tables
from qstream.formats.tables.truth_table import Block, for_hits, with_listed
from qstream.formats.text.blocks import shown

_SIZES = ("sizes", "counts", "lengths", "nitems")
GROUP = "group_id"  # in km3pipe, the event that a row belongs to


def array_hits(table: Table, source: Source) -> HitTable:
    numeric = [name for name in table.names if table.dtype(name).kind in "iuf"]
    layout = TableLayout(table.names, replace(source, stated=table.stated), numeric)
    for role in set(layout.hits.roles) & set(layout.roles) - set(MARKS):
        if (kind := table.dtype(name := table.names[layout.roles[role]])).kind not in "iufSUO":
            raise InputError(f"column {shown(name)} holds {kind}, expected numbers")

    def blocks(roles: Mapping[str, int], start: int) -> Iterator[Cells]:
        for block in existing(table, roles, start):
            count = len(next(iter(block.values())))
            yield Cells(block, range(start, start + count))
            start += count

    return HitTable(source, layout, blocks, name=table.name)


def existing(table: Table, roles: Mapping[str, int], start: int = 0) -> Iterator[Block]:
    """IceTray pads a table with rows whose `exists` is 0. They name an event, and say nothing of it."""
    if "exists" not in table.names:
        yield from table.read(roles, start)
        return
    for block in table.read({**roles, "exists": table.names.index("exists")}, start):
        exists = block.pop("exists").cast(pa.bool_())
        whole = exists.false_count == 0
        yield {
            role: rows if whole or columns.is_key(role) else pc.if_else(exists, rows, None)
            for role, rows in block.items()
        }


def offsets_in(
    table: Table, hits: int, mapping: Mapping[str, str], events: Collection[int] = ()
) -> NDArray[np.int64] | None:
    """Where each event's hits begin and the last one's end, if a column says so.

    Args:
        table: The table that may have such a column.
        hits: The number of hits.
        mapping: The user's names for the roles.
        events: The lengths of the other tables. If offsets are as many as one of these, they may lack the last.
    """
    for name in table.names:
        roles, usual = columns.roles_named([name], mapping), columns.plain(name)
        are_sizes, are_offsets = "n_hits" in roles or usual in _SIZES, usual in (*columns.OFFSETS, "offset")
        if (are_sizes or are_offsets or "first_hit" in roles) and table.dtype(name).kind in "iu":
            values = whole_column(table, name)
            offsets = offsets_of(values) if are_sizes else values
            if not are_sizes and (len(values) in events or not (are_offsets or values[-1:].tolist() == [hits])):
                offsets = np.append(values, hits)
            if len(offsets) and offsets[0] == 0 and offsets[-1] == hits and (np.diff(offsets) >= 0).all():
                return offsets
    return None


def add_groups(table: Table, offsets: NDArray[np.int64]) -> None:
    def blocks(step: int, first: int) -> Iterator[np.ndarray]:
        for start in range(first, table.length, step):
            yield np.searchsorted(offsets, np.arange(start, min(start + step, table.length)), "right") - 1

    table.add(Array(f"//{GROUP}", (table.length,), np.dtype(np.int64), blocks))


def grouped(
    tables: Sequence[Table], link: str, source: Source, events: Callable[[], tuple[EventBatch, NDArray[np.int64]]]
) -> EventFile:
    """Hits that name their event only by its place in a list of events."""

    def hit_table(table: Table) -> HitTable:
        own = for_hits(source, table.names)
        mapping = {
            role: name
            for role, name in own.options.columns.items()
            if not columns.is_key(role) and role not in ("n_hits", "first_hit")
        }
        keys = dict.fromkeys((*columns.KEY, "source_id"), "") | {"event_id": link if link in table.names else GROUP}
        return array_hits(table, replace(own, options=replace(own.options, columns=mapping | keys)))

    hits = joined_tables(list(map(hit_table, tables))) if tables else EventFile(lambda: iter(()))

    def listing() -> tuple[EventBatch, NDArray[np.int64]]:
        listed, groups = events()
        listed = replace(listed, event_id=with_positions(listed.event_id, 0))
        if len(np.unique(groups)) < len(groups):
            raise InputError(f"event_info has one {link} for several events, as in joined files. Give the files apart")
        return listed, groups

    return replace(with_listed(hits, listing, source, rename=True), survey=None, recut=lambda: False)


def whole_column(table: Table, name: str) -> NDArray[np.int64]:
    blocks = table.read({name: table.names.index(name)})
    return np.concatenate([np.empty(0, np.int64), *(block[name].to_numpy().astype(np.int64) for block in blocks)])
