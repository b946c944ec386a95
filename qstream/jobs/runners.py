"""Where jobs run: the interface, and the simulator's runner. The one for other machines is in hardware.py."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.cluster.held import Held
from qstream.errors import QstreamError
from qstream.flow.context import StreamContext
from qstream.jobs.budget import Budget
from qstream.jobs.requests import Entries, Request
from qstream.quantum.backend import Backend, Job, Outcomes, SimulatedBackend, Tariff
from qstream.quantum.dealer import Dealer
from qstream.quantum.health import Survey
from qstream.readout.base import Answer
from qstream.record.writing import Recorder

_PIECE_ENTRIES = 20_000


class JobFailedError(QstreamError):
    """A job ended with no outcomes. Its states can go into another.

    A failure is `mended` if later jobs will avoid its cause, so that it does not count towards stopping the run.
    """

    mended = False


@dataclass(frozen=True)
class Order:
    """A job before its entries are gathered and dealt to the patches, which a worker does."""

    dealer: Dealer
    tag: str
    seed: int
    shots: int
    parts: list[tuple[Any, slice]]  # each request's `Entries`, which are `Held` on the client, and its run of them

    def plan(self) -> tuple[Job, NDArray[np.int32]]:
        """The job, and for each of its entries the state's place in its group."""
        entries = Entries.concat([whole[part] for whole, part in self.parts])
        facts: Any = {"tag": self.tag, "seed": self.seed, "shots": self.shots, "read_in": entries.read_in}
        return self.dealer.plan(entries.context, entries.value, entries.avoid, **facts), entries.states


@dataclass(frozen=True)
class Returned:
    """What a job has given."""

    answers: Held[Answer]  # for all of its entries, in order
    survey: Survey
    recorded_as: int = -1  # its number in the record, if one is kept


def answered(dealer: Dealer, job: Job, states: NDArray[np.int32], outcomes: Outcomes) -> tuple[Answer, Survey]:
    """On a worker: the fields of `Returned`. No prepared value is in them."""
    return Answer(states, dealer.patches_of(job), outcomes, job.read_in), dealer.survey(job, outcomes)


class Runner(ABC):
    """Starts jobs on a `backend` and collects them. The `run_id` goes into their tags.

    Attributes:
        jobs: How many have run, those of earlier attempts included.
        qpu_seconds: Their QPU time in seconds: billed on hardware, and modelled on a simulator.
        copies: The copies of states that they have measured, or are measuring.
        recorder: If one is set, each job is recorded before its outcomes are used.
    """

    def __init__(self, context: StreamContext, backend: Backend, run_id: str) -> None:
        self._context, self.backend, self._run_id = context, backend, run_id
        self.jobs, self.qpu_seconds, self.copies = 0, 0.0, 0
        self._next_number = 0
        self.recorder: Recorder | None = None

    @property
    def tariff(self) -> Tariff:
        """The prices, as far as they are known. It is the same object until a bill changes them."""
        return self.backend.tariff

    @abstractmethod
    def slots(self) -> int:
        """How many jobs may be in flight."""

    @abstractmethod
    async def start(self, requests: list[Request], shots: int) -> Awaitable[Returned]:
        """Send a job with these `requests` and `shots`. Once it is on its way, return what waits for its end."""

    def trial_entries(self, shots: int) -> int | None:
        """The size of the next job, with `shots` shots per entry, while small ones find out the prices; else None."""
        return None

    def piece_entries(self, shots: int) -> int:
        """The size of the pieces that a request is cut into, so that it can be spread over jobs."""
        return _PIECE_ENTRIES

    def budget(self, shots: int) -> Budget | None:
        """The QPU time that is left for a job with so many `shots` per entry, or None where jobs are free."""
        return None

    def budget_error(self, needed_s: float) -> QstreamError:
        """Why the run stops, when its next group may take so many QPU seconds."""
        return QstreamError(f"the next events may take {needed_s:.1f} s, which is over the budget")

    def copies_error(self, needed: int) -> QstreamError:
        """Why the run stops, when what comes next takes so many copies."""
        return QstreamError(
            f"the budget of copies stops the run: {self.copies:,} of {self._context.settings.max_copies:,} are used, "
            f"and going on takes at least {needed:,} more. Raise --max-copies to go on"
        )

    def awaits_bills(self) -> bool:
        """Whether a job has ended whose bill should come soon."""
        return False

    def resume(self) -> Iterator[tuple[list[Request], Awaitable[Returned]]]:
        """The jobs of earlier attempts that unstored groups still need."""
        return iter(())

    def delay(self) -> float:
        """The seconds until another job may start."""
        return 0.0

    def open_jobs(self) -> int:
        """How many jobs would outlive this process."""
        return 0

    def waiting_for(self) -> str:
        """What the measuring waits for, in words for the progress line."""
        return "the simulated jobs"

    async def settle(self) -> None:  # noqa: B027
        """Wait until the usage of the finished jobs is known."""

    async def _recorded(
        self, returned: Returned, job: Job | Held[Job], requests: list[Request], **facts: Any
    ) -> Returned:
        if self.recorder is None:
            return returned
        sizes = [(request.group, request.round, len(request)) for request in requests]
        return replace(returned, recorded_as=await self.recorder.add(self.backend, job, returned.answers, sizes, facts))

    def _order(self, requests: list[Request], shots: int) -> Order:
        number, self._next_number = self._next_number, self._next_number + 1
        seed = int(np.random.SeedSequence([self._context.settings.seed, number]).generate_state(1)[0])
        parts = [(request.entries, slice(request.start, request.stop)) for request in requests]
        self.copies += sum(map(len, requests)) * shots
        return Order(self.backend.dealer(), f"qstream-{self._run_id}-{number}", seed, shots, parts)


class SimulatedRunner(Runner):
    """Runs jobs on the workers. `totals` are those of earlier attempts. For the other arguments see `Runner`."""

    def __init__(self, context: StreamContext, backend: SimulatedBackend, run_id: str, totals: Any) -> None:
        super().__init__(context, backend, run_id)
        self.jobs, self.qpu_seconds, self.copies = totals["jobs"], totals["qpu_seconds"], totals["shots"]
        self._next_number, self._sampler = self.jobs, context.workers.send(backend.sampler())

    def slots(self) -> int:
        return self._context.workers.threads + 1

    async def start(self, requests: list[Request], shots: int) -> Awaitable[Returned]:
        return self._context.tasks.spawn(self._run(self._order(requests, shots), requests))

    async def _run(self, order: Order, requests: list[Request]) -> Returned:
        # It goes ahead of encoding, so that what is begun gets finished.
        task, sent_at = ("measure", _simulate, self._sampler, order, self.recorder is not None), datetime.now(UTC)
        held, survey = await self._context.workers.hold(*task, priority=2)
        self.jobs += 1
        self.qpu_seconds += self.tariff.seconds(survey.rows, survey.shots)
        return await self._recorded(
            Returned(held.item(0), survey), held.item(1), requests, tag=order.tag, sent_at=sent_at
        )


def _simulate(
    sampler: Callable[[Job], Outcomes], order: Order, keep_job: bool
) -> tuple[tuple[Answer, Job | None], Survey]:
    job, states = order.plan()
    answer, survey = answered(order.dealer, job, states, sampler(job))
    return (answer, job if keep_job else None), survey
