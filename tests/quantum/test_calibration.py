"""Saved calibrations, and the cache of compiled chips."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qstream
from qstream.errors import InputError
from qstream.quantum.backends import open_backend
from qstream.quantum.calibration import Calibration, Gate
from qstream.quantum.device import Device, snapshot_calibration
from qstream.quantum.layout import Experiment, outcomes_of, readings_of
from tests.harness import random_events
from tests.quantum.chips import random_job, simulator


@pytest.fixture(scope="module")
def manila():
    return snapshot_calibration("fake_manila")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_calibration_simulates_as_its_snapshot_does(tmp_path, encoding):
    snapshot = open_backend("sim:fake_cairo:no-idle", 8)
    text = json.dumps(snapshot.device.calibration.to_json(), indent=3).replace("\n", "\r\n")
    (tmp_path / "My chip.JSON").write_bytes(text.encode(encoding))
    saved = open_backend(f"sim:{tmp_path}/My chip.JSON:no-idle", 8)
    job = random_job(saved, 200)
    assert saved.simulated and saved.device.calibration == snapshot.device.calibration
    assert np.array_equal(saved.task(job)(), snapshot.task(job)())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "its version is 2"),
        ('"format"', '"form"', 'lacks "format"'),
        ('"t1_s"', '"T1"', r"qubits\[0\] has the unknown key 'T1'"),
        ('"t2_s": 0', '"t2_s": -0', r"qubits\[0\].t2_s must be a number from 1e-13"),
        ('"error": 0.', '"error": 7.', r"gates\[0\].error must be a number from 0 to 1"),
        ('"qubits": [0, 1]', '"qubits": [0, 5]', "qubits from 0 to 4"),
        ('"qubits": [1, 0]', '"qubits": [0, 1]', "repeats an earlier gate"),
        ('"name": "cx"', '"name": "CX"', "is 'CX', which must be spelt 'cx'"),
        ("]\n}", "", "not valid JSON"),
    ],
)
def test_a_bad_calibration_is_refused_with_the_place(manila, tmp_path, old, new, message):
    (tmp_path / "chip.json").write_text(manila.text.replace(old, new))
    with pytest.raises(InputError, match=f"chip.json.*{message}"):
        open_backend(f"sim:{tmp_path}/chip.json", 4)


@given(st.data(), st.sampled_from([None, True, -1, 0, 0.5, 1e400, float("nan"), 10**400, "", "x", [], [0], [[]], {}]))
def test_any_one_changed_value_is_read_or_refused(manila, data, value):
    whole = holder = manila.to_json()
    while True:
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        if not isinstance(holder[key], dict | list) or data.draw(st.integers(0, 4)) == 0:
            break
        holder = holder[key]
    holder[key] = value
    try:
        calibration = Calibration.from_json(whole)
    except ValueError as error:
        assert any(words in str(error) for words in ("must be", "lacks", "version", "repeats"))
    else:
        assert Calibration.from_json(calibration.to_json()) == calibration


def test_a_run_is_told_from_one_with_other_figures_in_the_same_file_and_warns_of_missing_ones(
    manila, tmp_path, scheduler
):
    path = tmp_path / "chip.json"
    replace(manila, gates={**manila.gates, "measure": dict.fromkeys(manila.gates["measure"], Gate())}).save(path)
    options = {"backend": f"sim:{path}", "qubits": 4, "out": tmp_path / "run", "scheduler": scheduler}
    summary = qstream.run(list(random_events(2)), **options)
    assert (summary["events"]["ok"], summary["simulated"]) == (2, True)
    assert "gives no errors for measurements" in summary["warnings"][0]
    manila.save(path)
    with pytest.raises(InputError, match="calibration"):
        qstream.run(list(random_events(2)), **options)


def test_the_cache_keeps_apart_all_that_a_chip_depends_on_and_may_be_damaged(manila, tmp_path, monkeypatch):
    monkeypatch.setenv("QSTREAM_CACHE", str(tmp_path))
    worse = replace(manila, gates={**manila.gates, "cx": dict.fromkeys(manila.gates["cx"], Gate(0.05))})
    experiments = Experiment(), Experiment("basis"), Experiment("ghz", 5.0), Experiment("ghz", 5.0, "xx")

    def right_shots():
        devices = [Device(manila, 4, experiment) for experiment in experiments]
        devices += [Device(worse, 4), Device(manila, 4, noise="none"), Device(manila, 4, noise="no-idle")]
        return [device.faults(device.patches[0])[0] for device in devices]

    built, paths = right_shots(), list((tmp_path / "chips").iterdir())
    assert len(set(built)) == len(paths) == 7 and right_shots() == built
    paths[0].write_bytes(paths[0].read_bytes()[:-1] + b"?")
    assert right_shots() == built


def test_a_chip_in_the_cache_is_opened_and_run_without_the_slow_libraries():
    script = """if True:
        import sys
        from qstream.quantum.backends import open_backend
        from qstream.readout.choice import open_readout
        import qstream.pipeline.launch
        backend = open_backend("sim", 8)
        open_readout("coded", backend)
        backend.sampler()(backend.plan([1], [2], [-1], tag="job", seed=0))
        print(*sys.modules.keys() & {"qiskit", "stim", "rustworkx", "scipy.special", "scipy.optimize"})
    """
    backend = open_backend("sim", 8)
    backend.sampler()(random_job(backend, 1))
    assert (
        subprocess.run([sys.executable, "-c", script], env=os.environ, capture_output=True, check=True).stdout == b"\n"
    )


@pytest.mark.parametrize("kind", ["ghz", "basis"])
def test_raw_bits_and_outcomes_follow_from_each_other(kind):
    job = random_job(simulator("fake_hanoi").variant(Experiment(kind)), 300)
    readings = np.random.default_rng(0).integers(256, size=(300, job.shots), dtype=np.uint16)
    assert np.array_equal(readings_of(job, outcomes_of(job, readings)), readings)
    assert np.array_equal(outcomes_of(job, readings), readings) == (kind == "basis")
