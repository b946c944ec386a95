"""Feeds that cannot seek: standard input and a caller's objects. They resume when given the same events again."""

import os
import select
import sys
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import pyarrow as pa

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import ID_FIELDS, EventBatch
from qstream.feeds.base import NO_SHARDS, Chunk, Cursor, Feed
from qstream.feeds.objects.items import ItemReader
from qstream.feeds.objects.seams import Item, Seams
from qstream.feeds.objects.tables import as_arrow, as_feed, is_table
from qstream.feeds.prefix import ALL_FIELDS, Prefix
from qstream.feeds.pump import Pump
from qstream.formats import (
    BLOCK_BYTES,
    ReadOptions,
    Record,
    RecordReader,
    assemble,
    clean_blocks,
    line_records,
    naming,
    shown,
    table_events,
)
from qstream.formats.folders.repeats import Twins
from qstream.formats.keys import fingerprints
from qstream.legacy.streams import earlier_prefix

_CURSOR_VERSION = 2  # its digest is of the hits as read. A cursor without a version has one of the merged sensors


class UnseekableFeed(Feed):
    """Its cursor is a count of events with their digest. To resume, it reads them again and compares.

    Args:
        options: How events are read. Its notices become the feed's.
    """

    live = True
    identified = False  # whether `identity` tells its events from any others
    _joins_tables = True

    def __init__(self, options: ReadOptions) -> None:
        super().__init__()
        self._options, self.notices = options, options.notices
        self._pump: Pump | None = None
        self._ready: deque[EventBatch] = deque()
        self._matched = False

    @abstractmethod
    def _items(self) -> Iterator[Item]:
        """Of a live feed, it runs on the pump's thread."""

    def identity(self) -> dict[str, Any]:
        return {"feed": self.name, "options": self._options.identity()}

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        stored, prefix, earlier = cursor["events"] if cursor else 0, self._no_events(), earlier_prefix(cursor)
        twins = Twins(self._options)
        for events in self._batches():
            if events:
                twins.add(self.name, prefix.events, fingerprints(events))
            if events and cursor and prefix.events < stored:
                known = events.slice(0, stored - prefix.events)
                prefix, events = prefix.extended(known), events.slice(len(known), len(events))
                earlier = earlier and earlier.extended(known)
                self._matched = (earlier or prefix).digest == cursor["digest"]
                if prefix.events == stored and not self._matched:
                    raise self._another_input(f"does not begin with the {stored:,} events that the run has stored")
            if events:
                if events.ok.any():
                    self._options.warn_unheeded("the first events")
                yield Chunk(events, _cursors(events, prefix))
                prefix = prefix.extended(events)
            else:
                yield None
        if prefix.events < stored:
            raise self._another_input(f"ended after {prefix.events:,} events, and the run has stored {stored:,}")

    def compare(self, cursor: Cursor, stopped: Callable[[], bool]) -> bool:
        """Read the events up to `cursor`, for a run that wants no more.

        Args:
            cursor: Of the run's last commit.
            stopped: Tells when to give up waiting for them.

        Returns:
            True if they are the stored ones, and False if it gave up.

        Raises:
            InputError: They are others.
        """
        for _ in self.read(cursor):
            if self._matched or stopped():
                break
        return self._matched

    def stop_taking(self) -> bool:
        return self._pump is not None and (self._pump.pause() or bool(self._ready))

    def close(self) -> None:
        if self._pump:
            self._pump.close()

    def _no_events(self) -> Prefix:
        options = self._options
        return Prefix((*ALL_FIELDS, *(["extra"] if options.keep else []), *(ID_FIELDS if options.sensor_ids else [])))

    def _batches(self) -> Iterator[EventBatch | None]:
        self._pump = Pump(self._items()) if self.live else None
        beats = self._pump.beats() if self._pump else ([item] for item in self._items())
        for items in Seams(self._options, self._joins_tables).whole(beats):
            self._ready = deque(limits.bounded(assemble(items)) if items else ())
            if not self._ready:
                yield None
            while self._ready:
                yield self._ready.popleft()

    def _another_input(self, how: str) -> InputError:
        return InputError(
            f"{self.name} {how}. To resume, give the same events from the start; else choose another --out"
        )


class StdinFeed(UnseekableFeed):
    """JSON Lines on standard input, or on another file `descriptor`."""

    name = "stdin"

    def __init__(self, options: ReadOptions, descriptor: int | None = None) -> None:
        super().__init__(options)
        try:
            self._descriptor = sys.stdin.fileno() if descriptor is None else descriptor
        except (AttributeError, OSError, ValueError):
            raise InputError("there is no standard input to read: pipe JSON Lines into the command") from None

    def _items(self) -> Iterator[Record]:
        reader = RecordReader(self._options)
        self._options.heeded.add("encoding")
        try:
            with naming(self.name):
                blocks = clean_blocks(iter(self._block, b""), self._options.encoding)
                for record in line_records(blocks, reader, self.name):
                    if reader.refusal:
                        raise reader.refusal
                    yield record
        except InputError as error:
            if reader.refusal:
                raise
            self.unreadable.append(str(error))

    def _block(self) -> bytes:
        """Not through sys.stdin, whose lock would abort an interpreter that exits while this thread waits."""
        while True:
            try:
                return os.read(self._descriptor, BLOCK_BYTES)
            except BlockingIOError:
                select.select([self._descriptor], [], [])


class IterableFeed(UnseekableFeed):
    """A Python caller's events. A table in memory is known by its content, as a file is.

    Args:
        iterable: A table, an `EventBatch`, or an iterable of these and of single events: mappings or objects with x, y,
            z, time[, charge, event_id, label, source]. It may block or be endless, and is read up to one batch ahead
            of the stream, on another thread. One whose `whole_events` is true never cuts an event between tables.
        options: How columns and keys are read.
        shard: K and N, to take only the Kth of N equal stretches of a table's events.
    """

    name = "iterable"

    def __init__(self, iterable: Any, options: ReadOptions | None = None, shard: tuple[int, int] = (1, 1)) -> None:
        super().__init__(options or ReadOptions())
        given = as_feed(iterable)
        self._table = as_arrow(given) if is_table(given) else None
        self._iterable = [given] if isinstance(given, EventBatch) else given
        self._shard = shard
        if shard[1] > 1 and not isinstance(self._table, pa.Table):
            raise InputError(NO_SHARDS)
        if self._table is not None:
            self.name, self.identified = "table", isinstance(self._table, pa.Table)
            self.live = not self.identified
            return
        if isinstance(given, str | bytes | Mapping) or not (
            isinstance(self._iterable, Iterable) or hasattr(given, "__getitem__")
        ):
            raise InputError(
                f"expected a table or an iterable of events, such as a list or a generator, found {shown(given)}"
            )
        self._joins_tables = not getattr(given, "whole_events", False)
        if isinstance(self._iterable, list | tuple):
            self._survey(self._iterable)

    def identity(self) -> dict[str, Any]:
        return super().identity() | ({"digest": self._whole.digest} if self.identified else {})

    def stop_taking(self) -> bool:
        return not isinstance(self._iterable, list | tuple) and super().stop_taking()

    @cached_property
    def _whole(self) -> Prefix:
        prefix = self._no_events()
        for events in filter(None, super()._batches()):
            prefix = prefix.extended(events)
        self.total = len(self._own(prefix.events))
        return prefix

    def _own(self, events: int) -> range:
        number, shards = self._shard
        return range(events * (number - 1) // shards, events * number // shards)

    def _batches(self) -> Iterator[EventBatch | None]:
        own, done = self._own(self._whole.events) if self._shard[1] > 1 else None, 0
        for events in super()._batches():
            if own is None or not events:
                yield events
                continue
            start, stop = max(0, own.start - done), own.stop - done
            yield events.slice(start, stop) if start < min(stop, len(events)) else None
            done += len(events)

    def _survey(self, items: list[Any] | tuple[Any, ...]) -> None:
        if items and all(isinstance(item, str | os.PathLike) for item in items):
            raise InputError(f"expected events, found names such as {shown(items[0])}: use qstream.replay for files")
        if not any(map(is_table, items)):
            self.total = sum(len(item) if isinstance(item, EventBatch) else 1 for item in items)
        self.live = not all(
            isinstance(item, EventBatch) or (is_table(item) and not isinstance(item, pa.RecordBatchReader))
            for item in items
        )

    def _items(self) -> Iterator[Item]:
        if self._table is None:
            yield from ItemReader(self.name, self._options).items(self._iterable)
        else:
            yield from table_events(self._table, self.name, self._options)


def _cursors(events: EventBatch, before: Prefix) -> Callable[[int], Cursor]:
    latest = before  # the groups ask in order, so each hashes only its own events

    def cursor_after(count: int) -> Cursor:
        nonlocal latest
        start = latest if latest.events - before.events <= count else before
        latest = prefix = start.extended(events.slice(start.events - before.events, count))
        return {"version": _CURSOR_VERSION, "events": prefix.events, "digest": prefix.digest}

    return cursor_after
