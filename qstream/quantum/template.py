"""The one parameterised circuit: prepare a state, hold it, and read it out."""

from collections.abc import Container, Sequence
from typing import Literal

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector

from qstream.quantum.angles import row_length
from qstream.quantum.layout import Patch

Readout = Literal["tree", "fan-out", "observable"]


def readout_links(patch: Patch, readout: Readout) -> list[tuple[int, int]]:
    """The CX gates that undo the entanglement.

    The reversed tree leaves each qubit's flip against its parent. Walking down again makes that its flip against the
    root, which is the paper's fan-out: a CX from the root to every other qubit. One observable needs none.
    """
    if readout == "observable":
        return []
    down_again = [(parent, child) for parent, child in patch.links if parent != 0]
    return patch.links[::-1] + (down_again if readout == "fan-out" else [])


def build_template(
    patch: Patch,
    readout: Readout = "tree",
    backwards: Container[tuple[int, int]] = (),
    hold: QuantumCircuit | None = None,
) -> QuantumCircuit:
    """The circuit on the state's own qubits, whose parameters are a row of `angles.quarter_turns` in radians.

    `backwards` lists the links whose native gate points from child to parent. `hold` comes between the halves.
    """
    size = patch.size
    angles = ParameterVector("angle", row_length(size))
    circuit = QuantumCircuit(size, size)
    circuit.h(0)
    _entangle(circuit, patch.links, backwards)
    circuit.rz(angles[0], 0)
    _prepare(circuit, angles[1 : 2 * size + 1])
    _wait(circuit, hold)
    _turn_to_context(circuit, angles[2 * size + 1 : -1])
    circuit.rz(angles[-1], 0)
    _entangle(circuit, readout_links(patch, readout), backwards)
    if readout != "observable":
        circuit.h(0)
    circuit.measure(range(size), range(size))
    return circuit


def build_basis_template(size: int, hold: QuantumCircuit | None = None) -> QuantumCircuit:
    """The control experiment on `size` qubits, without entanglement. An angle of 0 sets its qubit, and pi does not."""
    circuit = QuantumCircuit(size, size)
    for qubit, angle in enumerate(ParameterVector("angle", size)):
        circuit.sx(qubit)
        circuit.rz(angle, qubit)
        circuit.sx(qubit)
    _wait(circuit, hold)
    circuit.measure(range(size), range(size))
    return circuit


def _wait(circuit: QuantumCircuit, hold: QuantumCircuit | None) -> None:
    circuit.barrier()  # The halves are nearly inverse, so without it a transpiler would cancel the experiment.
    if hold is not None:
        circuit.compose(hold, inplace=True)
        circuit.barrier()


def _entangle(circuit: QuantumCircuit, links: list[tuple[int, int]], backwards: Container[tuple[int, int]]) -> None:
    for link in links:
        if link in backwards:
            circuit.h(link)
            circuit.cx(*reversed(link))
            circuit.h(link)
        else:
            circuit.cx(*link)


def _prepare(circuit: QuantumCircuit, angles: Sequence[Parameter]) -> None:
    for qubit in range(circuit.num_qubits):
        for angle in angles[2 * qubit : 2 * qubit + 2]:
            circuit.sx(qubit)
            circuit.rz(angle, qubit)


def _turn_to_context(circuit: QuantumCircuit, angles: Sequence[Parameter]) -> None:
    """Turn each qubit to its axis. Each angle acts twice, so two do the work of three. An rz costs no time or error."""
    for qubit in range(circuit.num_qubits):
        pair = angles[2 * qubit : 2 * qubit + 2]
        for angle in pair:
            circuit.rz(angle, qubit)
            circuit.sx(qubit)
        for angle in pair:
            circuit.rz(angle, qubit)
