"""States that wait between preparing and measuring, and the size of jobs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Operator

import qstream
from qstream.errors import InputError
from qstream.quantum.backends import open_backend
from qstream.quantum.layout import Experiment, count_rows
from qstream.quantum.schedule import hold_circuit, placed_instructions
from qstream.quantum.simulators import AerSimulator
from qstream.readout.choice import open_readout
from tests.harness import assert_same_sensors, random_events, rows
from tests.quantum.chips import device, random_job, random_states, right_share, simulator


@given(st.sampled_from(["fake_fez", "fake_hanoi"]), st.floats(0.6, 500), st.sampled_from(["none", "xx", "xy4"]))
def test_a_hold_has_its_length_lies_on_the_grid_and_changes_no_state(name, hold, decoupling):
    chip = device(name, 4)
    part = chip.model.part(chip.patches[0])
    circuit, timing, now, starts = hold_circuit(part, Experiment("ghz", hold, decoupling)), part.timing, 0, []
    for item, (gate, qubits) in zip(circuit.data, placed_instructions(circuit)):
        if qubits == (0,):
            assert now % timing.pulse_alignment == 0 and (gate != "delay" or item.params[0] >= timing.min_length)
            starts += [now] * (gate == "x")
            now += item.params[0] if gate == "delay" else round(part.duration(gate, qubits) / timing.dt_s)
    step = timing.pulse_alignment
    assert now * timing.dt_s == pytest.approx(hold * 1e-6, abs=step * timing.dt_s) and now % step == 0
    assert len(starts) == {"none": 0, "xx": 2, "xy4": 4}[decoupling]
    assert np.diff(starts) == pytest.approx(now / max(len(starts), 1), abs=step)
    assert Operator(circuit).equiv(np.eye(16))


@pytest.mark.parametrize(
    "experiment", [Experiment("ghz", 15.0), Experiment("ghz", 15.0, "xy4"), Experiment("basis", 40.0)]
)
def test_held_states_decay_in_the_fast_simulator_as_in_aer(experiment):
    backend = simulator("fake_manila", 4, shots=40).variant(experiment)
    job = random_job(backend, 100)
    fast, aer = (right_share(job, each.task(job)()) for each in (backend, AerSimulator("aer", backend.device, 1)))
    assert fast == pytest.approx(backend.health.expected[0], abs=0.03) and aer == pytest.approx(fast, abs=0.05)
    assert fast < 0.7 * simulator("fake_manila", 4).health.expected[0]


def test_ten_microseconds_on_fez_are_read_exactly_and_as_estimated(tmp_path, scheduler):
    events = list(random_events(100))
    summary = qstream.run(events, hold=10, decoupling="xx", out=tmp_path, scheduler=scheduler)
    for row, event in zip(rows(tmp_path), events, strict=True):
        assert_same_sensors(row, event)
    assert 2 < summary["shots"] / summary["states"] <= 4.2 and "cannot show what --decoupling" in summary["warnings"][0]
    held, at_once = qstream.estimate(events, hold=10, decoupling="xx"), qstream.estimate(events)
    assert held["shots"] == pytest.approx(summary["shots"], rel=0.1) and held["shots"] > 1.5 * at_once["shots"]
    assert held["tariff"]["shot_s"] - at_once["tariff"]["shot_s"] == pytest.approx(10e-6, abs=0.3e-6)


@pytest.mark.parametrize(
    ("readout", "hold", "decoupling", "message"),
    [
        ("coded", 1000, "none", "too long for fake_manila.*No readout"),
        ("vote", 1e8, "xx", "No readout"),
        ("vote", 100, "none", "--readout vote .* cannot recover.*use --readout coded"),
        ("blind", 100, "none", "--readout blind"),
        ("coded", 0.1, "xy4", "too short .* 4 pulses .* Hold for 0.285 microseconds"),
        ("coded", 0, "xx", "add --hold"),
    ],
)
def test_a_hold_that_cannot_work_is_refused_beforehand(readout, hold, decoupling, message):
    with pytest.raises(InputError, match=message):
        open_readout(readout, open_backend("sim:fake_manila", 4, hold=hold, decoupling=decoupling))


def test_the_advice_of_those_refusals_works():
    open_readout("coded", open_backend("sim:fake_manila", 4, hold=100))
    open_readout("coded", open_backend("sim:fake_manila", 4, hold=0.285, decoupling="xy4"))


@pytest.mark.parametrize(
    ("qubits", "experiment", "healthy"),
    [(8, Experiment(), 99), (12, Experiment(), 99), (8, Experiment("ghz", 10.0, "xy4"), 99), (8, Experiment(), 1)],
)
def test_a_full_job_keeps_to_ibms_documented_limits(qubits, experiment, healthy):
    backend = simulator("fake_fez", qubits).variant(experiment)
    backend.health.retired[healthy:] = True
    entries = backend.most_entries(1)
    avoid = np.where(np.arange(entries) < entries - 50, 0, -1)  # This crowds the other patches as much as can be.
    job = backend.plan(*random_states(entries, qubits), avoid, tag="job", seed=0, shots=1)
    template, circuits = backend.sheets(job)[0].template, count_rows(job)
    gates, weights = template.count_ops(), {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10, "barrier": 0}
    instructions = np.full(template.num_qubits, 50)
    for name, on in placed_instructions(template):
        instructions[list(on)] += weights[name]
    used = np.array([gates["rz"], gates["sx"] + gates.get("x", 0), gates["cz"], instructions.max()]) * circuits
    assert 0.9 < (used / [30e6, 20e6, 5e6, 26.8e6]).max() <= 1
