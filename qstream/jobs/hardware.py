"""Jobs on a machine outside qstream: inside the budget, journalled before they are sent, and never sent twice."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.concurrency import TICK_S, in_thread
from qstream.errors import QstreamError
from qstream.flow.context import StreamContext
from qstream.jobs import plans
from qstream.jobs.accounts import Accounts
from qstream.jobs.budget import Budget
from qstream.jobs.earlier_bills import starting_bills
from qstream.jobs.requests import Request
from qstream.jobs.runners import JobFailedError, Returned, Runner, answered
from qstream.quantum.backend import Hardware, Job, JobRefusedError, Outcomes, Tariff, Usage
from qstream.quantum.layout import count_rows
from qstream.storage.job_log import JobLog, JobRecord

FIRST_POLL_S = 0.2
BILL_WAIT_S = 30.0  # seconds to wait for a bill after its job has ended; then the run goes on without it
_BILLS_PER_POLL = 8
_PIECES_PER_JOB, _PIECES_PER_TRIAL = 256, 4  # a job can shrink to one piece
_PIECES_PER_UNBILLED_JOB = 32


class HardwareRunner(Runner):
    """Runs jobs on IBM's chips, on a user's Qiskit backend or through a folder. Only IBM's have bills.

    Args:
        context: What the stream's stages share. Its settings have the budget.
        backend: The machine.
        journal: Holds the jobs of all attempts at the run.
    """

    def __init__(self, context: StreamContext, backend: Hardware, journal: JobLog) -> None:
        super().__init__(context, backend, journal.run_id)
        self._accounts = Accounts(backend.tariff, journal.jobs(), starting_bills(context.settings))
        self.jobs, self.qpu_seconds = self._accounts.sent, self._accounts.billed_s
        self.copies = sum(job.states * (job.shots or 1) for job in journal.jobs() if job.open or job.state == "done")
        self._hardware, self._journal = backend, journal
        self._disk, self._tasks = context.threads["store"], context.tasks
        self._budget_s, self._notices = context.settings.max_qpu_seconds or 0.0, context.notices
        self._next_number = journal.count()
        self._unfinished = journal.unfinished_jobs()
        self._submitting = asyncio.Lock()
        self._awaited: dict[str, float] = {}  # by tag, the bills that have not come: when the wait for each ends
        self._asking: asyncio.Task[None] | None = None
        self._pause_s = FIRST_POLL_S
        self._facts: dict[str, dict[str, Any]] = {}  # for the record, by the tags of the jobs in flight

    @property
    def tariff(self) -> Tariff:
        return self._accounts.prices.tariff

    def slots(self) -> int:
        return self._hardware.jobs_in_flight

    def delay(self) -> float:
        return self._hardware.submit_delay()

    def trial_entries(self, shots: int) -> int | None:
        rows = self._accounts.prices.trial_rows(shots)
        in_vain = not self.backend.billed or self._bills_overdue() or self._accounts.free_jobs
        return rows * self.backend.entries_per_row() if rows and not in_vain else None

    def piece_entries(self, shots: int) -> int:
        if not self.backend.billed:
            return max(self.backend.most_entries(shots) // _PIECES_PER_UNBILLED_JOB, 1)
        first_job = self._accounts.prices.first_rows(shots) * self.backend.entries_per_row()
        return max(min(self.backend.most_entries(shots) // _PIECES_PER_JOB, first_job // _PIECES_PER_TRIAL), 1)

    def awaits_bills(self) -> bool:
        return max(self._awaited.values(), default=0) > time.monotonic()

    def budget(self, shots: int) -> Budget | None:
        left_s = self._budget_s - self._accounts.billed_s - self._accounts.set_aside_s
        prices, width = self._accounts.prices, self.backend.entries_per_row()
        return Budget(left_s, prices, shots, width) if self.backend.billed else None

    def budget_error(self, needed_s: float) -> QstreamError:
        used = f"{self._accounts.billed_s:.1f} s of {self._budget_s:g} s are used"
        if set_aside_s := self._accounts.set_aside_s:
            used += f", {set_aside_s:g} s are set aside for jobs whose bills have not come"
        return QstreamError(
            f"the QPU budget stops the run: {used}, and the next events may take {needed_s:.1f} s. "
            f"Raise --max-qpu-seconds to go on{', or try again later' if set_aside_s else ''}"
        )

    async def start(self, requests: list[Request], shots: int) -> Awaitable[Returned]:
        job, states = await self._context.workers.compute("plan", self._order(requests, shots).plan, priority=2)
        record = JobRecord(job.tag, None, "journalled", len(job.context), self._limit(job), None, *self._size(job))
        self._note(record)
        await self._disk(
            lambda: self._journal.add_job(record, requests[-1].group, plans.job_to_bytes(job, requests, states))
        )
        self._facts[job.tag] = {"sent_at": datetime.now(UTC)}
        return self._returned(job, states, requests, partial(self._collect, job, await self._submit(job)))

    def resume(self) -> Iterator[tuple[list[Request], Awaitable[Returned]]]:
        uncollected = set()
        while self._unfinished:
            plan, outcomes = self._unfinished.pop(0)
            job, requests, states = plans.job_from_bytes(plan, self._context.workers)
            if outcomes is None:
                uncollected.add(job.tag)
                if job.tag not in self._accounts.unsettled:  # `qstream cancel` found it finished and billed
                    self._accounts.reopen(self._journal.job(job.tag))
            self._facts[job.tag] = {"sent_at": plans.sent_at(plan)}
            yield requests, self._returned(job, states, requests, partial(self._recover, job, outcomes))
        for tag in self._accounts.unsettled.keys() - uncollected:
            self._await_bill(tag)

    def open_jobs(self) -> int:
        return sum(record.open for record in self._accounts.unsettled.values())

    def waiting_for(self) -> str:
        if states := [record.state for record in self._accounts.unsettled.values() if record.open]:
            running = states.count("running")
            return self._hardware.waiting_for(len(states) - running, running)
        if self.awaits_bills():
            return "the bill of the last job"
        return f"IBM's submission limit ({self.delay():.0f} s more)" if self.delay() > 0 else "the next job to fill"

    async def settle(self) -> None:
        while self.awaits_bills():
            await asyncio.sleep(TICK_S)
        if self._awaited:
            self._notices.add(
                "unbilled jobs",
                f"IBM had not named the usage of {len(self._awaited)} job(s) after {BILL_WAIT_S:g} s, so the QPU "
                "seconds left them out. jobs.json has their ids",
            )

    def _size(self, job: Job) -> tuple[int, int, float]:
        return count_rows(job), job.shots, self.backend.tariff.shot_s

    def _bills_overdue(self) -> bool:
        return min(self._awaited.values(), default=float("inf")) < time.monotonic()

    def _limit(self, job: Job, own_s: float = 0.0) -> int:
        """The QPU seconds that a `job` may take. `own_s` is what it has already set aside.

        While bills are overdue, what is set aside does not come back, so the job gets no more than its room.
        """
        if (budget := self.budget(job.shots)) is None:
            return 0
        share = 0.0 if self._bills_overdue() else 1 / self.slots()
        return replace(budget, left_s=budget.left_s + own_s).limit(count_rows(job), share)

    async def _returned(
        self, job: Job, states: NDArray[np.int32], requests: list[Request], run: Callable[[], Awaitable[Outcomes]]
    ) -> Returned:
        try:
            facts = self.backend.dealer(), job, states, await run()
        except JobFailedError:
            self.copies -= len(states) * job.shots
            raise
        finally:
            known = self._facts.pop(job.tag)
        returned = Returned(*await self._context.workers.hold("measure", answered, *facts, priority=2))
        logged = await self._disk(self._journal.job, job.tag)
        known |= {"job_id": logged.job_id, "billed_seconds": logged.qpu_seconds if self.backend.billed else None}
        return await self._recorded(returned, job, requests, tag=job.tag, **known)

    async def _recover(self, job: Job, outcomes: bytes | None) -> Outcomes:
        if outcomes is not None:
            return plans.outcomes_from_bytes(outcomes)
        rows, shots, shot_s = self._size(job)  # format 1 did not record them
        await self._update(job.tag, rows=rows, shots=shots, modelled_shot_seconds=shot_s)
        if (record := self._accounts.unsettled[job.tag]).job_id is None:
            if job_id := await in_thread(self._hardware.find, job.tag):
                await self._update(job.tag, job_id=job_id, state="queued")
            else:
                limit_s = self._limit(job, record.reserved_seconds)
                if self.backend.billed and limit_s < self._accounts.prices.ceiling(rows, shots):
                    return await self._collect(job, JobRefusedError("it is over the budget"))
                await self._update(job.tag, reserved_seconds=limit_s)
                return await self._collect(job, await self._submit(job))
        return await self._collect(job)

    async def _submit(self, job: Job) -> JobRefusedError | None:
        """Send the `job`. Returns the refusal if the machine did not take it."""
        limit_s = int(self._accounts.unsettled[job.tag].reserved_seconds)
        try:
            async with self._submitting:
                expected_s = self.tariff.seconds(count_rows(job), job.shots)
                job_id = await in_thread(self._hardware.submit, job, limit_s, expected_s)
        except JobRefusedError as refusal:
            return refusal
        await self._update(job.tag, job_id=job_id, state="queued")
        return None

    def _failure(self, job: Job, what: str, too_large: bool) -> JobFailedError:
        what = what.rstrip(".")
        advice = f". Give --batch-states {max(len(job.context) // 2, 1)} or less" if too_large else ""
        failure = JobFailedError(what + advice)
        if too_large:
            self._hardware.shrink(len(job.context))
            self._notices.add("job size", f"Jobs are made smaller, because {what}")
            failure.mended = True
        elif not self.backend.billed:
            self._notices.add("failed job", f"States are measured again, because {what}")
        return failure

    async def _collect(self, job: Job, refusal: JobRefusedError | None = None) -> Outcomes:
        if refusal:
            await self._update(job.tag, state="unsent", qpu_seconds=0.0)
            raise self._failure(job, f"job {job.tag} was not sent: {refusal}", refusal.too_large)
        record, pause_s = self._accounts.unsettled[job.tag], FIRST_POLL_S
        while (report := await in_thread(self._hardware.poll, record.job_id, job)).state in ("queued", "running"):
            await self._update(job.tag, state=report.state)
            await asyncio.sleep(pause_s)
            pause_s = min(1.3 * pause_s, self._hardware.longest_poll_s)
        times = {name: report.times.get(key) for name, key in (("started_at", "running"), ("finished_at", "finished"))}
        self._facts[job.tag] |= {name: datetime.fromisoformat(text) for name, text in times.items() if text}
        self._facts[job.tag]["calibration"] = report.calibration
        if report.outcomes is not None:
            await self._disk(self._journal.add_outcomes, job.tag, plans.outcomes_to_bytes(report.outcomes))
        if report.usage is None:
            self._await_bill(job.tag)
        await self._update(job.tag, report.usage, state=report.state, overran=report.overran)
        if report.overran:
            self._notices.add(
                "overrun",
                f"Job {record.job_id} was stopped at the {record.reserved_seconds:g} s reserved for it, and gave "
                "nothing. Later jobs are smaller or get more room; a larger --max-qpu-seconds leaves more",
            )
        if report.outcomes is None:
            ended = f"job {record.job_id} on {self.backend.name} ended {report.state}: {report.detail}"
            raise self._failure(job, ended, report.too_large)
        return report.outcomes

    def _await_bill(self, tag: str) -> None:
        self._awaited[tag], self._pause_s = time.monotonic() + BILL_WAIT_S, FIRST_POLL_S
        if self._asking is None or self._asking.done():
            self._asking = self._tasks.spawn(self._ask_for_bills())

    async def _ask_for_bills(self) -> None:
        while self._awaited:
            await asyncio.sleep(self._pause_s)
            self._pause_s = min(1.3 * self._pause_s, self._hardware.longest_poll_s / (5 if self.awaits_bills() else 1))
            for tag in list(self._awaited)[:_BILLS_PER_POLL]:
                record, usage = self._accounts.unsettled[tag], None
                with suppress(QstreamError):  # no event depends on it
                    job_id = record.job_id or await in_thread(self._hardware.find, tag)
                    usage = await in_thread(self._hardware.usage, job_id, tag) if job_id else Usage(0.0)
                if usage:  # an open record is one whose groups were stored without it
                    state = ("done" if job_id else "unsent") if record.open else record.state
                    await self._update(tag, usage, job_id=job_id, state=state)
                deadline = self._awaited.pop(tag)
                if not usage:
                    self._awaited[tag] = deadline  # behind the others

    async def _update(self, tag: str, usage: Usage | None = None, **changes: Any) -> None:
        earlier, unit_s = self._accounts.unsettled[tag], self._hardware.unit_seconds()
        record = self._accounts.with_usage(replace(earlier, **changes), usage, unit_s)
        if usage and usage.seconds is None and usage.resource_units and not unit_s:
            self._notices.add(
                "resource units",
                "IBM names the usage only in resource units. For the budget and the QPU seconds, one is taken as "
                f"{(record.qpu_seconds or 0) / usage.resource_units:.3g} s. jobs.json has both",
            )
        if record != earlier:
            self._note(record)
            await self._disk(self._journal.update_job, record)

    def _note(self, record: JobRecord) -> None:
        self._accounts.note(record)
        self.jobs, self.qpu_seconds = self._accounts.sent, self._accounts.billed_s
