"""A calibration as the tiling and the simulators use it: in gates that they know, and with no figure missing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from qstream.quantum.calibration import Calibration, Gate, Gates, Place, Qubit, Timing
from qstream.quantum.layout import Patch, StalePlanError

ENTANGLERS = ("cz", "ecr", "cx")
DEAD_ERROR = 0.3  # IBM marks a broken gate with error 1; anything near this is as useless.
# These stand in where a machine reports no error of a kind. Together they leave 80% of shots right at 8 qubits.
TYPICAL_ERRORS = {"one-qubit gates": 3e-4, "two-qubit gates": 5e-3, "measurements": 1.5e-2}
_FAMILIES = ("rz", "sx", "x"), ("u1", "u2", "u3")  # a turn that takes no pulse, a quarter turn, and a half turn
_OTHER_PULSES = ("sx", "r", "rx", "ry", "gpi2", "u", "u3", "h")
_NO_PULSES = ("measure", "reset", "delay", "id", "rz", "p", "u1")
_USES_PER_CZ = {"iswap": 2, "dcx": 2, "xx_plus_yy": 2, "swap": 0, "move": 0}  # 0 if it cannot entangle


@dataclass(frozen=True)
class ChipModel:
    """The qubits and gates of a chip, or of one patch of it."""

    qubits: tuple[Qubit, ...]
    gates: Gates
    timing: Timing
    assumed: tuple[str, ...] = ()  # the kinds of TYPICAL_ERRORS that were filled in

    @classmethod
    def of(cls, calibration: Calibration) -> "ChipModel":
        """Gates that the simulators lack are modelled as rz, sx, x and cz, with the errors of the chip's own gates."""
        reported, assumed = calibration.gates, []
        single = {name: _on(places, 1) for name, places in reported.items() if _on(places, 1)}
        (turn, free), *pulses = _one_qubit_gates(single).items()
        gates = {turn: free, "delay": single.get("delay", {})}
        kinds: list[Gates] = [dict(pulses), _entanglers(reported), {"measure": single.get("measure", {})}]
        for (kind, typical), found in zip(TYPICAL_ERRORS.items(), kinds):
            if all(gate.error is None for places in found.values() for gate in places.values()):
                assumed.append(kind)
                found = {name: _with_error(places, typical) for name, places in found.items()}
            gates |= found
        return cls(calibration.qubits, {name: on for name, on in gates.items() if on}, calibration.timing, (*assumed,))

    @property
    def pulse(self) -> str:
        """The name of the gate that makes a quarter turn."""
        return "u2" if "u2" in self.gates else "sx"

    @cached_property
    def entanglers(self) -> dict[tuple[int, int], tuple[str, Place]]:
        """For each coupled pair (low, high), its best gate and the direction in which that acts."""
        gates = [(name, pair) for name in ENTANGLERS for pair in self.gates.get(name, ())]
        gates.sort(key=lambda gate: (self.error(*gate), gate), reverse=True)
        return {(min(pair), max(pair)): (name, pair) for name, pair in gates}

    def error(self, name: str, place: Place) -> float:
        """The calibrated error of the instruction `name` in this `place`, or 1 where the chip lacks it."""
        return self.gates.get(name, {}).get(place, Gate(1.0)).error or 0.0

    def duration(self, name: str, place: Place) -> float:
        """The seconds that the instruction `name` takes in this `place`, or 0 if that is not reported."""
        return self.gates.get(name, {}).get(place, Gate()).duration_s or 0.0

    def coherence_times(self, qubit: int) -> tuple[float, float]:
        """T1 and T2 in seconds: infinite where they are not reported, and T2 at most the 2 T1 that physics allows."""
        t1 = self.qubits[qubit].t1_s or math.inf
        return t1, min(self.qubits[qubit].t2_s or math.inf, 2 * t1)

    def survival(self, qubit: int, seconds: float) -> float:
        """The chance that a `qubit` gets no Pauli fault while it waits for `seconds`."""
        t1, t2 = self.coherence_times(qubit)
        return (1 + math.exp(-seconds / t1) + 2 * math.exp(-seconds / t2)) / 4

    def fault_probability(self, name: str, place: Place) -> float:
        """The chance of a flipped result after a measurement, or of a Pauli fault after a gate.

        A gate's average infidelity e on d levels is a fault probability e (d + 1) / d. As in Aer's device model, a gate
        is never better than T1 and T2 allow during its time.
        """
        error = self.error(name, place)
        if name == "measure":
            return error
        survival = math.prod(self.survival(qubit, self.duration(name, place)) for qubit in place)
        return min(max(error * (1 + 0.5 ** len(place)), 1 - survival), 1.0)

    def part(self, patch: Patch) -> "ChipModel":
        """The part of the chip that a `patch` uses, in the state's own numbering, with one gate on each link."""
        wanted = []
        for edge in patch.edges:
            gate = self.entanglers.get((min(edge), max(edge)))
            if not gate or max(self.error(*gate), *(self.error("measure", (qubit,)) for qubit in edge)) >= DEAD_ERROR:
                raise StalePlanError(
                    f"The patch needs the qubits {edge} and a gate between them, but they do not work."
                )
            wanted.append(gate)
        wanted += [(name, (qubit,)) for name, on in self.gates.items() for qubit in patch.qubits if (qubit,) in on]
        gates: dict[str, dict[Place, Gate]] = {}
        for name, place in wanted:
            gates.setdefault(name, {})[tuple(map(patch.qubits.index, place))] = self.gates[name][place]
        return ChipModel(tuple(self.qubits[qubit] for qubit in patch.qubits), gates, self.timing)


def _on(places: Mapping[Place, Gate], qubits: int) -> dict[Place, Gate]:
    return {place: gate for place, gate in places.items() if len(place) == qubits}


def _with_error(places: Mapping[Place, Gate], error: float) -> dict[Place, Gate]:
    return {place: Gate(error, gate.duration_s) for place, gate in places.items()}


def _one_qubit_gates(reported: Gates) -> dict[str, Mapping[Place, Gate]]:
    """The chip's one-qubit gates by name. The first is the turn that takes no pulse."""
    for family in _FAMILIES:
        if family[0] in reported and family[1] in reported:
            turns = dict.fromkeys(reported[family[1]], Gate(0.0, 0.0)) | dict(reported[family[0]])
            return {name: reported[name] for name in family if name in reported} | {family[0]: turns}
    names = [name for name in (*_OTHER_PULSES, *reported) if name in reported and name not in _NO_PULSES]
    pulse = reported[names[0]] if names else {}
    return {"rz": dict.fromkeys(pulse, Gate(0.0, 0.0)), "sx": pulse, "x": pulse}


def _entanglers(reported: Gates) -> dict[str, Mapping[Place, Gate]]:
    known = {name: _on(reported.get(name, {}), 2) for name in ENTANGLERS}
    coupled = {frozenset(pair) for places in known.values() for pair in places}
    others = [
        (pair, Gate(gate.error and min(uses * gate.error, 1.0), gate.duration_s and uses * gate.duration_s))
        for name, places in reported.items()
        if (uses := _USES_PER_CZ.get(name, 1))
        for pair, gate in _on(places, 2).items()
        if frozenset(pair) not in coupled
    ]
    best_last = sorted(others, key=lambda other: other[1].error or 0.0, reverse=True)
    return {**known, "cz": known["cz"] | dict(best_last)}
