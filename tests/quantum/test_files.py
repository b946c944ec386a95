"""`files:DIR`, with Qiskit's parsers reading the circuits and Aer running them."""

import json
import logging
import shutil
import signal

import numpy as np
import pytest
from qiskit import qasm3
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from qstream.errors import InputError, QstreamError
from qstream.quantum import files
from qstream.quantum.backends import open_backend
from qstream.quantum.layout import Experiment
from tests.harness import assert_same_sensors, call, random_events, rows, start, summary
from tests.quantum.chips import random_job, random_states, right_share

pytestmark = pytest.mark.filterwarnings("ignore::qiskit.exceptions.ExperimentalWarning")


def counts_of(folder, parse=qasm3.load_experimental, misread=0.0):
    job, noise = json.loads((folder / "job.json").read_text()), NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[1 - misread, misread], [misread, 1 - misread]]))
    circuits = [parse(str(folder / name)) for name in job["circuits"]]
    for circuit in circuits:  # Aer's stabiliser method, which any width fits, knows a delay only by its unit dt.
        circuit.data = [item for item in circuit.data if item.name != "delay"]
    aer = AerSimulator(method="stabilizer", noise_model=noise, max_parallel_threads=1)
    result = aer.run(circuits, shots=job["shots"], seed_simulator=1).result()
    return [result.get_counts(number) for number in range(len(circuits))]


def mirrored(counts):
    return [{key[::-1]: count for key, count in each.items()} for each in counts]


def hand_in(backend, job, results):
    data = results if isinstance(results, bytes) else json.dumps(results).encode()
    (backend.folder / job.tag / "results.json").write_bytes(data)
    return backend.poll(job.tag, job)


@pytest.fixture(scope="module")
def waiting(tmp_path_factory):
    backend = open_backend(f"files:{tmp_path_factory.mktemp('jobs')}", 4, shots=3)
    job = random_job(backend, 30)
    backend.submit(job, 0, 0)
    return backend, job, counts_of(backend.folder / job.tag)


@pytest.mark.parametrize(
    ("qubits", "side_by_side", "experiment"),
    [(8, 1, Experiment()), (4, 3, Experiment("ghz", 10.0, "xy4")), (16, 2, Experiment("basis", 1.5))],
)
def test_the_files_are_the_circuits_and_their_counts_give_the_values(tmp_path, qubits, side_by_side, experiment):
    backend = open_backend(f"files:{tmp_path}", 4, shots=2, side_by_side=side_by_side).variant(experiment, qubits)
    job = random_job(backend, 4)
    assert backend.find(job.tag) is None and backend.submit(job, 0, 0) == backend.find(job.tag)
    assert backend.poll(job.tag, job).state == "queued" and [path.name for path in tmp_path.iterdir()] == [job.tag]
    written = [qasm3.load(str(path)) for path in sorted(tmp_path.glob("*/*.qasm"))]
    assert len(written) == -(-4 // side_by_side) == len(list(backend.circuits(job)))
    assert {(each.num_qubits, each.num_clbits) for each in written} == {(qubits * side_by_side,) * 2}
    delays = [
        item.operation for item in written[0].data if item.name == "delay" and item.qubits[0] == written[0].qubits[0]
    ]
    assert sum(delay.duration for delay in delays) == pytest.approx(1e-6 * experiment.hold_us)
    assert right_share(job, hand_in(backend, job, counts_of(tmp_path / job.tag, qasm3.load)).outcomes) == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (mirrored, "bit order"),
        (lambda counts: counts[:-1], "too short: it has counts for 29 circuits, and the job has 30"),
        (lambda counts: counts * 2, "too long"),
        (lambda counts: [*counts[:-1], {"0101": 2}], "item 29 .* is short: its counts add up to 2 shots"),
        (lambda counts: [{"0101": 4}, *counts[1:]], "item 0 .* too many shots"),
        (lambda counts: [{"101": 3}, *counts[1:]], "malformed: its key '101' is not a string of 4 bits"),
        (lambda counts: [{"0x11": 3}, *counts[1:]], "malformed: its key '0x11'"),
        (lambda counts: [{"0101": 0.5, "0100": 2.5}, *counts[1:]], "malformed: 0.5 is not a whole number"),
        (lambda counts: [{"0101": -1, "0100": 4}, *counts[1:]], "malformed: -1"),
        (lambda counts: [None, *counts[1:]], "item 0 .* malformed"),
        (lambda counts: {"counts": counts}, "malformed: it must be a list"),
        (lambda counts: json.dumps(counts).encode()[:-9], "malformed, since it is not valid JSON"),
        (lambda counts: b'[{"0101": 1, "0101": 3}]', "the same key twice"),
    ],
)
def test_bad_counts_are_named_once_they_stop_changing_and_can_be_corrected(waiting, monkeypatch, spoil, message):
    backend, job, counts = waiting
    assert hand_in(backend, job, spoil(counts)).state == "running"
    monkeypatch.setattr(files, "SETTLING_S", 0)
    with pytest.raises(QstreamError, match=rf"results\.json.*{message}.*Nothing is lost"):
        backend.poll(job.tag, job)
    assert right_share(job, hand_in(backend, job, counts).outcomes) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_counts_may_come_from_windows_with_spaces_and_whole_floats(waiting, encoding):
    backend, job, counts = waiting
    loose = [{f"{key[:2]} {key[2:]}": float(count) for key, count in each.items()} for each in counts]
    data = json.dumps(loose, indent=1).replace("\n", "\r\n").encode(encoding)
    assert right_share(job, hand_in(backend, job, data).outcomes) == 1


def test_the_bit_order_is_told_under_noise_and_in_other_contexts_and_another_jobs_counts_warn(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(files, "SETTLING_S", 0)
    backend = open_backend(f"files:{tmp_path}", 4, shots=1, side_by_side=4)
    context, value = random_states(400, 4)
    for tag, read_in in ("blind", np.roll(context, 1) % 81), ("own", None):
        job = backend.plan(context, value, np.full(400, -1), tag=tag, seed=0, read_in=read_in)
        backend.submit(job, 0, 0)
        counts = counts_of(tmp_path / tag, misread=0.08)
        with pytest.raises(QstreamError, match="bit order"):
            hand_in(backend, job, mirrored(counts))
        assert hand_in(backend, job, counts).state == "done" and not caplog.text
    assert hand_in(backend, job, counts[::-1]).state == "done" and "no better than chance" in caplog.text


def test_a_lost_job_is_written_again_an_empty_result_is_awaited_and_a_job_can_be_cancelled(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    backend = open_backend(f"files:{tmp_path}", 4)
    folder = tmp_path / backend.submit(job := random_job(backend, 2), 0, 0)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    shutil.rmtree(folder)
    assert backend.poll(job.tag, job).state == "queued" and f"Waiting for {folder}/results.json" in caplog.text
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    assert hand_in(backend, job, b"").state == "queued" and "is empty" in caplog.text
    backend.cancel(job.tag)
    assert backend.poll(job.tag, job).state == "cancelled" and not (folder / "job.json").exists()
    with pytest.raises(InputError, match="a file is in its way"):
        open_backend(f"files:{folder}/cancelled.json/jobs", 4)


def test_a_run_is_killed_refuses_mirrored_counts_and_resumes_without_sending_a_job_twice(tmp_path, scheduler):
    events, jobs, out = list(random_events(2, sensors=4)), tmp_path / "Jobs", tmp_path / "run"
    (tmp_path / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    (tmp_path / "run.toml").write_text(f'backend = "files:{jobs}"\nside_by_side = 3\n')
    shared = tmp_path / "events.jsonl", "--config", tmp_path / "run.toml"
    command = "replay", *shared, "--no-dashboard", "--scheduler", scheduler, "--out", out
    with start(*command) as stream:
        (first,) = stream.until(lambda: list(jobs.glob("*/job.json")))
        stream.signal(signal.SIGKILL)
    counts = counts_of(first.parent, misread=0.01)
    first.with_name("results.json").write_text(json.dumps(mirrored(counts)))
    assert "bit order" in call(*command, expect=1).err
    first.with_name("results.json").write_text(json.dumps(counts))
    assert "cannot tell whether they were measured" in call(*command).out
    for row, event in zip(rows(out), events, strict=True):
        assert_same_sensors(row, event)
    facts = summary(out)
    assert (facts["jobs"], facts["simulated"], facts["billed"], facts["qpu_seconds"]) == (1, None, False, 0)
    figures = json.loads(call("estimate", *shared, "--json").out)
    assert figures["circuits"] == pytest.approx(len(counts), rel=0.05) and figures["price"] is None
    assert len(list(jobs.iterdir())) == 1
