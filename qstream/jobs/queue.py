"""Requests to jobs: when to cut one, and how its outcomes get back to the groups."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qstream.concurrency import TICK_S, SerialExecutor, Supervisor, Waiting
from qstream.errors import QstreamError
from qstream.jobs.batch_age import JOB_SHARE, RETRY_SHARE
from qstream.jobs.budget import Budget
from qstream.jobs.requests import Request
from qstream.jobs.runners import JobFailedError, Runner
from qstream.quantum.backend import Job, Outcomes
from qstream.readout.base import Answer, Readout

MAX_FAILURES_IN_A_ROW = 3
TRIAL_STRETCH = 2  # a trial job grows by so much rather than leave a remainder for another
_FEWEST_PIECES = 8  # in a full job, so that whole pieces nearly fill it


class Backlog(Protocol):
    """What the queue must know of the stream to tell whether waiting could still fill a job."""

    done: dict[str, int]  # events that have passed each stage
    pressed: bool  # the feed is ahead of the encoders

    @property
    def closed(self) -> bool: ...

    @property
    def full(self) -> bool: ...

    def groups_in(self, stage: str) -> set[int]: ...

    def oldest_stage(self) -> str | None: ...


@dataclass(frozen=True)
class Batching:
    """When a job is cut."""

    entries: int | None  # in a full job; None for as many as the backend takes
    age_s: float  # see batch_age.py
    unhurried: bool  # nobody waits for single events, as in a replay, so a job may take the whole age to fill


class JobQueue:
    """Gathers requests into jobs, and answers each from its job's outcomes.

    Args:
        runner: Where the jobs run.
        readout: Chooses each job's shots.
        backlog: The stream's state.
        batching: When a job is cut.
        tasks: Supervises the jobs in flight.
        lane: The thread on which jobs are planned.
    """

    emit: Callable[[Request], Awaitable[None]]  # into the graph, which brings them back to `due` and `submit`

    def __init__(
        self,
        runner: Runner,
        readout: Readout,
        backlog: Backlog,
        batching: Batching,
        tasks: Supervisor,
        lane: SerialExecutor,
    ) -> None:
        self._runner, self._readout, self._backlog, self._batching = runner, readout, backlog, batching
        self._backend, self._tasks, self._lane = runner.backend, tasks, lane
        self.measured_copies = 0  # in this attempt
        self._queued: set[Request] = set()
        self._earlier: dict[int, list[Request]] = defaultdict(list)
        self._failures: dict[Request, int] = defaultdict(int)
        self.in_flight = 0
        self.halted_by: QstreamError | None = None
        self._submitting = True
        self._gate = asyncio.Lock()
        self._at_gate = 0  # groups
        self._let_in = 0.0  # entries, for the present trial job
        self._holding = False  # a group waits for the trial job
        self._followed: object = None  # what the readout was last told of
        self._shots = readout.shots  # of the job that is being cut
        self._follow_prices()

    @property
    def job_entries(self) -> int:
        """In a full job."""
        most = self._backend.most_entries(self._readout.shots)
        return min(most, self._batching.entries or most)

    @property
    def trial_entries(self) -> int | None:
        """In the next job, while small jobs are finding out what the service charges; else None."""
        entries = self._runner.trial_entries(self._readout.shots)
        return entries and min(entries, self.job_entries)

    async def may_encode(self, entries: float) -> None:
        """Wait until a group of about so many entries may be encoded.

        Its parity is fixed then. So beyond what fills a trial job, groups wait until that has shown the real prices
        and error rates.
        """
        self._at_gate += 1
        async with self._gate:
            trial = self._runner.trial_entries(self._readout.shots)
            if trial and self._let_in and self._let_in + entries > TRIAL_STRETCH * trial:
                self._holding = True
                while self._submitting and not self._trial_heard():
                    await asyncio.sleep(TICK_S)
                self._holding, self._let_in = False, 0.0
            self._let_in += entries
            self._at_gate -= 1
            self._follow_prices()

    def resume(self) -> None:
        """Collect the jobs that an earlier attempt left behind."""
        for job, requests, outcomes in self._runner.resume():
            for request in self._unstored(requests):
                self._earlier[request.group].append(request)
            self._launch(job, requests, outcomes)

    def earlier(self, group: int) -> list[Request]:
        """The requests of the group with this number that an earlier attempt has sent."""
        return self._earlier.pop(group, [])

    async def ask(self, request: Request) -> list[Request]:
        """Queue a request, in pieces that each fit a job."""
        pieces = request.pieces(
            min(max(self.job_entries // _FEWEST_PIECES, 1), self._runner.piece_entries(self._readout.shots))
        )
        await self._queue(pieces)
        return pieces

    def due(self, waiting: list[Waiting]) -> list[Waiting]:
        """Which of the `waiting` requests make the next job: none until it is due by size or age, and affordable.

        The oldest groups go first, which puts their doubtful states into the next job. Parity that the job can spare
        is picked before it, on its own.
        """
        if not self._submitting or self.in_flight >= self._runner.slots() or self._runner.delay() > 0:
            return []
        self._follow_prices()
        self._shots = shots = self._readout.shots
        entries, most = sum(entry.item.entries_at(shots) for entry in waiting), self.job_entries
        if (trial := self.trial_entries) and trial < most:
            if self.in_flight or self._runner.awaits_bills():
                return []
            most = min(most, TRIAL_STRETCH * trial) if entries <= TRIAL_STRETCH * trial else trial
        if entries < (trial or most) and not any(map(self._overdue, waiting)) and not self._no_more_can_come():
            return []
        ordered = sorted(waiting, key=lambda entry: entry.item.group)
        if spared := [entry for entry in ordered if not entry.item.entries_at(shots)]:
            return spared
        ends = np.cumsum([len(entry.item) for entry in ordered])
        count = max(1, int(np.searchsorted(ends, most, "right")))
        budget = self._runner.budget(shots)
        if budget and not budget.ample(int(ends[count - 1])):
            count = min(count, self._last_resort(budget, [entry.item for entry in ordered]))
        return ordered[:count]

    async def submit(self, requests: list[Request]) -> None:
        """Start the job that holds the requests which `due` has picked, unless they are parity that it can spare."""
        if not requests[0].entries_at(self._shots):
            self._queued.difference_update(requests)
            for request in requests:
                request.answer.set_result(request.unmeasured(self._shots))
            return
        job = await self._lane(self._runner.plan, requests, self._shots)
        self._queued.difference_update(requests)
        self._launch(job, requests, await self._runner.start(job, requests))

    def stop_submitting(self, why: QstreamError | None = None) -> None:
        """Cut no more jobs. `why` becomes `halted_by`, unless there is an earlier reason."""
        self._submitting, self.halted_by = False, self.halted_by or why

    def all_groups_wait(self) -> bool:
        """Whether every group that is being measured needs a job that has not been cut yet."""
        return self._backlog.groups_in("measure") <= {request.group for request in self._queued}

    def _follow_prices(self) -> None:
        """The readout chooses its shots by the prices, and by the groups that wait."""
        if (state := (self._runner.tariff, len(self._queued), self.in_flight)) != self._followed:
            self._followed = state
            self._readout.follow(self._runner.tariff)

    def _last_resort(self, budget: Budget, requests: list[Request]) -> int:
        """How many of the requests go into a job that cannot have its full room."""
        if self.in_flight or self._runner.awaits_bills():
            return 0  # what those have set aside mostly comes back
        count = budget.last_resort(requests, self.job_entries)
        if not count and self.all_groups_wait():
            first = sum(len(request) for request in requests if request.group == requests[0].group)
            self.stop_submitting(self._runner.budget_error(budget.ceiling(first) + budget.ceiling(1)))
        return count

    def _encoding(self) -> bool:
        return len(self._backlog.groups_in("encode")) > (self._at_gate if self._holding else 0)

    def _fresh_states_wait(self) -> bool:
        return any(request.round == 0 for request in self._queued)

    def _trial_heard(self) -> bool:
        at_rest = not (self._encoding() or self.in_flight or self._runner.awaits_bills()) and self.all_groups_wait()
        return at_rest and not (self.trial_entries and self._fresh_states_wait())

    async def _queue(self, requests: list[Request]) -> None:
        self._queued.update(requests)
        for request in requests:
            await self.emit(request)

    def _unstored(self, requests: list[Request]) -> list[Request]:
        return [request for request in requests if request.group >= self._backlog.done["store"]]

    def _overdue(self, entry: Waiting) -> bool:
        # While the feed is ahead of the encoders a full job is on its way, and every extra job costs QPU time.
        share = (
            1.0 if self._backlog.pressed or self._batching.unhurried else RETRY_SHARE if entry.item.round else JOB_SHARE
        )
        return entry.age >= share * self._batching.age_s

    def _no_more_can_come(self) -> bool:
        backlog = self._backlog
        blocked = backlog.full and backlog.oldest_stage() == "measure"
        if self._encoding():
            return False
        if self._holding:
            return bool(self.trial_entries) and self._fresh_states_wait() and self.all_groups_wait()
        return (backlog.closed or blocked) and (self.all_groups_wait() or self._fresh_states_wait())

    def _launch(self, job: Job, requests: list[Request], outcomes: Awaitable[Outcomes]) -> None:
        self.in_flight += 1
        self._tasks.spawn(self._deliver(job, requests, outcomes))

    async def _deliver(self, job: Job, requests: list[Request], running: Awaitable[Outcomes]) -> None:
        try:
            outcomes = await running
        except JobFailedError as failure:
            for request in requests:
                self._failures[request] += 1
                if self._failures[request] >= MAX_FAILURES_IN_A_ROW:
                    self.stop_submitting(
                        QstreamError(f"{failure}. These states failed in {MAX_FAILURES_IN_A_ROW} jobs in a row")
                    )
            await self._queue(self._unstored(requests))
        else:
            self._backend.observe(job, outcomes)
            self.measured_copies += outcomes.size
            patch = self._backend.patches_of(job)
            for request, end in zip(requests, np.cumsum([len(request) for request in requests])):
                entries = slice(end - len(request), end)
                self._failures.pop(request, None)
                request.answer.set_result(Answer(request.states, patch[entries], outcomes[entries], request.read_in))
        finally:
            self.in_flight -= 1
