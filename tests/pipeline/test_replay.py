"""Replays of archives, on a shared cluster: the sensors that they find, large events, and warnings."""

import json
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qstream
from qstream.readout import scheme
from tests.harness import assert_same_sensors, rows, stored


def archive(path, events, sensors, **more):
    """Events on a detector of 6 strings, with two hits on each of their sensors."""
    chance = np.random.default_rng(0)
    detector = np.repeat(chance.uniform(-300, 300, (6, 3)), 40, axis=0) + np.outer(np.arange(240) % 40, [0, 0, 17.013])
    hit = np.concatenate([np.repeat(chance.permutation(240)[:sensors], 2) for _ in range(events)])
    columns = dict(zip("xyz", detector[hit].T.copy())) | {"time": chance.uniform(0, 900, len(hit))}
    columns |= {"event_id": np.arange(len(hit)) // (2 * sensors)} | more
    pq.write_table(pa.table({name: np.broadcast_to(values, len(hit)) for name, values in columns.items()}), path)
    return path


def interrupted(path, out, scheduler):
    stop = threading.Event()

    def watch(snapshot):
        if snapshot["stages"][0]["done"]:
            stop.set()

    qstream.replay(path, out=out, scheduler=scheduler, effort="fast", rate=20, stop=stop, on_snapshot=watch)
    return stored(out)


def test_found_sensors_are_counted_once_and_a_resume_changes_neither_rows_nor_warnings(tmp_path, scheduler):
    path = archive(tmp_path / "in.parquet", 300, 8, brightness=2.5)
    whole = qstream.replay(path, out=tmp_path / "whole", scheduler=scheduler, effort="fast")
    assert 0 < interrupted(path, tmp_path / "cut", scheduler) < 300

    kept = tmp_path / "cut" / "geometry.parquet"
    assert pq.read_table(kept).num_rows == 240
    content = kept.read_bytes()
    pq.write_table(pq.read_table(kept).slice(1), kept)
    with pytest.raises(qstream.InputError, match=r"geometry\.parquet is not as qstream left it"):
        qstream.replay(path, out=tmp_path / "cut", scheduler=scheduler, effort="fast")
    kept.write_bytes(content)

    resumed = qstream.replay(path, out=tmp_path / "cut", scheduler=scheduler, effort="fast")
    assert rows(tmp_path / "cut") == rows(tmp_path / "whole")
    assert 0 < resumed["geometry_bits"] == whole["geometry_bits"] < 240 * 60
    assert whole["payload_bits"] < 50 * whole["sensors"], "a position alone would take about that"
    assert resumed["warnings"] == whole["warnings"] and "brightness" in "".join(whole["warnings"])
    assert json.loads((tmp_path / "cut" / "summary.json").read_text())["warnings"] == whole["warnings"]
    assert not list((tmp_path / "cut").glob("*/.*"))
    first = pq.read_table(path).slice(0, 16).to_pydict()
    assert_same_sensors(rows(tmp_path / "cut")[0], first | {"charge": [1] * 16})


def test_one_large_event_is_spread_over_tasks_and_shows_progress(tmp_path, scheduler, monkeypatch):
    monkeypatch.setitem(scheme._TASK_BITS, "fast", 1100)  # frames of 6 qubits do not end on a byte
    path, seen = archive(tmp_path / "in.parquet", 1, 200), []
    summary = qstream.replay(
        path, out=tmp_path / "run", scheduler=scheduler, effort="fast", qubits=6, on_snapshot=seen.append
    )
    assert_same_sensors(rows(tmp_path / "run")[0], pq.read_table(path).to_pydict() | {"charge": [1] * 400})
    assert summary["frames"] > 12
    progress = {"frames": summary["frames"], "encoded_frames": summary["frames"], "measured_copies": summary["shots"]}
    assert seen[-1]["progress"] == progress
