"""From a Qiskit backend to a plain calibration, and from a chip's model back to a Qiskit target."""

import math
from contextlib import suppress
from datetime import datetime
from typing import Any

from qiskit.circuit import Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from qstream.errors import InputError
from qstream.quantum.calibration import Calibration, Gate, Place, Qubit, Timing, lines
from qstream.quantum.model import ChipModel


def load_snapshot(name: str) -> BackendV2:
    """A device's calibration as bundled with qiskit-ibm-runtime, by a `name` such as fake_fez."""
    from qiskit_ibm_runtime import fake_provider

    snapshots = {item.backend_name: item for item in vars(fake_provider).values() if hasattr(item, "backend_name")}
    snapshots.pop(None, None)
    if name not in snapshots:
        raise InputError(
            f"--backend names the unknown snapshot {name!r}. Name a saved calibration that ends in .json, or one of "
            f"the snapshots {', '.join(sorted(snapshots))}."
        )
    return snapshots[name]()


def calibration_of(backend: BackendV2, qubits: int = 8, states: int = 1, at: datetime | None = None) -> Calibration:
    """What a backend's `Target` says, with the pause between shots and the date if it is one of IBM's.

    Args:
        backend: Any Qiskit backend.
        qubits: The size of a state. It matters only if the target couples any two qubits and cannot tell them apart.
        states: How many states such a target is to hold at once. Its first qubits are taken, in lines.
        at: The time at which an IBM device had the calibration, if that is not now.
    """
    target: Target = backend.target_history(at) if at else backend.target
    widths = {name: _width(target.operation_from_name(name)) for name in target.operation_names}
    size = target.num_qubits or states * qubits
    edges: list[Place] = sorted({on for name in widths if widths[name] == 2 for on in target[name] if on})
    if not edges:
        size = min(size, states * qubits)
        edges = lines(size // qubits, qubits)
    anywhere: dict[int, list[Place]] = {1: [(qubit,) for qubit in range(size)], 2: edges}
    gates = {
        name: {
            place: Gate(_figure(known, "error", 1.0), _figure(known, "duration", 1.0))
            for on, known in target[name].items()
            for place in ([on] if on else anywhere[widths[name]])
            if max(place) < size
        }
        for name in sorted(widths)
        if widths[name] in anywhere
    }
    configuration, properties = _optional(backend, "configuration"), _optional(backend, "properties")
    properties = backend.properties(datetime=at) if at else properties
    positions = getattr(configuration, "coords", None) or ()
    listed = [*(target.qubit_properties or ()), *[None] * size]
    described = tuple(
        Qubit(
            _figure(listed[qubit], "t1", 1e9) or None,
            _figure(listed[qubit], "t2", 1e9) or None,
            (float(positions[qubit][0]), float(positions[qubit][1])) if len(positions) == size else None,
        )
        for qubit in range(size)
    )
    bounds = getattr(configuration, "dynamic_reprate_enabled", None) and getattr(configuration, "rep_delay_range", None)
    date = getattr(properties, "last_update_date", None)
    return Calibration(
        name=backend.name or type(backend).__name__,
        qubits=described,
        gates={name: places for name, places in gates.items() if places},
        timing=Timing(target.dt or None, *(getattr(target, name) or 1 for name in Timing._fields[1:])),
        rep_delay_s=_figure(configuration, "default_rep_delay") or None,
        rep_delay_range_s=(float(bounds[0]), float(bounds[1])) if bounds else None,
        calibrated_at=date.isoformat() if date is not None and hasattr(date, "isoformat") else None,
    )


def target_of(model: ChipModel) -> Target:
    """A target with the `model`'s gates, errors and times."""
    times = [QubitProperties(t1=qubit.t1_s, t2=qubit.t2_s) for qubit in model.qubits]
    target = Target(num_qubits=len(times), dt=model.timing.dt_s, qubit_properties=times)
    operations = get_standard_gate_name_mapping()
    for name, places in model.gates.items():
        known = {place: InstructionProperties(gate.duration_s, gate.error) for place, gate in places.items()}
        target.add_instruction(operations[name], known)
    return target


def _width(operation: Any) -> int:
    """The qubits that an operation acts on. Control flow is listed as classes, which have no fixed width."""
    return operation.num_qubits if isinstance(operation, Instruction) else 0


def _figure(holder: Any, name: str, most: float = math.inf) -> float | None:
    value = getattr(holder, name, None)
    return min(float(value), most) if value is not None and 0 <= value < math.inf else None


def _optional(backend: BackendV2, method: str) -> Any:
    """Only IBM's backends and Aer have these methods, and other vendors' stubs of them may raise."""
    with suppress(AttributeError, NotImplementedError, TypeError):
        return getattr(backend, method)()
    return None
