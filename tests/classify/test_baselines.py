from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from qstream.classify import ks
from qstream.classify.cut import best_cut
from qstream.classify.scoring import ROLLING_EVENTS, Scoreboard, exact_score, score_of
from qstream.classify.sensors import Sensors
from qstream.errors import InputError
from qstream.events.batch import EventBatch, Status


def test_polar_angles_are_about_the_charge_weighted_centre():
    x, z, charge = [0, 0, 10, -10, 7], [130, 90, 110, 110, 7], [1, 5, 1, 1, 3]  # the first centre is at z = 100
    batch = EventBatch.build("test", [0, 1], [4, 1], x, np.zeros(5), z, charge, np.zeros(5))
    np.testing.assert_allclose(np.degrees(ks.polar_angles(batch)), [0, 180, 45, 45, 0], atol=1e-9)


def test_the_binned_distance_is_close_to_scipys(paper_events):
    batch = paper_events.slice(0, 50)
    angles = np.split(ks.polar_angles(batch), batch.offsets[1:-1])
    law = stats.beta(2, 2, scale=np.pi)
    binned = np.abs(ks.polar_cdfs(Sensors(batch)) - law.cdf(np.linspace(0, np.pi, ks.BINS + 1)[1:-1])).max(axis=1)
    shortfall = [stats.kstest(sample, law.cdf).statistic for sample in angles] - binned
    assert shortfall.min() > -1e-12 and shortfall.max() < 1.5 / ks.BINS  # the law's rise over one bin


def test_the_ks_test_tells_upright_lines_from_balls():
    labels = np.arange(200) % 2
    places = np.random.default_rng(0).normal(0, 50, (200, 20, 3))
    places[labels == 1, :, :2] /= 20
    batch = EventBatch.build("test", range(200), [20] * 200, *places.reshape(-1, 3).T, None, np.zeros(4000), labels)
    assert np.mean(ks.fit(batch.slice(0, 100)).predict(batch.slice(100, 200)) == labels[100:]) > 0.95


@given(st.lists(st.floats(), min_size=5, max_size=5))
def test_garbage_floats_are_tolerated_and_stay_in_their_event(paper_events, garbage):
    clean = paper_events.slice(0, 40).mark(np.arange(40) == 39, Status.CORRUPT, "checksum")
    fields = {name: getattr(clean, name).copy() for name in ("x", "y", "z", "charge", "time")}
    for values, value in zip(fields.values(), garbage):
        values[:2] = value, -value
    spoilt = replace(clean, **fields)
    angles, model = ks.polar_angles(spoilt), ks.fit(spoilt)
    assert ((angles >= 0) & (angles <= np.pi)).all()
    assert model.predict(spoilt)[1:].tolist() == [*model.predict(clean)[1:-1], -1]


def test_stored_angles_may_be_garbage():
    cdfs = ks.angle_cdfs(np.array([np.nan, -np.inf, 1.6, 1e308]), np.zeros(4, np.int64), 2)
    assert cdfs.tolist() == [[0.5] * 12 + [0.75] * 12, [0] * 24]


def test_fitting_needs_both_classes(paper_events):
    with pytest.raises(InputError, match="0 cascades"):
        ks.fit(paper_events.take(paper_events.label == 1))


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 1)), max_size=20))
def test_no_cut_beats_the_best(rows):
    values, labels = np.array([(2, 0), (3, 1), *rows]).T

    def accuracy(guesses):
        return (guesses[labels == 1].mean() + 1 - guesses[labels == 0].mean()) / 2

    best = max(accuracy((values > level) == above) for level in range(7) for above in (True, False))
    assert accuracy(best_cut(values, labels).is_track(values)) == pytest.approx(best)


def test_the_scoreboard_against_scikit_learn():
    rng, board = np.random.default_rng(0), Scoreboard()
    labels = (rng.random(5000) < 0.3).astype(np.int8)
    margins = (rng.normal(size=(5000, 4)) + (labels[:, None] - 0.5) * [3, 2, 1, 0]) * [5, 1, 0.003, 1]
    sensors = np.ceil(np.exp(rng.normal(5 - labels, 1.5)))  # Tracks light fewer here, whatever the cut says.
    for start in range(0, 5000, 700):
        board.record(labels[start : start + 700], margins[start : start + 700], sensors[start : start + 700])
    for span, start in (("overall", 0), ("rolling", -ROLLING_EVENTS)):
        for score, column, ranks in zip(board.scores()[span].values(), margins.T, [*margins.T[:3], -sensors]):
            assert score["balanced_accuracy"] == pytest.approx(
                balanced_accuracy_score(labels[start:], column[start:] >= 0)
            )
            assert score["auc"] == pytest.approx(roc_auc_score(labels[start:], ranks[start:]), abs=5e-4)


def test_the_auc_counts_ties_half_and_its_uncertainty_is_the_scatter_of_repeats():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [100, 300])
    repeats = np.round(rng.normal(labels, 1, (600, 400)))
    scores = [exact_score(labels, margins) for margins in repeats]
    assert scores[0]["auc"] == pytest.approx(roc_auc_score(labels, repeats[0]))
    scatter = np.std([score["auc"] for score in scores])
    assert np.mean([score["auc_uncertainty"] for score in scores]) == pytest.approx(scatter, rel=0.1)
    assert exact_score(np.array([0, 0, 1, 1]), np.arange(4))["auc_uncertainty"] > 0.2


def test_the_uncertainty_is_the_scatter_of_repeats():
    rng = np.random.default_rng(0)
    rights = rng.binomial([300, 900], [0.9, 0.7], (2000, 2))
    scores = [score_of(np.array([[a, 300 - a], [900 - b, b]])) for a, b in rights]
    scatter = np.std([score["balanced_accuracy"] for score in scores])
    assert np.mean([score["uncertainty"] for score in scores]) == pytest.approx(scatter, rel=0.05)
    assert score_of(np.array([[3, 0], [0, 3]]))["uncertainty"] > 0.1
    assert score_of(np.array([[3, 1], [0, 0]]))["balanced_accuracy"] is None
