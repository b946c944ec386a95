"""Groups that lie in a folder, as the first part of the streamz graph. An archive and a record both give these."""

import time
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from streamz import Stream

from qstream.concurrency import TICK_S
from qstream.errors import InputError
from qstream.feeds.base import Chunk, Cursor, Feed
from qstream.flow.context import StreamContext
from qstream.groups import Contents, Encoded, Group
from qstream.notices import Notices
from qstream.payload import Layout
from qstream.readout.base import States
from qstream.readout.scheme import Scheme
from qstream.settings import SECTIONS, Settings
from qstream.storage.drafts import no_rows
from qstream.storage.reading import StoredFolder
from qstream.storage.stored_table import StoredTable
from qstream.wording import printable
from qstream.write.detector import kept_layout
from qstream.write.intake import Pace, ReadSoFar

WRITTEN = (*SECTIONS["input"], *SECTIONS["encoding"])  # the settings that go into the states


@dataclass(frozen=True)
class StoredGroup:
    """Wanted events, with the frames that hold them."""

    contents: Contents
    states: States
    first_frame: int
    bits: int  # the number of payload bits in those frames


class StoredFeed(Feed):
    """The `stored` folder as the input of a run with these `notices`. It gives groups of states, and no hits.

    Attributes:
        written: The settings that went into the states.
        decided: The entries of the new run's description that come from the folder.
        errors: The worst rounding errors, which were found when the original events were encoded.
    """

    settings: Settings  # the call's settings, with those that the folder has decided
    scheme: Scheme

    def __init__(self, stored: StoredFolder, notices: Notices | None) -> None:
        super().__init__(notices)
        self.stored, self.name, self.summary = stored, printable(str(stored.path)), stored.summary() or {}
        described = stored.description["settings"]
        self.written = Settings.of({name: described.get(name) for name in WRITTEN if name != "geometry"})
        self.decided: dict[str, Any] = {"geometry": described["geometry"]}
        self.errors = {name: value for name, value in self.summary.items() if "_error" in name}
        self.unreadable += self.summary.get("unreadable", [])
        for place, sentence in enumerate(self.summary.get("warnings", [])):
            self.notices.add(f"stored {place}", f"When {self.name} was written: {sentence}")

    @abstractmethod
    def groups(self, skipped: int = 0) -> Iterator[StoredGroup]:
        """The wanted events, after the first `skipped`."""

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        raise InputError(f"{self.name} gives states, and no hits")

    def layout(self) -> Layout:
        """The way in which its events became bits."""
        return kept_layout(self.stored.path, self.stored.description["layout"])


class StoredSource:
    """Gives a stream with this `context` the groups of the `feed`, after its first `start` events."""

    def __init__(self, context: StreamContext, feed: StoredFeed, start: int) -> None:
        self._context, self._feed = context, feed
        self.intake = ReadSoFar(start)
        context.credits.group_bits = feed.scheme.task_bits

    def arrivals(self) -> Iterator[Encoded]:
        context, read, pace = self._context, self.intake, Pace(self._context.settings.rate)
        for stored in self._feed.groups(read.events_read):
            while pace.allows() < 1 and not context.stop.is_set():
                time.sleep(TICK_S)
            if context.stop.is_set():
                return
            now, events, states = time.monotonic(), len(stored.contents.events), stored.states
            sizes = read.events_read, events, stored.first_frame, len(states.counts), stored.bits
            read.events_read, read.first_read_at = read.events_read + events, read.first_read_at or now
            pace.passed(events)
            held = context.workers.send((stored.contents, states))
            group = Group(*sizes, {"events": read.events_read}, np.full(events, now), held.item(0))
            yield Encoded(group, held.item(1), len(states.value))
        read.exhausted = True

    def graph(self, arrivals: Stream) -> Stream:
        tasks = self._context.tasks
        return arrivals.map(tasks.started(self._admit)).awaited(tasks)  # takes credits

    def frames(self) -> tuple[int, int]:
        return 0, 0

    async def _admit(self, encoded: Encoded) -> Encoded:
        await self._context.credits.admit(encoded.group)
        self._context.credits.end_packing()
        return encoded


class Forward:
    """Reads consecutive slices of these `columns` of a `table`. It keeps the latest part, so each is read once."""

    def __init__(self, table: StoredTable, columns: Sequence[str] | None = None) -> None:
        self._table, self._columns, self._first = table, columns, 0
        self._rows = no_rows(pa.schema(field for field in table.schema if columns is None or field.name in columns))

    def slice(self, start: int, stop: int) -> pa.Table:
        """The rows from `start` up to `stop`."""
        pieces = [self._rows.slice(0, 0)]
        while start < stop:
            if not self._first <= start < self._first + len(self._rows):
                self._rows, self._first = next(self._table.parts(start, self._columns))
            pieces.append(self._rows.slice(start - self._first, stop - start))
            start += len(pieces[-1])
        return pa.concat_tables(pieces[1:] or pieces)
