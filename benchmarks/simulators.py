"""qstream's simulator beside a circuit for each state in Aer and in Stim: python benchmarks/simulators.py

All three prepare the same 8-qubit states and measure each once in its own basis, without noise. Their outcomes are
checked. The times are CPU times, and include building the circuits.
"""

import time
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import stim
from qiskit import QuantumCircuit

import qstream
from qstream.quantum.measuring import measure_in_context

QUBITS, TURNS = 8, 3
TO_BASIS = ((), ("s", "z", "h"), ("h", "s"))  # by a qubit's digit of beta
INVERSE = {"s": "sdg", "z": "z", "h": "h"}
Gate = tuple[str, *tuple[int, ...]]


def gates_of(context: int, value: int) -> list[Gate]:
    """Prepare the state, and undo all of that but its value. Qubit k then reads as bit k of `value`, from the left."""
    s, beta = divmod(context, 3**QUBITS)
    bits = f"{value:0{QUBITS}b}"
    fan_out: list[Gate] = [("cx", 0, qubit) for qubit in range(1, QUBITS)]
    flips: list[Gate] = [("x" if qubit else "z", qubit) for qubit in range(QUBITS) if bits[qubit] == "1"]
    digits = np.base_repr(beta, 3).zfill(QUBITS)
    turns: list[Gate] = [(name, qubit) for qubit in range(QUBITS) for name in TO_BASIS[int(digits[qubit])]]
    prepare = [("h", 0), *fan_out, *[("s", 0)] * s, *flips, *turns]
    return [*prepare, *((INVERSE[name], *at) for name, *at in turns[::-1]), *[("sdg", 0)] * s, *fan_out, ("h", 0)]


def in_aer(contexts: np.ndarray, values: np.ndarray) -> list[int]:
    from qiskit_aer import AerSimulator

    circuits = []
    for state in zip(contexts.tolist(), values.tolist()):
        circuits.append(circuit := QuantumCircuit(QUBITS))
        for name, *qubits in gates_of(*state):
            getattr(circuit, name)(*qubits)
        circuit.measure_all()
    result = AerSimulator(method="stabilizer", max_parallel_threads=1).run(circuits, shots=1).result()
    return [int(next(iter(counts))[::-1], 2) for counts in result.get_counts()]


def in_stim(contexts: np.ndarray, values: np.ndarray) -> list[int]:
    outcomes = []
    for state in zip(contexts.tolist(), values.tolist()):
        simulator = stim.TableauSimulator()
        for name, *qubits in gates_of(*state):
            getattr(simulator, "s_dag" if name == "sdg" else name)(*qubits)
        outcomes.append(int("".join("01"[bit] for bit in simulator.measure_many(*range(QUBITS))), 2))
    return outcomes


def in_qstream(contexts: np.ndarray, values: np.ndarray) -> np.ndarray:
    return measure_in_context(contexts, values, contexts, QUBITS)[:, 0]


def seconds_per_state(measure: Callable[..., object], states: qstream.Selection, count: int) -> float:
    contexts, values, times = np.resize(states.context, count), np.resize(states.value, count), []
    for _ in range(TURNS):
        began = time.process_time()
        outcomes = measure(contexts, values)
        times.append(time.process_time() - began)
        if not np.array_equal(outcomes, values):
            raise SystemExit(f"{measure.__name__} did not give the prepared values back")
    return min(times) / count


if __name__ == "__main__":
    frame = qstream.encode_bits(np.random.default_rng(0).integers(2, size=3**QUBITS // 2), QUBITS)
    ours = seconds_per_state(in_qstream, frame, 500_000)
    print(f"{'qstream':26}{1e6 * ours:9.2f} µs per state")
    for title, rival, count in (("Stim's tableau simulator", in_stim, 5000), ("Aer's stabiliser method", in_aer, 200)):
        if rival is in_aer and not find_spec("qiskit_aer"):
            print('Aer is skipped: pip install ".[aer]"')
        else:
            theirs = seconds_per_state(rival, frame, count)
            print(f"{title:26}{1e6 * theirs:9.2f} µs per state, {theirs / ours:,.0f} times as long")
