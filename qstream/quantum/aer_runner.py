"""Run the transpiled template in Aer with its full device noise: relaxation, depolarisation and readout errors.

Aer cannot hold a tiled chip, but the model couples no two patches, so each runs alone.
"""

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors

from qstream.quantum.angles import QUARTER_TURN
from qstream.quantum.compiling import CompiledPatch
from qstream.quantum.schedule import decay_seconds, placed_instructions
from qstream.quantum.targets import target_of


def sample(
    compiled: CompiledPatch, rows: NDArray[np.uint8], shots: int, chance: np.random.Generator
) -> NDArray[np.uint16]:
    """Simulate `shots` shots of each row. The readings have shape (rows, shots), and bit `i` is classical bit `i`."""
    noise = noise_model(target_of(compiled.part))
    simulator = AerSimulator(method="statevector", noise_model=noise, max_parallel_threads=1)
    angles = dict(zip(compiled.circuit.parameters, (rows.T * QUARTER_TURN).tolist()))
    circuit = _with_decay(compiled)
    seed = int(chance.integers(1 << 31))
    job = simulator.run(circuit, parameter_binds=[angles], shots=shots, memory=True, seed_simulator=seed)
    return np.array([[int(shot, 16) for shot in row.data.memory] for row in job.result().results], dtype=np.uint16)


def noise_model(target: Target) -> NoiseModel:
    """Build the noise model of `NoiseModel.from_backend` for a part of a chip."""
    model = NoiseModel(basis_gates=list(target.operation_names))
    for qubits, error in basic_device_readout_errors(target=target):
        model.add_readout_error(error, qubits)
    for name, qubits, error in basic_device_gate_errors(target=target):
        model.add_quantum_error(error, name, qubits)
    return model


def _with_decay(compiled: CompiledPatch) -> QuantumCircuit:
    circuit, part = compiled.circuit, compiled.part
    decaying, decays = circuit.copy_empty_like(), decay_seconds(part, circuit, compiled.noise == "all")
    for instruction, (name, qubits), each in zip(circuit.data, placed_instructions(circuit), decays):
        if name != "delay":
            decaying.append(instruction)
        for qubit, seconds in zip(qubits, each):
            if seconds and name != "measure":
                decaying.append(thermal_relaxation_error(*part.coherence_times(qubit), seconds), [qubit])
    return decaying
