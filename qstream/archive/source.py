"""An archive as the first part of the streamz graph: from its rows to groups of states."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
from streamz import Stream

from qstream.archive.feed import ArchiveFeed
from qstream.archive.tables import contents_of, numbers, span_of, states_of
from qstream.concurrency import TICK_S
from qstream.flow.context import StreamContext
from qstream.groups import Contents, Encoded, Group
from qstream.readout.base import States
from qstream.storage.drafts import no_rows
from qstream.storage.stored_table import StoredTable
from qstream.write.intake import Pace, ReadSoFar


@dataclass(frozen=True)
class StoredGroup:
    """Wanted events, with the frames that hold them."""

    contents: Contents
    states: States
    first_frame: int
    bits: int  # the number of payload bits in those frames


def stored_groups(feed: ArchiveFeed, skipped: int = 0) -> Iterator[StoredGroup]:
    """The events that the `feed` wants, after the first `skipped`. The archive's own groups are never cut further."""
    frames, errors = _Forward(feed.frames), {name: value for name, value in feed.summary.items() if "_error" in name}
    for rows in _index_rows(feed, skipped):
        first, count, start, length = (
            numbers(rows[n]) for n in ("first_frame", "frame_count", "first_bit", "payload_bits")
        )
        apart = np.diff(numbers(rows["group_start"])) != 0
        if feed.settings.event:  # Single events stay together only if they share a frame.
            apart |= first[1:] >= np.maximum.accumulate(first + count)[:-1]
        for a, b in pairwise([0, *np.flatnonzero(apart) + 1, len(rows)]):
            span, first_frame = (0, 0), int(first[a])
            if len(filled := a + np.flatnonzero(length[a:b])):
                bits = int(start[filled[0]]), int((start + length)[filled[-1]]), rows["group_bits"][a].as_py()
                span, first_frame = span_of(feed.scheme, *bits), int(first[filled[0]])
            states = states_of(frames.slice(first_frame, first_frame + feed.scheme.frames_in(span[1] - span[0])))
            yield StoredGroup(
                contents_of(rows.take(np.arange(a, b)), span, errors), states, first_frame, span[1] - span[0]
            )


class ArchiveSource:
    """Gives a stream with this `context` the groups of the `feed`, after its first `start` events."""

    def __init__(self, context: StreamContext, feed: ArchiveFeed, start: int) -> None:
        self._context, self._feed = context, feed
        self.intake = ReadSoFar(start)
        context.credits.group_bits = feed.scheme.task_bits

    def arrivals(self) -> Iterator[Encoded]:
        context, read, pace = self._context, self.intake, Pace(self._context.settings.rate)
        for stored in stored_groups(self._feed, read.events_read):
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


def _index_rows(feed: ArchiveFeed, skipped: int) -> Iterator[pa.Table]:
    if feed.settings.event:
        index = _Forward(feed.index)
        if rows := [index.slice(wanted.start, wanted.stop).take([0]) for wanted in feed.wanted[skipped:]]:
            yield pa.concat_tables(rows)
    elif wanted := feed.wanted[0][skipped:]:
        for part, first in feed.index.parts(wanted.start):
            yield part.slice(0, wanted.stop - first)
            if first + len(part) >= wanted.stop:
                return


class _Forward:
    """Gives slices of a table, and keeps the part that the last one ended in."""

    def __init__(self, table: StoredTable) -> None:
        self._table, self._first, self._rows = table, 0, no_rows(table.schema)

    def slice(self, start: int, stop: int) -> pa.Table:
        pieces = [self._rows.slice(0, 0)]
        while start < stop:
            if not self._first <= start < self._first + len(self._rows):
                self._rows, self._first = next(self._table.parts(start))
            pieces.append(self._rows.slice(start - self._first, stop - start))
            start += len(pieces[-1])
        return pa.concat_tables(pieces)
