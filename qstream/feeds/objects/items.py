"""From each item of a caller's iterable to events."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa

from qstream.errors import InputError, QstreamError
from qstream.events.batch import HIT_FIELDS, EventBatch
from qstream.feeds.objects.batches import BatchReader
from qstream.feeds.objects.seams import Item, Part
from qstream.feeds.objects.tables import as_arrow, is_table
from qstream.formats import ReadOptions, Record, RecordReader, columns, extent, naming, printable
from qstream.formats.arrow.event_rows import has_event_rows
from qstream.formats.arrow.in_memory import arrow_events
from qstream.formats.arrow.leaves import leaves_of
from qstream.formats.interface import Source
from qstream.formats.tally import Concerns
from qstream.formats.values import checked_batches

_ATTRIBUTES = (*HIT_FIELDS, "t", "sensor_id", "first_time", "event_id", "source_id", "label", "source")


class ItemReader:
    """Reads one pass over an iterable.

    Args:
        source: What the events' `source` is, where they name none.
        options: How columns and keys are read.
    """

    def __init__(self, source: str, options: ReadOptions) -> None:
        self._source, self._options = source, options
        self._records, self._batches = RecordReader(options), BatchReader(source, options)
        self._tally = Concerns(options.notices, source)
        self._position = self._tables = 0

    def items(self, iterable: Iterable[Any]) -> Iterator[Item]:
        """The events of tables, batches and single events, in order. A bad event is a rejected one.

        Raises:
            InputError: A table lacks the columns of events.
            QstreamError: The iterable itself has failed.
        """
        try:
            for given in iterable:
                for item in self._read(given):
                    self._position += extent(item.events if isinstance(item, Part) else item)[0]
                    yield item
        except QstreamError:
            raise
        except Exception as error:
            raise QstreamError(f"the iterable failed after {self._position:,} events: {error!r}") from error

    def _read(self, given: Any) -> Iterable[Item]:
        if isinstance(given, EventBatch):
            return [self._batches.read(given, self._position)]
        if is_table(given):
            self._tables += 1
            return self._table(as_arrow(given))
        record = self._record(given)
        if self._records.refusal:
            raise self._records.refusal
        return [record]

    def _table(self, table: pa.Table | pa.RecordBatchReader) -> Iterator[Item]:
        with naming(f"table {self._tables} of the {self._source}"):
            batches = self._events(table, self._options)
            if has_event_rows(leaves_of(table.schema), self._options):
                yield from batches
            elif isinstance(table, pa.Table) and not self._has_ids(table):
                yield from self._one_event(table)
            else:
                yield from (Part(events, first=not number) for number, events in enumerate(batches))

    def _events(self, table: pa.Table | pa.RecordBatchReader, options: ReadOptions) -> Iterator[EventBatch]:
        """As `table_events`, but all tables add to the same warnings, and events without ids count on."""
        once, source = not isinstance(table, pa.Table), Source(self._source, options, self._tally)
        if once or len(table):
            rows = (lambda: table) if once else table.to_batches
            events = arrow_events(table.schema, rows, source, self._position, once).batches()
            for batch in filter(len, checked_batches(events, options.geometry, self._tally)):
                self._tally.publish()
                yield batch

    def _has_ids(self, table: pa.Table) -> bool:
        return bool(columns.key_roles(table.column_names, self._options.columns).keys() - {"run", "subrun"})

    def _one_event(self, table: pa.Table) -> list[EventBatch]:
        """An item with x, y, z and time is an event, and so is a table of hits that has no ids."""
        try:
            return list(self._events(table, self._options))
        except InputError as doubt:
            without_ids = replace(self._options, columns={"event_id": "", **self._options.columns})
            batches = list(self._events(table, without_ids))
            self._options.notices.add("tables without ids", f"Each table is taken as one event, though {doubt}")
            return batches

    def _record(self, item: Any) -> Record:
        position = self._position
        try:
            if getattr(getattr(item, "dtype", None), "names", None):
                item = {name: item[name] for name in item.dtype.names}
            elif not isinstance(item, Mapping):
                names = (*_ATTRIBUTES, *self._options.columns.values())
                if self._options.keep or self._options.sensor_ids:
                    names += tuple(
                        name for name in dir(item) if not (name.startswith("_") or callable(getattr(item, name, None)))
                    )
                item = {name: getattr(item, name) for name in names if hasattr(item, name)} or item
            source = item.get("source") if isinstance(item, Mapping) else None
            return self._records.read(item, printable(source or self._source), position, f"item {position}")
        except Exception as error:  # the item's own code has failed
            return Record(self._source, position, fault=printable(f"item {position}: {error!r}"))
