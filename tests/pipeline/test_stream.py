"""The whole graph from Python, on a shared cluster."""

import asyncio
import gc
import itertools
import threading
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

import qstream
from qstream.jobs.runners import SimulatedRunner
from qstream.quantum.backend import Job
from qstream.readout import scheme
from qstream.storage.store import Store
from tests.harness import assert_same_sensors, random_events, rows, stored, summary, until


@pytest.fixture
def run(scheduler, tmp_path):
    def run(feed, **settings):
        return qstream.run(feed, **{"out": tmp_path / "run", "scheduler": scheduler, "effort": "fast"} | settings)

    run.out = tmp_path / "run"
    return run


def test_every_event_is_one_row_whatever_becomes_of_it(run):
    events = list(random_events(6))
    events[1]["time"][3] = float("nan")
    events[2] |= {name: [] for name in ("x", "y", "z", "charge", "time")}
    events[3] = next(random_events(1, sensors=21)) | {"event_id": 3}
    events[4]["x"].pop()
    result = run(events, selection="paper")
    got = rows(run.out)
    assert [row["status"] for row in got] == ["ok", "rejected", "empty", "filtered", "rejected", "ok"]
    assert [row["event_id"] for row in got] == list(range(6))
    assert [row["prediction"] is None for row in got] == [False, True, True, True, True, False]
    assert all(row["reason"] and row["x"] == [] for row in (got[1], got[3], got[4]))
    assert_same_sensors(got[5], events[5])
    assert result["events"] == {"ok": 2, "rejected": 2, "empty": 1, "filtered": 1, "corrupt": 0}


@pytest.mark.parametrize(
    "settings",
    [
        {"qubits": 4},
        {"qubits": 6, "backend": "sim:fake_cairo"},
        {"qubits": 10},
        {"contexts": "fixed"},
        {"contexts": "fixed", "qubits": 6, "readout": "vote"},
        {"qubits": 6, "readout": "blind", "batch_states": 5000},
        {"payload": "paper", "backend": "sim:ideal"},
        {"backend": "aer:fake_hanoi", "qubits": 4, "events": 1},
        {"shots": 1, "batch_states": 300},
    ],
    ids=str,
)
def test_events_come_back_under_other_settings(run, settings):
    events = list(random_events(settings.get("events", 8), sensors=2 if "events" in settings else 12))
    result = run(events, **settings)
    for row, event in zip(rows(run.out), events, strict=True):
        assert_same_sensors(row, event)
    assert result["qubits"] == result["states"] * settings.get("qubits", 8)
    assert (result["context_bits"] == 0) == ("contexts" in settings or settings.get("readout") == "blind")


@pytest.mark.parametrize("call", [qstream.replay, qstream.estimate])
def test_blind_reading_of_fixed_contexts_is_refused(call, tmp_path):
    qstream.simulate(events=2, out=tmp_path / "events.parquet")
    with pytest.raises(qstream.InputError, match="nothing to find"):
        call(tmp_path / "events.parquet", contexts="fixed", readout="blind")


@pytest.mark.parametrize(("readout", "most_copies"), [("coded", 1.45), ("vote", 10), ("blind", 26)])
def test_the_stored_measurements_add_up_to_the_summary(run, readout, most_copies):
    events = list(random_events(100))
    result = run(events, readout=readout)
    for row, event in zip(rows(run.out), events, strict=True):
        assert_same_sensors(row, event)
    frames = pq.read_table(run.out / "states").to_pylist()
    assert [frame["frame"] for frame in frames] == list(range(result["frames"]))
    assert sum(len(frame["context"]) for frame in frames) == result["states"]
    assert sum(len(frame["parity_context"]) for frame in frames) == result["parity_states"]
    assert sum(sum(map(sum, frame["counts"] + frame["parity_counts"])) for frame in frames) == result["shots"]
    assert sum(frame["bits"] - 32 for frame in frames) == result["payload_bits"]
    assert sum(row["payload_bits"] for row in rows(run.out)) == result["payload_bits"]
    assert result["frames"] <= result["payload_bits"] / 3248 + 2, "frames are filled across events"
    assert result["states"] + result["parity_states"] <= result["shots"] <= most_copies * result["states"]
    assert (result["parity_states"] > 0) == (readout == "coded")
    assert result["context_bits"] / result["payload_bits"] == pytest.approx(0.94 * (readout != "blind"), rel=0.03)
    assert (frames[0]["read_in"] is not None) == (readout == "blind")
    assert result["count_bits"] >= 9 * result["frames"]
    assert result == summary(run.out) | {"out": str(run.out)}


def test_corrupted_measurements_give_corrupt_events_and_never_wrong_ones(run, monkeypatch):
    honest = SimulatedRunner._run

    async def spoilt(self, *job):
        returned, workers = await honest(self, *job), self._context.workers
        answer = await workers.fetch(returned.answers)
        flips = np.isin(answer.states, range(700, 704))[:, None] * np.uint16(0b10000000)
        return replace(returned, answers=workers.send(replace(answer, outcomes=answer.outcomes ^ flips)))

    monkeypatch.setattr(SimulatedRunner, "_run", spoilt)
    events = list(random_events(100))
    result = run(events, readout="vote")
    assert 0 < result["events"]["corrupt"] < 100
    for row, event in zip(rows(run.out), events, strict=True):
        if row["status"] == "corrupt":
            assert "checksum" in row["reason"] and row["x"] == [] and row["track_score"] is None
        else:
            assert_same_sensors(row, event)


def test_a_stalled_backend_stops_the_reading(run, monkeypatch):
    honest, free, stop = SimulatedRunner._run, threading.Event(), threading.Event()
    paused = []

    async def stalled(self, *job):
        while not free.is_set():
            await asyncio.sleep(0.02)
        return await honest(self, *job)

    def watch(snapshot):
        if "the feed is paused" in snapshot["waiting_for"] and not free.is_set():
            paused.append(snapshot["stages"][0]["done"])
        if len(paused) == 6:
            stop.set()
            free.set()

    monkeypatch.setattr(SimulatedRunner, "_run", stalled)
    monkeypatch.setitem(scheme._TASK_BITS, "fast", 20_000)
    result = run("sim", selection="paper", batch_states=2000, on_snapshot=watch, stop=stop)
    assert paused[2] == paused[-1]
    assert result["state"] == "interrupted"
    assert [row["event_id"] for row in rows(run.out)] == list(range(paused[-1]))


def test_nothing_keeps_finished_jobs_alive(tmp_path):
    alive = []

    def watch(snapshot):
        if snapshot["state"] == "finished":
            gc.collect()
            alive.append(sum(type(thing) is Job for thing in gc.get_objects()))

    gc.collect()
    before = sum(type(thing) is Job for thing in gc.get_objects())
    result = qstream.run(random_events(300), out=tmp_path, workers=1, batch_states=2000, on_snapshot=watch)
    assert result["jobs"] > 20
    assert alive[0] - before < 6


def test_a_slow_feed_gets_each_result_before_it_sends_the_next(run):
    def slow():
        for count, event in enumerate(random_events(2), 1):
            yield event
            until(lambda count=count: stored(run.out) == count, "the event's row")

    assert run(slow(), batch_age=0.5)["events"]["ok"] == 2


def test_a_feed_that_fails_keeps_what_it_gave(run):
    def failing():
        yield from random_events(5)
        raise ConnectionError("the cable is out")

    with pytest.raises(Exception, match="the cable is out"):
        run(failing())
    assert (stored(run.out), summary(run.out)["state"]) == (5, "failed")
    assert run(random_events(9))["events"]["ok"] == 9


def test_a_failing_stage_ends_the_run_with_its_error(run, monkeypatch):
    monkeypatch.setattr(Store, "commit", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("sim", selection="paper", batch_states=2000)
    assert summary(run.out)["state"] == "failed"


def test_a_budget_of_copies_stops_the_run_with_most_of_them_used_and_a_larger_one_goes_on(run):
    with pytest.raises(qstream.QstreamError, match="Raise --max-copies"):
        run("sim", selection="paper", events=600, max_copies=20_000)
    assert 14_000 < summary(run.out)["shots"] <= 20_000 and stored(run.out) > 150
    assert run("sim", selection="paper", events=600, max_copies=60_000)["events"]["ok"] == 600


def test_another_call_is_refused_and_a_finished_one_does_nothing(run, tmp_path):
    first = run("sim", selection="paper", events=5)
    before = {path: path.read_bytes() for path in run.out.rglob("*") if path.is_file()}
    assert run("sim", selection="paper", events=5, rate=3) == first
    with pytest.raises(qstream.InputError, match="--seed was 0 and is now 1"):
        run("sim", selection="paper", events=5, seed=1)
    with pytest.raises(qstream.InputError, match="the input is another"):
        run(random_events(5), selection="paper", events=5)
    assert before == {path: path.read_bytes() for path in run.out.rglob("*") if path.is_file()}
    with pytest.raises(qstream.InputError, match="not a qstream run"):
        run("sim", out=tmp_path)


def test_a_refused_backend_leaves_no_folder(run):
    with pytest.raises(qstream.InputError, match="fake_nowhere"):
        run("sim", backend="sim:fake_nowhere")
    assert not run.out.exists()


def test_an_own_classifier_scores_blind_then_learns_and_resumes(run):
    class Counter:
        learnt = 0

        def score(self, events):
            assert (events.label == -1).all()
            return np.full(len(events), self.learnt / 100)

        def learn(self, events):
            self.learnt += len(events)

        def state(self):
            return bytes([self.learnt])

        def restore(self, state):
            self.learnt = state[0]

    def labelled(count):
        return [e | {"label": label} for e, label in zip(random_events(count), itertools.cycle(["track", "cascade"]))]

    run(labelled(60), classifier=Counter(), batch_age=60)
    result = run(labelled(62), classifier=Counter(), batch_age=60)
    assert [row["track_score"] for row in rows(run.out)] == [0.0] * 60 + [0.6] * 2
    assert result["classifiers"]["model"]["confusion"] == [[30, 1], [30, 1]]


def test_an_own_classifier_that_answers_wrongly_is_named(run):
    class Careless:
        def score(self, events):
            return [7.0]

    with pytest.raises(qstream.QstreamError, match=r"Careless\.score must give"):
        run(random_events(2), classifier=Careless())
