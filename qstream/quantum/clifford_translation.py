"""Translate a transpiled Qiskit circuit and its calibration, instruction by instruction, for the Clifford runner."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, reduce
from operator import xor

import numpy as np
import stim
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, ParameterExpression
from qiskit.circuit.library import get_standard_gate_name_mapping

from qstream.quantum.angles import QUARTER_TURN
from qstream.quantum.clifford_runner import CliffordProgram
from qstream.quantum.cliffords import IMAGE, NEGATED, PAULIS, THEN, clifford_number, exact_tableau, pauli_number
from qstream.quantum.model import ChipModel
from qstream.quantum.schedule import decay_seconds, placed_instructions

_SIGNLESS = 0xFFFFFFFF
_ALL_BUT_LOST = 1e-9  # stands for 0 in a logarithm
_MOST_STRIKES = 10.0  # A fault that strikes more often per shot is a coin toss all the same, and only takes longer.
_NO_GATES = ("barrier", "delay", "measure")

Placed = list[tuple[str, tuple[int, ...]]]
Fault = tuple[dict[int, int], float]  # the Pauli on each qubit, and the rate


def translate(circuit: QuantumCircuit, noise: ChipModel | None, *, idle_decay: bool = True) -> CliffordProgram:
    """Each gate is followed by depolarising noise, waiting qubits decay, and each measurement may flip.

    The circuit ends by measuring qubit `i` into bit `i`. `noise` is the calibration, or None for none.
    Without `idle_decay`, qubits decay only during a hold.
    """
    size, placed = circuit.num_qubits, list(placed_instructions(circuit))
    operations = [instruction.operation for instruction in circuit.data]
    first, layer, last = _split(placed, [operation.is_parameterized() for operation in operations])
    noisy: list[list[Fault]] = [[] for _ in placed]
    if noise:
        decays = decay_seconds(noise, circuit, idle_decay)
        noisy = [list(_faults_after(noise, *place, seconds)) for place, seconds in zip(placed, decays)]
    rates: dict[tuple[int, int], float] = defaultdict(float)

    def carry(part: list[int]) -> tuple[stim.Tableau, list[tuple[int, float]]]:
        """The part as one gate, and its faults as the Pauli strings that they have become at its end."""
        whole, faults = stim.Tableau(size), []
        for index in reversed(part):
            images = {q: (0, x := _output(whole, q, 1), z := _output(whole, q, 2), x ^ z) for q in placed[index][1]}
            faults += [(_xor(images[q][p] for q, p in paulis.items()), rate) for paulis, rate in noisy[index]]
            if placed[index][0] not in _NO_GATES:
                gate = operations[index]
                whole.prepend(_tableau(gate.name, tuple(map(float, gate.params))), placed[index][1])
        return whole, faults

    prepare, faults = carry(first)
    for string, rate in faults:
        rates[string, 0] += rate
    columns = {parameter: column for column, parameter in enumerate(circuit.parameters)}
    steps = []
    for index in layer:
        if placed[index][0] not in _NO_GATES:
            steps.append([*placed[index][1], *_step(operations[index], columns)])
        for paulis, rate in noisy[index]:
            rates[_xor((p & 1) << 16 + q | p >> 1 << q for q, p in paulis.items()), len(steps)] += rate
    read, faults = carry(last)
    undo = read.inverse()
    causes = [_output(undo, qubit, 1) for qubit in range(size)]  # what would flip each bit, straight after the layer
    for string, rate in faults:
        rates[_xor(causes[q] for q in range(size) if string >> 16 + q & 1), len(steps)] += rate

    kept = {fault: min(rate, _MOST_STRIKES) for fault, rate in rates.items() if fault[0] and rate > 0}
    generators = [str(prepare.z_output(qubit)) for qubit in range(size)]
    alone = [["_" * q + pauli + "_" * (size - 1 - q) for pauli in PAULIS] for q in range(size)]
    read_columns, products = _multiply_out(steps, size)
    outputs = np.array([[pauli_number(read(stim.PauliString(text))) for text in texts] for texts in alone])
    return CliffordProgram(
        stabilisers=np.array([[*map(PAULIS.index, text[1:]), text[0] == "-"] for text in generators], np.uint8),
        steps=np.array(steps, np.uint8).reshape(-1, 6),
        columns=read_columns,
        products=products,
        outputs=outputs,
        image=IMAGE,
        images=np.ascontiguousarray(outputs[:, IMAGE] + (NEGATED << 33)),
        faults=np.array(list(kept), np.int64).reshape(-1, 2),
        rates=np.array(list(kept.values())),
    )


def _split(placed: Placed, parameterised: list[bool]) -> tuple[list[int], list[int], list[int]]:
    """The indices of the instructions before, in and after the layer, which spans each qubit's parameterised gates."""
    spans: dict[int, list[int]] = defaultdict(list)
    for index, (_, qubits) in enumerate(placed):
        if parameterised[index]:
            spans[qubits[0]].append(index)
    parts: tuple[list[int], list[int], list[int]] = [], [], []
    for index, (name, qubits) in enumerate(placed):
        sides = {(index >= spans[qubit][0]) + (index > spans[qubit][-1]) if spans[qubit] else 2 for qubit in qubits}
        if len(sides) > 1 or (sides == {1} and len(qubits) > 1 and name != "barrier"):
            raise ValueError(f"{name} on the qubits {qubits} lies between gates that depend on the row")
        parts[sides.pop()].append(index)
    return parts


def _multiply_out(steps: list[list[int]], size: int) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Build the tables `CliffordProgram.columns` and `CliffordProgram.products`."""
    heads, products = [], np.empty(0, np.uint8)
    for qubit in range(size):
        own = [(column, np.array(gates)) for on, column, *gates in steps if on == qubit]
        columns = sorted({column for column, gates in own if np.ptp(gates)})
        turns = dict(zip(columns, np.indices((4,) * len(columns)).reshape(len(columns), 4 ** len(columns))))
        product = np.zeros(4 ** len(columns), np.uint8)
        for column, gates in own:
            product = THEN[product, gates[turns.get(column, 0)]]
        heads.append([len(products), *columns])
        products = np.concatenate([products, product])
    width = max(map(len, heads))
    return np.array([head + [-1] * (width - len(head)) for head in heads], np.int32), products


def _faults_after(noise: ChipModel, name: str, qubits: tuple[int, ...], idle: list[float]) -> Iterator[Fault]:
    """An instruction's noise, and that of the waits after it, as Paulis that strike independently at given rates."""
    if name not in ("barrier", "delay"):
        strings = 2 if name == "measure" else 4 ** len(qubits)  # a wrong result is an X
        survival = 1 - noise.fault_probability(name, qubits) * strings / (strings - 1)
        rate = -math.log(max(survival, _ALL_BUT_LOST)) / strings
        for string in range(1, strings if rate else 0):
            yield {qubit: string >> 2 * place & 3 for place, qubit in enumerate(qubits)}, rate
    for qubit, seconds in zip(qubits, idle):
        if seconds:  # thermal relaxation, twirled: Z shrinks as exp(-t / T1), and X and Y as exp(-t / T2)
            t1, t2 = noise.coherence_times(qubit)
            flip = seconds / (4 * t1)
            yield from (({qubit: 1}, flip), ({qubit: 3}, flip), ({qubit: 2}, seconds / (2 * t2) - flip))


def _output(tableau: stim.Tableau, qubit: int, pauli: int) -> int:
    return pauli_number((tableau.x_output if pauli == 1 else tableau.z_output)(qubit)) & _SIGNLESS


def _xor(strings: Iterator[int]) -> int:
    return reduce(xor, strings, 0)


def _step(gate: Instruction, columns: dict[ParameterExpression, int]) -> list[int]:
    """The column that a one-qubit gate reads, and which Clifford it is for each number of quarter turns there."""
    free = {symbol for angle in gate.params for symbol in getattr(angle, "parameters", ())}
    if len(free) > 1:
        raise ValueError(f"the translation takes one parameter per gate, and {gate.name} has {len(free)}")

    def bound(angle: ParameterExpression | float, turns: int) -> float:
        symbols = getattr(angle, "parameters", ())
        return float(angle.bind(dict.fromkeys(symbols, turns * QUARTER_TURN)) if symbols else angle)  # type: ignore[union-attr]

    gates = [_tableau(gate.name, tuple(bound(angle, turns) for angle in gate.params)) for turns in range(4)]
    return [columns[free.pop()] if free else 0, *map(clifford_number, gates)]


@cache
def _tableau(name: str, angles: tuple[float, ...]) -> stim.Tableau:
    return exact_tableau(get_standard_gate_name_mapping()[name].base_class(*angles).to_matrix())
