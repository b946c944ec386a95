"""Scores that can be quoted: the frozen score, the model's identity, and the scores of several runs."""

import sqlite3
import zlib
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import qstream
from qstream.classify import RollingClassifier, merged_scores, rolling
from qstream.classify.model import shipped_model
from qstream.errors import InputError
from qstream.events.batch import UNLABELLED

QUICK = {"effort": "fast", "backend": "sim:ideal"}


def columns(classifier, batch):
    return classifier.columns(batch, classifier.describe(batch))


def test_the_frozen_score_depends_on_its_own_event_alone(paper_events):
    batch, order = paper_events.slice(0, 400), np.random.default_rng(0).permutation(400)[:300]
    learning = columns(RollingClassifier(), batch)
    assert np.mean(learning["track_score"] != learning["frozen_score"]) > 0.9
    for labels in (1 - batch.label, np.full(400, UNLABELLED, np.int8)):
        other = columns(RollingClassifier(), replace(batch, label=labels).take(order))
        np.testing.assert_array_equal(other["frozen_score"], learning["frozen_score"][order])


def test_learning_off_makes_it_the_track_score_of_a_run(scheduler, paper_events, tmp_path):
    def run(batch, out, **settings):
        result = qstream.run(batch, scheduler=scheduler, out=tmp_path / out, **QUICK, **settings)
        return result, qstream.open_run(result).events().to_pydict()

    (on, learnt), (off, fixed) = (
        run(paper_events.slice(0, 120), "on"),
        run(paper_events.slice(0, 120), "off", learning="off"),
    )
    assert fixed["track_score"] == fixed["frozen_score"] == learnt["frozen_score"] != learnt["track_score"]
    assert fixed["prediction"] == ["track" if score >= 0.5 else "cascade" for score in fixed["frozen_score"]]
    assert off["classifiers"]["model"] == off["classifiers"]["frozen"] == on["classifiers"]["frozen"]
    assert on["model"] == {"name": "shipped", "digest": shipped_model().identity}
    with pytest.raises(InputError, match="--learning was off"):
        run(paper_events.slice(0, 120), "off")


def test_a_run_does_not_go_on_with_another_shipped_model(shared, monkeypatch):
    path = shared / "released/format-2/finished/journal.sqlite"
    with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as journal:
        released = zlib.decompress(journal.execute("SELECT state FROM classifier").fetchone()[0])
    (before := RollingClassifier()).restore(released)
    monkeypatch.setattr(rolling, "shipped_model", lambda: replace(shipped_model(), identity="upgraded"))
    for state in (released, before.state()):
        with pytest.raises(InputError, match=f"began with the shipped model {shipped_model().identity}.*upgraded"):
            RollingClassifier().restore(state)


def test_merged_scores_are_those_of_one_run_over_all_the_events(paper_events):
    batch, whole, states = paper_events.slice(0, 2500), RollingClassifier(learn=False), []
    described = whole.describe(batch)
    whole.process(batch, described)
    for start, stop in ((0, 2100), (2100, 2100), (2100, 2500)):
        (part := RollingClassifier(learn=False)).process(batch.slice(start, stop), described[start:stop])
        states.append(part.state())
    assert merged_scores(states) == whole.scores()
