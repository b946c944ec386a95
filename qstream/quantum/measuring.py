"""Simulate the measurement of any state in any context, or on one observable, outside the stream."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qstream.codec.parities import checked_indices
from qstream.codec.sizes import MEASURED_QUBITS, check_qubits
from qstream.errors import InputError
from qstream.quantum.angles import quarter_turns
from qstream.quantum.backend import Outcomes
from qstream.quantum.clifford_runner import CliffordProgram, sample
from qstream.quantum.clifford_translation import translate
from qstream.quantum.compiling import compile_patch
from qstream.quantum.device import Device
from qstream.quantum.layout import Experiment, Patch, decode_readings
from qstream.quantum.template import Readout, build_template

# The paper's qubits 0 to 7 of a Falcon chip, in its order of entangling: 1-2, 2-3, 1-4, 3-5, 4-7, 1-0, 7-6.
PAPER_PATCH = Patch(qubits=(1, 2, 3, 4, 5, 7, 0, 6), parents=(0, 1, 0, 2, 3, 0, 5))


def measure_in_context(
    context: ArrayLike,
    value: ArrayLike,
    read_in: ArrayLike,
    qubits: int = 8,
    *,
    shots: int = 1,
    seed: int = 0,
    fan_out: bool = False,
    device: Device | None = None,
    patch: Patch | None = None,
) -> Outcomes:
    """The values in the contexts `read_in` to which the states collapse. The arrays broadcast; shots are a last axis.

    The outcomes are always simulated. They have no noise unless `device` is a simulator's; they then have that of its
    `patch`, by default the best one, and of its hold. `fan_out` picks the paper's readout. `qubits` may be up to 16.
    """
    check_qubits(qubits, MEASURED_QUBITS)
    read_in = checked_indices("read_in", read_in, 2 * 3**qubits)
    readings = _read(context, value, read_in, qubits, shots, seed, "fan-out" if fan_out else "tree", device, patch)
    tree = Patch(tuple(range(qubits)), (0,) * (qubits - 1)) if fan_out else _choose_patch(qubits, device, patch)
    contexts = np.broadcast_to(read_in, readings.shape[:-1]).ravel()
    return decode_readings(tree, contexts, readings.reshape(-1, shots)).reshape(readings.shape)


def measure_observable(
    context: ArrayLike,
    value: ArrayLike,
    observable: ArrayLike,
    qubits: int = 8,
    *,
    shots: int = 1,
    seed: int = 0,
    device: Device | None = None,
    patch: Patch | None = None,
) -> NDArray[np.int8]:
    """The result, +1 or -1, of one observable on each state. Otherwise like `measure_in_context`."""
    check_qubits(qubits, MEASURED_QUBITS)
    observable = checked_indices("observable", observable, 3**qubits)
    readings = _read(context, value, observable, qubits, shots, seed, "observable", device, patch)
    return np.where(np.bitwise_count(readings) & 1, -1, 1).astype(np.int8)


def _read(
    context: ArrayLike,
    value: ArrayLike,
    read_in: NDArray[np.int64],
    qubits: int,
    shots: int,
    seed: int,
    readout: Readout,
    device: Device | None,
    patch: Patch | None,
) -> NDArray[np.uint16]:
    if device and device.machine:
        raise InputError(
            f"This call only simulates, so it cannot measure on {device.machine}. To simulate that chip, call "
            'device.calibration.save("chip.json") and pass open_backend("sim:chip.json", qubits).device.'
        )
    if shots < 1:
        raise InputError(f"shots is {shots}, but a measurement takes at least 1.")
    states = checked_indices("context", context, 2 * 3**qubits), checked_indices("value", value, 2**qubits)
    arrays = np.broadcast_arrays(*states, read_in)
    rows = quarter_turns(qubits, *(array.flatten() for array in arrays))
    program = _program(_choose_patch(qubits, device, patch), readout, device)
    return sample(program, rows, shots, np.random.default_rng(seed)).reshape(*arrays[0].shape, shots)


def _choose_patch(qubits: int, device: Device | None, patch: Patch | None) -> Patch:
    patch = patch or (device.patches[0] if device else Patch.line(qubits))
    if patch.size != qubits:
        raise InputError(f"The states have {qubits} qubits and the patch has {patch.size}: they must be the same.")
    return patch


@lru_cache(maxsize=16)
def _program(patch: Patch, readout: Readout, device: Device | None) -> CliffordProgram:
    if device is None:
        return translate(build_template(patch, readout), None)
    experiment = Experiment("ghz", device.experiment.hold_us, device.experiment.decoupling)
    return compile_patch(device.model, patch, experiment, device.noise, readout).program()
