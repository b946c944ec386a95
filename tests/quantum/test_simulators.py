import dataclasses
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from qstream.errors import InputError, QstreamError
from qstream.quantum.backend import SimulatedBackend
from qstream.quantum.backends import open_backend
from qstream.quantum.simulators import AerSimulator
from tests.quantum.chips import device, random_job, random_states, right_share, simulator


@pytest.mark.parametrize("qubits", [4, 6, 8, 10, 12, 14, 16])
def test_ideal_shots_all_return_the_value(qubits):
    backend = simulator("fake_hanoi", qubits, noisy=False, shots=3)
    job = random_job(backend, 3000)
    outcomes = backend.task(job)()
    assert outcomes.shape == (3000, 3) and outcomes.dtype == np.uint16
    assert right_share(job, outcomes) == 1


@pytest.mark.parametrize("name", ["fake_fez", "fake_cairo", "fake_almaden"])
def test_every_patch_is_right_as_often_as_its_calibration_says(name):
    backend = simulator(name, shots=20)
    job = random_job(backend, 1000 * len(backend.device.patches))
    right = (backend.task(job)() == job.value[:, None]).mean(axis=1)
    for number, patch in enumerate(backend.chip()["patches"]):
        assert 0.3 < patch["expected"] < 0.95
        assert right[job.patch == number].mean() == pytest.approx(patch["expected"], abs=0.015)


def test_the_seed_decides_the_outcomes():
    backend = simulator()
    job = random_job(backend, 500)
    assert np.array_equal(backend.task(job)(), backend.task(job)())
    assert not np.array_equal(backend.task(job)(), backend.task(dataclasses.replace(job, seed=1))())


def test_a_task_runs_in_a_process_without_qiskit(tmp_path):
    backend = simulator()
    task = backend.task(random_job(backend, 200))
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)().sum(), 'qiskit' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(task), capture_output=True, check=True)
    assert printed.stdout.decode().split() == [str(task().sum()), "False"]


def test_aer_agrees_with_stim_on_the_same_rows():
    stim = simulator("fake_cairo", shots=150)
    job = random_job(stim, 24)
    from_aer = pickle.loads(pickle.dumps(AerSimulator("aer", stim.device, 150).task(job)))()
    from_stim = stim.task(job)()
    for outcomes in (from_aer, from_stim):
        assert [np.bincount(shots).argmax() for shots in outcomes] == job.value.tolist()
    assert right_share(job, from_aer) == pytest.approx(right_share(job, from_stim), abs=0.03)
    assert len({(shots == value).tobytes() for shots, value in zip(from_aer, job.value)}) == 24  # no shared noise


def test_aer_and_the_fast_simulator_agree_on_states_that_are_read_in_other_contexts():
    fast = simulator("fake_manila", 4)
    context, value = random_states(8, 4)
    read_in = (context + np.array([0, 1, 2, 3, 9, 27, 81, 100], np.int32)) % 162
    job = fast.plan(context, value, np.full(8, -1), tag="job", seed=0, shots=600, read_in=read_in)
    from_aer, from_fast = (
        np.array([np.bincount(shots, minlength=16) / 600 for shots in backend.task(job)()])
        for backend in (AerSimulator("aer", fast.device, 1), fast)
    )
    assert from_aer == pytest.approx(from_fast, abs=0.08)
    assert from_aer[0].max() > 0.7 > 0.55 > from_aer[1:].max()


def test_idle_decay_costs_right_shots_unless_it_is_left_out():
    decaying, still = open_backend("sim:fake_cairo", 8), open_backend("sim:fake_cairo:no-idle", 8)
    assert decaying.device.patches == still.device.patches
    for patch in still.device.patches:
        assert 0.8 < decaying.device.faults(patch)[0] / still.device.faults(patch)[0] < 0.98


@pytest.mark.parametrize("microseconds", [0, 100, 500])
def test_the_pause_between_shots_enters_the_modelled_time(microseconds):
    backend = open_backend("sim:fake_hanoi", 4, rep_delay=microseconds)
    assert microseconds < backend.tariff.shot_s * 1e6 < microseconds + 5


def test_a_stored_layout_runs_after_the_patches_have_changed():
    job = random_job(simulator("fake_hanoi"), 100)
    job = dataclasses.replace(job, layout=json.loads(json.dumps(job.layout)))
    recalibrated = simulator("fake_kolkata", noisy=False)
    assert recalibrated.device.patches != device("fake_hanoi").patches
    assert right_share(job, recalibrated.task(job)()) == 1
    with pytest.raises(QstreamError, match="layout version 3"):
        recalibrated.task(dataclasses.replace(job, layout={"version": 3}))


@pytest.mark.parametrize("count", [0, 1, 10, 1700])
def test_entries_are_dealt_evenly_and_keep_their_order(count):
    backend = simulator()
    job = random_job(backend, count)
    assert np.array_equal([job.context, job.value], random_states(count))
    assert np.ptp(np.bincount(job.patch, minlength=len(backend.device.patches))) <= 1
    assert backend.task(job)().shape == (count, backend.shots)


def test_entries_avoid_their_patch_without_crowding_another():
    backend = simulator()
    job = backend.plan(*random_states(1600), np.full(1600, 3, dtype=np.int16), tag="job", seed=0)
    load = np.bincount(job.patch)
    assert load[3] == 0 and load.max() <= 1600 / (len(load) - 1) + 8


def test_a_lone_patch_cannot_be_avoided():
    backend = simulator("fake_manila", 4)
    assert backend.plan(*random_states(5, 4), np.zeros(5, dtype=np.int16), tag="job", seed=0).patch.tolist() == [0] * 5


@pytest.mark.parametrize(("name", "rep_delay"), [("fake_fez", 250e-6), ("fake_berlin", 4e-3)])
def test_modelled_time_is_overhead_plus_rows_times_shots(name, rep_delay):
    backend = simulator(name, shots=10)
    seconds = backend.modelled_seconds(random_job(backend, 100 * len(backend.device.patches)))
    assert 2 + 1000 * (rep_delay + 1e-6) < seconds < 2 + 1000 * (rep_delay + 10e-6)


def test_backends_open_by_name():
    default, ideal = open_backend("sim", 8), open_backend("sim:ideal", 8)
    assert isinstance(default, SimulatedBackend) and default.chip()["name"] == "fake_fez"
    assert 5 <= default.shots <= 10 and ideal.shots == 1
    assert open_backend("aer:fake_manila", 4, shots=33).shots == 33
    json.dumps(default.chip(), allow_nan=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (("stim", 8), "sim:fake_NAME"),
        (("ibm", 8), "ibm:least-busy"),
        (("sim:", 8), "sim:ideal"),
        (("aer:ideal", 8), "fake_torino"),
        (("sim:fez", 8), "fake_fez"),
        (("sim", 7), "4, 6, 8, 10"),
        (("sim:fake_manila", 8), "no 8 connected"),
        (("sim:fake_armonk", 4), "no 4 connected"),
        (("sim:fake_manila", 4, 0), "--shots is 0"),
        (("sim:fake_manila", 4, None, 501), "--rep-delay is 501, but fake_manila takes from 0 to 500 micro"),
        (("sim:fake_manila", 4, None, float("nan")), "--rep-delay is nan"),
        (("sim:fake_almaden", 4, None, 100), "fixed pause"),
    ],
)
def test_a_bad_choice_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        open_backend(*call)


def test_without_aer_the_install_line_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_aer", None)
    with pytest.raises(InputError, match=r"pip install .*\[aer\]"):
        open_backend("aer:fake_manila", 4)
