"""The arrays that a search works on, allocated once for each thread and size."""

import threading
from typing import NamedTuple

import numpy as np

from qstream.codec.parities import context_tables
from qstream.codec.search.backbone import backbone
from qstream.codec.search.rows import PATTERNS, ROW_OFFSETS

USUAL_STATES = {4: 17, 6: 82, 8: 495, 10: 3600, 12: 28000}  # for a full frame of random bits: a scale for settings
BASE_WEIGHT = 2048
GROUP_ROWS = 81  # rows of a sweep that share 64 places on the shortlist


class Workspace(NamedTuple):
    """Pair k is observables 2k and 2k + 1. The arrays are padded, so that whole vectors can be read past the end."""

    qubits: tuple[int, ...]  # n zeros: the length is part of the type, so each size gets kernels of its own
    half: np.ndarray  # see ContextTables
    phase: np.ndarray
    patterns: np.ndarray  # see `rows`
    row_offsets: np.ndarray
    backbone: np.ndarray  # [observable]
    bits: np.ndarray  # [pair]
    weight: np.ndarray  # [pair] how much it counts; 0 past the end of a part-filled frame
    sums: np.ndarray  # [observable] the votes cast so far
    field: np.ndarray  # [observable, (odd, even)]: one more vote v gains odd·v + even
    wrong_blocks: np.ndarray  # the blocks of 16 pairs that held a wrong one at the last count
    odd_rows: np.ndarray  # [row of 27 observables, lane] a copy of odd
    barred: np.ndarray  # [context] -1 keeps it off the shortlist
    even_sums: np.ndarray  # [row, s, lane] Σ even over the members of each context of the last sweep
    scores: np.ndarray  # [row, s, lane] of the last sweep
    shortlist: np.ndarray  # [group, s, lane] score << 16 | row
    scratch: np.ndarray
    context: np.ndarray  # [state] the selection
    value: np.ndarray
    removals: np.ndarray  # gain << 32 | state, for the states that the greedy search may take back


def aligned_zeros(count: int, dtype: type) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two costs double."""
    raw = np.zeros(count * np.dtype(dtype).itemsize + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][: len(raw) - 64].view(dtype)


def padded_pairs(qubits: int) -> int:
    return (3**qubits // 32 + 2) * 16


def shortlist_length(qubits: int) -> int:
    return max(1, 3 ** (qubits - 4) // GROUP_ROWS) * 64


def most_states(qubits: int) -> int:
    """Where every search gives up."""
    return 40 + 3 * USUAL_STATES[qubits] // 2


def _allocate(qubits: int) -> Workspace:
    tables, pairs, lanes = context_tables(qubits), padded_pairs(qubits), 3 ** (qubits - 4) * 64
    return Workspace(
        qubits=(0,) * qubits,
        half=tables.half,
        phase=tables.phase,
        patterns=PATTERNS,
        row_offsets=ROW_OFFSETS,
        backbone=np.resize(backbone(qubits), 2 * pairs),
        bits=aligned_zeros(pairs, np.int16),
        weight=aligned_zeros(pairs, np.int16),
        sums=aligned_zeros(2 * pairs, np.int16),
        field=aligned_zeros(4 * pairs, np.int16),
        wrong_blocks=aligned_zeros(pairs // 16 + 1, np.int32),
        odd_rows=aligned_zeros(3 * lanes // 2, np.int16),
        barred=aligned_zeros(4 * pairs, np.int8),
        even_sums=aligned_zeros(lanes, np.int16),
        scores=aligned_zeros(lanes, np.int16),
        shortlist=aligned_zeros(shortlist_length(qubits), np.int32),
        scratch=aligned_zeros(12 * lanes, np.int8),
        context=aligned_zeros(most_states(qubits) + 1, np.int32),
        value=aligned_zeros(most_states(qubits) + 1, np.int32),
        removals=aligned_zeros(most_states(qubits), np.int64),
    )


_workspaces = threading.local()


def clean_workspace(bits: np.ndarray, qubits: int, only_s0: bool = False) -> Workspace:
    """This thread's workspace, set up for `bits` with no vote cast. The next call reuses it."""
    workspaces = vars(_workspaces)
    if str(qubits) not in workspaces:
        workspaces[str(qubits)] = _allocate(qubits)
    work: Workspace = workspaces[str(qubits)]
    for array in (work.weight, work.sums, work.field, work.barred):
        array.fill(0)
    work.barred[3**qubits :] = -only_s0
    work.bits[: len(bits)] = bits
    work.weight[: len(bits)] = BASE_WEIGHT
    return work
