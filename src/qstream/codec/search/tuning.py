"""The searches' settings. They were fitted to random frames by an evolution strategy, and only rounded since."""

import math
from typing import NamedTuple

import numpy as np

from qstream.codec.search.beliefs import ONE
from qstream.codec.search.board import USUAL_STATES
from qstream.codec.search.greedy import Pace
from qstream.codec.search.losses import Recipe, gain_tables

_EXACT = {
    4: Recipe(blur=(0.1, 0.4, 0.9), margin=(0.4, 0.8, 1.3), caution=(0.9, 0.1, 1)),
    6: Recipe(blur=(0.1, 0.76, 0.94), margin=(0.4, 1.0, 1.3), caution=(0.9, 0.25, 1)),
    8: Recipe(blur=(0.1, 1.9, 0.83), margin=(0.45, 0.55, 1.2), caution=(0.98, 0.85, 1)),
    10: Recipe(blur=(0.2, 4.3, 0.9), margin=(0.6, 1.3, 1), caution=(1.0, 0.6, 1)),
    12: Recipe(blur=(0.5, 7.6, 0.82), margin=(1.8, 2.4, 1), caution=(1.0, 0.6, 1)),
}

# The share of the frame's states that one sweep places, at the start and at the end.
_BATCH = {"fast": (0.065, 0.009), "balanced": (0.026, 0.0045), "best": (0.01, 0.002)}

ROUNDS = {4: 200, 6: 1500, 8: 3000, 10: 600, 12: 100}  # of message passing


def usual_states(qubits: int, length: int) -> float:
    """A part-filled frame costs more a bit, because most of each state's votes fall past its end."""
    return USUAL_STATES[qubits] * (2 * length / 3**qubits) ** 0.83


def _votes(qubits: int, states: float) -> float:
    return states * 2 ** (qubits - 1) / 3**qubits


def exact_plan(qubits: int, length: int, effort: str, limit: int, attempt: int) -> tuple[np.ndarray, Pace]:
    """Greedy settings that aim at every bit. Later attempts keep a softer loss, which is surer but spends more."""
    recipe = _EXACT[qubits]
    recipe = recipe._replace(blur=(recipe.blur[0] + 0.15 * attempt, *recipe.blur[1:]))
    first, last = (share * usual_states(qubits, length) for share in _BATCH[effort])
    tables = gain_tables(qubits, _votes(qubits, USUAL_STATES[qubits]), recipe)
    return tables, Pace(limit, False, first, last, 90 if qubits == 8 else 180)


def budget_plan(qubits: int, length: int, effort: str, limit: int) -> tuple[np.ndarray, Pace]:
    """Greedy settings that aim at the most bits that `limit` states can get right."""
    share = min(1, math.ceil(32 * limit / usual_states(qubits, length)) / 32)  # coarse, so that tables are reused
    votes = _votes(qubits, share * USUAL_STATES[qubits])
    recipe = Recipe(
        blur=(0.1, math.sqrt(votes) * (0.3 + 0.28 * share), 0.75),
        margin=(0.7, 0, 1),
        caution=(0.8 + 0.2 * share, 0.65 * share, 1),
        floor=math.exp(-3 - 1.3 * share),
    )
    first, last = (part * limit for part in _BATCH[effort])
    return gain_tables(qubits, votes, recipe), Pace(limit, True, first, last, 0)


class Cooling(NamedTuple):
    """How message passing hardens. Pairs are values at the start and at the end."""

    haste: float  # the chances add up to 1 - (1 - time)^haste of the states aimed at, ...
    creep: float  # ... but for this share, which grows steadily and goes on growing in overtime
    overtime: float
    blur: tuple[float, float]
    margin: tuple[float, float]
    margin_power: float
    echo: tuple[float, float]
    memory: tuple[float, float]
    rate: tuple[float, float]
    insistence: float
    patience: float
    log_floor: tuple[float, float]


EXACT_COOLING = Cooling(
    2.5, 0.13, 0.5, (0.02, 0.12), (1.45, 0.07), 1.35, (1.9, 1.2), (0.2, 0.69), (0.9, 2), 0.11, 0.93, (-30, -30)
)
BUDGET_COOLING = Cooling(
    2.5, 0.13, 0.0, (0.02, 0.12), (0.8, 0.5), 1.35, (1.5, 1.2), (0.2, 0.69), (0.9, 2), 0.0, 0.93, (-2, -2)
)
EXACT_AIM = {4: 0.85, 6: 0.85, 8: 0.855, 10: 0.85, 12: 0.85}  # of the greedy search's count


def schedule(qubits: int, states: float, cooling: Cooling, rounds: int) -> np.ndarray:
    """A row of settings for each round, in the order of the columns in `beliefs`."""
    time = np.arange(1, int(rounds * (1 + cooling.overtime)) + 1) / rounds
    done = np.minimum(time, 1)

    def between(ends: tuple[float, float], power: float = 1) -> np.ndarray:
        return ends[1] + (ends[0] - ends[1]) * (1 - done) ** power

    mass = states * (between((0, 1 - cooling.creep), cooling.haste) + cooling.creep * time)
    columns = (
        mass,
        between(cooling.blur) + _votes(qubits, 1) * np.maximum(states - mass, 0),
        between(cooling.margin, cooling.margin_power),
        between(cooling.echo),
        between(cooling.memory),
        between(cooling.rate),
        cooling.insistence * done**2,
        between(cooling.log_floor),
        np.full(len(time), cooling.patience),
    )
    return np.rint(ONE * np.stack(columns, 1)).astype(np.int64)
