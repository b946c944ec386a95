"""What a readout is expected to measure, from the calibration alone."""

import math
from dataclasses import dataclass

import numpy as np

from qstream.pricing.rehearsal import rehearse
from qstream.quantum.backend import Backend, Tariff
from qstream.quantum.shots import states_per_frame
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import Readout
from qstream.readout.blind import BlindReadout
from qstream.readout.coded import CodedReadout
from qstream.readout.coded.blocks import block_sizes
from qstream.readout.tally import MAX_ROUNDS, Tally
from qstream.readout.vote import VoteReadout

REHEARSED_SHOTS = 1_000_000
FAILING_BLOCKS = 0.003  # the share of the blocks with parity that fail, on a chip that is as calibrated


@dataclass(frozen=True)
class Forecast:
    shots: int  # per entry
    entries_per_state: float  # parity and retries included
    parity_per_state: float
    trailing_jobs: float  # the expected jobs that hold only retries; earlier retries join jobs of new states


def forecast(readout: Readout, backend: Backend, tariff: Tariff, states: int, group_states: int = 45_000) -> Forecast:
    """What reading a number of states is expected to take.

    Args:
        readout: The run's readout, which is not changed.
        backend: The backend that it was opened for.
        tariff: The prices that a coded readout would follow.
        states: The number of states in all frames of the run.
        group_states: The number of states in each group. Short groups need more parity per state.

    Returns:
        Expected values, for jobs that are as full as the device allows.
    """
    assert isinstance(backend, TiledBackend)
    states = max(states, 1)
    if isinstance(readout, CodedReadout):
        size = block_sizes(min(states, max(group_states, 1)))[0]
        shots = readout.shots_for(size, tariff)
        parity = readout.code_for(size, shots, tariff).parity / size
        retries = 0.0 if parity else float(readout.rates.retries(shots))
        failing = FAILING_BLOCKS if parity else float(readout.rates.failure(size, shots))
        last_blocks = min(states, backend.device.job_entries(shots) / (1 + parity)) / size
        return Forecast(shots, 1 + parity + retries, parity, 1 - (1 - failing) ** last_blocks)
    if isinstance(readout, BlindReadout):
        entries, rounds = rehearse(backend, readout.shots)
        return Forecast(readout.shots, entries, 0.0, rounds - 1)
    if isinstance(readout, VoteReadout):
        entries, failing_by_round = _rehearse_votes(backend, readout.shots)
        last_frames = min(states, backend.device.job_entries(readout.shots)) / states_per_frame(backend.device.qubits)
        return Forecast(readout.shots, entries, 0.0, sum(1 - (1 - share) ** last_frames for share in failing_by_round))
    raise TypeError(f"there is no forecast for the {readout.name} readout")


def _rehearse_votes(backend: TiledBackend, shots: int) -> tuple[float, list[float]]:
    """The entries per state, and the share of frames that need each retry, by voting on faults drawn as calibrated."""
    chance = np.random.default_rng(0)
    frame = math.ceil(states_per_frame(backend.device.qubits))
    states = frame * max(REHEARSED_SHOTS // (frame * shots), 1)
    shots = min(shots, REHEARSED_SHOTS // frame)  # long before that many, no vote goes wrong
    truth = chance.integers(len(backend.faults[0]), size=states, dtype=np.uint16)
    tally, indices = Tally(states), np.arange(states)
    failing_by_round = []
    for retry in range(1, MAX_ROUNDS + 2):
        for number, dealt in enumerate(np.array_split(chance.permutation(indices), len(backend.faults))):
            faults = chance.choice(len(backend.faults[number]), (len(dealt), shots), p=backend.faults[number])
            tally.add(dealt, np.full(len(dealt), number, dtype=np.int16), truth[dealt, None] ^ faults.astype(np.uint16))
        failed = (tally.leaders() != truth).reshape(-1, frame).any(axis=1)
        if retry > MAX_ROUNDS or not failed.any():
            break
        failing_by_round.append(float(failed.mean()))
        indices, _ = tally.doubtful(np.repeat(failed, frame), retry)
    return tally.shots / shots / states, failing_by_round
