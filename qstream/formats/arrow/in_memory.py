"""Arrow tables and batches that a caller holds, or that a reader has made."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import pyarrow as pa

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.formats.arrow.event_rows import EventRows, has_event_rows
from qstream.formats.arrow.hit_leaves import HitLeaves
from qstream.formats.arrow.leaves import leaves_of
from qstream.formats.arrow.range_index import RangeIndex
from qstream.formats.interface import EventFile, Source
from qstream.formats.options import ReadOptions
from qstream.formats.tables.hit_rows import Cells
from qstream.formats.tables.hit_table import HitTable
from qstream.formats.tally import Concerns
from qstream.formats.text.blocks import naming
from qstream.formats.units import stated_in_schema
from qstream.formats.values import checked_batches, checked_file, checked_values
from qstream.notices import Notices


def table_events(
    batches: Iterable[pa.RecordBatch] | pa.Table, source: str, options: ReadOptions
) -> Iterator[EventBatch]:
    """Read Arrow data by the rules of files: a row for each hit, or one with lists for each event.

    Args:
        batches: A table or a list of batches, whose rows may be in any order. Of an iterator, which may be endless,
            only neighbouring rows are joined, so an event of a table of hits comes once the next has begun.
        source: The events' source.
        options: The user's. Its notices receive the warnings.

    Returns:
        Batches of bounded size, with the hits as read. Raises InputError if the columns hold no events.
    """
    given = Source(source, options, Concerns(options.notices, source))
    every = batches.to_batches() if isinstance(batches, pa.Table) else batches
    rest = iter(every)
    if (first := next(rest, None)) is None:
        return
    with naming(source):
        is_whole = isinstance(every, Sequence)
        file = arrow_events(first.schema, lambda: every if is_whole else chain([first], rest), given, once=not is_whole)
        given.warn_of_unread_truth()
        if is_whole:
            yield from checked_file(file.batches(), options, given.tally)
            return
        for batch in checked_batches(file.batches(), options.geometry, given.tally):
            given.tally.publish()
            yield batch


def arrow_events(
    schema: pa.Schema,
    batches: Callable[[], Iterable[pa.RecordBatch]],
    source: Source,
    position: int = 0,
    once: bool = False,
) -> EventFile:
    """Find the events in Arrow batches, with a row for each hit or for each event.

    Args:
        schema: Of every batch.
        batches: Gives them from the start.
        source: The input that they are.
        position: The id of the first event, if it has no number of its own.
        once: Whether they can be had only once, so that only neighbouring rows are joined.

    Returns:
        The events, before the rules of `values`. Raises InputError if the columns hold none.
    """
    index, source = RangeIndex.of(schema), replace(source, stated={**source.stated, **stated_in_schema(schema)})
    if index and (once or len(index.values) != sum(map(len, batches()))):
        index.refuse_if_key(source.options)
        index = None
    leaves = leaves_of(schema.append(pa.field(index.name, pa.int64())) if index else schema)

    def slices(size: Callable[[pa.RecordBatch], int], first: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        start = 0
        for batch in batches():
            if batch.schema.names != schema.names:
                raise InputError(f"the columns change at row {start}, from {schema.names} to {batch.schema.names}")
            step = max(1, size(batch))
            for offset in range(max(0, first - start), len(batch), step):
                rows = batch.slice(offset, step)
                yield start + offset, index.added_to(rows, start + offset) if index else rows
            start += len(batch)

    if has_event_rows(leaves, source.options):
        nested = EventRows(leaves, source)

        def fitting(batch: pa.RecordBatch) -> int:
            return min(limits.BATCH_EVENTS, 40 * limits.BATCH_HITS * len(batch) // max(1, batch.nbytes))

        def events(skipped: int = 0) -> Iterator[EventBatch]:
            return (nested.events(rows, position + start) for start, rows in slices(fitting, skipped))

        return EventFile(
            events,
            sample=events if nested.needs_sample else None,
            counter=lambda: sum(map(len, batches())),
            after=events,
        )
    flat = HitLeaves(leaves, source)

    def blocks(roles: Mapping[str, int], first: int) -> Iterator[Cells]:
        return (flat.cells(rows, roles, start) for start, rows in slices(lambda batch: limits.BATCH_HITS // 2, first))

    table = HitTable(source, flat.layout, blocks, position=position)
    return EventFile(table.streamed) if once else table.file()


class RepeatedTables:
    """Reads small tables of one source that have one schema, and finds their columns only once.

    Args:
        schema: Of the tables.
        name: Their source.
        options: The user's.
    """

    def __init__(self, schema: pa.Schema, name: str, options: ReadOptions) -> None:
        self.schema, self._geometry, self._tally = schema, options.geometry, Concerns(Notices(), name)
        self._layout, leaves = None, leaves_of(schema)
        if not RangeIndex.of(schema) and has_event_rows(leaves, options):
            self._layout = EventRows(leaves, Source(name, options, self._tally, stated=stated_in_schema(schema)))

    def events(self, table: pa.Table, position: int) -> EventBatch | None:
        """The checked events of a `table` from this `position` on, or None if it is one for `arrow_events`.

        That is so for a table of hits, a large table, and every table from the first that deserves a warning.
        """
        if self._layout is None or len(table) > limits.BATCH_EVENTS or table.nbytes > 40 * limits.BATCH_HITS:
            return None
        if self._tally.is_empty():
            (rows,) = table.combine_chunks().to_batches()
            events = checked_values(self._layout.events(rows, position), self._geometry, self._tally)
        return events if self._tally.is_empty() else None
