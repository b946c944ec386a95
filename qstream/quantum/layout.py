"""Where a job's entries sit on the chip, and what the bits measured there mean."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError, QstreamError
from qstream.quantum.backend import Job, JobRefusedError, Outcomes

LAYOUT_VERSION = 2  # Version 1 had no experiment.
LONGEST_HOLD_US = 100_000_000


class StalePlanError(JobRefusedError):
    """A job was planned for qubits that the device does not offer now. Nothing was submitted: plan its states again."""


@dataclass(frozen=True)
class Experiment:
    """What a circuit does with each state."""

    kind: str = "ghz"  # or "basis": bit `i` of the value is put on qubit `i`, and the context is not used
    hold_us: float = 0.0  # the wait between preparing and measuring
    decoupling: str = "none"  # or "xx" or "xy4": the pulses that fill the wait

    def __post_init__(self) -> None:
        if self.kind not in ("ghz", "basis") or self.decoupling not in ("none", "xx", "xy4"):
            raise InputError(f"{self} is unknown: the kinds are ghz and basis, and the decouplings none, xx and xy4.")
        if not 0 <= self.hold_us <= LONGEST_HOLD_US:
            raise InputError(f"--hold is {self.hold_us:g}, but it must lie from 0 to {LONGEST_HOLD_US:,} microseconds.")
        if self.decoupling != "none" and not self.hold_us:
            raise InputError(f"--decoupling {self.decoupling} fills a wait, and there is none: add --hold MICROSECONDS")


@dataclass(frozen=True)
class Patch:
    """A tree of a chip's qubits that holds one state. The state's qubit `i` is `qubits[i]`, the root first."""

    qubits: tuple[int, ...]
    parents: tuple[int, ...]  # the state's qubit i + 1 is entangled from its qubit parents[i]

    @classmethod
    def line(cls, size: int) -> "Patch":
        """The first `size` qubits, each entangled from the one before."""
        return cls(tuple(range(size)), tuple(range(size - 1)))

    @property
    def size(self) -> int:
        """The number of its qubits."""
        return len(self.qubits)

    @property
    def links(self) -> list[tuple[int, int]]:
        """(parent, child) in the state's numbering, in the order of entangling."""
        return [(parent, child) for child, parent in enumerate(self.parents, start=1)]

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The links in the chip's numbering."""
        return [(self.qubits[parent], self.qubits[child]) for parent, child in self.links]


def write_layout(chip: str, patches: Mapping[int, Patch], experiment: Experiment) -> dict[str, Any]:
    """A job's `layout`: the name of the `chip`, its `patches` by number, and the `experiment`."""
    listed = [
        {"number": number, "qubits": list(patch.qubits), "parents": list(patch.parents)}
        for number, patch in patches.items()
    ]
    return {"version": LAYOUT_VERSION, "chip": chip, "patches": listed, "experiment": asdict(experiment)}


def read_layout(job: Job) -> dict[int, Patch]:
    """The patches that a `job` was planned on, by number."""
    if (version := job.layout.get("version")) not in (1, LAYOUT_VERSION):
        raise QstreamError(
            f"Job {job.tag} has layout version {version}, and this qstream reads up to {LAYOUT_VERSION}. "
            "Resume with the qstream that started the run."
        )
    return {item["number"]: Patch(tuple(item["qubits"]), tuple(item["parents"])) for item in job.layout["patches"]}


def experiment_of(job: Job) -> Experiment:
    """What the circuits of a `job` do with its states."""
    return Experiment(**job.layout.get("experiment", {}))


def entries_by_patch(job: Job) -> Iterator[tuple[int, Patch, NDArray[np.intp]]]:
    """Each patch in use, with its number and its entries. A patch's k-th entry runs in the job's k-th row."""
    for number, patch in read_layout(job).items():
        entries = np.flatnonzero(job.patch == number)
        if entries.size:
            yield number, patch, entries


def count_rows(job: Job) -> int:
    """The rows of angles in a `job`: as many as its fullest patch has entries."""
    return int(np.bincount(job.patch, minlength=1).max())


@lru_cache(maxsize=256)
def outcome_table(parents: tuple[int, ...]) -> NDArray[np.uint16]:
    """The value that each reading stands for, as `table[s, reading]`. Bit `i` of a reading is qubit `i`'s result.

    `parents` are those of the patch, and the table has shape (2, 2**qubits).
    A child reads whether it differs from its parent, so XOR along the tree gives each qubit's flip f against the root.
    Then alpha_q = f_q xor f_last, and z = (the root's result) xor (s and f_last).
    """
    size = len(parents) + 1
    readings = np.arange(1 << size)
    flips = [np.zeros_like(readings)]
    for child, parent in enumerate(parents, start=1):
        flips.append(flips[parent] ^ (readings >> child & 1))
    alpha = sum((flips[qubit] ^ flips[-1]) << (size - 2 - qubit) for qubit in range(size - 1))
    table = np.array([((readings & 1) ^ (s & flips[-1])) << (size - 1) | alpha for s in (0, 1)], dtype=np.uint16)
    table.setflags(write=False)
    return table


def decode_readings(patch: Patch, context: NDArray[np.int32], readings: NDArray[np.integer]) -> Outcomes:
    """Turn readings of shape (entries, shots) into values. The prepared values play no part."""
    return outcome_table(patch.parents)[(context // 3**patch.size)[:, None], readings]


def outcomes_of(job: Job, readings: NDArray[np.integer]) -> Outcomes:
    """The values that a `job`'s raw `readings` stand for. Both have the shape (entries, shots).

    Bit `i` of a reading is the result of `patch.qubits[i]`. Nothing about the prepared values enters.
    """
    outcomes = readings.astype(np.uint16)
    for _, patch, entries in entries_by_patch(job) if experiment_of(job).kind == "ghz" else ():
        outcomes[entries] = decode_readings(patch, job.measured_in[entries], readings[entries])
    return outcomes


def readings_of(job: Job, outcomes: Outcomes) -> NDArray[np.uint16]:
    """The raw bits behind a `job`'s `outcomes`: the inverse of `outcomes_of`."""
    readings = outcomes.copy()
    for _, patch, entries in entries_by_patch(job) if experiment_of(job).kind == "ghz" else ():
        inverse = np.argsort(outcome_table(patch.parents), axis=1)
        readings[entries] = inverse[(job.measured_in[entries] // 3**patch.size)[:, None], outcomes[entries]]
    return readings
