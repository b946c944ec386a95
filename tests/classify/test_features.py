from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.neural_network import MLPClassifier

from qstream.classify import pairs
from qstream.classify.features import _shape, describe
from qstream.classify.network import HIDDEN, Network
from qstream.classify.sensors import Sensors
from qstream.events.batch import HIT_FIELDS, EventBatch


def one_event(places, times, charges=None):
    return Sensors(EventBatch.build("test", [0], [len(times)], *np.transpose(places), charges, times))


@settings(max_examples=10)
@given(angle=st.floats(0, 6.28), shift=st.floats(-1e4, 1e4), delay=st.floats(-1e10, 1e10))
def test_features_ignore_place_time_azimuth_and_order(paper_events, angle, shift, delay):
    batch = paper_events.slice(0, 30)
    plan = (batch.x + 1j * batch.y) * np.exp(1j * angle) + shift
    moved = replace(batch, x=plan.real, y=plan.imag, z=batch.z - shift, time=batch.time + delay)
    order = np.lexsort((np.random.default_rng(0).random(len(batch.x)), batch.owner))
    moved = replace(moved, **{name: getattr(moved, name)[order] for name in HIT_FIELDS})
    np.testing.assert_allclose(describe(Sensors(moved)), describe(Sensors(batch)), atol=1e-5)


def test_the_line_fit_and_the_inertia_tensor_of_a_muon():
    times = np.linspace(0, 4000, 41)
    sensors = one_event(0.3 * times[:, None] * [0.6, 0, -0.8], times)
    *log_spreads, _, upright, _, log_speed, explained, rise = np.ravel(_shape(sensors, np.full(41, 1 / 41)))[:9]
    np.testing.assert_allclose(np.exp(log_spreads) - 25, [0, 0, np.var(0.3 * times)], atol=1e-6)
    assert np.exp(log_speed) - 0.02 == pytest.approx(0.3, rel=1e-3)
    assert (upright, explained, rise) == pytest.approx((0.64, 1, -0.24 / 0.32), rel=1e-3)


@given(st.integers(1, 40))
def test_pairs_against_a_plain_loop(count):
    rng = np.random.default_rng(count)
    places, times, charges = rng.normal(0, 120, (count, 3)), rng.normal(0, 700, count), rng.integers(1, 5, count)
    anchors = sorted(range(count), key=lambda i: (-charges[i], times[i]))[: pairs.ANCHORS]
    histogram, support = np.zeros((6, 6)), np.zeros(count)
    for i, j in combinations(range(count), 2):
        if i in anchors or j in anchors:
            distance, delay = np.linalg.norm(places[i] - places[j]), abs(times[i] - times[j])
            row = np.searchsorted(pairs.DISTANCE_EDGES_M, distance)
            column = np.searchsorted(pairs.SLOWNESS_EDGES, 0.299792458 * delay / distance)
            histogram[row, column] += np.sqrt(min(charges[i], charges[j]))
            support[[i, j]] += distance < pairs.NEIGHBOUR_M and delay < pairs.NEIGHBOUR_NS
    found = pairs.compare_pairs(one_event(places, times, charges))
    for actual, expected in zip(found, ([histogram.ravel()], support, anchors[:1])):
        np.testing.assert_allclose(actual, expected)


def test_the_network_scores_as_scikit_learn_does():
    inputs = np.random.default_rng(0).normal(size=(200, 9))
    model = MLPClassifier(HIDDEN, random_state=0).partial_fit(inputs, inputs[:, 0] > 0, classes=[False, True])
    scores = Network(model.coefs_, model.intercepts_).track_scores(inputs)
    np.testing.assert_allclose(scores, model.predict_proba(inputs)[:, 1], rtol=1e-12)
