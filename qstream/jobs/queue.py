"""Requests to jobs, and each job's outcomes back to its requests."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate

from qstream.concurrency import TICK_S, Waiting
from qstream.errors import QstreamError
from qstream.flow.credits import Backlog
from qstream.jobs.batch_age import tick_for
from qstream.jobs.policy import TRIAL_STRETCH, Situation, next_job
from qstream.jobs.requests import Request
from qstream.jobs.runners import JobFailedError, Returned, Runner
from qstream.readout.base import Readout

MAX_FAILURES_IN_A_ROW = 3
_FEWEST_PIECES = 8  # A full job has at least this many pieces, so that whole pieces nearly fill it.
Flight = tuple[list[Request], Awaitable[Returned]]  # a job on its way


@dataclass(frozen=True)
class Batching:
    """The user's wishes for jobs."""

    entries: int | None  # the entries in a full job; None for as many as the backend takes
    age_s: float  # see batch_age.py
    unhurried: bool  # Nobody waits for single events, as in a replay, so a job may take the whole age to fill.
    max_copies: int | None = None  # the most copies of states in the whole run


class JobQueue:
    """Knows which requests wait and which jobs are in flight. `next_job` decides, and the runner runs.

    Args:
        runner: Where the jobs run.
        readout: Chooses each job's shots.
        backlog: Tells where the stream's groups are.
        batching: When a job is cut.
    """

    def __init__(self, runner: Runner, readout: Readout, backlog: Callable[[], Backlog], batching: Batching) -> None:
        self.runner, self._readout, self._backlog, self._batching = runner, readout, backlog, batching
        self.measured_copies = 0  # in this attempt
        self.in_flight = 0
        self.tick_s = tick_for(batching.age_s)  # seconds between calls of `due`
        self._halted_by: QstreamError | None = None
        self._queued: set[Request] = set()
        self._earlier: dict[int, list[Request]] = defaultdict(list)
        self._failures: dict[Request, int] = defaultdict(int)
        self._submitting = True
        self._gate = asyncio.Lock()
        self._at_gate = 0  # the groups that wait for their parity
        self._let_in = 0.0  # the entries that have passed the gate for the present trial job
        self._holding = False  # whether a group waits for the trial job
        self._followed: object = None  # what the readout was last told of
        self._shots = readout.shots  # per entry, in the job that is being put together
        self._follow_prices()

    @property
    def job_entries(self) -> int:
        """The entries in a full job."""
        most = self.runner.backend.most_entries(self._readout.shots)
        return min(most, self._batching.entries or most)

    @property
    def trial_entries(self) -> int | None:
        """The entries in the next job while small jobs are finding out what the service charges, and else None."""
        entries = self.runner.trial_entries(self._readout.shots)
        return entries and min(entries, self.job_entries)

    async def may_add_parity(self, entries: float) -> None:
        """Wait until a group of about so many `entries` may get its parity.

        Once a trial job is full, further groups wait until it has shown the real prices and error rates.
        """
        self._at_gate += 1
        async with self._gate:
            trial = self.runner.trial_entries(self._readout.shots)
            if trial and self._let_in and self._let_in + entries > TRIAL_STRETCH * trial:
                self._holding = True
                while self._submitting and not self._trial_heard():
                    await asyncio.sleep(TICK_S)
                self._holding, self._let_in = False, 0.0
            self._let_in += entries
            self._at_gate -= 1
            self._follow_prices()

    def resume(self) -> Iterator[Flight]:
        """The jobs that an earlier attempt left behind, for `collect`."""
        for requests, returned in self.runner.resume():
            for request in self._unstored(requests):
                self._earlier[request.group].append(request)
            self.in_flight += 1
            yield requests, returned

    def earlier(self, group: int, round: int) -> list[Request]:
        """The requests of this `group` and `round` that an earlier attempt has sent. They are handed out once."""
        requests = self._earlier.pop(group, [])
        if later := [request for request in requests if request.round > round]:
            self._earlier[group] = later
        return [request for request in requests if request.round == round]

    def pieces(self, request: Request) -> list[Request]:
        """The `request` in pieces that each fit a job."""
        size = min(max(self.job_entries // _FEWEST_PIECES, 1), self.runner.piece_entries(self._readout.shots))
        return request.pieces(size)

    def enter(self, request: Request) -> Request:
        """Note that the `request` now waits for a job."""
        self._queued.add(request)
        return request

    def due(self, waiting: list[Waiting]) -> list[Waiting]:
        """Which of the `waiting` requests make the next job, if any."""
        runner = self.runner
        if not self._submitting or self.in_flight >= runner.slots() or runner.delay() > 0:
            return []
        self._follow_prices()
        self._shots = self._readout.shots
        decision = next_job(waiting, self._situation())
        if decision.needed_seconds is not None:
            self.stop_submitting(runner.budget_error(decision.needed_seconds))
        if decision.needed_copies is not None:
            self.stop_submitting(runner.copies_error(decision.needed_copies))
        return decision.taken

    async def submit(self, requests: list[Request]) -> Flight | None:
        """Start the job that holds the `requests` which `due` has picked, unless they are parity that it can spare."""
        self._queued.difference_update(requests)
        if not requests[0].entries_at(self._shots):
            for request in requests:
                request.answer.set_result(None)
            return None
        self.in_flight += 1
        return requests, await self.runner.start(requests, self._shots)

    async def collect(self, flight: Flight) -> list[Request]:
        """Answer the requests of a job in `flight`. Returns those that must wait again, because it has failed."""
        requests, running = flight
        try:
            returned = await running
        except JobFailedError as failure:
            for request in requests:
                self._failures[request] += not (failure.mended and len(requests) > 1)  # One piece cannot shrink.
                if self._failures[request] >= MAX_FAILURES_IN_A_ROW:
                    self.stop_submitting(
                        QstreamError(f"{failure}. These states failed in {MAX_FAILURES_IN_A_ROW} jobs in a row")
                    )
            return self._unstored(requests)
        finally:
            self.in_flight -= 1
        self.runner.backend.take_in(returned.survey)
        self.measured_copies += sum(map(len, requests)) * returned.survey.shots
        for request, end in zip(requests, accumulate(map(len, requests))):
            self._failures.pop(request, None)
            request.answer.set_result((returned.answers, slice(end - len(request), end), returned.recorded_as))
        return []

    def stop_submitting(self, why: QstreamError | None = None) -> None:
        """Cut no more jobs. `why` is what `halted` gives, unless there is an earlier reason."""
        self._submitting, self._halted_by = False, self._halted_by or why

    def halted(self) -> QstreamError | None:
        """Why the run cannot go on. It is None until the outcomes of all paid jobs have been decoded."""
        return self._halted_by if not self.in_flight and self.all_groups_wait() else None

    def all_groups_wait(self) -> bool:
        """Whether every group that is being measured needs a job that has not been cut yet."""
        return self._backlog().measuring <= {request.group for request in self._queued}

    def _situation(self) -> Situation:
        batching, runner = self._batching, self.runner
        return Situation(
            now=time.monotonic(),
            shots=self._shots,
            job_entries=self.job_entries,
            age_s=batching.age_s,
            patient=batching.unhurried or self._backlog().pressed,
            more_can_come=self._more_can_come(),
            all_groups_wait=self.all_groups_wait(),
            jobs_open=bool(self.in_flight) or runner.awaits_bills(),
            trial_entries=self.trial_entries,
            budget=runner.budget(self._shots),
            copies_left=batching.max_copies and batching.max_copies - runner.copies,
        )

    def _follow_prices(self) -> None:
        """The readout chooses its shots by the prices, and by the groups that wait."""
        if (state := (self.runner.tariff, len(self._queued), self.in_flight)) != self._followed:
            self._followed = state
            self._readout.follow(self.runner.tariff)

    def _groups_on_their_way(self) -> bool:
        return self._backlog().encoding > (self._at_gate if self._holding else 0)

    def _fresh_states_wait(self) -> bool:
        return any(request.round == 0 for request in self._queued)

    def _trial_heard(self) -> bool:
        busy = self._groups_on_their_way() or self.in_flight or self.runner.awaits_bills()
        return not busy and self.all_groups_wait() and not (self.trial_entries and self._fresh_states_wait())

    def _more_can_come(self) -> bool:
        if self._groups_on_their_way():
            return True
        if self._holding:
            return not (self.trial_entries and self._fresh_states_wait() and self.all_groups_wait())
        return not (self._backlog().no_more_groups and (self.all_groups_wait() or self._fresh_states_wait()))

    def _unstored(self, requests: list[Request]) -> list[Request]:
        return [request for request in requests if request.group >= self._backlog().stored_events]
