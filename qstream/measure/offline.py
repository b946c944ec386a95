"""A readout's rounds on a simulator, in this process and outside the stream."""

from dataclasses import dataclass

import numpy as np

from qstream.quantum.backend import SimulatedBackend, Tariff
from qstream.quantum.layout import count_rows
from qstream.readout.base import Answer, Integers, Reader, Readout, States


@dataclass(frozen=True)
class Reading:
    """A reader that is done, and what it cost."""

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
        qubits: Qubits in a state.
        seed: Seeds the noise.
        tariff: The prices that the readout follows and the jobs are billed at, if not the backend's own.
        span_frames: The number of frames that share one checksum.

    Returns:
        The reader, whether or not its frames are exact, and the cost.
    """
    reader, seeds = readout.reader_of(states, lengths, 0, qubits, span_frames), np.random.default_rng(seed)
    readout.expect(reader.outline())
    copies, seconds, tariff = 0, 0.0, tariff or backend.tariff
    while question := reader.question:
        readout.follow(tariff)
        if 0 < question.spare_at <= readout.shots:
            question = question.part(slice(len(question.states) - question.spare))
        answers, size = [], backend.most_entries(readout.shots)
        for start in range(0, len(question.states), size):
            part = question.part(slice(start, start + size))
            job = backend.dealer().plan(
                states.context[part.states],
                states.value[part.states],
                np.full(len(part.states), -1, np.int16) if part.avoid is None else part.avoid,
                tag="qstream",
                seed=int(seeds.integers(2**31)),
                shots=readout.shots,
                read_in=part.read_in,
            )
            answers.append(Answer(part.states, job.patch, backend.sampler()(job), part.read_in))
            copies += answers[-1].outcomes.size
            seconds += count_rows(job) * (tariff.row_s + job.shots * tariff.shot_s)
        if (evidence := reader.hear(answers, readout)) is not None:
            readout.learn(evidence, backend)
    return Reading(reader, copies, seconds)
