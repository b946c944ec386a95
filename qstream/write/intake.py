"""From a feed to arrivals: limit, pace, and cut by size or age. It runs on the client's reading thread."""

import threading
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import EventBatch, offsets_of
from qstream.feeds.base import Chunk, Cursor, Feed
from qstream.groups import Position

_BITS_PER_EVENT, _BITS_PER_SENSOR = 100, 25  # roughly; the true lengths are known only once a worker has packed them
_LEAST_BITS_PER_HIT = 1  # bounds the hits in one task, however many fall on one sensor
_SAMPLED_HITS = 4096
_PACING_TICK_S = 0.02


@dataclass(frozen=True)
class _Piece:
    chunk: Chunk
    start: int
    stop: int
    read_at: float


class Arrival:
    """Events as read, enough for one task."""

    def __init__(self, pieces: list[_Piece]) -> None:
        self._pieces, sizes = pieces, [piece.stop - piece.start for piece in pieces]
        self._edges = offsets_of(sizes)
        self.events = EventBatch.concat([piece.chunk.events.slice(piece.start, piece.stop) for piece in pieces])
        self.read_at = np.repeat([piece.read_at for piece in pieces], sizes)

    def cursor_after(self, count: int) -> Cursor:
        """Where the feed resumes after the first `count` events."""
        place = int(np.searchsorted(self._edges, count)) - 1
        piece = self._pieces[place]
        return piece.chunk.cursor_after(piece.start + count - int(self._edges[place]))


@dataclass(frozen=True)
class Limits:
    full_bits: int  # of an arrival
    wait_s: float  # for more events of a live or paced feed
    events: int | None = None  # in the whole run
    rate: float | None = None  # events a second


class Intake:
    def __init__(self, feed: Feed, limits: Limits, start: Position, stop: threading.Event) -> None:
        self._feed, self._limits, self._start, self._stop = feed, limits, start, stop
        self.events_read = start.events
        self.first_read_at: float | None = None
        self.exhausted = False
        self._pieces: list[_Piece] = []
        self._bits = 0

    def arrivals(self) -> Iterator[Arrival]:
        """Ends with the feed, at the event limit or when told to stop. What was read is handed on in every case."""
        try:
            yield from self._read()
        except Exception:
            yield from self._cut()
            raise
        yield from self._cut()

    def _read(self) -> Iterator[Arrival]:
        for chunk in self._feed.read(self._start.cursor) if self._wanted() else ():
            if chunk is not None and not (yield from self._take(chunk)):
                return
            if not self._wanted():
                break
            if self._stop.is_set() and not self._feed.stop_taking():
                return
            if self._feed.live:
                yield from self._cut_if_old()
        self.exhausted = True

    def _take(self, chunk: Chunk) -> Generator[Arrival, None, bool]:
        """Returns whether it took all that the run wants of the chunk."""
        self.first_read_at = self.first_read_at or time.monotonic()
        edges, full = offsets_of(_likely_bits(chunk.events)), self._limits.full_bits
        start, end = 0, min(len(chunk.events), self._wanted())
        while start < end:
            # A live feed may not be able to repeat what it has handed over, so its chunk is finished.
            if self._stop.is_set() and not self._feed.live:
                return False
            due = self._due()
            if due < 1:
                time.sleep(_PACING_TICK_S)
                yield from self._cut_if_old()
                continue
            fitting = int(np.searchsorted(edges, edges[start] + full - self._bits, "right")) - 1 - start
            if fitting < 1 and self._bits > full // 2:
                yield from self._cut()
                continue
            stop = min(start + min(max(fitting, 1), due), end)
            self._pieces.append(_Piece(chunk, start, stop, time.monotonic()))
            self._bits += int(edges[stop] - edges[start])
            self.events_read += stop - start
            start = stop
        return True

    def _wanted(self) -> int:
        return (self._limits.events or 2**62) - self.events_read

    def _due(self) -> int:
        """How many more events the rate allows now."""
        if self._limits.rate is None or self._stop.is_set() or self.first_read_at is None:
            return self._wanted()
        allowed = 1 + int((time.monotonic() - self.first_read_at) * self._limits.rate)
        return allowed - (self.events_read - self._start.events)

    def _cut_if_old(self) -> Iterator[Arrival]:
        if self._pieces and time.monotonic() - self._pieces[0].read_at >= self._limits.wait_s:
            yield from self._cut()

    def _cut(self) -> Iterator[Arrival]:
        if self._pieces:
            arrival, self._pieces, self._bits = Arrival(self._pieces), [], 0
            yield arrival


def _likely_bits(events: EventBatch) -> NDArray[np.int64]:
    """Each event's payload, guessed from how many of the chunk's first hits share a sensor."""
    sample = slice(_SAMPLED_HITS)
    owner = np.searchsorted(events.offsets, np.arange(len(events.x[sample])), "right")
    with np.errstate(all="ignore"):  # nothing is checked yet
        places = owner * 1e5 + events.x[sample] * np.pi + events.y[sample] * np.sqrt(2) + events.z[sample]
    bits_per_hit = max(_BITS_PER_SENSOR * len(np.unique(places)) / max(1, len(places)), _LEAST_BITS_PER_HIT)
    return _BITS_PER_EVENT + (bits_per_hit * events.sizes).astype(np.int64)
