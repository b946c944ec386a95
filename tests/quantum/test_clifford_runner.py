"""The vectorised runner against Qiskit's state vectors, against Aer, and against plain Stim with one circuit a row."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import stim
from qiskit.circuit import Delay
from qiskit.quantum_info import Statevector
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_aer import AerSimulator
from qiskit_aer.noise import RelaxationNoisePass

from qstream.quantum.angles import QUARTER_TURN, experiment_turns, quarter_turns, row_length
from qstream.quantum.calibration import Qubit
from qstream.quantum.clifford_runner import fault_distribution, sample
from qstream.quantum.clifford_translation import translate
from qstream.quantum.compiling import compile_patch
from qstream.quantum.layout import Experiment, Patch
from qstream.quantum.model import ChipModel
from qstream.quantum.schedule import decay_seconds, placed_instructions
from qstream.quantum.targets import target_of
from tests.quantum.chips import device, random_states


def first_patch(name, qubits, noisy):
    chip = device(name, qubits, noisy)
    return chip.compiled(chip.patches[0])


def shares(readings, qubits):
    return np.bincount(readings, minlength=2**qubits) / len(readings)


def slow_sample(compiled, row, shots):
    bound = compiled.circuit.assign_parameters(row * QUARTER_TURN)
    circuit, bits = stim.Circuit(), []
    decays = decay_seconds(compiled.part, bound)
    for instruction, (name, qubits), idle in zip(bound.data, placed_instructions(bound), decays):
        if name == "measure":
            circuit.append("M", qubits, compiled.part.fault_probability(name, qubits))
            bits.append(bound.find_bit(instruction.clbits[0]).index)
        elif name != "barrier":
            for gate in stim.Tableau.from_unitary_matrix(instruction.matrix, endian="little").to_circuit():
                circuit.append(gate.name, [qubits[target.value] for target in gate.targets_copy()])
            circuit.append(f"DEPOLARIZE{len(qubits)}", qubits, compiled.part.fault_probability(name, qubits))
        for qubit, seconds in zip(qubits, idle):
            relaxed, dephased = 1 - np.exp(-seconds / np.array(compiled.part.coherence_times(qubit)))
            circuit.append("PAULI_CHANNEL_1", [qubit], [relaxed / 4, relaxed / 4, max(dephased / 2 - relaxed / 4, 0)])
    return circuit.compile_sampler(seed=1).sample(shots) @ (1 << np.array(bits))


@pytest.mark.parametrize("name", ["fake_fez", "fake_cairo", "fake_almaden"])
def test_arbitrary_rows_give_the_state_vectors_distribution(name):
    compiled = first_patch(name, 8, noisy=False)
    chance = np.random.default_rng(0)
    rows = quarter_turns(8, *random_states(12))
    for wrong_angles, row in enumerate(rows):
        row[chance.integers(row_length(8), size=wrong_angles**2)] += 1
    unmeasured = compiled.circuit.remove_final_measurements(inplace=False)
    for row, readings in zip(rows, sample(compiled.program(), rows, 6000, chance)):
        exact = Statevector(unmeasured.assign_parameters(row * QUARTER_TURN)).probabilities()
        assert np.array_equal(shares(readings, 8) > 0, exact > 1e-9)
        assert shares(readings, 8) == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("name", ["fake_almaden", "fake_cairo"])
def test_noise_is_that_of_one_stim_circuit_a_row(name):
    compiled = first_patch(name, 4, noisy=True)
    chance = np.random.default_rng(0)
    rows = np.vstack([quarter_turns(4, *random_states(4, 4)), chance.integers(4, size=(4, 18), dtype=np.uint8)])
    for row, readings in zip(rows, sample(compiled.program(), rows, 200_000, chance)):
        assert shares(readings, 4) == pytest.approx(shares(slow_sample(compiled, row, 200_000), 4), abs=0.005)


def test_fault_distribution_matches_sampling():
    compiled = first_patch("fake_cairo", 8, noisy=True)
    row = quarter_turns(8, np.zeros(1, int), np.zeros(1, int))[0]
    sampled = shares(slow_sample(compiled, row, 300_000), 8)
    assert fault_distribution(compiled.program(), row[None]) == pytest.approx(sampled, abs=0.003)


@pytest.mark.parametrize(
    "experiment", [Experiment(), Experiment("ghz", 2.0), Experiment("ghz", 2.0, "xy4"), Experiment("basis", 3.0, "xx")]
)
def test_waiting_and_held_qubits_decay_as_in_aer_on_qiskits_own_schedule(experiment):
    """The gates are perfect and T1 and T2 are short, so that a wait in the wrong place would show."""
    chip = device("fake_hanoi", 6)
    times = [Qubit(t1 * 1e-6, t2 * 1e-6) for t1, t2 in [(15, 4), (8, 15), (20, 6)] * 2]
    model = replace(chip.model.part(chip.patches[0]), qubits=tuple(times))
    compiled = compile_patch(model, Patch(tuple(range(6)), chip.patches[0].parents), experiment, "all")
    target = target_of(model)
    schedule = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)])
    relax = RelaxationNoisePass([q.t1_s for q in times], [q.t2_s for q in times], target.dt, op_types=Delay)
    context, value = random_states(24, 6)
    value[12:] = 63 - value[:12]  # Relaxation strikes ones and not zeros, so both must be as common.
    rows = experiment_turns(experiment.kind, 6, context, value)
    circuits = [relax(schedule.run(compiled.circuit.assign_parameters(row * QUARTER_TURN))) for row in rows]
    for circuit in circuits:
        circuit.data = [item for item in circuit.data if item.name != "measure"]
        circuit.save_probabilities()
    results = AerSimulator(method="density_matrix", max_parallel_threads=1).run(circuits, shots=1).result().results
    right = sample(translate(compiled.circuit, None), rows, 1, np.random.default_rng(0))
    exact = np.mean([r.data.probabilities[np.arange(64) ^ reading] for r, reading in zip(results, right)], axis=0)
    with mock.patch.object(ChipModel, "fault_probability", return_value=0):
        twirled = fault_distribution(translate(compiled.circuit, model), rows)
    assert exact[0] < 0.9 and twirled == pytest.approx(exact, abs=0.012 if experiment.hold_us else 0.003)


def test_a_missing_gate_spoils_the_readings():
    compiled = first_patch("fake_fez", 8, noisy=False)
    broken = compiled.circuit.copy()
    del broken.data[[instruction.name for instruction in broken.data].index("cz")]
    rows, chance = quarter_turns(8, *random_states(200)), np.random.default_rng(0)
    spoiled = sample(translate(broken, None), rows, 5, chance) != sample(compiled.program(), rows, 5, chance)
    assert spoiled.mean() > 0.4


def test_a_gate_that_is_not_clifford_is_refused():
    circuit = first_patch("fake_fez", 8, noisy=False).circuit.copy_empty_like()
    circuit.rz(0.1, 0)
    with pytest.raises(ValueError, match="Clifford"):
        translate(circuit, None)
