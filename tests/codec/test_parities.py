from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

from qstream.codec import votes
from qstream.errors import InputError


def state_vector(context, value, qubits):
    """Γ_beta · X^alpha · Z^z · S^s |GHZ⟩, gate by gate."""
    s, beta = divmod(context, 3**qubits)
    z, *alpha = format(value, f"0{qubits}b")
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    circuit.cx(0, range(1, qubits))
    if s:
        circuit.s(0)
    if z == "1":
        circuit.z(0)
    for qubit, flip in enumerate(alpha):
        if flip == "1":
            circuit.x(qubit)
    for qubit, trit in enumerate(np.base_repr(beta, 3).zfill(qubits)):
        for gate in {"0": "", "1": "szh", "2": "hs"}[trit]:
            getattr(circuit, gate)(qubit)
    return Statevector(circuit)


def paulis(qubits):
    names = (np.base_repr(observable, 3).zfill(qubits) for observable in range(3**qubits))
    return [Pauli(name.translate(str.maketrans("012", "ZXY"))[::-1]) for name in names]


def test_every_vote_at_four_qubits_matches_qiskit():
    matrices = np.array([pauli.to_matrix() for pauli in paulis(4)])
    vectors = np.array([[state_vector(context, value, 4).data for value in range(16)] for context in range(162)])
    expected = np.einsum("cvi,oij,cvj->cvo", vectors.conj(), matrices, vectors, optimize=True)
    found = votes(np.arange(162)[:, None, None], np.arange(16)[:, None], np.arange(81), 4)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("qubits", "samples"), [(6, 24), (8, 6)])
def test_sampled_states_match_qiskit_on_every_observable(qubits, samples):
    rng, observables = np.random.default_rng(qubits), paulis(qubits)
    for sample in range(samples):
        context, value = int(rng.integers(3**qubits)) + sample % 2 * 3**qubits, int(rng.integers(2**qubits))
        vector = state_vector(context, value, qubits)
        found = votes(context, value, np.arange(3**qubits), qubits)
        np.testing.assert_allclose(found, [vector.expectation_value(pauli) for pauli in observables], atol=1e-9)
        assert np.count_nonzero(found) == 2 ** (qubits - 1) + 1


@pytest.mark.parametrize("qubits", [14, 16])
def test_states_too_large_to_encode_match_qiskit_on_sampled_observables(qubits):
    rng, places = np.random.default_rng(qubits), 3 ** np.arange(qubits)[::-1]
    context, value = int(rng.integers(3**qubits, 2 * 3**qubits)), int(rng.integers(2 ** (qubits - 1), 2**qubits))
    offsets = np.vstack([np.zeros(qubits, int), rng.integers(3, size=qubits), rng.integers(1, 3, (16, qubits))])
    trits, vector = (context // places + offsets) % 3, state_vector(context, value, qubits)
    expected = [vector.expectation_value(Pauli("".join("ZXY"[trit] for trit in row[::-1]))) for row in trits]
    np.testing.assert_allclose(votes(context, np.uint16(value), trits @ places, qubits), expected, atol=1e-9)
    assert set(np.round(np.real(expected))) == {-1, 0, 1}


@pytest.mark.parametrize(
    "call", [(0, 0, 0, 18), (162, 0, 0, 4), (0, 16, 0, 4), (0, 0, -1, 4), (0.5, 0, 0, 4), (0, 0, 0, 5)]
)
def test_indices_out_of_range_are_refused(call):
    with pytest.raises(InputError):
        votes(*call)


def test_the_picture_in_the_manual_shows_true_votes():
    picture = ElementTree.parse(Path(__file__).parents[2] / "docs/images/votes.svg").getroot()
    states = [group for group in picture if "data-context" in group.attrib]
    shown = [
        [int(cell.text.replace("−", "-")) for cell in state if cell.text and len(cell.text) < 3] for state in states
    ]
    true = [votes(int(state.get("data-context")), int(state.get("data-value")), range(8), 4) for state in states]
    assert len(states) == 5 and np.array_equal(shown, true)
    sums = np.sum(true, axis=0)
    assert [int(cell.text) for cell in picture if cell.get("class") == "bit"] == list(sums[::2] * sums[1::2] < 0)
