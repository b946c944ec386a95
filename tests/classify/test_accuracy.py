import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from benchmarks.physics_classifier import calibration_error, decoded, read_decoded
from qstream.classify import RollingClassifier, open_classifier
from qstream.events.batch import CASCADE, TRACK, UNLABELLED, EventBatch
from qstream.events.geometry import icecube_like
from qstream.events.simulator import Simulator
from qstream.notices import Notices

PPC_AUC = {
    "icecube": 0.86, "deepcore": 0.67, "orca": 0.89, "six_strings": 0.70, "arca": 0.92,
    "orca_noise": 0.82, "arca_noise": 0.83,
}  # fmt: skip


@pytest.fixture(scope="module")
def paper_rows(paper_events):
    return RollingClassifier().describe(paper_events)


def accuracy(classifier, name="model", span="overall"):
    return classifier.scores()[span][name]["balanced_accuracy"]


def labelled(batch, labels):
    return replace(batch, label=np.full(len(batch), labels, np.int8))


def warnings_for(batch):
    open_classifier(notices=(notices := Notices())).process(batch)
    return notices.sentences()


@pytest.mark.parametrize("name", PPC_AUC)
def test_light_that_we_did_not_make(shared, name):
    batch, notices = read_decoded(shared / f"data/ppc/{name}.parquet"), Notices()
    rows = RollingClassifier().describe(batch)
    blind = RollingClassifier().process(labelled(batch, UNLABELLED), rows)
    learning = open_classifier(notices=notices).process(batch, rows)
    assert roc_auc_score(batch.label, blind) >= PPC_AUC[name]
    assert roc_auc_score(batch.label, learning) > roc_auc_score(batch.label, blind) - 0.005
    assert calibration_error(blind, batch.label) < 0.09 and not notices.sentences()


@pytest.mark.parametrize(
    ("name", "least"),
    [("km3net/orca6_numu_cc.root", 110), ("km3net/orca115_nue_cc.root", 8), ("prometheus/example_photons.parquet", 10)],
)
def test_the_collaborations_own_events(shared, name, least):
    batch = read_decoded(shared / "data" / name)
    assert np.sum((RollingClassifier().process(batch) >= 0.5) == batch.label) >= least
    assert not warnings_for(batch)


def test_decoded_paper_events_reach_85_percent_and_scores_mean_what_they_say(paper_events, paper_rows):
    original, after = RollingClassifier(), RollingClassifier()
    original.process(paper_events, paper_rows)
    scores = after.process(decoded(paper_events, icecube_like()))
    assert accuracy(after) >= 0.85 and calibration_error(scores, paper_events.label) < 0.025
    assert accuracy(after) == pytest.approx(accuracy(original), abs=0.005)
    assert all(0.51 < accuracy(after, name) < 0.7 for name in ("ks", "sensor_count"))


def test_events_without_first_times_or_labels_are_classified_and_teach_nothing(paper_events):
    classifier, batch = RollingClassifier(), replace(paper_events.slice(0, 1000), first_time=None)
    scores = classifier.process(labelled(batch, UNLABELLED))
    assert balanced_accuracy_score(batch.label, scores >= 0.5) >= 0.8
    np.testing.assert_array_equal(classifier.process(batch), RollingClassifier().process(batch))


def test_all_three_follow_labels_that_turn_round(paper_events, paper_rows):
    classifier = RollingClassifier()
    classifier.process(paper_events.slice(0, 1000), paper_rows[:1000])
    classifier.process(labelled(paper_events, 1 - paper_events.label), paper_rows)
    assert accuracy(classifier, span="rolling") > 0.8
    assert min(accuracy(classifier, name, "rolling") for name in ("ks", "sensor_count")) > 0.51


@pytest.mark.parametrize("order", ["cascades only", "tracks only", "sorted", "one track in twenty"])
def test_an_uneven_stream_does_not_move_the_scores(paper_events, paper_rows, order):
    labels, held_out = paper_events.label[:4000], labelled(paper_events.slice(4000, 6000), UNLABELLED)
    taught = {
        "cascades only": np.flatnonzero(labels == CASCADE),
        "tracks only": np.flatnonzero(labels == TRACK),
        "sorted": np.argsort(labels, kind="stable"),
        "one track in twenty": np.flatnonzero((labels == CASCADE) | (np.arange(4000) % 30 == 0)),
    }[order]
    classifier = RollingClassifier()
    before = classifier.process(held_out, paper_rows[4000:])
    classifier.process(paper_events.take(taught), paper_rows[taught])
    assert np.abs(classifier.process(held_out, paper_rows[4000:]) - before).mean() < 0.02


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ({"time": 1e-3, "first_time": 1e-3}, "too low a duration"),
        ({"time": 1e3, "first_time": 1e3}, "too high a duration"),
        ({"x": 100, "y": 100, "z": 100}, "size"),
        ({"charge": 200}, "too high a charge"),
    ],
)
def test_wrong_units_are_warned_of(paper_events, factors, cause):
    batch = paper_events.slice(0, 30)
    (sentence,) = warnings_for(replace(batch, **{name: getattr(batch, name) * by for name, by in factors.items()}))
    assert cause in sentence and "qstream train" in sentence


def test_a_strange_file_among_ordinary_ones_is_named_even_across_a_resume(paper_events):
    odd = paper_events.slice(0, 8)
    odd = replace(odd, source=np.full(8, "microseconds.csv", object), time=odd.time / 1e3, first_time=None)
    first, second = open_classifier(notices=(notices := Notices())), open_classifier(notices=notices)
    first.process(EventBatch.concat([paper_events.slice(0, 200), odd.slice(0, 4)]))
    second.restore(first.state())
    second.process(EventBatch.concat([odd.slice(4, 8), paper_events.slice(200, 400)]))
    (sentence,) = notices.sentences()
    assert sentence.startswith("8 of the first 8 events with 5 or more sensors in microseconds.csv lie outside")


@pytest.mark.parametrize("options", [{}, {"selection": "paper"}, {"noise_hz": 500}])
def test_the_simulator_gets_no_warning(options):
    assert not warnings_for(Simulator(**options).sample(200))


def test_a_worker_needs_neither_scikit_learn_nor_scipys_slow_parts(paper_events):
    work = pickle.dumps((RollingClassifier().describe, paper_events.slice(0, 3)))
    code = (
        "import pickle, sys; describe, events = pickle.load(sys.stdin.buffer); describe(events);"
        "sys.exit(bool({'sklearn', 'scipy.stats', 'scipy.sparse'} & set(sys.modules)))"
    )
    assert len(work) < 150_000 and subprocess.run([sys.executable, "-c", code], input=work).returncode == 0
