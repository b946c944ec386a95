import io
import json
import sqlite3
import zipfile
import zlib
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.classify import RollingClassifier, open_classifier
from qstream.errors import InputError
from qstream.events.batch import UNLABELLED, EventBatch, Status
from qstream.settings import Settings


@pytest.fixture(scope="module")
def mixed(paper_events):
    """Labelled, unlabelled and corrupt events, with their scores and the final state when given all at once."""
    batch = paper_events.slice(0, 1000)
    index = np.arange(len(batch))
    batch = replace(batch, label=np.where(index % 7 == 0, UNLABELLED, batch.label).astype(np.int8))
    batch = batch.mark(index % 31 == 0, Status.CORRUPT, "checksum")
    classifier = RollingClassifier()
    return batch, classifier.process(batch), classifier.state()


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 1000), max_size=6))
def test_results_do_not_depend_on_batches_or_restarts(mixed, cuts):
    batch, expected, final_state = mixed
    state, scores = RollingClassifier().state(), []
    for start, stop in pairwise([0, *sorted(cuts), len(batch)]):
        classifier = RollingClassifier()
        classifier.restore(state)
        scores.append(classifier.process(batch.slice(start, stop)))
        state = classifier.state()
    np.testing.assert_array_equal(np.concatenate(scores), expected)
    assert state == final_state


def test_one_event_at_a_time_gives_the_same_bits(mixed):
    batch, expected, _ = mixed
    classifier = RollingClassifier()
    np.testing.assert_array_equal([classifier.process(batch.slice(i, i + 1))[0] for i in range(150)], expected[:150])


def test_only_ok_events_are_scored_and_only_labelled_ones_counted(mixed):
    batch, scores, state = mixed
    np.testing.assert_array_equal(np.isnan(scores), ~batch.ok)
    classifier = RollingClassifier()
    classifier.restore(state)
    report = json.loads(json.dumps(classifier.scores(), allow_nan=False))
    assert list(report["overall"]) == list(report["rolling"]) == ["model", "frozen", "ks", "sensor_count"]
    assert report["overall"]["model"]["confusion"] == [
        [np.sum(batch.ok & (batch.label == truth) & ((scores >= 0.5) == guess)) for guess in (0, 1)] for truth in (0, 1)
    ]


def test_an_event_is_scored_before_its_label_is_learnt(paper_events):
    batch = paper_events.slice(0, 130)
    flipped = np.where(np.arange(130) < 100, batch.label, 1 - batch.label).astype(np.int8)
    honest, misled = (RollingClassifier().process(replace(batch, label=x)) for x in (batch.label, flipped))
    np.testing.assert_array_equal(honest[:101], misled[:101])
    assert np.mean(honest[110:] != misled[110:]) > 0.9


ANY = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.lists(st.tuples(ANY, ANY, ANY, ANY.map(abs), ANY), min_size=1, max_size=4), min_size=1, max_size=3))
def test_any_ok_event_gets_a_score(events):
    hits = np.concatenate(events).T
    scores = RollingClassifier().process(EventBatch.build("odd", range(len(events)), list(map(len, events)), *hits))
    assert ((scores >= 0) & (scores <= 1)).all()


def test_nothing_seen_gives_no_accuracy(paper_events):
    classifier = RollingClassifier()
    assert classifier.process(paper_events.slice(0, 0)).shape == (0,)
    assert classifier.scores()["rolling"]["ks"] == {
        "events": 0,
        "confusion": [[0, 0], [0, 0]],
        "balanced_accuracy": None,
        "uncertainty": None,
        "auc": None,
        "auc_uncertainty": None,
    }


def edited(state, old, new):
    """With a checksum that fits."""
    start = state.index(b'{"format_version"')
    body = state[start:].replace(old, new)
    return state[: start - 4] + zlib.crc32(body).to_bytes(4) + body


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda state: b"", "damaged"),
        (lambda state: state[:-100], "damaged"),
        (lambda state: state[:5000] + b"flip" + state[5004:], "damaged"),
        (lambda state: edited(state, b'version": 3', b'version": 99'), "version is 99"),
        (lambda state: edited(state, b"_weights", b"_heights"), "not those of this classifier"),
        (lambda state: edited(state, b"<f8", b"|O8"), "(?i)object"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(mixed, spoil, cause):
    classifier = RollingClassifier()
    before = classifier.state()
    with pytest.raises(InputError, match=cause):
        classifier.restore(spoil(mixed[2]))
    assert classifier.state() == before


def test_the_state_is_small_and_does_not_grow(mixed):
    classifier = RollingClassifier()
    assert len(classifier.state()) <= len(mixed[2]) < len(classifier.state()) + 200 < 200_000


@pytest.fixture
def released_state(shared):
    path = shared / "released/format-1/finished/journal.sqlite"
    with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as journal:
        state = journal.execute("SELECT classifier FROM run").fetchone()[0]
    return state, json.loads(path.with_name("snapshot.json").read_text())["snapshot"]["scores"]


def test_a_format_1_state_keeps_its_counts_and_starts_from_the_shipped_model(released_state, paper_events):
    (state, before), classifier, batch = released_state, RollingClassifier(), paper_events.slice(0, 100)
    classifier.restore(state)
    for span, scores in classifier.scores().items():
        assert scores.pop("frozen")["events"] == 0
        assert scores == {name: old | {"auc": None, "auc_uncertainty": None} for name, old in before[span].items()}
    np.testing.assert_array_equal(classifier.process(batch), RollingClassifier().process(batch))
    for span, scores in classifier.scores().items():
        assert scores["model"]["events"] == before[span]["model"]["events"] + 100 and scores["model"]["auc"] > 0.8


class LateIsTrack:
    memory = b""

    def score(self, events):
        return 1.0 * (np.bincount(events.owner, events.time - events.first_time) > 1500)

    def state(self):
        return self.memory

    def restore(self, state):
        self.memory = state


def test_an_own_classifier_gets_first_times_and_the_same_baselines(mixed):
    batch, _, state = mixed
    own, built_in = open_classifier(Settings(), LateIsTrack()), RollingClassifier()
    built_in.restore(state)
    assert set(own.process(batch, own.describe(batch))[batch.ok]) == {0, 1}
    assert all(own.scores()["overall"][name] == built_in.scores()["overall"][name] for name in ("ks", "sensor_count"))
    assert not open_classifier(Settings(), LateIsTrack()).process(replace(batch, first_time=None))[batch.ok].any()


def test_an_own_classifiers_format_1_state_comes_back(released_state):
    (baselines, before), board, state = released_state, io.BytesIO(), io.BytesIO()
    np.savez(board, format_version=1, overall=np.tile([1, 2, 3, 4], (3, 1)), recent=np.full((2000, 3), 3, np.int8))
    with zipfile.ZipFile(state, "w") as archive:
        for name, content in {"baselines": baselines, "board": board.getvalue(), "own": b"learnt"}.items():
            archive.writestr(name, content)
    first, second = open_classifier(Settings(), LateIsTrack()), open_classifier(Settings(), own := LateIsTrack())
    first.restore(state.getvalue())
    second.restore(first.state())
    overall = second.scores()["overall"]
    assert own.memory == b"learnt" and overall["model"]["confusion"] == [[1, 2], [3, 4]]
    assert overall["ks"]["confusion"] == before["overall"]["ks"]["confusion"]
