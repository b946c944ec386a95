"""What the stream asks of a quantum backend.

A state is a `context` (beta + s * 3^n) and a `value` (z * 2^(n-1) + alpha). An outcome is a measured value.
An entry is one state in one job, and a row holds one entry on each patch of the chip.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from qstream.errors import QstreamError
from qstream.quantum.calibration import Calibration
from qstream.settings import is_paid
from qstream.snapshot import Chip

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

    from qstream.quantum.dealer import Dealer
    from qstream.quantum.device import Device
    from qstream.quantum.health import Survey

Outcomes = NDArray[np.uint16]  # shape (entries, shots)
_SIZES = re.compile(r"gates|instructions|executions|circuits|experiments|payload|size|memory|entity", re.IGNORECASE)
_EXCESS = re.compile(r"exceed|too (many|large|big)|(larger|higher|more) than|maximum|at most", re.IGNORECASE)


@dataclass(frozen=True)
class Job:
    """States laid out on a chip. It holds only arrays and plain JSON, so that the journal can keep it."""

    tag: str
    shots: int
    seed: int
    layout: dict[str, Any]  # the patches and the experiment: enough to run or decode the job after a recalibration
    context: NDArray[np.int32]
    value: NDArray[np.uint16]
    patch: NDArray[np.int16]  # for each entry, the number of its patch
    read_in: NDArray[np.int32] | None = None  # for each entry, the context it is measured in; None for its own

    @property
    def measured_in(self) -> NDArray[np.int32]:
        """The context in which each entry is measured."""
        return self.context if self.read_in is None else self.read_in


@dataclass(frozen=True)
class Tariff:
    """A job is billed `job_s + rows * (row_s + shots * shot_s)` seconds, where a row has an entry on each patch."""

    job_s: float
    row_s: float
    shot_s: float

    def seconds(self, rows: float, shots: int) -> float:
        """The seconds billed for one job with this number of `rows`, and `shots` per row."""
        return self.job_s + rows * (self.row_s + shots * self.shot_s)


@dataclass(frozen=True)
class Usage:
    """What a job was billed, with any twins (duplicates of it). The service gives seconds, resource units or both."""

    seconds: float | None
    resource_units: float | None = None


@dataclass(frozen=True)
class JobReport:
    state: Literal["queued", "running", "done", "failed", "cancelled"]
    detail: str = ""
    outcomes: Outcomes | None = None  # when done
    usage: Usage | None = None  # once the job has ended and the service has settled it
    overran: bool = False  # the service stopped it at its limit
    too_large: bool = False  # it failed because of its size
    times: dict[str, str] = field(default_factory=dict)  # in ISO 8601: when it was "running" and "finished", if known
    calibration: Calibration | None = None  # at the time when it ran, if the machine tells that


class JobRefusedError(QstreamError):
    """A machine has not taken a job, for the reason in the `message`. If it is `too_large`, a smaller one may pass."""

    def __init__(self, message: str, too_large: bool = False) -> None:
        super().__init__(message)
        self.too_large = too_large


def is_about_size(reason: str) -> bool:
    """Whether a machine's `reason` for refusing a job says that the job is too large."""
    return bool(_SIZES.search(reason) and _EXCESS.search(reason))


class Backend(ABC):
    """A quantum machine or a simulator. It stays on the client, and workers get only its `dealer`."""

    name: str
    shots: int  # the shots per state in a vote: the user's choice, or what this device needs
    tariff: Tariff  # as modelled from the calibration
    device: "Device"  # with the calibration that its jobs are planned on
    simulated: bool | None = None  # None where qstream cannot know

    @property
    def billed(self) -> bool:
        """Whether qstream sees its bills, and keeps to a budget of QPU seconds."""
        return is_paid(self.name)

    @abstractmethod
    def most_entries(self, shots: int) -> int:
        """How many entries one job may hold, at `shots` shots per entry."""

    @abstractmethod
    def entries_per_row(self) -> int:
        """How many entries the chip measures at once: one on each healthy patch."""

    @abstractmethod
    def entries_per_circuit(self) -> int:
        """How many entries share a circuit: a whole row, unless the user has chosen fewer."""

    @abstractmethod
    def circuits(self, job: Job) -> Iterator["QuantumCircuit"]:
        """The circuits of a `job`, with their angles in place, as the machine gets them."""

    @abstractmethod
    def dealer(self) -> "Dealer":
        """An object that plans jobs on the patches that are healthy now."""

    @abstractmethod
    def take_in(self, survey: "Survey") -> None:
        """Learn each patch's health from the `survey` of a job."""

    @abstractmethod
    def chip(self) -> Chip:
        """The chip and its patches, for display."""


class SimulatedBackend(Backend):
    simulated = True

    @abstractmethod
    def sampler(self) -> Callable[[Job], Outcomes]:
        """A self-contained call that runs any of its jobs on any worker."""


class Hardware(Backend):
    """A machine outside qstream, whose jobs are journalled. The defaults suit one that sends no bills.

    Calls block for a bounded time, may come from several threads, and raise `QstreamError`.
    """

    instance: str  # who is billed, if anyone is; it holds no credentials
    jobs_in_flight: int
    longest_poll_s = 15.0  # the longest pause between two checks of a job's state

    @abstractmethod
    def shrink(self, entries: int) -> None:
        """Make later jobs smaller, because a job with this number of `entries` was too large."""

    def unit_seconds(self) -> float | None:
        """The seconds in a resource unit, if the instance's usage has shown it."""
        return None

    def submit_delay(self) -> float:
        """Seconds until the service's rate limit allows another submission."""
        return 0.0

    def waiting_for(self, queued: int, running: int) -> str:
        """A phrase that tells the user how many of its jobs are `queued` and `running`."""
        return f"{self.name}: {queued} job(s) queued, {running} running"

    @abstractmethod
    def submit(self, job: Job, limit_s: int, expected_s: float) -> str:
        """Create the job, unless the service has one with its tag.

        Args:
            job: What to run.
            limit_s: The service stops the job once it has used so many seconds, and bills them.
            expected_s: Nothing is sent unless the instance's usage limit leaves this many seconds.

        Returns:
            The id of the one job with this tag.

        Raises:
            JobRefusedError: No job was made, and its states may go into another.
        """

    @abstractmethod
    def find(self, tag: str) -> str | None:
        """The id of the job with this `tag`, or None. Any twins (duplicates with the same tag) are cancelled."""

    @abstractmethod
    def poll(self, job_id: str, job: Job) -> JobReport:
        """Where the `job` with the id `job_id` stands. The outcomes of a finished one are fetched."""

    def usage(self, job_id: str, tag: str) -> Usage | None:
        """The bill of the ended job `job_id` and of its twins by `tag`, or None while that is not settled."""
        return Usage(0.0)

    @abstractmethod
    def cancel(self, job_id: str) -> None:
        """Cancel the job `job_id` and its twins, unless they have ended."""

    def close(self) -> None:
        """Stop taking jobs, leaving the queued ones to run."""
