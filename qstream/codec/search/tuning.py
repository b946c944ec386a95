"""The greedy search's settings, fitted to random frames: closely at 8 qubits, roughly at the other sizes."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qstream.codec.search.greedy import Plan
from qstream.codec.search.losses import STAGES, WORK_LEFT, LossShape, gain_tables
from qstream.codec.search.sweep import overlap
from qstream.codec.search.workspace import USUAL_STATES

_EXACT = {
    4: LossShape(blur=(0.1, 0.4, 0.9), margin=(0.4, 0.8, 1.3), even_scale=(0.9, 0.1, 1), contrast=(1, 0.1, 1)),
    6: LossShape(blur=(0.1, 0.76, 0.94), margin=(0.4, 1.0, 1.3), even_scale=(0.9, 0.25, 1), contrast=(1, 0.1, 1)),
    8: LossShape(blur=(0.06, 2.28, 0.85), margin=(0.35, 0.44, 1.4), even_scale=(1.01, 1, 1.9), contrast=(1.1, 0.3, 1)),
    10: LossShape(blur=(0.16, 5.1, 0.86), margin=(0.5, 1.1, 1.6), even_scale=(1.01, 0.65, 1.8), contrast=(1.2, 0.1, 1)),
    12: LossShape(blur=(0.1, 8, 0.75), margin=(0.5, 2.4, 0.6), even_scale=(1.01, 0.65, 1.8), contrast=(1.2, 0.1, 1)),
}
# Blur, margin and weight step. Heavy weights would overflow the gains of large states.
_FINISH = {4: (0.15, 0.4, 180), 6: (0.15, 0.4, 180), 8: (0.2, 0.35, 110), 10: (0.22, 0.5, 40), 12: (0.22, 0.45, 15)}
_BACKBONE_SHARE = 0.04  # the share of the states that follow the backbone. Below 9 qubits it gains nothing


class Pace(NamedTuple):
    """How much one sweep is made to do."""

    first: float  # the share of the frame's states that it places, at the start
    last: float  # and at the end
    removed: tuple[float, ...]  # the most states taken back for each one placed, at the `_KNOTS`


_KNOTS = (0.05, 0.22, 0.45, 0.7, 0.8, 0.9)  # shares of the work that is left
_SWAP_GAIN = (0.5, 0, -0.23, -0.2, -0.2, -0.2)
_PACES = {
    "fast": Pace(0.06, 0.008, (0, 0, 0, 0, 0, 0)),
    "balanced": Pace(0.028, 0.0034, (0, 0.2, 0.32, 0.35, 0.33, 0)),
    "best": Pace(0.012, 0.002, (0, 0.4, 0.55, 0.5, 0.5, 0)),
}


def size_of(length: int) -> float:
    """The qubits that this many bits would just fill. A part-filled frame behaves much like a full one of that size."""
    return math.log(2 * length + 1, 3)


def between_sizes(table: dict[int, Any], size: float) -> Any:
    """Geometric interpolation in a table of positive numbers, or arrays of them, for even sizes."""
    low = min(max(int(size) // 2 * 2, min(table)), max(table) - 2)
    return np.array(table[low]) * np.divide(table[low + 2], table[low]) ** ((size - low) / 2)


def usual_states(length: int) -> float:
    return float(between_sizes(USUAL_STATES, size_of(length)))


def votes_each(size: float, states: float) -> float:
    return states * 2 ** (size - 1) / 3**size


def _coarse_size(length: int) -> float:
    """`size_of`, rounded to half a qubit so that tables can be reused."""
    return max(4, round(2 * size_of(length)) / 2)


@lru_cache(maxsize=32)
def _exact_tables(qubits: int, size: float, attempt: int) -> np.ndarray:
    """Later attempts keep a softer loss, which is surer but spends more states."""
    blur, *others = between_sizes(_EXACT, size)
    blur[0] += 0.15 * attempt
    return gain_tables(qubits, votes_each(size, between_sizes(USUAL_STATES, size)), LossShape(blur, *others))


@lru_cache(maxsize=32)
def _budget_tables(qubits: int, size: float, share: float) -> np.ndarray:
    """`share` is the part of the usual states that the budget allows."""
    votes = votes_each(size, share * between_sizes(USUAL_STATES, size))
    blur, even_scale = (0.1, math.sqrt(votes) * (0.3 + 0.28 * share), 0.75), (0.8 + 0.2 * share, 0.65 * share, 1)
    return gain_tables(
        qubits, votes, LossShape(blur, (0.7, 0, 1), even_scale, (1, 0, 1)), floor=math.exp(-3 - 1.3 * share)
    )


def _stages(pace: Pace, states: float, weight_step: int) -> np.ndarray:
    """The columns of `Plan.stages`. The first sweeps place half as many, as few votes leave many gains equal."""
    added = states * (pace.last + (pace.first - pace.last) * WORK_LEFT**0.65) * np.where(WORK_LEFT > 0.75, 0.5, 1)
    removed, swap_gain = (np.interp(WORK_LEFT, _KNOTS, values) for values in (pace.removed, _SWAP_GAIN))
    return on_grid(np.stack([added, added * removed, swap_gain, weight_step * (WORK_LEFT < 0.18)], 1))


def on_grid(settings: np.ndarray) -> np.ndarray:
    """Rounded, because the last digit of NumPy's powers depends on the processor."""
    return np.rint(settings * 2**14) / 2**14


@lru_cache(maxsize=32)
def exact_plan(qubits: int, length: int, effort: str, limit: int, attempt: int) -> Plan:
    """Settings that aim at every bit."""
    size = _coarse_size(length)
    weight_step = 110 if 7 < size < 9 else 180 if size < 11 else 15  # more would overflow the gains of large states
    stages = _stages(_PACES[effort], usual_states(length), weight_step)
    backbone_states = int(_BACKBONE_SHARE * usual_states(length)) if size >= 9 else 0
    return Plan(limit, False, overlap(qubits, length), _exact_tables(qubits, size, attempt), stages, backbone_states)


@lru_cache(maxsize=32)
def finishing_plan(qubits: int, length: int, limit: int) -> Plan:
    """Settings that mend the few bits that message passing leaves: a sharp loss, and one state per sweep."""
    size = _coarse_size(length)
    blur, margin, weight_step = between_sizes(_FINISH, size)
    shape = LossShape((blur, 0, 1), (margin, 0, 1), (1, 0, 1), (1.2, 0, 1))
    tables = gain_tables(qubits, votes_each(size, between_sizes(USUAL_STATES, size)), shape)
    return Plan(limit, False, overlap(qubits, length), tables, np.tile([1.0, 0, 0, round(weight_step)], (STAGES, 1)))


def budget_plan(qubits: int, length: int, effort: str, limit: int) -> Plan:
    """Settings that aim at the most bits that `limit` states can get right."""
    share = min(1, math.ceil(32 * limit / usual_states(length)) / 32)
    stages = _stages(_PACES[effort], limit, 0)
    return Plan(limit, True, overlap(qubits, length), _budget_tables(qubits, _coarse_size(length), share), stages)
