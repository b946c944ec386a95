"""The command as a user meets it."""

import json
import signal
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from tests.feeds.kafka_broker import broker  # noqa: F401
from tests.harness import Process, assert_same_sensors, call, random_events, rows, start, stored, summary


@pytest.fixture
def quick(scheduler, tmp_path):
    return "--scheduler", scheduler, "--effort=fast", "--no-dashboard", "--batch-age=1", "--out", tmp_path / "run"


def lines(events):
    return "".join(json.dumps(event) + "\n" for event in events)


def test_prometheus_events_come_back_through_the_noisy_simulator(shared, tmp_path):
    archive = shared / "data/prometheus/example_photons.parquet"
    done = call("replay", archive, "--out", tmp_path)
    got = rows(tmp_path)
    assert [len(row["x"]) for row in got] == [171, 1, 40, 147, 1059, 56, 274, 17, 267, 104]
    for row, photons in zip(got, pq.read_table(archive)["photons"].to_pylist()):
        hits = {axis: photons[f"sensor_pos_{axis}"] for axis in "xyz"}
        assert_same_sensors(row, hits | {"time": photons["t"], "charge": [1] * len(photons["t"])})
    assert {row["label"] for row in got} == {"cascade"}
    assert "10 ok" in done.out and "classical bits that the reader is told" in done.out
    assert "already finished" in call("replay", archive, "--out", tmp_path).err


def test_a_run_folder_replays_to_the_same_events(tmp_path, quick):
    call("simulate", "--events=30", "--selection=paper", "--seed=3", "--out", tmp_path / "events.parquet")
    call("replay", tmp_path / "events.parquet", *quick)
    call("replay", tmp_path / "run", *quick, "--out", tmp_path / "again")
    kept = ["event_id", "status", "x", "y", "z", "charge", "time", "label", "track_score"]
    first, second = (pq.read_table(tmp_path / name / "events", columns=kept) for name in ("run", "again"))
    assert len(first) == 30 and first == second


def test_a_bad_line_gives_exit_code_3_and_json_logs_are_json(tmp_path, quick):
    events = list(random_events(3))
    (tmp_path / "in").write_text(lines(events[:2]) + '{"x": [1,\n' + lines(events[2:]))
    with (tmp_path / "in").open() as stdin:
        done = call("run", "-", *quick, "--log-format=json", stdin=stdin, expect=3)
    assert [row["status"] for row in rows(tmp_path / "run")] == ["ok", "ok", "rejected", "ok"]
    assert json.loads(done.out)["events"]["rejected"] == 1
    assert json.loads(done.err.splitlines()[-1])["level"] == "warning"


def test_a_foreign_file_is_named_and_the_others_run(tmp_path, quick):
    (tmp_path / "good.jsonl").write_text(lines(random_events(2)))
    (tmp_path / "cut\x1b[31m.parquet").write_bytes(b"PAR1" + bytes(50))
    done = call("replay", tmp_path / "*.*", *quick, expect=2)
    assert r"cut\x1b[31m.parquet" in done.err and "\x1b" not in done.err
    assert summary(tmp_path / "run")["events"]["ok"] == 2


def test_an_open_pipe_gets_its_results_and_ctrl_c_ends_it(tmp_path, quick):
    with start("run", "-", *quick, stdin=subprocess.PIPE) as stream:
        stream.popen.stdin.write(lines(random_events(2)).encode())
        stream.popen.stdin.flush()
        stream.until(lambda: stored(tmp_path / "run") == 2)
        stream.signal(signal.SIGINT)
        assert "2 ok" in stream.wait(130).out


def test_a_watched_folder_survives_kill_9(tmp_path, quick):
    inbox, events = tmp_path / "inbox", list(random_events(7))
    inbox.mkdir()
    (inbox / "b.jsonl").write_text(lines(events[:4]))
    with start("run", inbox, "--events=7", *quick) as stream:
        stream.until(lambda: stored(tmp_path / "run") == 4)
    (inbox / "a.jsonl").write_text(lines(events[4:]))
    call("run", inbox, "--events=7", *quick)
    assert [row["event_id"] for row in rows(tmp_path / "run")] == list(range(7))


def test_kafka_survives_kill_9_and_its_settings_stay_out_of_the_run_folder(tmp_path, quick, broker):  # noqa: F811
    config, feed = tmp_path / "qstream.toml", broker.address("stream")
    config.write_text(
        '[kafka]\nsasl.password = "hunter2-secret"\nsession.timeout.ms = 4000\nheartbeat.interval.ms = 500\n'
    )
    call("simulate", "--events=200", "--selection=paper", "--out", feed)
    command = ("run", feed, "--events=200", "--config", config, *quick)
    with start(*command, "--rate=20") as stream:
        stream.until(lambda: stored(tmp_path / "run"))
    assert stored(tmp_path / "run") < 200
    done = call(*command)
    assert sorted(row["event_id"] for row in rows(tmp_path / "run")) == list(range(200))
    written = b"".join(path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file())
    assert b"hunter2" not in written + (stream.err + done.err + done.out).encode()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --qubits 7", "even"),
        ("run --rate 0", "--rate must be above 0"),
        ("run --rate nan", "--rate must be a finite number"),
        ("run --workers 2 --scheduler tcp://127.0.0.1:1", "give only one"),
        ("run --config missing.toml", "missing.toml"),
        ("replay missing.parquet", "missing.parquet"),
        ("replay x --column x", "FIELD=NAME"),
        ("simulate --out events.parquet", "add --events"),
        ("report .", "not a run"),
        ("cancel .", "not a run"),
    ],
)
def test_a_bad_call_is_refused_and_leaves_nothing(tmp_path, arguments, message):
    assert message in call(*arguments.split(), cwd=tmp_path, expect=2).err
    assert not list(tmp_path.iterdir())


def test_help_loads_no_heavy_library():
    with Process(sys.executable, "-X", "importtime", "-m", "qstream", "run", "--help") as process:
        assert "--max-qpu-seconds" in process.wait(0).out
    assert "qstream.cli" in process.err and "numpy" not in process.err


def test_a_closed_output_leaves_the_exit_code_as_it_is(tmp_path):
    (tmp_path / "settings.json").write_text('{"format_version": 3}')
    command = [sys.executable, "-u", "-m", "qstream", "verify", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as verifying:
        verifying.stdout.close()
        assert (verifying.stderr.read(), verifying.wait()) == (b"", 1)


def test_an_estimate_refuses_an_unknown_name_and_does_not_price_an_empty_selection(tmp_path):
    (tmp_path / "in.jsonl").write_text(lines(random_events(2)))
    assert "Did you mean n_sensors?" in call("estimate", tmp_path / "in.jsonl", "--select=n_sensor > 1", expect=2).err
