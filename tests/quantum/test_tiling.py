import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit

from qstream.quantum.calibration import Calibration, Gate, Qubit
from qstream.quantum.model import ChipModel
from qstream.quantum.schedule import placed_instructions
from qstream.quantum.targets import load_snapshot
from qstream.quantum.tiling import choose_patches, root_tree
from tests.quantum.chips import device, random_job, simulator, two_qubit_layers

# Berlin is a Nighthawk.
LEAST_PATCHES = {"fake_cairo": 2, "fake_hanoi": 3, "fake_torino": 12, "fake_fez": 14, "fake_berlin": 12}


def make_chip(qubits, edges, readout=()):
    gates = {
        "cz": {edge: Gate(error) for edge, error in edges.items()},
        "sx": {(qubit,): Gate(1e-4) for qubit in range(qubits)},
        "measure": {(qubit,): Gate(dict(readout).get(qubit, 0.01)) for qubit in range(qubits)},
    }
    return ChipModel.of(Calibration("made-up", (Qubit(),) * qubits, gates))


@pytest.mark.parametrize("name", LEAST_PATCHES)
def test_the_tiled_circuit_is_native_alive_and_uncancelled(name):
    backend = simulator(name)
    chip, patches = backend.device, backend.device.patches
    assert len(patches) >= LEAST_PATCHES[name]
    assert len({qubit for patch in patches for qubit in patch.qubits}) == 8 * len(patches)
    (sheet,) = backend.sheets(random_job(backend, 3 * len(patches)))
    circuit, rows, target = sheet.template, sheet.turns, load_snapshot(name).target
    assert rows.shape == (3, circuit.num_parameters) == (3, 34 * len(patches))
    placed = list(placed_instructions(circuit))
    assert all((target[gate][qubits].error or 0) < 0.3 for gate, qubits in placed if gate != "barrier")
    for patch in patches:
        widths = [len(qubits) for _, qubits in placed if qubits[0] in patch.qubits and len(qubits) > 1]
        assert widths == [2] * 7 + [8] + [2] * 7
        assert two_qubit_layers(chip.compiled(patch).circuit) <= 10


@pytest.mark.parametrize("name", ["fake_marrakesh", "fake_kingston", "fake_aachen", "fake_boston", "fake_pittsburgh"])
def test_every_156_qubit_heron_has_14_patches(name):
    assert len(device(name).patches) >= 14


def test_dead_edges_and_poor_qubits_are_left_out():
    edges = {(qubit, qubit + 1): 0.004 for qubit in range(13)} | {(4, 5): 1.0}
    patches = choose_patches(make_chip(14, edges, readout={0: 0.1, 9: 0.2}), 4)
    assert sorted(sorted(patch.qubits) for patch in patches) == [[1, 2, 3, 4], [5, 6, 7, 8], [10, 11, 12, 13]]


@given(st.dictionaries(st.sampled_from([(a, b) for a in range(12) for b in range(a)]), st.sampled_from([0.003, 1.0])))
def test_patches_are_disjoint_trees_of_working_edges(edges):
    patches = choose_patches(make_chip(12, edges), 4)
    assert len({qubit for patch in patches for qubit in patch.qubits}) == 4 * len(patches)
    assert all(edges[max(edge), min(edge)] < 1 for patch in patches for edge in patch.edges)
    linked = np.eye(12)
    for (a, b), error in edges.items():
        linked[a, b] = linked[b, a] = error < 1
    assert bool(patches) == ((np.linalg.matrix_power(linked, 12) > 0).sum(axis=1).max() >= 4)


@pytest.mark.parametrize(
    ("edges", "layers"),
    [([(q, q + 1) for q in range(7)], 4), ([(0, 1), (0, 2), (1, 3), (0, 4), (1, 5), (2, 6), (3, 7)], 3)],
)
def test_a_tree_is_entangled_in_the_fewest_layers(edges, layers):
    circuit = QuantumCircuit(8)
    for link in root_tree(edges).links:
        circuit.cx(*link)
    assert two_qubit_layers(circuit) == layers
