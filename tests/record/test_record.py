"""The record of a run: every shot, what it ran on, and the events that can be decoded from it again."""

import json
import shutil

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from qiskit.quantum_info import StabilizerState

import qstream
from qstream.quantum.backends import open_backend
from qstream.readout.choice import open_readout
from qstream.record import reading
from qstream.record.learnt import known_to, load_learnt, recall
from qstream.storage.stored_table import StoredTable
from tests.harness import call, random_events, rows, stored, summary
from tests.quantum.ibm_server import IbmServer

EVENTS = list(random_events(120))
SAME = ("frames", "states", "payload_bits", "context_bits", "shots", "hits_in", "events", "simulated", "backend")


@pytest.fixture(scope="module")
def recorded(tmp_path_factory, scheduler):
    """It was stopped and resumed, so two attempts have added to its record."""
    out = tmp_path_factory.mktemp("recorded") / "run"
    settings = {"backend": "sim:fake_cairo", "record": True, "effort": "fast", "batch_states": 5000}
    with pytest.raises(qstream.QstreamError, match="--max-copies"):
        qstream.run(EVENTS, out=out, scheduler=scheduler, max_copies=14_000, **settings)
    assert 0 < stored(out) < len(EVENTS)
    return qstream.open_run(qstream.run(EVENTS, out=out, scheduler=scheduler, **settings))


def test_the_record_has_every_shot_and_each_patch_is_as_good_as_predicted(recorded):
    shots, jobs, patches = recorded.shots(), recorded.jobs().to_pylist(), recorded.patches().to_pylist()
    assert len(shots) == sum(job["entries"] * job["shots"] for job in jobs) >= recorded.summary["shots"]
    assert len(shots.group_by(["job", "row", "patch", "shot"]).aggregate([])) == len(shots)
    assert all(
        job["simulated"] and job["billed_seconds"] is None and job["sent_at"] < job["returned_at"] for job in jobs
    )
    for patch in patches:
        own = recorded.shots("right", {"patch": patch["patch"]})["right"]
        assert (patch["shots"], patch["right"]) == (len(own), pc.sum(own).as_py())
        assert patch["low"] - 0.02 < patch["expected"] < patch["high"] + 0.02
    last = recorded.states(["group", "context", "prepared"]).to_pylist()[-1]
    frames = recorded.states(["context", "prepared"], {"group": last["group"]})
    heard = recorded.shots(["state", "context", "prepared"], {"group": last["group"], "job": jobs[-1]["job"]})
    for name in ("context", "prepared"):
        sent = pc.list_flatten(frames[name])
        data = heard.filter(pc.field("state") < len(sent))
        assert data[name].equals(sent.take(data["state"]))


def test_a_right_shot_has_the_bits_that_qiskit_computes_for_its_circuit(recorded):
    job = recorded.jobs().to_pylist()[0]
    circuits = recorded.circuits(job["tag"])
    assert len(circuits) == job["rows"] and recorded.calibration(0).name == "fake_cairo"
    for row in (0, 17):
        circuit = circuits[row]
        measured = {item.clbits[0]: item.qubits[0] for item in circuit.data if item.name == "measure"}
        gates = circuit.copy_empty_like()
        for item in circuit.data:
            if item.name not in ("measure", "delay", "barrier"):
                gates.append(item)
        qubits = [circuit.find_bit(measured[bit]).index for bit in circuit.clbits]
        ideal = int(StabilizerState(gates).measure(qubits)[0], 2)
        for shot in recorded.shots(filters={"job": 0, "row": row}).to_pylist():
            seat = [patch["patch"] for patch in job["patches"]].index(shot["patch"])
            assert shot["right"] == (shot["bits"] == ideal >> 8 * seat & 255)


def test_decode_gives_the_same_rows_and_reads_no_prepared_value(recorded, scheduler, tmp_path, monkeypatch):
    honest, read = StoredTable.parts, set()

    def watched(table, first_row=0, columns=None):
        for part, first in honest(table, first_row, columns):
            if table.folder.parent == recorded.path:
                read.update(part.column_names)
            yield part, first

    monkeypatch.setattr(StoredTable, "parts", watched)
    again = qstream.decode(recorded.path, out=tmp_path, scheduler=scheduler)
    assert "bits" in read and not read & {"prepared", "parity_prepared", "right", "outcomes", "x", "time"}
    assert rows(tmp_path) == rows(recorded.path)
    assert [again[name] for name in SAME] == [recorded.summary[name] for name in SAME]
    assert (
        again["jobs"] == again["qpu_seconds"] == 0 and pq.read_table(tmp_path / "states")["prepared"][0].as_py() is None
    )


def test_without_a_patch_events_are_exact_or_corrupt_and_never_wrong(recorded, scheduler, tmp_path):
    call(
        "decode",
        recorded.path,
        "--without-patch=1",
        "--no-dashboard",
        "--scheduler",
        scheduler,
        "--out",
        tmp_path,
        expect=3,
    )
    assert summary(tmp_path)["shots"] < 0.7 * recorded.summary["shots"]
    for row, original in zip(rows(tmp_path), rows(recorded.path), strict=True):
        assert row["status"] == "corrupt" or row["time"] == original["time"]
    with pytest.raises(qstream.InputError, match=r"--without-patch 40: the patches of .* are 0, 1"):
        qstream.decode(recorded.path, without_patch=40)


@pytest.mark.parametrize(
    "settings",
    [{"readout": "blind", "qubits": 6}, {"readout": "vote", "qubits": 4, "payload": "pulses", "contexts": "fixed"}],
    ids=str,
)
def test_other_readouts_decode_again_too(settings, scheduler, tmp_path):
    events = [{**event, "energy": 1.5 * number} for number, event in enumerate(EVENTS[:4])] + [{"x": [], "time": []}]
    first = qstream.run(events, out=tmp_path / "a", record=True, keep="energy", scheduler=scheduler, **settings)
    again = qstream.decode(first, out=tmp_path / "b", scheduler=scheduler)
    assert rows(tmp_path / "a") == rows(tmp_path / "b") and [again[name] for name in SAME] == [
        first[name] for name in SAME
    ]
    with pytest.raises(qstream.InputError, match=r"keeps no record.*Add --record"):
        qstream.open_run(again).shots()


def test_decode_scores_as_the_run_did_or_says_so(scheduler, tmp_path):
    class Constant:
        def score(self, events):
            return np.zeros(len(events))

    call = {"scheduler": scheduler, "effort": "fast", "record": True, "selection": "paper", "events": 60}
    first = qstream.run(out=tmp_path / "a", learning="off", **call)
    assert qstream.decode(first, out=tmp_path / "b", scheduler=scheduler)["warnings"] == []
    assert rows(tmp_path / "a") == rows(tmp_path / "b")
    other = qstream.decode(first, out=tmp_path / "c", classifier=Constant(), scheduler=scheduler)
    assert "was scored by the model shipped" in other["warnings"][0]


def test_a_group_without_frames_decodes_again(scheduler, tmp_path):
    first = qstream.run(EVENTS[:3], out=tmp_path / "a", record=True, select="n_hits < 0", scheduler=scheduler)
    assert qstream.decode(first, out=tmp_path / "b", scheduler=scheduler)["events"]["filtered"] == 3


def test_what_was_learnt_is_recalled_and_damage_to_the_record_is_found(recorded, tmp_path):
    backend = open_backend("sim:fake_cairo", 8)
    readout, (learnt,) = open_readout("coded", backend), load_learnt(recorded.path)
    assert recall([learnt], backend, readout) == len(backend.device.patches) and readout.faults.counts.sum() > 5000
    now = known_to(backend, readout).arrays
    assert all(np.array_equal(now[name], values) for name, values in learnt.arrays.items())

    copy = shutil.copytree(recorded.path, tmp_path / "copy")
    assert qstream.verify(copy)
    (path,) = copy.glob("record/calibration-*.json")
    assert len(open_backend(f"sim:{path}", 8).device.patches) == len(backend.device.patches)
    path.write_text(path.read_text().replace("fake_cairo", "fake_kairo"))
    assert path.name in qstream.verify(copy).problems[0]


def test_a_run_that_its_budget_stops_shows_what_it_paid_for(scheduler, tmp_path):
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(event) + "\n" for event in EVENTS[:40]))
    command = ("replay", tmp_path / "in.jsonl", "--backend=ibm:ibm_fez", "--effort=fast", "--no-dashboard")
    command += ("--scheduler", scheduler, "--max-qpu-seconds=200", "--out", tmp_path / "run")
    with IbmServer(tmp_path) as server:
        server.noise, server.bill_delay = 6.0, 0.3
        call(*command, "--max-copies=9000", env=server.env, expect=1)
        run = qstream.open_run(tmp_path / "run")
        paid = run.jobs().to_pylist()
        assert stored(run.path) == 0 and len(run.shots()) == sum(job["entries"] * job["shots"] for job in paid) > 0
        assert [(job["job_id"], job["billed_seconds"]) for job in paid] == [
            (job.id, job.seconds) for job in server.jobs
        ]
        assert all(job["simulated"] is False for job in paid) and run.calibration(paid[0]["job_id"]).name == "ibm_fez"
        assert all(patch["high"] < patch["expected"] for patch in run.patches().to_pylist())
        call(*command, env=server.env)
    assert len(run.jobs()) == len(server.jobs) and len(run.shots()) == run.summary["shots"]
    qstream.decode(run.path, out=tmp_path / "again", scheduler=scheduler)
    assert rows(tmp_path / "again") == rows(run.path) and run.summary["remeasured_frames"]


@pytest.mark.parametrize(("right", "shots"), [(0, 10), (81, 100), (1000, 1000)])
def test_the_interval_is_wilsons(right, shots):
    from scipy.stats import binomtest

    found = reading.share_of(right, shots)
    assert (found["low"], found["high"]) == pytest.approx(
        binomtest(right, shots).proportion_ci(method="wilson"), abs=1e-4
    )


def test_a_resumed_run_records_its_own_jobs_and_does_not_take_unstored_ones_for_them(scheduler, tmp_path, monkeypatch):
    def fail(*_):
        raise qstream.QstreamError("the commit fails")

    settings = {"record": True, "effort": "fast", "out": tmp_path / "run", "scheduler": scheduler}
    with monkeypatch.context() as patched, pytest.raises(qstream.QstreamError, match="the commit fails"):
        patched.setattr("qstream.analyse.scoring.Analysing.to_commit", fail)
        qstream.run(EVENTS[:10], batch_states=300, **settings)
    earlier = len(qstream.open_run(tmp_path / "run").jobs())
    resumed = qstream.run(EVENTS[:10], **settings)
    qstream.decode(resumed, out=tmp_path / "again", scheduler=scheduler)
    assert rows(tmp_path / "again") == rows(tmp_path / "run")
    assert len(qstream.open_run(resumed).jobs()) == earlier + resumed["jobs"] > resumed["jobs"]


def test_a_run_whose_summary_a_repair_has_dropped_is_not_decoded_as_if_it_had_no_machine(recorded, scheduler, tmp_path):
    copy = shutil.copytree(recorded.path, tmp_path / "copy")
    max((copy / "events").glob("part-*")).unlink()
    assert qstream.verify(copy, repair=True) and "backend" not in summary(copy)
    with pytest.raises(qstream.InputError, match="has no summary"):
        qstream.decode(copy, out=tmp_path / "again", scheduler=scheduler)
