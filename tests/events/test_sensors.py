from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.events.sensors import check_events, checked_sensors, merge_sensors
from tests.events.samples import plain, random_events, statuses


def batch_of(*events):
    hits = np.array([hit for event in events for hit in event], float).reshape(-1, 5)
    return EventBatch.build("test", range(len(events)), [len(event) for event in events], *hits.T)


def slow_merge(hits):
    sensors = []
    for place in sorted({hit[:3] for hit in hits}):
        own = [(Fraction(hit[3]), Fraction(hit[4])) for hit in hits if hit[:3] == place]
        charge = sum(q for q, _ in own)
        time = sum(q * t for q, t in own) / charge if charge else sum(t for _, t in own) / len(own)
        sensors.append((*place, float(charge), float(time)))
    return sensors


coordinates = st.sampled_from([-1.5, -0.0, 0.0, 2.0])
hits = st.tuples(coordinates, coordinates, coordinates, st.sampled_from([0, 0.25, 1, 7.5]), st.floats(-1e4, 1e4))


@given(st.lists(st.lists(hits, max_size=30), max_size=5))
def test_merging_agrees_with_exact_arithmetic(events):
    for (_, _, merged), event in zip(plain(merge_sensors(batch_of(*events))), events, strict=True):
        np.testing.assert_allclose(merged, slow_merge(event), atol=1e-9)


def test_many_sensors_come_sorted_and_merging_again_changes_nothing():
    batch = random_events(3, most_hits=3000, fewest_hits=1000)
    merged = merge_sensors(batch)
    np.testing.assert_allclose(plain(merged)[1][2], slow_merge(plain(batch)[1][2]), atol=1e-9)
    assert plain(merge_sensors(merged)) == plain(merged)


def test_time_keeps_its_nanoseconds_at_a_huge_offset():
    rng = np.random.default_rng(1)
    event = [(0, 0, 0, q, 1e15 + t) for q, t in zip(rng.uniform(0, 3, 5000), rng.integers(0, 999, 5000))]
    assert abs(merge_sensors(batch_of(event)).time[0] - slow_merge(event)[0][4]) <= 0.125


@pytest.mark.parametrize(
    ("hit", "reason"),
    [
        ((np.nan, 0, 0, 1, 0), "hit 1: x is NaN"),
        ((0, 0, -np.inf, 1, 0), "hit 1: z is -inf"),
        ((0, 0, 0, 1, np.inf), "hit 1: time is inf"),
        ((0, 0, 0, -0.5, 0), "hit 1: charge is -0.5"),
    ],
)
def test_a_bad_value_rejects_only_its_event(hit, reason):
    good = (-1, -2, -3, 0, -4)
    checked = check_events(batch_of([good], [], [good, hit, hit], [good]))
    assert statuses(checked) == ["ok", "empty", "rejected", "ok"]
    assert checked.reason[2].startswith(reason)
    assert checked.sizes.tolist() == [1, 0, 0, 1]


def test_sums_that_overflow_and_events_over_the_limits_are_rejected(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HITS", 4)
    monkeypatch.setattr(limits, "MAX_SENSORS", 2)
    one = (0, 0, 0, 1, 0)
    checked = checked_sensors(
        batch_of([(0, 0, 0, 1e308, 0)] * 2, [one] * 5, [(x, 0, 0, 1, 0) for x in range(3)], [one] * 4)
    )
    assert statuses(checked) == ["rejected"] * 3 + ["ok"]
    assert all(word in reason for word, reason in zip(("too large", "5 hits", "3 sensors"), checked.reason))
