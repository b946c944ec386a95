"""The loop of rounds for one group on a simulator, in this process. Forecasts and experiments use it."""

import asyncio
import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from streamz import Stream

from qstream.cluster.workers import ThisProcess
from qstream.flow.context import StreamContext
from qstream.flow.credits import Credits
from qstream.groups import Encoded, Group
from qstream.jobs.queue import Batching, JobQueue
from qstream.jobs.runners import SimulatedRunner
from qstream.measure.graph import loop_of_rounds
from qstream.measure.rounds import Rounds
from qstream.quantum.backend import SimulatedBackend, Tariff
from qstream.readout.base import Integers, Reader, Readout, States
from qstream.settings import Settings
from qstream.storage.totals import no_totals


@dataclass(frozen=True)
class Reading:
    """A reader that is done, and the copies of states and the QPU time that it took."""

    reader: Reader
    copies: int
    qpu_seconds: float  # without the jobs' fixed cost, which a stream shares among many groups


def read_states(
    readout: Readout,
    backend: SimulatedBackend,
    states: States,
    lengths: Integers,
    qubits: int,
    seed: int = 0,
    tariff: Tariff | None = None,
    span_frames: int = 1,
) -> Reading:
    """Measure one group until its reader is done.

    Args:
        readout: Reads the states, and learns as it would in a stream.
        backend: Runs the jobs.
        states: The states that `readout.protect` returned. Their frames are numbered from 0.
        lengths: The bits in each frame, with the checksum.
        qubits: The number of qubits per state.
        seed: Seeds the noise.
        tariff: The prices that the readout follows and the jobs are billed at, if not the backend's own.
        span_frames: The number of frames that share one checksum.

    Returns:
        The reader, whether or not its frames are exact, and the cost.
    """
    backend = copy.copy(backend)  # It still shares the health of its patches.
    backend.tariff = tariff or backend.tariff
    work = _read(readout, backend, states, _GivenFrames(lengths, qubits, span_frames), seed)
    with ThreadPoolExecutor(1) as thread:  # The caller's thread may have an event loop running.
        return thread.submit(asyncio.run, work).result()


@dataclass(frozen=True)
class _GivenFrames:
    """Stands in for a `Scheme`, since an experiment may cut its frames in its own way."""

    lengths: Integers
    qubits: int
    span_frames: int

    def reader(self, readout: Readout, states: States, bits: int, first_frame: int) -> Reader:
        return readout.reader_of(states, self.lengths, first_frame, self.qubits, self.span_frames)


async def _read(readout: Readout, backend: SimulatedBackend, states: States, frames: Any, seed: int) -> Reading:
    workers, credits = ThisProcess(), Credits(lambda: 1, 0)
    context = StreamContext(Settings(seed=seed), frames, workers, credits)
    runner, tasks = SimulatedRunner(context, backend, "offline", no_totals()), context.tasks
    queue = JobQueue(runner, readout, credits.backlog, Batching(None, 0.0, True))
    rounds, begun = Rounds(context, queue, readout, lambda group: _the_reader), Stream(asynchronous=True)
    done: asyncio.Future[Any] = asyncio.Future()
    sink = loop_of_rounds(begun, rounds, queue, tasks, 0).sink(done.set_result)
    no_contents: Any = None
    credits.enter(group := Group(0, 1, 0, len(states.counts), 0, {}, np.zeros(1), no_contents))
    try:
        await begun.emit(await rounds.begin(Encoded(group, workers.send(states), len(states.value), protected=True)))
        await asyncio.wait([done, tasks.failure], return_when=asyncio.FIRST_COMPLETED)
        if tasks.failure.done():
            raise tasks.failure.result()
    finally:
        await context.close()
        sink.destroy()
    return Reading(done.result().result, runner.copies, runner.qpu_seconds - runner.jobs * backend.tariff.job_s)


def _the_reader(states: States, reader: Reader) -> Reader:
    return reader
