"""The real queue, runner and journal against a service without a network, for many cost models in little time."""

import asyncio
import math
from dataclasses import dataclass, field

import numpy as np

from qstream.concurrency import SerialExecutor, Supervisor, Waiting
from qstream.jobs.hardware import HardwareRunner
from qstream.jobs.queue import Batching, JobQueue
from qstream.jobs.requests import Request
from qstream.notices import Notices
from qstream.quantum.backend import Hardware, JobReport, Usage
from qstream.quantum.layout import count_rows
from qstream.quantum.tiled import TiledBackend
from qstream.readout.vote import VoteReadout
from qstream.storage.job_log import JobLog
from qstream.storage.journal import Journal
from tests.quantum.chips import device


@dataclass
class Sent:
    rows: int
    limit: int
    seconds: float
    stopped: bool
    polls_to_bill: float


class Service(TiledBackend, Hardware):
    """Bills each job at once by `charges`, and stops it at its limit. Every outcome is 0."""

    instance, jobs_in_flight = "test", 3

    def __init__(self, charges, polls_to_bill=0, unit=None):
        super().__init__("ibm:test", device(), 1)
        self.charges, self.polls_to_bill, self.unit, self.jobs = charges, polls_to_bill, unit, {}

    billed = property(lambda self: sum(job.seconds for job in self.jobs.values()))
    wasted = property(lambda self: sum(job.seconds for job in self.jobs.values() if job.stopped))

    def submit(self, job, limit_s, expected_s):
        seconds = self.charges.seconds(count_rows(job), job.shots)
        sent = Sent(count_rows(job), limit_s, min(seconds, limit_s), seconds > limit_s, self.polls_to_bill)
        self.jobs[job.tag] = sent
        return job.tag

    def poll(self, job_id, job):
        if self.jobs[job_id].stopped:
            return JobReport("failed", usage=self.usage(job_id, job.tag), overran=True)
        outcomes = np.zeros((len(job.context), job.shots), np.uint16)
        return JobReport("done", outcomes=outcomes, usage=self.usage(job_id, job.tag))

    def usage(self, job_id, tag):
        sent = self.jobs[job_id]
        sent.polls_to_bill -= 1
        if sent.polls_to_bill < 0:
            return Usage(None, sent.seconds / self.unit) if self.unit else Usage(sent.seconds)

    def find(self, tag):
        return tag if tag in self.jobs else None

    def submit_delay(self):
        return 0.0

    def unit_seconds(self): ...
    def observe(self, job, outcomes): ...
    def cancel(self, job_id): ...
    def close(self): ...


@dataclass
class Attempt:
    """Stands in for the pipeline: groups are let in, measured, and a hundredth of each is measured again."""

    stage_of: dict
    done: dict = field(default_factory=lambda: {"store": 0})
    closed, full, pressed = True, False, False

    def groups_in(self, stage):
        return {number for number, place in self.stage_of.items() if place == stage}

    async def run(self, service, log, budget, sizes, shots, job_entries):
        tasks, lane, self.notices, waiting = Supervisor(), SerialExecutor("test"), Notices(), []
        self.runner = HardwareRunner(service, log, lane, tasks, budget, self.notices)
        queue = JobQueue(self.runner, VoteReadout(shots), self, Batching(job_entries, math.inf, True), tasks, lane)

        async def emit(request):
            waiting.append(Waiting(request))

        async def read_back(number, size):
            await queue.may_encode(size)
            self.stage_of[number] = "measure"
            for round, entries in enumerate([size, size // 100]):
                zeros = np.zeros(entries, np.int32)
                for piece in await queue.ask(Request(number, round, zeros, zeros, zeros, zeros - 1)):
                    await piece.answer
            del self.stage_of[number]

        queue.emit = emit
        list(self.runner.resume())
        for number, size in enumerate(sizes):
            tasks.spawn(read_back(number, size))
        while self.stage_of and not (queue.halted_by and not queue.in_flight):
            assert not tasks.failure.done(), tasks.failure.result()
            await asyncio.sleep(0.001)
            if waiting and (taken := queue.due(waiting)):
                waiting[:] = [entry for entry in waiting if entry not in set(taken)]
                await queue.submit([entry.item for entry in taken])
        await self.runner.settle()
        await tasks.close()
        lane.close()
        self.halted_by = queue.halted_by


def attempt(service, folder, budget, sizes, shots=1, job_entries=None):
    """One attempt at measuring groups of so many entries. The journal in `folder` carries the bills over."""
    journal, result = Journal(folder / "journal.sqlite"), Attempt(dict.fromkeys(range(len(sizes)), "encode"))
    journal.query("PRAGMA synchronous = OFF")
    try:
        work = result.run(service, JobLog(journal), budget, sizes, shots, job_entries)
        asyncio.run(asyncio.wait_for(work, 150))
        journal.commit({}, None, len(sizes))
        result.records = list(JobLog(journal).jobs())
    finally:
        journal.close()
    return result
