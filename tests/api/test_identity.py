"""A call is never answered with another call's results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import qstream
from tests.harness import assert_same_sensors, random_events, rows


class Constant:
    def __init__(self, value):
        self.value = value

    def score(self, events):
        return np.full(len(events), self.value)


def test_other_events_are_never_taken_for_earlier_ones(run):
    first, other = (list(random_events(3, seed=seed)) for seed in (1, 2))
    earlier, later = run(iter(first), events=3), run(iter(other), events=3)
    assert_same_sensors(rows(Path(later["out"]))[0], other[0])
    assert run(iter(first), events=3, out=earlier["out"]) == earlier
    with pytest.raises(qstream.InputError, match="does not begin with the 3 events"):
        run(iter(other), events=3, out=earlier["out"])


def test_another_classifier_is_never_taken_for_an_earlier_one(run, caplog):
    events = pa.Table.from_pylist(list(random_events(3)))
    low, high = (run(events, classifier=Constant(value)) for value in (0.25, 0.75))
    assert qstream.open_run(high).events()["track_score"].to_pylist() == [0.75] * 3
    assert run(events, classifier=Constant(0.25), out=low["out"]) == low
    assert "gives the stored scores for the first 3 events" in caplog.text
    with pytest.raises(qstream.InputError, match=r"has 0\.25 there, and this Constant gives it 0\.75"):
        run(events, classifier=Constant(0.75), out=low["out"])

    learning, random = Constant(0.75), Constant(0.75)
    learning.learn, random.score = print, lambda events: np.random.default_rng().random(len(events))
    for unknowable, why in [(learning, "it learns"), (random, "its scores change")]:
        with pytest.warns(qstream.QstreamWarning, match=f"cannot be compared with it, since {why}"):
            run(events, classifier=unknowable, out=low["out"])


def test_a_failure_in_a_new_folder_says_how_to_resume(run):
    with pytest.raises(qstream.QstreamError) as failure:
        run(1 / 0 for _ in "x")
    assert f"the same call with --out {next(Path('runs').iterdir())} resumes" in failure.value.__notes__[0]


def test_a_released_run_is_found_in_its_default_folder(shared, tmp_path, monkeypatch, caplog):
    released = shared / "released/format-1"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qstream.feeds.fingerprints.HASHED_AT_ONCE", 1000)  # Its input now has another digest.
    shutil.copytree(released / "finished", "runs/90206b70c5")
    summary = qstream.replay(released / "in.parquet")
    assert summary["out"] == "runs/90206b70c5" and "an earlier release" in caplog.text
    assert summary["states"] == json.loads((released / "finished/summary.json").read_text())["states"]
