"""Measuring as a part of the streamz graph: the loop of rounds, and the loop of jobs that serves it."""

from collections.abc import Callable
from typing import Any

from streamz import Stream

from qstream.concurrency import Supervisor
from qstream.flow.context import StreamContext
from qstream.flow.nodes import UNLIMITED
from qstream.groups import Finished, Group
from qstream.jobs.hardware import HardwareRunner
from qstream.jobs.queue import Batching, JobQueue
from qstream.jobs.runners import Runner, SimulatedRunner
from qstream.measure.rounds import Finish, Reading, Rounds
from qstream.quantum.backend import Backend, Hardware, SimulatedBackend
from qstream.readout.base import Readout
from qstream.snapshot import Totals
from qstream.storage.job_log import JobLog
from qstream.storage.journal import Journal
from qstream.storage.spool import group_to_bytes

_JOBS_IN_WINDOW = 4  # The credits cover this many jobs beyond those in flight, since groups wait for their retries.


class Measuring:
    """Measures groups of states until their bits are known.

    Args:
        context: What the stream's stages share.
        backend: Runs the circuits.
        readout: Chooses the parity and the copies.
        journal: Keeps the jobs on an outside machine, and their groups.
        totals: The totals of the earlier attempts.
        unhurried: Whether nobody waits for single events, as in a replay.
    """

    def __init__(
        self,
        context: StreamContext,
        backend: Backend,
        readout: Readout,
        journal: Journal,
        totals: Totals,
        unhurried: bool,
    ) -> None:
        self._context, self.readout, self._journal = context, readout, journal
        self.runner = open_runner(context, backend, journal, totals)
        settings = context.settings
        batching = Batching(settings.batch_states, settings.age(unhurried), unhurried, settings.max_copies)
        self.queue = JobQueue(self.runner, readout, context.credits.backlog, batching)
        context.credits.job_bits = self._job_bits

    @property
    def journalled(self) -> bool:
        """Whether its jobs outlive this process, so that a later attempt collects them."""
        return isinstance(self.runner, HardwareRunner)

    def graph(self, encoded: Stream, finish: Callable[[Group], Finish]) -> Stream:
        """The steps from `encoded` groups to `Finished` ones, in order. For `finish`, see `Rounds`."""
        tasks, rounds = self._context.tasks, Rounds(self._context, self.queue, self.readout, finish)
        begun = encoded.map(tasks.started(rounds.begin)).buffer(UNLIMITED).awaited(tasks)  # on Dask
        if self.journalled:
            begun = begun.map(tasks.started(self._keep)).awaited(tasks)  # one by one, so that no gap is left
        done = loop_of_rounds(begun, rounds, self.queue, tasks, self._context.credits.done["store"])
        return done.map(lambda reading: Finished(reading.encoded.group, reading.result, reading.heard or None))

    async def _keep(self, reading: Reading) -> Reading:
        """Put a group in the journal. Outcomes are useless without it, and a live feed may not give it again."""
        group, workers = reading.encoded.group, self._context.workers
        contents, states = await workers.fetch(group.contents), await workers.fetch(reading.encoded.states)
        await self._context.threads["store"](
            lambda: self._journal.add_group(group.number, group_to_bytes(group, contents, states))
        )
        return reading

    def _job_bits(self) -> int:
        entries = (self.runner.slots() + _JOBS_IN_WINDOW) * self.queue.job_entries
        return int(entries * self._context.scheme.bits_per_state / self.readout.entries_per_state)


def open_runner(context: StreamContext, backend: Backend, journal: Journal, totals: Any) -> Runner:
    """What runs the jobs of a `backend`. The arguments are as for `Measuring`."""
    log = JobLog(journal)  # Its id is new in each attempt, so the record cannot take a new job for an earlier one.
    if isinstance(backend, Hardware):
        return HardwareRunner(context, backend, log)
    assert isinstance(backend, SimulatedBackend)
    return SimulatedRunner(context, backend, log.run_id, totals)


def loop_of_rounds(begun: Stream, rounds: Rounds, queue: JobQueue, tasks: Supervisor, first_event: int) -> Stream:
    """Measure each group until its reader is done.

    Args:
        begun: Emits what `rounds.begin` returns.
        rounds: Asks for each round's measurements, and decodes their answers.
        queue: Makes jobs of the requests.
        tasks: Supervises the steps.
        first_event: The number of the first group.

    Returns:
        A stream of the finished readings, in the order of their groups.
    """
    start = tasks.started
    readings, requests, flights = (Stream(asynchronous=True, stream_name=n) for n in ("readings", "requests", "jobs"))

    # A reading goes round until its checksums hold, or its reader gives up.
    begun.connect(readings)
    asked = readings.map(start(rounds.ask)).as_completed(tasks)
    asked.map(rounds.hand_in).flatten().connect(requests)
    heard = asked.map(start(rounds.hear)).as_completed(tasks)  # waits for the answers, and decodes on Dask
    heard.remove(lambda reading: reading.done).connect(readings)

    # A request goes round until a job has answered it.
    batches = requests.map(queue.enter).batch_when(queue.due, tasks, queue.tick_s)
    batches.map(start(queue.submit)).awaited(tasks).filter(None).connect(flights)
    flights.map(start(queue.collect)).as_completed(tasks).flatten().connect(requests)
    for flight in queue.resume():
        flights.emit(flight)

    finished = heard.filter(lambda reading: reading.done)
    return finished.in_order(first_event, lambda reading: (reading.encoded.group.number, reading.encoded.group.events))
