"""Where jobs run. This file has the interface and the simulator's runner; hardware.py has the one for hardware."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Iterator

import numpy as np

from qstream.cluster.client import Cluster
from qstream.errors import QstreamError
from qstream.jobs.budget import Budget
from qstream.jobs.requests import Request
from qstream.quantum.backend import Backend, Job, Outcomes, SimulatedBackend, Tariff

_PIECE_ENTRIES = 20_000


class JobFailedError(QstreamError):
    """A job ended with no outcomes. Its states can go into another."""


class Runner(ABC):
    """Starts jobs and collects them.

    Args:
        backend: Plans the jobs.
        run_id: Goes into their tags.
        seed: Of the run.
        jobs: Of earlier attempts. The attribute counts on.
        qpu_seconds: Likewise: billed on hardware, and modelled on a simulator.
    """

    def __init__(self, backend: Backend, run_id: str, seed: int, jobs: int, qpu_seconds: float) -> None:
        self.backend, self._run_id, self._seed = backend, run_id, seed
        self.jobs, self.qpu_seconds = jobs, qpu_seconds
        self._next_number = jobs

    @property
    def tariff(self) -> Tariff:
        """The prices, as far as they are known. It is the same object until a bill changes them."""
        return self.backend.tariff

    @abstractmethod
    def slots(self) -> int:
        """How many jobs may be in flight."""

    @abstractmethod
    async def start(self, job: Job, requests: list[Request]) -> Awaitable[Outcomes]:
        """Send the `job` that holds these `requests`. Once it is on its way, return what gives its outcomes."""

    def plan(self, requests: list[Request], shots: int) -> Job:
        """The next job, with the requests' entries in their order and `shots` shots of each."""
        arrays = (np.concatenate([getattr(r, name) for r in requests]) for name in ("context", "value", "avoid"))
        seed = int(np.random.SeedSequence([self._seed, self._next_number]).generate_state(1)[0])
        read_in = None if requests[0].read_in is None else np.concatenate([r.read_in for r in requests])
        tag = f"qstream-{self._run_id}-{self._next_number}"
        return self.backend.plan(*arrays, tag=tag, seed=seed, shots=shots, read_in=read_in)

    def trial_entries(self, shots: int) -> int | None:
        """The size of the next job, with `shots` shots an entry, while small ones find out the prices; else None."""
        return None

    def piece_entries(self, shots: int) -> int:
        """The size of the pieces that a request is cut into, so that it can be spread over jobs."""
        return _PIECE_ENTRIES

    def budget(self, shots: int) -> Budget | None:
        """The means of a job with so many shots an entry, or None where jobs are free."""
        return None

    def budget_error(self, needed_s: float) -> QstreamError:
        """Why the run stops, when its next group may take so many QPU seconds."""
        return QstreamError(f"the next events may take {needed_s:.1f} s, which is over the budget")

    def awaits_bills(self) -> bool:
        """Whether a job has ended whose bill should come soon."""
        return False

    def resume(self) -> Iterator[tuple[Job, list[Request], Awaitable[Outcomes]]]:
        """The jobs of earlier attempts that unstored groups still need."""
        return iter(())

    def delay(self) -> float:
        """Seconds until another job may start."""
        return 0.0

    def open_jobs(self) -> int:
        """Jobs that would outlive this process."""
        return 0

    def waiting_for(self) -> str:
        """What holds the measuring up, for people."""
        return "the simulated jobs"

    async def settle(self) -> None:  # noqa: B027
        """Wait until the usage of the finished jobs is known."""


class SimulatedRunner(Runner):
    """Runs jobs on `cluster`. For `backend`, `run_id`, `seed`, `jobs` and `qpu_seconds` see `Runner`."""

    def __init__(
        self, backend: SimulatedBackend, cluster: Cluster, run_id: str, seed: int, jobs: int, qpu_seconds: float
    ) -> None:
        super().__init__(backend, run_id, seed, jobs, qpu_seconds)
        self._simulator, self._cluster = backend, cluster

    def slots(self) -> int:
        return self._cluster.threads + 1

    async def start(self, job: Job, requests: list[Request]) -> Awaitable[Outcomes]:
        self._next_number += 1
        return self._run(job)

    async def _run(self, job: Job) -> Outcomes:
        # Ahead of encoding, so that what is begun gets finished.
        outcomes = await self._cluster.compute("measure", self._simulator.task(job), priority=2)
        self.jobs += 1
        self.qpu_seconds += self.backend.modelled_seconds(job)
        return outcomes
