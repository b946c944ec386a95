"""Values for the fixed contexts of frames of one length. A frame that stays inexact tries again with more states."""

import zlib

import numpy as np

from qstream.codec.fixed.beliefs import undecided
from qstream.codec.fixed.schedule import LARGE_QUBITS, Attempt, attempts, guide, schedule
from qstream.codec.fixed.sequence import active_qubits, fixed_contexts
from qstream.codec.fixed.sweep import run_sweeps
from qstream.codec.search.strategy import Found
from qstream.codec.sizes import LANES


def search_values(frames: np.ndarray, qubits: int, effort: str, max_states: int | None, seed: int) -> list[Found]:
    """The states of each of the `frames` [frame, bit]: exact ones, or else those with the fewest wrong bits."""
    length = frames.shape[1]
    found: list[Found] = [(np.zeros(0, np.int32), np.zeros(0, np.uint16))] * len(frames)
    fewest = np.full(len(frames), length)
    lanes = 1 if active_qubits(length) >= LARGE_QUBITS else LANES  # A vector of large frames would take 700 MB.
    for number, attempt in enumerate(attempts(qubits, length, effort, max_states)):
        pending = np.flatnonzero(fewest)
        if not len(pending):
            break
        wrong, values = attempt_frames(frames[pending], qubits, attempt, zlib.crc32(f"{seed} {number}".encode()), lanes)
        for frame, count, value in zip(pending, wrong, values):
            if count < fewest[frame]:
                fewest[frame], found[frame] = count, (fixed_contexts(qubits, length, attempt.states), value)
    return found


def attempt_frames(
    frames: np.ndarray, qubits: int, attempt: Attempt, seed: int, lanes: int = LANES
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's fewest wrong bits, and the values [frame, state] that gave them. `lanes` changes only the speed."""
    length, active = frames.shape[1], active_qubits(frames.shape[1])
    context, settings = fixed_contexts(qubits, length, attempt.states), schedule(attempt, active)
    wave = guide(attempt.hardening, active, seed)
    wrong, values = np.zeros(len(frames), np.int64), np.zeros((len(frames), attempt.states), np.uint16)
    for first in range(0, len(frames), lanes):
        some = frames[first : first + lanes]
        work = undecided(np.pad(some, [(0, lanes - len(some)), (0, 0)]), context, qubits, active, wave)
        fewest, kept = (np.arange(lanes) < len(some)) * (length + 1), np.zeros_like(work.values)
        run_sweeps(work, settings, length, fewest, kept)
        z, alpha = np.divmod(kept.T[: len(some)], 2 ** (active - 1))
        wrong[first : first + lanes], values[first : first + lanes] = fewest[: len(some)], z << qubits - 1 | alpha
    return wrong, values
