"""Frames to states, through a noisy simulator and back, with either encoder."""

import logging
import signal
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from time import monotonic, thread_time

import numpy as np
from numpy.typing import NDArray

from qstream.codec import Selection, decode_frames, encode_bits
from qstream.events.batch import offsets_of
from qstream.measure.offline import read_states
from qstream.payload.frames import CHECKSUM_BITS
from qstream.payload.paper import EVENT_BITS
from qstream.payload.records import Bits
from qstream.quantum.backend import SimulatedBackend
from qstream.readout.base import States
from qstream.readout.vote import VoteReader, VoteReadout

QUBITS = 8
log = logging.getLogger("qstream")


@dataclass(frozen=True)
class Trip:
    """The arrays have a row per frame. A bit is -1 where the votes leave it undefined."""

    states: NDArray[np.int64]
    encode_s: NDArray[np.float64]
    encoded: NDArray[np.int8]  # what the prepared states spell
    decoded: NDArray[np.int8]  # what the measured ones spell
    shots_a_state: float
    right_shots: float  # the share that gave the prepared value


def make_trip(frames: list[Bits], backend: SimulatedBackend, method: str, effort: str, seed: int, workers: int) -> Trip:
    found, told_at = [], monotonic()
    # Processes, since the genetic search returns to Python in every generation. Ctrl-C is for this one alone.
    pool = ProcessPoolExecutor(workers, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        for result in pool.map(partial(_encode, method=method, effort=effort, seed=seed), frames):
            found.append(result)
            if monotonic() - told_at > 10:
                told_at = monotonic()
                log.info("%d of %d events encoded", len(found), len(frames))
    finally:
        pool.shutdown(cancel_futures=True)
    states = States.of([chosen for chosen, _ in found])
    # No checksum holds after the paper's encoder, so its states get every one of the stream's rounds.
    lengths = np.full(len(frames), EVENT_BITS + CHECKSUM_BITS)
    reader = read_states(VoteReadout(backend.shots), backend, states, lengths, QUBITS, seed).reader
    assert isinstance(reader, VoteReader)

    def spelt(values: NDArray[np.uint16]) -> NDArray[np.int8]:
        lengths = np.array([len(frame) for frame in frames])
        return decode_frames(states.context, values, offsets_of(states.counts), lengths, QUBITS).reshape(
            len(frames), -1
        )

    seconds, shots = np.array([seconds for _, seconds in found]), reader.tally.shots / len(states.context)
    offsets, outcomes, votes = reader.tally.counts()
    right_shots = float(votes[outcomes == np.repeat(states.value, np.diff(offsets))].sum() / votes.sum())
    return Trip(states.counts, seconds, spelt(states.value), spelt(reader.tally.leaders()), shots, right_shots)


def _encode(frame: Bits, method: str, effort: str, seed: int) -> tuple[Selection, float]:
    began = thread_time()
    return encode_bits(frame, QUBITS, effort, seed=seed, method=method), thread_time() - began
