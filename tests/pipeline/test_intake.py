"""From a feed's chunks to groups, with no cluster."""

import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qstream.events.batch import EventBatch
from qstream.feeds.base import Chunk, Feed
from qstream.groups import Position
from qstream.payload import open_layout
from qstream.settings import Settings
from qstream.write.intake import Intake, Limits
from qstream.write.packing import GroupSizes, pack_events, read_parts


def events_of(sizes, first=0):
    hits = np.random.default_rng(first).uniform(-100, 100, (4, sum(sizes)))
    return EventBatch.build("test", first + np.arange(len(sizes)), sizes, *hits[:3], None, hits[3])


class Listed(Feed):
    def __init__(self, chunks):
        super().__init__()
        self._chunks = chunks

    def identity(self):
        return {}

    def read(self, cursor):
        done = 0
        for sizes in self._chunks:
            yield Chunk(events_of(sizes, done), lambda count, done=done: {"events": done + count})
            done += len(sizes)


SIZES = st.lists(st.integers(0, 60), min_size=1, max_size=20)


@given(st.lists(SIZES, max_size=6), st.integers(200, 5000), st.none() | st.integers(1, 80))
def test_arrivals_hold_each_event_once_and_know_the_cursor_after_any(chunks, full_bits, limit):
    intake = Intake(Listed(chunks), Limits(full_bits, math.inf, limit), Position(), threading.Event())
    arrivals = list(intake.arrivals())
    expected = [size for sizes in chunks for size in sizes][:limit]
    assert [size for arrival in arrivals for size in read_parts(arrival.parts)[0].sizes] == expected
    cursors = [
        arrival.cursor_after(count + 1)["events"] for arrival in arrivals for count in range(len(arrival.read_at))
    ]
    assert cursors == list(range(1, len(expected) + 1))
    assert intake.exhausted


def test_a_stop_inside_the_last_chunk_is_no_end_of_the_feed():
    stop = threading.Event()
    intake = Intake(Listed([[10] * 20]), Limits(1000, math.inf), Position(), stop)
    for _ in intake.arrivals():
        stop.set()
    assert intake.events_read < 20 and not intake.exhausted


def test_a_paced_feed_keeps_its_rate_and_saves_up_only_a_second_of_a_pause(monkeypatch):
    clock = SimpleNamespace(now=1.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr("qstream.write.intake.time", clock)

    class Pausing(Listed):
        def read(self, cursor):
            for chunk in super().read(cursor):
                yield chunk
                clock.sleep(120)

    limits = Limits.of(Settings(rate=20), 10**9, 0.5)
    arrivals = list(Intake(Pausing([[1] * 201, [1] * 101]), limits, Position(), threading.Event()).arrivals())
    read_at = np.concatenate([arrival.read_at for arrival in arrivals]) - 1
    assert read_at[:201] == pytest.approx(np.arange(201) / 20, abs=0.021)
    assert read_at[201:] == pytest.approx(130 + np.maximum(np.arange(101) - 20, 0) / 20, abs=0.041)
    assert max(np.ptp(arrival.read_at) for arrival in arrivals[:15]) <= 0.5


@given(SIZES, st.integers(100, 20_000))
def test_groups_hold_the_events_bits_in_order(sizes, group_bits):
    layout, hits = open_layout("compact", None), events_of(sizes)
    (whole,), groups = (pack_events(hits, layout, Settings(), GroupSizes(size)) for size in (10**9, group_bits))

    def bits(group):
        return np.unpackbits(group.payload, count=int(group.lengths.sum()))

    assert np.concatenate([group.events.event_id for group in groups]).tolist() == list(range(len(sizes)))
    assert np.array_equal(np.concatenate([bits(group) for group in groups]), bits(whole))
    assert all(len(group.events) > 0 and group.lengths[:-1].sum() <= 1.5 * group_bits + 1 for group in groups)
