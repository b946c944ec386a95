"""The likelihood against Qiskit's state vectors, and the search against trying every state."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qstream.quantum.measuring import measure_in_context
from qstream.readout.blind import noise
from qstream.readout.blind.posterior import judge_states, weigh

QUBITS = 4


def vector(beta, value):
    """Gamma_beta X^alpha Z^z |GHZ>, as the paper has it."""
    circuit = QuantumCircuit(QUBITS)
    circuit.h(0)
    circuit.cx(0, range(1, QUBITS))
    if value >> QUBITS - 1:
        circuit.z(0)
    for qubit in range(QUBITS):
        place = QUBITS - 1 - qubit
        if qubit < QUBITS - 1 and value >> place - 1 & 1:
            circuit.x(qubit)
        for gate in [(), ("sdg", "h"), ("h", "s")][beta // 3**place % 3]:
            getattr(circuit, gate)(qubit)
    return Statevector(circuit)


def masks(beta, value):
    digits = [beta // 3**place % 3 for place in range(QUBITS)]
    ones, twos = (sum((digit == wanted) << place for place, digit in enumerate(digits)) for wanted in (1, 2))
    return ones, twos, int(value) << 1 & 2**QUBITS - 1, int(value) >> QUBITS - 1


def as_copies(betas, values):
    return np.array([[*masks(beta, value), 0] for beta, value in zip(betas, values)], np.int32)


def test_without_noise_the_likelihood_is_the_overlap_of_the_state_vectors(monkeypatch):
    monkeypatch.setattr(noise, "_LEAST_SPOILT", 1e-9)
    monkeypatch.setattr(noise, "_Z_WRONG_PER_QUBIT", 0)
    tables, chance, seen = noise.log_odds(np.eye(QUBITS + 1)[:1]), np.random.default_rng(0), set()
    for beta, other, value, outcome in chance.integers([81, 81, 16, 16], size=(600, 4)).tolist():
        *guess, z = masks(beta, value)
        copy = as_copies([other], [outcome])
        if (guess[0] ^ copy[0, 0]) | (guess[1] ^ copy[0, 1]) == 15:
            continue  # with no digit in common, the reader takes the copy for a coin toss
        ratio = 16 * abs(vector(other, outcome).inner(vector(beta, value))) ** 2
        assert np.exp(weigh(copy, *guess, QUBITS, *tables)[z]) == pytest.approx(ratio, abs=1e-3)
        seen.add(round(ratio))
    assert {0, 1, 4} <= seen


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_what_trying_every_state_finds(seed):
    chance, tables = np.random.default_rng(seed), noise.log_odds(np.array([[85.0, 5, 3, 2, 5]]))
    beta, value = chance.integers(81), chance.integers(16)
    read_in = np.append(chance.integers(81, size=12), [beta] * 4)
    copies = as_copies(read_in, measure_in_context(beta, value, read_in, QUBITS, seed=seed)[:, 0])
    every = {
        (*masks(b, alpha)[:3], z): weigh(copies, *masks(b, alpha)[:3], QUBITS, *tables)[z]
        for b, alpha, z in product(range(81), range(8), range(2))
    }
    best, certainty, drawn = np.zeros((1, 4), np.int32), np.zeros(1, np.float32), np.zeros((1, 1, 2), np.int32)
    judge_states(copies, np.array([0, 16]), QUBITS, *tables, np.full((1, 1), 0.5, np.float32), best, certainty, drawn)
    assert tuple(best[0]) == max(every, key=every.get) == masks(beta, value)
    top = every.pop(tuple(best[0]))
    assert certainty[0] == pytest.approx(top - np.log(np.exp(list(every.values())).sum() + 6**QUBITS), abs=0.25)
    assert tuple(drawn[0, 0]) == tuple(best[0, :2])
