"""Turn a job into Qiskit circuits on the whole chip, and the counts of their results into readings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qstream.quantum.angles import QUARTER_TURN, turns_by_patch
from qstream.quantum.backend import Job
from qstream.quantum.device import Device
from qstream.quantum.layout import Patch, StalePlanError, entries_by_patch, experiment_of
from qstream.quantum.tiles import load_qiskit

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


@dataclass(frozen=True)
class Sheet:
    """Some patches of a job side by side in one template. Each row of angles makes one circuit of it."""

    template: "QuantumCircuit"
    turns: NDArray[np.uint8]  # shape (rows, parameters), in quarter turns

    @property
    def angles(self) -> NDArray[np.float64]:
        """The rows of angles in radians."""
        return QUARTER_TURN * self.turns.astype(np.float64)

    def circuits(self) -> Iterator["QuantumCircuit"]:
        """One circuit per row: the template with that row's angles filled in."""
        return (self.template.assign_parameters(QUARTER_TURN * row) for row in self.turns)


def build_sheets(device: Device, job: Job, side_by_side: int | None = None, one_register: bool = True) -> list[Sheet]:
    """The circuits of a job. A patch that has run out of entries gets angles of zero, and its results are not used.

    Args:
        device: The chip that the job was planned for. Its state size and its experiment may differ from the job's.
        job: What to run.
        side_by_side: The most patches in one circuit, or None for all.
        one_register: Whether the results share the register `c`, patch after patch from bit 0. Otherwise each patch
            has its own, such as `patch3`.

    Raises:
        StalePlanError: The device is another, or a patch no longer works.
    """
    load_qiskit()
    from qiskit import ClassicalRegister, QuantumCircuit
    from qiskit.circuit import ParameterVector

    if (chip := job.layout["chip"]) != device.name:
        raise StalePlanError(f"Job {job.tag} was planned for {chip}, and the device is now {device.name}.")
    placed, experiment, sheets = list(entries_by_patch(job)), experiment_of(job), []
    for chosen, turns in zip(_runs(len(placed), side_by_side), sheet_turns(job, side_by_side)):
        size, width = placed[0][1].size, turns.shape[1] // len(chosen)
        angles = ParameterVector("angle", turns.shape[1])
        names = ["c"] if one_register else [f"patch{placed[index][0]}" for index in chosen]
        circuit = QuantumCircuit(len(device.calibration.qubits))
        circuit.add_register(*(ClassicalRegister(size * len(chosen) // len(names), name) for name in names))
        for seat, patch in enumerate(placed[index][1] for index in chosen):
            own = angles[seat * width : (seat + 1) * width]
            template = device.compiled(patch, experiment).circuit.assign_parameters(own)
            circuit.compose(template, patch.qubits, range(seat * size, (seat + 1) * size), inplace=True)
        sheets.append(Sheet(circuit, turns))
    return sheets


def sheet_turns(job: Job, side_by_side: int | None) -> Iterator[NDArray[np.uint8]]:
    """The `turns` of each sheet of a `job` that has at most `side_by_side` patches in a circuit."""
    placed = [rows for *_, rows in turns_by_patch(job)]
    for chosen in _runs(len(placed), side_by_side):
        most = max(len(placed[index]) for index in chosen)
        yield np.hstack([np.pad(placed[index], ((0, most - len(placed[index])), (0, 0))) for index in chosen])


class CountsError(ValueError):
    """The counts do not fit the job. The message names the circuit and the cause."""


def read_counts(job: Job, side_by_side: int, counts: object, mirrored: bool = False) -> NDArray[np.uint16]:
    """A job's readings, of shape (entries, shots). Counts do not keep the order of the shots, so these are shuffled.

    Args:
        job: Only its layout is used.
        side_by_side: As for `build_sheets`.
        counts: It should be a list with a mapping from bit strings to numbers of shots for each circuit. The last
            character of a string is bit 0, as in Qiskit.
        mirrored: Whether to take the first character for bit 0 instead.

    Raises:
        CountsError: The counts are malformed, or there are too few or too many of them.
    """
    placed = list(entries_by_patch(job))
    circuits: list[list[tuple[Patch, NDArray[np.intp]]]] = [
        [(placed[index][1], placed[index][2][row : row + 1]) for index in chosen]
        for chosen in _runs(len(placed), side_by_side)
        for row in range(max(len(placed[index][2]) for index in chosen))
    ]
    if not isinstance(counts, list):
        raise CountsError(
            f"it is malformed: it must be a list with the counts of each of the {len(circuits):,} circuits"
        )
    if len(counts) != len(circuits):
        short = "too short" if len(counts) < len(circuits) else "too long"
        raise CountsError(
            f"it is {short}: it has counts for {len(counts):,} circuits, and the job has {len(circuits):,}"
        )
    readings, chance = np.empty((len(job.context), job.shots), np.uint16), np.random.default_rng(job.seed)
    for number, (seats, counted) in enumerate(zip(circuits, counts)):
        size = seats[0][0].size
        try:
            bits = chance.permutation(_shots(counted, size * len(seats), job.shots))
        except CountsError as error:
            raise CountsError(f"item {number} (counting from 0) {error}") from None
        values = (bits if mirrored else bits[:, ::-1]).reshape(job.shots, len(seats), size) @ (1 << np.arange(size))
        for (_, entry), column in zip(seats, values.T):
            readings[entry] = column
    return readings


def _shots(counts: object, width: int, shots: int) -> NDArray[np.uint8]:
    """Each shot's string as a row of digits."""
    if not isinstance(counts, Mapping):
        raise CountsError(f'is malformed: it must map bit strings to numbers of shots, as in {{"{"0" * width}": 1}}')
    strings = [key.replace(" ", "") if isinstance(key, str) else "" for key in counts]
    for string, (key, count) in zip(strings, counts.items()):
        if len(string) != width or string.strip("01"):
            raise CountsError(f"is malformed: its key {key!r:.80} is not a string of {width} bits")
        whole = isinstance(count, int | np.integer) or (isinstance(count, float) and count.is_integer())
        if not whole or isinstance(count, bool) or count < 0:
            raise CountsError(f"is malformed: {count!r:.40} is not a whole number of shots")
    numbers = [int(count) for count in counts.values()]
    if (total := sum(numbers)) != shots:
        short = "is short" if total < shots else "has too many shots"
        raise CountsError(f"{short}: its counts add up to {total:,} shots, and the job asks for {shots:,}")
    digits = np.frombuffer("".join(strings).encode(), np.uint8).reshape(-1, width) - ord("0")
    return np.repeat(digits, numbers, axis=0)


def _runs(count: int, length: int | None) -> list[Sequence[int]]:
    return [range(count)[start : start + (length or count)] for start in range(0, count, length or count or 1)]
