"""When a circuit's instructions run, and how a hold is laid on a chip's timing grid."""

import math
from collections.abc import Iterator
from itertools import pairwise

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from qstream.errors import InputError
from qstream.quantum.layout import Experiment
from qstream.quantum.model import ChipModel

_PULSES = {"none": "", "xx": "XX", "xy4": "XYXY"}
_NANOSECOND = 1e-9  # the step of a delay on a machine that names no grid


def placed_instructions(circuit: QuantumCircuit) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and the qubits of each instruction in the `circuit`."""
    for instruction in circuit.data:
        yield instruction.name, tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)


def circuit_seconds(model: ChipModel, circuit: QuantumCircuit) -> float:
    """The seconds along a circuit's critical path. Qiskit's own estimate fails where a calibration lacks durations."""
    return _schedule(model, circuit)[0]


def decay_seconds(model: ChipModel, circuit: QuantumCircuit, idle: bool = True) -> list[list[float]]:
    """For each instruction, the seconds that each of its qubits decays: in a delay and, if `idle`, until its next gate.

    Every instruction runs as late as possible, so most of the waiting is done in the ground state, before a qubit's
    first gate. That does no harm, and is left out.
    """
    waits = zip(circuit.data, _schedule(model, circuit)[1])
    return [[_delay_seconds(model, instruction) + idle * wait for wait in each] for instruction, each in waits]


def hold_circuit(part: ChipModel, experiment: Experiment) -> QuantumCircuit:
    """The wait of an `experiment` on all qubits of `part`. Its pulses are evenly spaced, and undo each other."""
    timing, pulses = part.timing, _PULSES[experiment.decoupling]
    tick, step = timing.dt_s or _NANOSECOND, math.lcm(timing.granularity, timing.pulse_alignment)
    step = math.lcm(step, timing.acquire_alignment)
    total = step * round(experiment.hold_us * 1e-6 / tick / step)
    circuit = QuantumCircuit(len(part.qubits))
    for qubit in range(circuit.num_qubits):
        on = (qubit,)
        if on not in part.gates.get("delay", ()):
            raise InputError("--hold needs the instruction `delay`, which this machine does not offer. Leave it out.")
        width = round((part.duration("x", on) or part.duration("u3", on) or 2 * part.duration("sx", on)) / tick)
        starts = [step * round(((k + 0.5) * total / len(pulses) - width / 2) / step) for k in range(len(pulses))]
        gaps = [end - start - width for start, end in pairwise([-width, *starts, total])]
        if min(gaps) < timing.min_length:
            enough = (len(pulses) * width + max(2 * len(pulses), 1) * (timing.min_length + step)) * tick * 1e6
            raise InputError(
                f"--hold {experiment.hold_us:g} is too short for this machine's timing grid"
                f"{f' and the {len(pulses)} pulses of --decoupling {experiment.decoupling}' if pulses else ''}. "
                f"Hold for {math.ceil(enough * 1000) / 1000:g} microseconds or more."
            )
        for gap, pulse in zip(gaps, f"{pulses} "):
            circuit.delay(gap, qubit, "dt" if timing.dt_s else "ns")
            if pulse == "Y":  # It is X after a half turn about Z, which takes no time.
                circuit.rz(math.pi, qubit)
            if pulse != " ":
                circuit.x(qubit)
    return circuit


def _delay_seconds(model: ChipModel, instruction: CircuitInstruction) -> float:
    return instruction.params[0] * (model.timing.dt_s or _NANOSECOND) if instruction.name == "delay" else 0.0


def _schedule(model: ChipModel, circuit: QuantumCircuit) -> tuple[float, list[list[float]]]:
    ahead, idle = [0.0] * circuit.num_qubits, []  # how long before the end each qubit's next instruction starts
    for instruction, (name, qubits) in reversed(list(zip(circuit.data, placed_instructions(circuit)))):
        end = max(ahead[qubit] for qubit in qubits)
        idle.append([end - ahead[qubit] for qubit in qubits])
        seconds = _delay_seconds(model, instruction) or model.duration(name, qubits)
        for qubit in qubits:
            ahead[qubit] = end + seconds
    return max(ahead), idle[::-1]
