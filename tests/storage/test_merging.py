"""`merge`, and `open_run` of several folders."""

import json
import shutil

import pyarrow.parquet as pq
import pytest

import qstream
from qstream.storage.commits import Commits
from tests.harness import call, rows


@pytest.fixture(scope="module")
def shards(history):
    return [
        qstream.replay(history.root / "in.parquet", shard=f"{k}/3", out=history.root / f"shard-{k}", **history.call)
        for k in (1, 2, 3)
    ]


def named(events):
    return [(event["source"], event["event_id"], sorted(event["time"]), event["label"]) for event in events]


def test_shards_are_joined_in_the_order_of_the_input_with_true_accounts(history, shards, tmp_path):
    out, folders = tmp_path / "merged", [shards[place]["out"] for place in (2, 0, 1)]
    assert "90 in, 90 out" in call("merge", *folders, "--out", out).out
    run, several = qstream.open_run(out), qstream.open_run(folders)
    assert named(rows(out)) == named(history.rows)
    assert run.events().equals(several.events()) and run.summary == several.summary
    assert run.summary == json.loads((out / "summary.json").read_text()) and not run.summary["warnings"]
    for name in ("shots", "states", "frames", "qpu_seconds", "jobs", "payload_bits", "geometry_bits", "hits_in"):
        assert run.summary[name] == pytest.approx(sum(shard[name] for shard in shards))
    assert run.summary["max_time_error_ns"] == max(shard["max_time_error_ns"] for shard in shards)
    events, states = run.events(library="pandas"), run.states(library="pandas")
    tracks, cascades = (events.track_score[events.label == label].to_numpy() for label in ("track", "cascade"))
    score = run.summary["classifiers"]["model"]
    assert score["confusion"][1][1] == (tracks >= 0.5).sum() and score["events"] == 90
    assert score["auc"] == pytest.approx((tracks[:, None] > cascades).mean(), abs=0.01)
    assert states.frame.tolist() == list(range(run.summary["frames"])) and {0, 30, 60} <= set(states.group)
    assert qstream.verify(out).finished and "90" in run.report(tmp_path / "report.html").read_text()
    assert qstream.merge(folders, out=out)["events"]["ok"] == 90
    with pytest.raises(qstream.InputError, match="holds another run"):
        history.replay(out)


def test_runs_of_archives_of_shards_are_verified_and_joined_as_shards_of_the_input(history, tmp_path):
    given, cluster = history.root / "in.parquet", {"scheduler": history.call["scheduler"]}
    for k in (1, 2):
        qstream.encode(given, shard=f"{k}/2", effort="fast", out=tmp_path / f"archive-{k}", **cluster)
    whole = qstream.replay(tmp_path / "archive-1", out=tmp_path / "whole", **history.call)
    first, second = (
        qstream.replay(tmp_path / "archive-2", shard=f"{k}/2", out=tmp_path / f"half-{k}", **history.call)
        for k in (1, 2)
    )
    assert qstream.verify(whole, given) and qstream.verify(second, given)
    assert "missing: 3/4" in qstream.merge(second, whole, out=tmp_path / "some")["warnings"][0]
    merged = qstream.merge(second, whole, first, out=tmp_path / "all")
    assert qstream.verify(merged, given) and not merged["warnings"]


def test_an_archive_of_the_first_events_is_compared_with_those(history, tmp_path):
    given, cluster = history.root / "in.parquet", {"scheduler": history.call["scheduler"]}
    qstream.encode(given, events=9, effort="fast", out=tmp_path / "archive", **cluster)
    call = history.call | {"record": True}
    halves = [qstream.replay(tmp_path / "archive", shard=f"{k}/2", out=tmp_path / str(k), **call) for k in (1, 2)]
    for run in (qstream.decode(halves[1], out=tmp_path / "b", **cluster), qstream.merge(halves, out=tmp_path / "c")):
        assert qstream.verify(run, given) and not qstream.verify(run, history.root / "other.parquet")


def test_several_folders_tell_which_run_a_row_is_from(shards):
    run, second = qstream.open_run(*shards), shards[1]["out"]
    assert "shard" not in run.settings and "and 2 more" in repr(run) and "folder" not in run.events().column_names
    assert run.events("event_id", {"folder": second})["event_id"].to_pylist() == list(range(30, 60))
    assert run.events(["folder"], library="dask").compute()["folder"].tolist().count(second) == 30
    assert len(run.events(limit=45)) == 45


def test_missing_shards_are_named_and_can_be_merged_in_later(history, shards, tmp_path):
    with pytest.warns(qstream.QstreamWarning, match=r"1 of the 3 shards of in\.parquet is missing: 2/3"):
        some = qstream.merge(shards[0], shards[2], out=tmp_path / "some")
    whole = qstream.merge(some, shards[1], out=tmp_path / "whole")
    direct = qstream.merge(str(history.root / "shard-*"), out=tmp_path / "direct")
    assert not whole["warnings"] and whole["classifiers"] == direct["classifiers"]
    for table in ("events", "states"):
        assert pq.read_table(tmp_path / "whole" / table).equals(pq.read_table(tmp_path / "direct" / table))


def test_a_merge_that_was_killed_resumes(history, shards, tmp_path, monkeypatch):
    record, calls = Commits.record, iter(range(2))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Commits, "record", lambda *arguments: (next(calls), record(*arguments)))
        qstream.merge(shards, out=tmp_path)
    assert len(rows(tmp_path)) == 60
    qstream.merge(shards, out=tmp_path)
    assert named(rows(tmp_path)) == named(history.rows)


def test_files_of_one_name_stay_distinct_and_a_copy_is_refused(history, tmp_path):
    for folder, name in {"b": "other.parquet", "c": "in.parquet"}.items():
        (tmp_path / folder).mkdir()
        path = shutil.copy(history.root / name, tmp_path / folder / ("in.parquet" if folder == "b" else "copy.parquet"))
        qstream.replay(path, out=tmp_path / folder / "out", **history.call)
    with pytest.warns(qstream.QstreamWarning, match="same name"):
        merged = qstream.open_run(qstream.merge(history.run, tmp_path / "b/out", out=tmp_path / "merged"))
    assert merged.events("source")["source"].to_pylist() == ["in.parquet (run)"] * 90 + ["in.parquet (out)"] * 90
    with pytest.raises(qstream.InputError, match=r"would be there twice. The first is event 0 of in\.parquet"):
        qstream.merge(merged, tmp_path / "c/out", out=tmp_path / "refused")


def test_what_cannot_be_merged_is_refused_and_nothing_is_written(history, shards, tmp_path):
    seeded = qstream.replay(history.root / "other.parquet", events=3, seed=1, out=tmp_path / "seeded", **history.call)
    damaged = shutil.copytree(shards[1]["out"], tmp_path / "damaged")
    (damaged / "events/part-00000000.parquet").unlink()
    refusals = {
        "--seed is 0 in one and 1 in the other": [history.run, seeded],
        r"30 event\(s\) would be there twice.*shards 1/1 and 2/3": [history.run, shards[1]],
        "named twice": [shards[0], shards[0]],
        "has not finished": [history.killed[-1], history.other],
        "part-00000000.parquet is not as qstream left it": [shards[0], damaged],
        "no such folder": [shards[0], tmp_path / "nothing"],
    }
    for message, runs in refusals.items():
        with pytest.raises(qstream.InputError, match=message):
            qstream.merge(runs, out=tmp_path / "merged")
    assert not (tmp_path / "merged").exists()
