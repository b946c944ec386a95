import io
import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.classify import RollingClassifier
from qstream.classify.rolling import LEARN_EVERY
from qstream.errors import InputError
from qstream.events.batch import UNLABELLED, EventBatch, Status


@pytest.fixture(scope="module")
def mixed(paper_events):
    """Labelled, unlabelled and corrupt events, with their scores and the final state when given all at once."""
    batch = paper_events.slice(0, 1000)
    index = np.arange(len(batch))
    batch = replace(batch, label=np.where(index % 7 == 0, UNLABELLED, batch.label).astype(np.int8))
    batch = batch.mark(index % 31 == 0, Status.CORRUPT, "checksum")
    classifier = RollingClassifier()
    return batch, classifier.process(batch), classifier.state()


@settings(max_examples=15)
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
    np.testing.assert_array_equal([classifier.process(batch.slice(i, i + 1))[0] for i in range(350)], expected[:350])


def test_only_ok_events_are_scored_and_only_labelled_ones_counted(mixed):
    batch, scores, state = mixed
    np.testing.assert_array_equal(np.isnan(scores), ~batch.ok)
    classifier = RollingClassifier()
    classifier.restore(state)
    report = json.loads(json.dumps(classifier.scores(), allow_nan=False))
    assert list(report["overall"]) == list(report["rolling"]) == ["model", "ks", "sensor_count"]
    assert report["overall"]["model"]["confusion"] == [
        [np.sum(batch.ok & (batch.label == truth) & ((scores >= 0.5) == guess)) for guess in (0, 1)] for truth in (0, 1)
    ]


def test_an_event_is_scored_before_its_label_is_learnt(paper_events):
    batch = paper_events.slice(0, LEARN_EVERY + 20)
    honest, misled = (RollingClassifier().process(replace(batch, label=x)) for x in (batch.label, 1 - batch.label))
    np.testing.assert_array_equal(honest[:LEARN_EVERY], misled[:LEARN_EVERY])
    assert (honest[LEARN_EVERY:] != misled[LEARN_EVERY:]).all()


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
    }


def edited(state, **changes):
    with np.load(io.BytesIO(state), allow_pickle=False) as arrays:
        buffer = io.BytesIO()
        np.savez(buffer, **{**arrays, **changes})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda state: b"", "damaged"),
        (lambda state: state[:-100], "damaged"),
        (lambda state: state[:5000] + b"flip" + state[5004:], "damaged"),
        (lambda state: edited(state, format_version=99), "version is 99"),
        (lambda state: edited(state, means=np.zeros(3)), "not those of this classifier"),
        (lambda state: edited(state, means=np.array([{}])), "allow_pickle"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(mixed, spoil, cause):
    classifier = RollingClassifier()
    before = classifier.state()
    with pytest.raises(InputError, match=cause):
        classifier.restore(spoil(mixed[2]))
    assert classifier.state() == before


def test_the_state_is_small(mixed):
    assert len(mixed[2]) < 2**20
