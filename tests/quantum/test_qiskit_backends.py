"""A user's own `BackendV2`, from its `Target` alone."""

import json
import threading
import time

import numpy as np
import pytest
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import RGate, RXXGate
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime import QiskitRuntimeService

import qstream
from qstream.errors import InputError
from qstream.quantum import qiskit_backend
from qstream.quantum.backends import open_backend
from qstream.quantum.layout import Experiment
from qstream.quantum.measuring import measure_in_context
from qstream.quantum.schedule import placed_instructions
from tests.harness import assert_same_sensors, random_events, rows
from tests.quantum.chips import random_job, right_share
from tests.quantum.ibm_server import IbmServer

EVENTS = list(random_events(2, sensors=4))


class IonTrap(BackendV2):
    """A vendor's backend on a ring, with neither rz nor cx. It runs only its own gates, and fails as it is told."""

    max_circuits = 60

    def __init__(self, qubits=9, most_circuits=60):
        super().__init__(name="ion trap")
        self._target, self.most_circuits, self.fates, self.jobs = Target(num_qubits=qubits), most_circuits, [], {}
        each = [(qubit,) for qubit in range(qubits)]
        self._target.add_instruction(RGate(Parameter("a"), Parameter("b")), dict.fromkeys(each))
        ring = {(qubit, (qubit + 1) % qubits): InstructionProperties(error=0.004) for qubit in range(qubits)}
        self._target.add_instruction(RXXGate(Parameter("c")), ring)
        self._target.add_instruction(Measure(), dict.fromkeys(each))

    target = property(lambda self: self._target)

    @classmethod
    def _default_options(cls):
        return Options(shots=1)

    def run(self, circuits, shots):
        for name, qubits in (placed for circuit in circuits for placed in placed_instructions(circuit)):
            assert name == "barrier" or self.target.instruction_supported(name, qubits)
        assert len(circuits) <= self.max_circuits
        if len(circuits) > self.most_circuits:
            raise ValueError("too many circuits in one job")
        job = AerSimulator(max_parallel_threads=1).run(circuits, shots=shots)
        if (fate := self.fates.pop(0) if self.fates else None) == "down":
            raise ConnectionError("the service is down")
        if fate == "lost":
            job.result = lambda: 1 / 0
        self.jobs[job.job_id()] = job
        return job

    def retrieve_job(self, job_id):
        return self.jobs[job_id]


def generic(qubits=8, **options):
    return GenericBackendV2(qubits, seed=1, **options)


def noisy_aer():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.04, 0.96]]))
    return AerSimulator(noise_model=noise, max_parallel_threads=1)


def finish(backend, job, job_id=None):
    job_id = job_id or backend.submit(job, 0, 0)
    while (report := backend.poll(job_id, job)).state == "running":
        time.sleep(0.01)
    return report


def replay(tmp_path, scheduler, **settings):
    summary = qstream.run(EVENTS, out=tmp_path / "run", scheduler=scheduler, **settings)
    for row, event in zip(rows(tmp_path / "run"), EVENTS, strict=True):
        assert_same_sensors(row, event)
    return summary


@pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: generic(noise_info=False, coupling_map=[(0, qubit) for qubit in range(1, 8)]), {}),
        (lambda: generic(noise_info=False, basis_gates=["rx", "ry", "cz"]), {"side_by_side": 2}),
        (lambda: generic(noise_info=False, basis_gates=["u", "ecr"], coupling_map=CouplingMap.from_line(8, False)), {}),
        (lambda: generic(noise_info=False), {"sampler": StatevectorSampler(), "side_by_side": 2}),
        (AerSimulator, {"hold": 3, "decoupling": "xy4", "side_by_side": 3}),
        (BasicSimulator, {}),
        (IonTrap, {"side_by_side": 2}),
    ],
)
def test_any_gates_and_couplings_give_the_values_of_both_kinds_of_state(make, options):
    backend = open_backend(machine := make(), 4, shots=2, **options)
    assert (backend.simulated, backend.billed) == (None if isinstance(machine, IonTrap) else True, False)
    for variant in backend, backend.variant(Experiment("basis")):
        job = random_job(variant, 7)
        assert right_share(job, finish(variant, job).outcomes) == 1
    with pytest.raises(InputError, match="only simulates"):
        measure_in_context(0, 0, 0, 4, device=backend.device)


def test_a_targets_errors_and_a_hold_predict_its_right_shots_and_can_be_simulated_later(tmp_path):
    machine = generic(4)
    backend = open_backend(machine, 4, shots=100, hold=30, sampler=BackendSamplerV2(backend=machine))
    job = random_job(backend, 20)
    assert backend.simulated and 0.3 < backend.health.expected[0] < 0.8
    assert right_share(job, finish(backend, job).outcomes) == pytest.approx(backend.health.expected[0], abs=0.06)
    backend.device.calibration.save(tmp_path / "chip.json")
    assert np.array_equal(open_backend(f"sim:{tmp_path}/chip.json", 4, hold=30).faults, backend.faults)


def test_a_run_on_aer_with_a_users_noise_is_exact_and_called_simulated(tmp_path, scheduler):
    figures = qstream.estimate(EVENTS, backend=noisy_aer())
    summary = replay(tmp_path, scheduler, backend=noisy_aer())
    assert (summary["backend"], summary["simulated"], summary["billed"]) == ("qiskit:aer_simulator", True, False)
    assert figures["circuits"] == figures["shots"] <= summary["shots"] and figures["qpu_seconds"] is None


def test_failed_and_oversized_jobs_are_sent_again_and_journalled(tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr(qiskit_backend, "RETRY_PAUSES_S", (0,))
    machine = IonTrap(most_circuits=40)
    machine.fates = ["down", None, "lost"]
    summary = replay(tmp_path, scheduler, backend=machine)
    jobs = json.loads((tmp_path / "run" / "jobs.json").read_text())["jobs"]
    assert {job["state"] for job in jobs} == {"unsent", "failed", "done"} and summary["simulated"] is None
    assert {job["job_id"] for job in jobs} - {None} == set(machine.jobs)
    assert summary["shots"] == sum(job["states"] * job["shots"] for job in jobs if job["state"] == "done")


def test_an_earlier_attempts_job_is_retrieved_if_the_backend_can():
    first = open_backend(machine := IonTrap(), 4)
    job_id = first.submit(job := random_job(first, 3), 0, 0)
    assert right_share(job, finish(open_backend(machine, 4), job, job_id).outcomes) == 1
    assert finish(open_backend(IonTrap(), 4), job, job_id).state == "failed"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backend": object()}, "text or a qiskit.providers.BackendV2"),
        ({"backend": "qiskit:aer_simulator"}, "Unknown --backend"),
        ({"sampler": StatevectorSampler()}, "pass its BackendV2 as backend="),
        ({"backend": IonTrap(), "sampler": IonTrap()}, "must be a Qiskit SamplerV2"),
        ({"backend": IonTrap(), "hold": 5}, "needs the instruction `delay`"),
        ({"backend": IonTrap(), "rep_delay": 5}, "rep_delay has no effect"),
        ({"backend": IonTrap(), "side_by_side": 2}, "holds only 1 state"),
        ({"backend": IonTrap(6)}, "no 8 connected, working qubits"),
        ({"side_by_side": 2}, "--side-by-side has no effect on sim"),
    ],
)
def test_a_bad_call_is_explained(settings, message):
    with pytest.raises(InputError, match=message):
        qstream.estimate(EVENTS, **settings)


def test_a_budget_that_would_not_hold_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"cannot bound qiskit:ion trap.*--max-copies"):
        qstream.run(EVENTS, backend=IonTrap(), max_qpu_seconds=10, out=tmp_path / "run")
    with IbmServer(tmp_path) as server:
        server.attach(monkeypatch)
        with pytest.raises(InputError, match="ibm_hanoi costs money"):
            qstream.run(EVENTS, backend=QiskitRuntimeService().backend("ibm_hanoi"), out=tmp_path / "run")


def test_the_backend_is_never_sent_to_a_worker(scheduler, tmp_path):
    backend = IonTrap()
    backend.connection = threading.Lock()  # Like a vendor's session, it cannot be pickled.
    assert replay(tmp_path, scheduler, backend=backend)["events"]["ok"] == len(EVENTS)
