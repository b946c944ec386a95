"""From a feed to arrivals: limit, pace, and cut by size or age. It runs on the client's reading thread."""

import threading
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import EventBatch, offsets_of
from qstream.feeds.base import Chunk, Cursor, Feed, UnreadChunk
from qstream.groups import Position
from qstream.settings import Settings

_BITS_PER_EVENT, _BITS_PER_SENSOR = 100, 25  # roughly; the true lengths are known only once a worker has packed them
_LEAST_BITS_PER_HIT = 1  # bounds the hits in one task, however many fall on one sensor
_SAMPLED_HITS = 4096
_PULSE_BITS = 8  # what a hit adds when each one is sent
_PACING_TICK_S = 0.02
_SAVED_UP_S = 1.0  # After a pause, a paced feed may catch up on at most this many seconds.


@dataclass(frozen=True)
class _Taken:
    chunk: Chunk | UnreadChunk
    start: int
    stop: int
    read_at: float


class Arrival:
    """Events enough for one task. Each of its `parts` is an `EventBatch`, or a `Piece` that a worker reads."""

    def __init__(self, pieces: list[_Taken]) -> None:
        self._pieces, sizes = pieces, [piece.stop - piece.start for piece in pieces]
        self._edges = offsets_of(sizes)
        self.parts: list[Any] = [piece.chunk.events.slice(piece.start, piece.stop) for piece in pieces]
        self.read_at = np.repeat([piece.read_at for piece in pieces], sizes)

    def cursor_after(self, count: int) -> Cursor:
        """Where the feed resumes after the first `count` events."""
        place = int(np.searchsorted(self._edges, count)) - 1
        piece = self._pieces[place]
        return piece.chunk.cursor_after(piece.start + count - int(self._edges[place]))


@dataclass(frozen=True)
class Limits:
    full_bits: int  # the payload bits in a full arrival
    wait_s: float  # seconds to wait for more events of a live or paced feed
    events: int | None = None  # the most events in the whole run
    rate: float | None = None  # events per second
    pulses: bool = False  # whether each hit is sent

    @classmethod
    def of(cls, settings: Settings, full_bits: int, wait_s: float) -> "Limits":
        """The limits that the `settings` give, beside `full_bits` and `wait_s`."""
        return cls(full_bits, wait_s, settings.events, settings.rate, settings.payload == "pulses")


class Pace:
    """Lets `rate` events pass per second. With no rate, all pass at once."""

    def __init__(self, rate: float | None) -> None:
        self._rate, self._allowed = rate, 1.0
        self._at: float | None = None

    def allows(self) -> int:
        """How many events may pass now."""
        if self._rate is None:
            return 2**62
        now = time.monotonic()
        gained = (now - (now if self._at is None else self._at)) * self._rate
        self._allowed, self._at = min(self._allowed + gained, 1 + _SAVED_UP_S * self._rate), now
        return int(self._allowed)

    def passed(self, events: int) -> None:
        self._allowed -= events


@dataclass
class ReadSoFar:
    """How far the input has been read."""

    events_read: int  # including those of earlier attempts
    first_read_at: float | None = None  # on the monotonic clock
    exhausted: bool = False


class Intake(ReadSoFar):
    def __init__(self, feed: Feed, limits: Limits, start: Position, stop: threading.Event) -> None:
        self._feed, self._limits, self._start, self._stop = feed, limits, start, stop
        super().__init__(start.events)
        self._pieces: list[_Taken] = []
        self._bits, self._pace = 0, Pace(limits.rate)
        self._sampled: dict[int, float] = {}  # the bits per hit of unread pieces, by the size of their events

    def arrivals(self) -> Iterator[Arrival]:
        """Read until the feed ends, the limit is reached or a stop is asked for. All that was read is handed on."""
        try:
            yield from self._read()
        except Exception:
            yield from self._cut()
            raise
        yield from self._cut()

    def _read(self) -> Iterator[Arrival]:
        for chunk in self._feed.pieces(self._start.cursor) if self._wanted() else ():
            if chunk is not None and not (yield from self._take(chunk)):
                return
            if not self._wanted():
                break
            if self._stop.is_set() and not self._feed.stop_taking():
                return
            if self._feed.live:
                yield from self._cut_if_old()
        self.exhausted = True

    def _take(self, chunk: Chunk | UnreadChunk) -> Generator[Arrival, None, bool]:
        """Returns whether it took all that the run wants of the chunk."""
        self.first_read_at = self.first_read_at or time.monotonic()
        edges, full = offsets_of(self._likely_bits(chunk)), self._limits.full_bits
        start, end = 0, min(len(chunk.events), self._wanted())
        while start < end:
            # A live feed may not be able to repeat what it has handed over, so its chunk is finished.
            if self._stop.is_set() and not self._feed.live:
                return False
            due = self._wanted() if self._stop.is_set() else self._pace.allows()
            if due < 1:
                time.sleep(_PACING_TICK_S)
                yield from self._cut_if_old()
                continue
            fitting = int(np.searchsorted(edges, edges[start] + full - self._bits, "right")) - 1 - start
            if fitting < 1 and self._bits > full // 2:
                yield from self._cut()
                continue
            stop = min(start + min(max(fitting, 1), due), end)
            self._pieces.append(_Taken(chunk, start, stop, time.monotonic()))
            self._bits += int(edges[stop] - edges[start])
            self.events_read += stop - start
            self._pace.passed(stop - start)
            start = stop
        return True

    def _likely_bits(self, chunk: Chunk | UnreadChunk) -> NDArray[np.int64]:
        """A guess at the number of payload bits of each event."""
        if isinstance(chunk, Chunk):
            hits, bits_per_hit = chunk.events.sizes, _bits_per_hit(chunk.events)
        else:
            piece = chunk.events
            hits, size = np.full(len(piece), piece.hits / len(piece)), (piece.hits // len(piece)).bit_length() // 2
            if size not in self._sampled:
                self._sampled[size] = _bits_per_hit(next(piece.batches())[0])
            bits_per_hit = self._sampled[size]
        return _BITS_PER_EVENT + ((bits_per_hit + self._limits.pulses * _PULSE_BITS) * hits).astype(np.int64)

    def _wanted(self) -> int:
        return (self._limits.events or 2**62) - self.events_read

    def _cut_if_old(self) -> Iterator[Arrival]:
        if self._pieces and time.monotonic() - self._pieces[0].read_at >= self._limits.wait_s:
            yield from self._cut()

    def _cut(self) -> Iterator[Arrival]:
        if self._pieces:
            arrival, self._pieces, self._bits = Arrival(self._pieces), [], 0
            yield arrival


def _bits_per_hit(events: EventBatch) -> float:
    """A guess at the payload bits per hit, from how many of the first hits share a sensor."""
    sample = slice(_SAMPLED_HITS)
    owner = np.searchsorted(events.offsets, np.arange(len(events.x[sample])), "right")
    with np.errstate(all="ignore"):  # nothing is checked yet
        places = owner * 1e5 + events.x[sample] * np.pi + events.y[sample] * np.sqrt(2) + events.z[sample]
    return max(_BITS_PER_SENSOR * len(np.unique(places)) / max(1, len(places)), _LEAST_BITS_PER_HIT)
