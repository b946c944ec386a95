from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.classify import RollingClassifier, features, fits, likelihood, network, pulses
from qstream.classify.describing import extract
from qstream.classify.model import LOG_ODDS, shipped_model
from qstream.classify.runs import Runs
from qstream.classify.sensors import Sensors
from qstream.events.batch import SENSOR_FIELDS, EventBatch
from qstream.events.geometry import Geometry
from qstream.events.sensors import merge_sensors
from qstream.events.simulator import Flux, Simulator
from qstream.events.simulator.modules import find_modules

GRID = np.mgrid[-40:41:20, -40:41:20, -80:81:10].reshape(3, -1).T.astype(float)


def one_event(places, times):
    return Sensors(merge_sensors(EventBatch.build("test", [0], [len(times)], *np.transpose(places), None, times)))


@settings(max_examples=5)
@given(angle=st.floats(0, 6.28), shift=st.floats(-1e4, 1e4), delay=st.floats(-1e10, 1e10))
def test_scores_ignore_place_time_azimuth_and_order(paper_events, angle, shift, delay):
    batch = paper_events.slice(0, 100)
    plan = (batch.x + 1j * batch.y) * np.exp(1j * angle) + shift
    times = {"time": batch.time + delay, "first_time": batch.first_time + delay}
    moved = replace(batch, x=plan.real, y=plan.imag, z=batch.z - shift, **times)
    order = np.lexsort((np.random.default_rng(0).random(len(batch.x)), batch.owner))
    moved = replace(moved, **{name: getattr(moved, name)[order] for name in SENSOR_FIELDS})
    before, after = (RollingClassifier(learn=False).process(events) for events in (batch, moved))
    assert np.mean(np.abs(before - after) < 0.01) > 0.9  # hits on one string leave a fit free to turn


@given(st.lists(st.integers(-5, 5), max_size=70))
def test_the_sort_is_numpys_stable_one(keys):
    np.testing.assert_array_equal(pulses.order_of(np.array(keys, float)), np.argsort(keys, kind="stable"))


@given(st.lists(st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=8), min_size=1, max_size=4))
def test_each_event_is_sorted_by_itself(keys):
    runs, flat = Runs(np.cumsum([0, *map(len, keys)])), np.concatenate(keys)
    np.testing.assert_array_equal(runs.order(flat), np.lexsort((flat, runs.spread(runs.starts))))


def test_squashing_is_the_bounded_arcsinh():
    values = np.concatenate([[0, np.nan, np.inf], np.geomspace(1e-9, 1e9, 2000)]) * [[1], [-1]]
    expected = np.nan_to_num(np.arcsinh(np.clip(values, -1400, 1400)))
    np.testing.assert_allclose(features.squashed(values), expected, atol=1e-6)


def test_pmts_are_joined_into_their_modules():
    order = np.random.default_rng(0).permutation(31 * len(GRID))[:3000]
    spacetime = np.ascontiguousarray(np.vstack([find_modules(GRID, 31).pmts[order].T, np.zeros(3000)]))
    found = pulses.join_modules(spacetime, 0, 3000)
    assert len(set(zip(found, order // 31))) == len(set(found)) == len(set(order // 31))


def test_a_sensor_gives_its_first_hit_and_the_mean_of_the_rest():
    places = [(0, 0, 0)] * 3 + [(0, 0, 30), (0, 0.3, 30), (0.3, 0, 30)]
    table = pulses.find_pulses(one_event(places, [-900, 4, 8, 100, 103, 700])).table
    table = table[np.argsort(table[:, pulses.TIME])]
    np.testing.assert_allclose(table[:, pulses.TIME] - table[0, pulses.TIME], [0, 906, 1000, 1600], atol=1e-3)
    assert table[:, [pulses.CHARGE, pulses.PMTS, pulses.IS_REST]].tolist() == [
        [1, 1, 0],
        [2, 1, 1],
        [2, 2, 0],
        [1, 1, 0],
    ]


def test_support_against_numpy():
    rng = np.random.default_rng(0)
    table = pulses.find_pulses(one_event(rng.permutation(GRID)[:90], rng.uniform(0, 1000, 90))).table
    distance = np.linalg.norm(table[:, None, :3] - table[:, :3], axis=-1)
    on_time = np.abs(table[:, None, pulses.TIME] - table[:, pulses.TIME]) <= 4.6 * distance + 20
    for column, radius in ((0, pulses.NEAR_M), (2, pulses.FAR_M)):
        counts = (distance > 0) * np.maximum(1 - (distance / radius) ** 2, 0)
        expected = np.column_stack([(counts * on_time).sum(axis=1), (counts * ~on_time).sum(axis=1)])
        np.testing.assert_allclose(table[:, pulses.SUPPORT + column :][:, :2], expected, atol=1e-3)


@pytest.mark.parametrize("pmts", [1, 31])
def test_the_cleaner_finds_the_light_in_sea_water(pmts):
    options = {"flux": Flux(20, 50), "margin_m": 10, "min_modules": 25, "noise_window_ns": (1000, 1500)}
    simulator = Simulator(5, Geometry(GRID, medium="water"), noise_hz=217_000 / pmts, pmts=pmts, **options)
    hits, is_noise = next(simulator.events_with_noise_flags())
    events = merge_sensors(hits)
    lit = merge_sensors(replace(hits, charge=1.0 * ~is_noise)).charge > 0
    found = pulses.find_pulses(Sensors(events))
    sensor = found.table[:, pulses.SENSOR].astype(int) + np.repeat(events.offsets[:-1], np.diff(found.offsets))
    kept = sensor[network.light_chances(shipped_model().arrays, network.clues_of(found)) > 0.5]
    modules = np.column_stack([events.owner, np.round(np.column_stack([events.x, events.y, events.z]))])
    assert lit.mean() < 0.45 and lit[kept].mean() > 0.85
    assert len(np.unique(modules[kept], axis=0)) > 0.6 * len(np.unique(modules[lit], axis=0))


def slow_times(places, source, kind):
    """The first light, by trying every point of emission."""
    ways = np.linspace(*[(0, 0), (-300, 300), (0, 300)][kind], 1201)
    distances = np.linalg.norm(places[:, None] - source[1:4] - ways[:, None] * source[4:7], axis=-1)
    return source[0] + (ways * likelihood.VACUUM_NS_PER_M + np.hypot(distances, 1) * likelihood.MEDIUM_NS_PER_M).min(
        axis=1
    )


def as_hits(places, times):
    ones = np.ones(len(times))
    return likelihood.Hits(np.array([*places.T, times, ones, ones], np.float32), np.array([0, len(times)]))


@pytest.mark.parametrize("kind", [fits.POINT, fits.TRACK])
def test_the_loss_is_that_of_the_formula(kind):
    rng, source = np.random.default_rng(0), np.array([30, 3, -4, 5, 0.48, -0.6, 0.64, 0])
    places, late = rng.permutation(GRID)[:40], rng.normal(20, 40, 40)
    hits = as_hits(places, slow_times(places, source, kind) + late)
    sources = np.array([*source, kind, likelihood.ICE])[:, None, None]
    loss, (residual, distance, _) = likelihood.descend(hits, sources, 40)[7], likelihood.explain(hits, sources)[:, 0]
    growth, timing, widening = likelihood.OPTICS[likelihood.ICE]
    delay = growth * distance**2
    np.testing.assert_allclose(residual, late - delay, atol=0.02)
    wide = timing + widening * distance + delay
    width = np.where(late > delay, wide, timing + 0.4 * delay)
    expected = np.sum(np.log(1 + ((late - delay) / width) ** 2) + np.log(wide) + likelihood.PULL_PER_M * distance)
    assert expected - 40 * 0.06 < loss <= expected


@pytest.mark.parametrize("kind", [fits.POINT, fits.TRACK, fits.STARTING])
def test_fits_find_their_source_among_outliers(kind):
    rng, found = np.random.default_rng(kind), 0
    for _ in range(20):
        direction = rng.normal(size=3)
        source = np.array([0, *rng.uniform(-15, 15, 3), *direction / np.linalg.norm(direction), 0])
        places = rng.permutation(GRID)[:60]
        if kind == fits.STARTING:
            places[40:] = source[1:4] + np.outer(rng.uniform(20, 120, 20), source[4:7]) + rng.normal(0, 10, (20, 3))
        times = slow_times(places, source, kind) + rng.normal(0, 2, 60)
        if kind == fits.STARTING:  # most of the light is that of the shower at its vertex
            times[:40] = slow_times(places[:40], source, fits.POINT)
        times[:8] += rng.uniform(-200, 500, 8)
        runs = Runs((hits := as_hits(places, times)).offsets)
        best = fits.fit_sources(hits, runs, *features._shape(hits, runs, [], []))[:, 0, likelihood.WATER].T
        if kind == fits.POINT:
            found += np.linalg.norm(best[kind, 1:4] - source[1:4]) < 2
        else:
            found += best[kind, 4:7] @ source[4:7] > np.cos(np.radians(3)) and best[kind, 7] < best[fits.POINT, 7]
    assert found >= (12 if kind == fits.STARTING else 17)  # that one starts from the point, which its muon has pulled


def test_the_network_against_numpy(paper_events):
    batch, weights = paper_events.slice(0, 20), shipped_model().arrays
    given, rows = extract(weights, Sensors(batch)), RollingClassifier().describe(batch)

    def layer(name, values, more=0):
        return values @ weights[name][:-1] + weights[name][-1] + more

    for index, modules in enumerate(np.split(given.modules, given.offsets[1:-1])):
        event = layer("event", given.events[index]).clip(0)
        mixed = layer("module_mix", layer("module", modules, layer("context", event)).clip(0)).clip(0)
        joint = layer("joint", np.concatenate([event, mixed.sum(axis=0) / np.sqrt(len(modules) + 4) / 4])).clip(0)
        assert rows[index, LOG_ODDS] == pytest.approx(layer("track", layer("embedding", joint).clip(0))[0], abs=1e-3)


def test_a_huge_event_gets_a_score():
    hits = np.random.default_rng(0).uniform(0, [[500], [500], [500], [1e5]], (4, 50_000))
    batch = merge_sensors(EventBatch.build("test", [0], [50_000], *hits[:3], None, hits[3]))
    assert 0 <= RollingClassifier().process(batch)[0] <= 1
