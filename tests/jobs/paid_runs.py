"""The stream's own measuring graph against a service without a network, for many cost models in little time."""

import asyncio
import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from streamz import Stream

from qstream.cluster.workers import ThisProcess
from qstream.events.batch import EventBatch
from qstream.flow.context import StreamContext
from qstream.flow.credits import Credits
from qstream.groups import Contents, Encoded, Group
from qstream.measure.graph import Measuring
from qstream.quantum.backend import Hardware, JobReport, Usage
from qstream.quantum.layout import count_rows
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import Question, Reader, Readout, States
from qstream.readout.scheme import Scheme
from qstream.settings import Settings
from qstream.storage.job_log import JobLog
from qstream.storage.journal import Journal
from qstream.storage.totals import no_totals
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

    billed_s = property(lambda self: sum(job.seconds for job in self.jobs.values()))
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
    def take_in(self, survey): ...
    def cancel(self, job_id): ...
    def close(self): ...


class TwoRounds(Reader):
    """Asks for every state, and then for a hundredth of them again."""

    def __init__(self, briefing):
        super().__init__(briefing)
        self._sizes = [briefing.states, briefing.states // 100]
        self.hear([], None)

    def hear(self, answers, readout):
        self.question = Question(np.arange(self._sizes.pop(0), dtype=np.int32)) if self._sizes else None

    def histograms(self): ...


class Plain(Readout):
    name, shots, reader = "vote", 1, TwoRounds


def encoded(workers, number, size):
    one, zeros = np.ones(1, np.int64), np.zeros(size, np.int32)
    contents = workers.send(Contents(EventBatch.build("", [number], [0], [], [], [], None, []), one, one))
    states = workers.send(States(zeros, zeros.astype(np.uint16), size * one))
    return Encoded(Group(number, 1, number, 1, 1, {}, np.zeros(1), contents), states, size)


def nothing(*_): ...


async def measure(service, journal, settings, sizes):
    workers, credits, done = ThisProcess(), Credits(lambda: 1, 0), []
    credits.group_bits, credits.feed_ended = 10**9, True
    context = StreamContext(settings, Scheme(8), workers, credits)
    measuring, groups = Measuring(context, service, Plain(), journal, no_totals(), True), Stream(asynchronous=True)
    sink = measuring.graph(groups, lambda group: nothing).sink(lambda finished: done.append(finished.group.number))
    try:
        for each in [encoded(workers, number, size) for number, size in enumerate(sizes)]:
            credits.enter(each.group)
            groups.emit(each)
        while len(done) < len(sizes) and not measuring.queue.halted():
            assert not context.tasks.failure.done(), context.tasks.failure.result()
            await asyncio.sleep(0.001)
        await measuring.runner.settle()
    finally:
        await context.close()
        sink.destroy()
    facts = {"runner": measuring.runner, "notices": context.notices, "halted_by": measuring.queue.halted()}
    return SimpleNamespace(**facts, done=done, records=list(JobLog(journal).jobs()))


def attempt(service, folder, budget, sizes, **settings):
    """One attempt at measuring groups of so many entries. The journal in `folder` carries the bills over."""
    path, settings = folder / "journal.sqlite", Settings(max_qpu_seconds=budget, batch_age=math.inf, **settings)
    journal = Journal(path) if path.exists() else Journal.create(path)
    journal.set_published("", 0)  # The first change opens the connection that the next line sets up.
    journal.query("PRAGMA synchronous = OFF")
    try:
        result = asyncio.run(asyncio.wait_for(measure(service, journal, settings, sizes), 150))
        journal.commit({}, None, len(sizes))
    finally:
        journal.close()
    return result
