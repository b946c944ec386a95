"""A user's model: where it runs, what it may answer, and how it fails."""

import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import qstream
from qstream.classify import open_classifier
from qstream.errors import InputError, QstreamError
from qstream.events.batch import Status
from qstream.notices import Notices
from qstream.settings import Settings
from tests.harness import call, random_events, rows

QUICK = {"effort": "fast", "backend": "sim:ideal"}
SCORER = """
import os, secrets
from pathlib import Path
import numpy as np
from my_helper import SCALE

class Model:
    def __init__(self):
        self.instance = secrets.token_hex(4)
        self.level = float((Path(__file__).parent / "weights" / "level.txt").read_text())

    def score(self, events):
        assert (events.label == -1).all() and events.extra is None
        if "BROKEN" and 40 in events.event_id:
            raise ZeroDivisionError("no light")
        count = len(events)
        return {
            "track_score": np.full(count, self.level),
            "energy": SCALE * events.event_id,
            "direction": np.tile([0, 0.6, 0.8], (count, 1)),
            "seen_in": [f"{os.getpid()} {self.instance}"] * count,
        }
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def write_scorer(folder, broken=False):
    (folder / "weights").mkdir(parents=True, exist_ok=True)
    (folder / "weights/level.txt").write_text("0.75")
    (folder / "my_helper.py").write_text("SCALE = 2.5")
    (folder / "my_scorer.py").write_text(SCORER.replace('"BROKEN"', str(broken)))


def test_a_scorer_is_loaded_once_on_a_worker_that_lacks_its_files(scheduler, tmp_path):
    write_scorer(home := tmp_path / "home")
    branched = []

    def feed():
        shutil.rmtree(home)  # The client has read the files by now, and the worker has not.
        yield from (event | {"label": "track"} for event in random_events(30))
        yield {"event_id": 30, "x": [1.0]}

    result = qstream.run(
        feed(), classifier="home/my_scorer.py:Model", scheduler=scheduler, out="run", batch_states=200,
        branch=lambda stream: stream.sink(branched.append), **QUICK,
    )  # fmt: skip
    *scored, rejected = rows(tmp_path / "run")
    assert [row["energy"] for row in scored] == [2.5 * number for number in range(30)]
    assert {(row["track_score"], row["frozen_score"], *row["direction"]) for row in scored} == {
        (0.75, 0.75, 0, 0.6, 0.8)
    }
    (place,) = {row["seen_in"] for row in scored}
    assert int(place.split()[0]) != os.getpid() and result["jobs"] > 1
    assert (rejected["status"], rejected["energy"], rejected["direction"]) == ("rejected", None, None)
    assert pa.concat_tables(branched, promote_options="default")["energy"].to_pylist()[:30:29] == [0, 72.5]
    assert result["model"]["name"] == "home/my_scorer.py:Model" and len(result["model"]["digest"]) == 32


def test_a_failure_names_the_event_and_the_repaired_model_resumes_the_run(scheduler, tmp_path):
    Path("in.jsonl").write_text("".join(json.dumps(event) + "\n" for event in random_events(50)))
    Path("my.toml").write_text(
        'classifier = "my_scorer:Model"\neffort = "fast"\nbackend = "sim:ideal"\nbatch_states = 200'
    )
    command = ["replay", "in.jsonl", "--config", "my.toml", "--scheduler", scheduler, "--no-dashboard", "--out", "run"]
    write_scorer(tmp_path, broken=True)
    message = (
        "my_scorer:Model.score raised ZeroDivisionError('no light') (my_scorer.py, line 15) on event 40 of in.jsonl"
    )
    assert message in call(*command, expect=1).err
    write_scorer(tmp_path)
    published = [json.loads(line) for line in call(*command, "--publish", "-").out.splitlines()]
    assert [row["energy"] for row in rows(tmp_path / "run")] == [2.5 * number for number in range(50)]
    assert (published[-1]["energy"], published[-1]["direction"]) == (122.5, [0, 0.6, 0.8])
    assert "energy" in qstream.open_run("run").report("report.html").read_text()

    Path("weights/level.txt").write_text("0.25")
    with pytest.raises(InputError, match=r"has 0\.75 there, and this my_scorer:Model gives it 0\.25"):
        qstream.replay("in.jsonl", classifier="my_scorer:Model", scheduler=scheduler, out="run", **QUICK)


def test_a_resume_says_that_the_models_files_have_changed(tmp_path):
    write_scorer(tmp_path, broken=True)
    settings, notices = Settings(classifier="my_scorer:Model"), Notices()
    first = open_classifier(settings)
    open_classifier(settings, notices=notices).restore(first.state())
    assert not notices.sentences()
    write_scorer(tmp_path)
    open_classifier(settings, notices=notices).restore(first.state())
    assert f"scored under the digest {first.about['digest']}" in notices.sentences()[0]


LEARNER = """
class Model:
    seen = 0
    def score(self, events):
        return [min(self.seen / 10, 1)] * len(events)
    def learn(self, events):
        self.seen += len(events)
"""


@pytest.mark.parametrize(("learning", "scores", "frozen"), [("on", 0.5, np.nan), ("off", 0, 0)])
def test_a_named_learner_stays_on_the_client(paper_events, learning, scores, frozen):
    Path("my_learner.py").write_text(LEARNER)
    classifier = open_classifier(Settings(classifier="my_learner:Model", learning=learning))
    batch = paper_events.slice(0, 5)
    assert classifier.describe(batch).answer is None and not classifier.process(batch).any()
    later = classifier.columns(batch, classifier.describe(batch))
    np.testing.assert_array_equal([later["track_score"], later["frozen_score"]], [[scores] * 5, [frozen] * 5])


@pytest.mark.parametrize(
    ("name", "source", "cause"),
    [
        ("mine", "", "expected MODULE:NAME"),
        ("absent:Model", "", "No module named 'absent'.*Put the module in"),
        ("random:Model", "", "Python has a module random of its own"),
        ("mine:Model", "class Other: pass", "has no attribute 'Model'"),
        ("mine:Model", "Model = 3", "gives a int, which has no method score"),
        ("mine:Model", "import sys\nsys.exit(4)", r"SystemExit\(4\) \(mine.py, line 2\)"),
        ("mine:Model", "def Model(:", "SyntaxError"),
        ("mine:Model", "class Model:\n files = ['gone.bin']\n score = len", "lists gone.bin"),
    ],
)
def test_a_model_that_cannot_be_loaded_is_refused(name, source, cause):
    Path("mine.py").write_text(source)
    with pytest.raises(InputError, match=cause):
        open_classifier(Settings(classifier=name))


class Answering:
    def __init__(self, *answers):
        self.answers = iter(answers)

    def score(self, events):
        return next(self.answers)


HALF = {"track_score": [0.5, 0.5]}


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ([None], "must give 2 numbers from 0 to 1, one per event, but gave None"),
        ([[0.5, np.nan]], "gave nan for event 2 of"),
        ([[[0.3, 0.7]] * 2], r"shape \(2, 2\)"),
        ([{"energy": [1, 2]}], "add the key 'track_score'"),
        ([HALF | {"energy": [1]}], r"column 'energy' that cannot be stored.*shape \(1,\)"),
        ([HALF | {"energy": [1j, 2j]}], "column 'energy' that cannot be stored"),
        ([HALF | {"a b": [1, 2]}], "use a letter"),
        ([HALF | {"Label": [1, 2]}], "one of qstream's own columns"),
        ([HALF | {"true_energy": [1, 2]}], "a column of --keep"),
        ([HALF | {"energy": [1.5, 2]}, HALF], r"no further columns.*energy \(floats\) earlier"),
    ],
)
def test_a_wrong_answer_is_named(paper_events, answers, cause):
    batch = replace(paper_events.slice(0, 3), extra=pa.table({"true_energy": [1, 2, 3]}))
    batch, classifier = (
        batch.mark([False, True, False], Status.CORRUPT, "checksum"),
        open_classifier(own=Answering(*answers)),
    )
    with pytest.raises(QstreamError, match=f"Answering.score.*{cause}"):
        for _ in answers:
            classifier.process(batch)


def test_further_columns_keep_their_kinds(paper_events):
    given = {"count": [2**60 + 1, 2], "cut": [True, False], "name": ["a", None], "energy": [1.5, np.nan]}
    classifier, batch = open_classifier(own=Answering(HALF | given)), paper_events.slice(0, 2)
    columns = classifier.columns(batch, classifier.describe(batch))
    assert {name: columns[name].to_pylist() for name in given} == given | {"energy": [1.5, None]}
    assert [str(columns[name].type) for name in given] == ["int64", "bool", "string", "double"]
