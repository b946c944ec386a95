"""Measurements against state vectors that are built from the paper's definition."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Pauli, Statevector

from qstream.codec import votes
from qstream.codec.parities import digits
from qstream.errors import InputError, QstreamError
from qstream.quantum.angles import QUARTER_TURN, quarter_turns
from qstream.quantum.compiling import compile_patch
from qstream.quantum.layout import Experiment, Patch
from qstream.quantum.measuring import PAPER_PATCH, measure_in_context, measure_observable
from qstream.quantum.template import build_template, readout_links
from tests.quantum.chips import device, random_states, two_qubit_layers


def state_vector(context, value, qubits):
    """Gamma_beta X^alpha Z^z S^s |GHZ>, with Gamma_1 = HZS and Gamma_2 = SH."""
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    circuit.cx(0, range(1, qubits))
    z, *alpha = digits(value, 2, qubits)
    for gate in "s" * (context // 3**qubits) + "z" * z:
        getattr(circuit, gate)(0)
    for qubit, (flip, beta) in enumerate(zip([*alpha, 0], digits(context, 3, qubits))):
        for gate in "x" * flip + ["", "szh", "hs"][beta]:
            getattr(circuit, gate)(qubit)
    return Statevector(circuit)


@pytest.mark.parametrize("qubits", [4, 8])
def test_the_first_half_of_the_template_prepares_the_state(qubits):
    prepare = build_template(Patch.line(qubits))
    names = [instruction.name for instruction in prepare.data]
    states = random_states(25, qubits)
    for context, value, row in zip(*states, quarter_turns(qubits, *states)):
        bound = prepare.assign_parameters(row * QUARTER_TURN)
        del bound.data[names.index("barrier") :]
        assert Statevector(bound).equiv(state_vector(context, value, qubits))


@pytest.mark.parametrize("fan_out", [False, True])
def test_every_state_of_four_qubits_reads_back_in_its_own_context(fan_out):
    context, value = np.arange(162)[:, None], np.arange(16)
    assert (measure_in_context(context, value, context, 4, shots=2, fan_out=fan_out) == value[:, None]).all()


@pytest.mark.parametrize("fan_out", [False, True])
@pytest.mark.parametrize(("qubits", "count"), [(4, 20), (6, 4)])
def test_another_context_gives_the_born_probabilities(qubits, count, fan_out):
    context, value = random_states(count, qubits)
    read_in, _ = random_states(count, qubits, seed=1)
    outcomes = measure_in_context(context, value, read_in, qubits, shots=5000, fan_out=fan_out)
    for *state, other, shots in zip(context, value, read_in, outcomes):
        prepared = state_vector(*state, qubits)
        born = np.array([abs(prepared.inner(state_vector(other, v, qubits))) ** 2 for v in range(2**qubits)])
        shares = np.bincount(shots, minlength=2**qubits) / len(shots)
        assert np.array_equal(shares > 0, born > 1e-9) and shares == pytest.approx(born, abs=0.03)


def test_one_observable_averages_to_its_expectation():
    paulis = [Pauli("".join("ZXY"[trit] for trit in digits(index, 3, 4))[::-1]) for index in range(81)]
    for context, value in zip(*random_states(10, 4)):
        state = state_vector(context, value, 4)
        exact = np.array([state.expectation_value(pauli).real for pauli in paulis]).round()
        means = measure_observable(context, value, np.arange(81), 4, shots=400).mean(axis=-1)
        assert np.array_equal(means[exact != 0], exact[exact != 0]) and np.abs(means[exact == 0]).max() < 0.25


def test_observables_on_a_device_give_the_codecs_votes():
    expected = votes(9000, 77, np.arange(3**8), 8)
    voting = np.flatnonzero(expected)
    results = measure_observable(9000, 77, voting, shots=3, device=device("fake_cairo", noisy=False))
    assert len(voting) == 129 and (results == expected[voting, None]).all()


def test_the_fan_out_is_a_cx_from_the_root_to_every_qubit():
    walked, direct = QuantumCircuit(8), QuantumCircuit(8)
    for link in readout_links(PAPER_PATCH, "fan-out"):
        walked.cx(*link)
    direct.cx(0, range(1, 8))
    assert Operator(walked) == Operator(direct) and two_qubit_layers(walked) == 6


@pytest.mark.parametrize(("readout", "gates", "layers"), [("fan-out", 18, 4 + 6), ("tree", 14, 4 + 4)])
def test_the_papers_qubits_on_a_falcon(readout, gates, layers):
    circuit = compile_patch(device("fake_hanoi").model, PAPER_PATCH, Experiment(), "all", readout).circuit
    assert (circuit.count_ops()["cx"], two_qubit_layers(circuit)) == (gates, layers)


def test_the_tree_is_right_more_often_than_the_fan_out():
    context, value = random_states(2000)
    options = {"shots": 20, "device": device("fake_hanoi"), "patch": PAPER_PATCH}
    tree, fan_out = (
        (measure_in_context(context, value, context, fan_out=fan_out, **options) == value[:, None]).mean()
        for fan_out in (False, True)
    )
    assert 0.5 < fan_out < tree - 0.01 < 0.9


def test_the_papers_qubits_are_refused_where_one_is_cut_off():
    with pytest.raises(QstreamError, match=r"qubits \(1, 0\)"):
        measure_in_context(0, 0, 0, device=device("fake_cairo"), patch=PAPER_PATCH)


@pytest.mark.parametrize(
    ("arguments", "options", "named"),
    [
        ((162, 0, 0), {}, "context"),
        ((0, 16, 0), {}, "value"),
        ((0, 0, 81), {}, "observable"),
        ((0, 0, 0), {"shots": 0}, "shots"),
        ((0, 0, 0), {"patch": PAPER_PATCH}, "patch"),
    ],
)
def test_bad_arguments_are_named(arguments, options, named):
    with pytest.raises(InputError, match=named):
        measure_observable(*arguments, 4, **options)
