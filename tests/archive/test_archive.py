"""Encode once, and measure the same states on several chips, with the input gone."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qstream
from qstream.archive import keys
from qstream.pipeline.inputs import open_input
from qstream.settings import Settings
from tests.harness import call, random_events, rows, start, summary, until

EVENTS = 1500
DECODED = ["source", "event_id", "status", "x", "y", "z", "charge", "time", "first_time", "label", "true_energy"]


@pytest.fixture(scope="module")
def made(tmp_path_factory, scheduler):
    """An archive whose input is gone, and the rows of a plain replay of that input."""
    folder = tmp_path_factory.mktemp("archive")
    events, common = folder / "events.parquet", {"effort": "fast", "keep": "truth", "scheduler": scheduler}
    qstream.simulate(EVENTS, selection="paper", out=events)
    qstream.encode(events, out=folder / "archive", **common)
    qstream.replay(events, out=folder / "direct", **common)
    events.unlink()
    return folder / "archive", pq.read_table(folder / "direct/events")


def decoded(run):
    return pq.read_table(run / "events").select(DECODED)


def test_two_chips_and_two_readouts_measure_the_very_states_of_the_archive(made, scheduler, tmp_path):
    archive, direct = made
    written, frames = summary(archive), pq.read_table(archive / "frames")
    assert written["events"]["ok"] == EVENTS and written["states"] == len(frames["prepared"].combine_chunks().flatten())
    for backend, readout in (("sim:fake_fez", "coded"), ("sim:fake_torino", "vote")):
        run = tmp_path / readout
        result = qstream.replay(archive, backend=backend, readout=readout, out=run, scheduler=scheduler)
        assert decoded(run).equals(direct.select(DECODED))
        assert pq.read_table(run / "states").select(frames.column_names).equals(frames)
        for name in ("frames", "states", "payload_bits", "context_bits", "hits_in", "max_time_error_ns"):
            assert result[name] == written[name] > 0
        assert json.loads((run / "settings.json").read_text())["settings"]["effort"] == "fast"
    priced = qstream.estimate(archive)
    assert all(priced[name] == written[name] for name in ("frames", "states", "payload_bits"))
    assert priced["shots"] == pytest.approx(summary(tmp_path / "coded")["shots"], rel=0.1)


def test_an_archive_holds_no_value_of_a_hit(made):
    columns = {name: pq.read_table(made[0] / name).schema for name in ("index", "frames", "keys")}
    floats = {field.name for schema in columns.values() for field in schema if "double" in str(field.type)}
    assert floats <= {"true_energy", "true_zenith", "true_azimuth", "weight"}
    assert not {"x", "y", "z", "charge", "time"} & {name for schema in columns.values() for name in schema.names}


def test_single_events_cost_only_their_frames(made, scheduler, tmp_path):
    archive, direct = made
    index = pq.read_table(archive / "index").to_pylist()
    straddling = next(row["event_id"] for row in index[700:] if row["frame_count"] == 2)
    printed = call(
        "replay", archive, "--event", straddling, "--scheduler", scheduler, "--no-dashboard", "--out", tmp_path
    )
    one = summary(tmp_path)
    assert decoded(tmp_path).equals(direct.select(DECODED).slice(straddling, 1)) and one["frames"] == 2
    assert one["shots"] < summary(archive)["states"] / 20 < one["archive"]["copies_for_all"] / 20
    assert f"Reading all {EVENTS:,} events takes about" in printed.out

    chosen = [EVENTS - 1, 3, 4, 3, 900]
    several = qstream.replay(archive, event=chosen, out=tmp_path / "several", scheduler=scheduler)
    assert decoded(tmp_path / "several").equals(direct.select(DECODED).take(sorted(set(chosen))))
    frames = {index[n]["first_frame"] + k for n in chosen for k in range(index[n]["frame_count"])}
    assert several["frames"] == len(frames) == qstream.estimate(archive, event=chosen)["frames"]


@settings(max_examples=15, deadline=None)
@given(st.integers(1, 7), st.integers(0, 40))
def test_shards_are_even_and_hold_each_event_once_also_when_resumed(made, shards, skipped):
    ids = []
    for shard in range(1, shards + 1):
        feed, _ = open_input(made[0], Settings(shard=f"{shard}/{shards}"), named={})
        whole, rest = ([n for g in feed.groups(at) for n in g.contents.events.event_id] for at in (0, skipped))
        assert abs(len(whole) - EVENTS / shards) < 1 and len(whole) == feed.total and rest == whole[skipped:]
        ids += whole
    assert ids == list(range(EVENTS))


def test_a_shard_and_a_limit_decode_events_that_share_frames_with_others(made, scheduler, tmp_path):
    qstream.replay(made[0], shard="2/7", events=100, out=tmp_path, scheduler=scheduler)
    assert decoded(tmp_path).equals(made[1].select(DECODED).slice(EVENTS // 7, 100))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"effort": "balanced"}, "--effort would need other states: .* was encoded with --effort fast"),
        ({"qubits": 6}, "with --qubits 8"),
        ({"payload": "pulses"}, "with --payload compact"),
        ({"select": "charge > 1"}, "encoded without it.*--event reads single events"),
        ({"keep": "other"}, "with --keep truth"),
        ({"readout": "blind"}, "`qstream encode --readout blind`"),
        ({"event": EVENTS}, f"--event {EVENTS} is unknown.*the first is --event 0"),
        ({"event": 1, "shard": "1/2"}, "leave --shard out"),
    ],
)
def test_what_the_states_cannot_give_is_refused_with_the_reason(made, keywords, message, tmp_path):
    with pytest.raises(qstream.InputError, match=message):
        qstream.replay(made[0], out=tmp_path / "run", **keywords)
    assert not (tmp_path / "run").exists()


def test_archives_and_runs_are_not_taken_for_each_other(made, scheduler, tmp_path):
    archive, run = made[0], made[0].parent / "direct"
    for refused, message in [
        (lambda: qstream.encode(archive, out=tmp_path / "a"), "holds states and no hits"),
        (lambda: qstream.replay([archive, run], out=tmp_path / "a"), "replayed alone"),
        (lambda: qstream.replay(run, event=1, out=tmp_path / "a"), "`qstream encode` it first"),
        (lambda: qstream.replay(run, out=archive), "archive"),
        (lambda: qstream.encode(run, out=run), "run"),
    ]:
        with pytest.raises(qstream.InputError, match=message):
            refused()
    (warning,) = qstream.replay(run, events=3, out=tmp_path / "again", scheduler=scheduler)["warnings"]
    assert "encoded anew" in warning and "`qstream encode`" in warning


def test_keys_lost_events_and_blind_reading(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_SORTED_AT_ONCE", 4)
    events = list(random_events(12, sensors=3))
    events[2]["event_id"], events[5]["time"], events[7]["event_id"] = "run 7/a", [float("nan")] * 3, 8
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    archive, common = tmp_path / "archive", {"scheduler": scheduler}
    assert qstream.encode(tmp_path / "in.jsonl", out=archive, readout="blind", **common)["events"]["rejected"] == 1
    hashes = pq.read_table(archive / "keys")["hash"].to_numpy()
    assert len(hashes) > 12 and np.array_equal(hashes, np.sort(hashes))
    with pytest.raises(qstream.InputError, match=r"ambiguous.*@7 \(from in.jsonl\), @8 .*--event @7"):
        qstream.replay(archive, event=8)
    result = qstream.replay(archive, event=["run 7/a", "@7", 5], readout="blind", out=tmp_path / "run", **common)
    first, lost, last = rows(tmp_path / "run")
    assert (first["source_id"], lost["status"], result["context_bits"]) == ("run 7/a", "rejected", 0)
    assert sorted(last["time"]) == pytest.approx(sorted(events[7]["time"]), abs=0.5)


def test_encode_resumes_after_a_kill_and_an_unfinished_archive_is_refused(scheduler, tmp_path):
    events, archive = tmp_path / "events.parquet", tmp_path / "archive"
    qstream.simulate(6000, selection="paper", out=events)
    command = ("encode", events, "--qubits=6", "--scheduler", scheduler, "--out", archive)
    with start(*command) as first:
        until(lambda: any(pq.read_metadata(part).num_rows for part in archive.glob("index/part-*")), first.err)
    if not (archive / "summary.json").exists() or summary(archive)["state"] != "finished":
        with pytest.raises(qstream.InputError, match="unfinished archive"):
            qstream.replay(archive)
    assert "states" in call(*command).out.lower()
    index, frames = pq.read_table(archive / "index"), pq.read_table(archive / "frames")
    assert index["event_id"].to_pylist() == list(range(6000)) and frames["frame"].equals(
        pa.chunked_array([range(len(frames))])
    )
    call("verify", archive)
    copy = shutil.copytree(archive, tmp_path / "copy")
    qstream.replay(copy, event=[0, 3000, 5999], out=tmp_path / "run", scheduler=scheduler)
    assert [row["status"] for row in rows(tmp_path / "run")] == ["ok"] * 3
