"""How message passing hardens, round by round. `benchmarks/encoder_tuning.py` fits the settings to random frames."""

from typing import Any, NamedTuple

import numpy as np

from qstream.codec.search.messages import Round
from qstream.codec.search.tuning import between_sizes, on_grid, size_of, votes_each
from qstream.codec.sizes import frame_bits

Ramp = tuple[float, float, float]  # at the start, at the end, and the power of the time left that leads there

_ROUNDS = {4: 200, 6: 2000, 8: 17000, 10: 6000, 12: 2500}  # for a full frame
BUDGET_ROUNDS = 3000  # the most for a result that need not be exact
_FEWEST_ROUNDS = 100  # fewer do not beat the greedy search
_STATES = {4: 13.7, 6: 65.5, 8: 400, 10: 2790, 12: 21450}  # what the chances add up to, for a full random frame
_SHARE_OF_GREEDY = {4: 0.91, 6: 0.89, 8: 0.885, 10: 0.885, 12: 0.91}
_S0_FACTOR = 1.075  # half the contexts give less choice
_CROWDED_PACE = 0.42  # as a share of the field's usual pace


class Annealing(NamedTuple):
    """Time runs from 0 to 1. Then comes overtime, in which states are added until no bit is wrong.

    The settings that are not explained here are those of `Round`.
    """

    time_power: float  # time is the share of the rounds, to this power
    mass_power: float  # the chances add up to 1 - (1 - time)^mass_power of the states aimed at, ...
    steady_share: float  # ... but for this share, which grows in step with time
    overtime: float  # its rounds, as a share of the others
    overtime_mass: float  # this and the next two: their rates of growth in overtime
    overtime_sharpness: float  # the growth of 1 / blur
    overtime_margin_step: float
    blur: Ramp  # its start is a share of the votes that an observable gets
    variance_scale: Ramp
    margin: Ramp
    contrast: Ramp
    steepness: float
    log_floor: float
    onsager: Ramp
    onsager_blended: Ramp
    odd_damping: Ramp
    even_damping: Ramp
    coldness: Ramp  # the weight of the loss in the log odds
    even_scale: Ramp  # the weight of even, against odd
    reaction: Ramp
    inertia: Ramp
    margin_step: Ramp
    margin_decay: float
    backbone: Ramp
    drag: Ramp
    entry: float


_EIGHT_QUBITS = Annealing(
    time_power=0.55,
    mass_power=1.77,
    steady_share=0.172,
    overtime=1.5,
    overtime_mass=0.025,
    overtime_sharpness=1.1,
    overtime_margin_step=1.9,
    blur=(0.89, 0.11, 1.73),
    variance_scale=(1.02, 1.11, 1),
    margin=(1.6, 0.19, 1.7),
    contrast=(1.15, 1.74, 1),
    steepness=0.035,
    log_floor=0,
    onsager=(1.52, 0.54, 1.7),
    onsager_blended=(0.52, 0.24, 1),
    odd_damping=(0.63, 0.55, 1.6),
    even_damping=(0.5, 0.12, 1.8),
    coldness=(1.54, 4.46, 0.67),
    even_scale=(0.62, 0.99, 1),
    reaction=(0.56, 1.1, 1),
    inertia=(-0.3, 1.02, 1),
    margin_step=(0.033, 0.035, 0.65),
    margin_decay=0.93,
    backbone=(0.07, 0, 16),
    drag=(1, 0.1, 1),
    entry=-4.4,
)
_TEN_QUBITS = Annealing(
    time_power=0.56,
    mass_power=1.6,
    steady_share=0.17,
    overtime=1,
    overtime_mass=0.04,
    overtime_sharpness=1.5,
    overtime_margin_step=1,
    blur=(1.2, 0.22, 1.45),
    variance_scale=(0.88, 1, 1),
    margin=(2.8, 0.25, 1.5),
    contrast=(1.13, 2, 1),
    steepness=0.05,
    log_floor=0,
    onsager=(1.8, 0.8, 1.7),
    onsager_blended=(0.3, 0.17, 1),
    odd_damping=(0.45, 0.58, 1.6),
    even_damping=(0.25, 0.35, 1.8),
    coldness=(0.95, 4, 0.72),
    even_scale=(0.72, 1.05, 1),
    reaction=(0.45, 1.04, 1),
    inertia=(-0.05, 1.3, 1),
    margin_step=(0.005, 0.039, 0.65),
    margin_decay=0.935,
    backbone=(0.14, 0, 5.6),
    drag=(20, 2, 1),
    entry=-4.1,
)
_TWELVE_QUBITS = _TEN_QUBITS._replace(
    overtime=0.1,
    blur=(1.2, 0.7, 1.45),
    margin=(5, 0.6, 1.5),
    odd_damping=(0.55, 0.65, 1.6),
    even_damping=(0.4, 0.45, 1.8),
    margin_step=(0, 0.05, 0.65),
    backbone=(0.08, 0, 5.6),
    drag=(120, 10, 1),
)
_EXACT = {8: _EIGHT_QUBITS, 10: _TEN_QUBITS, 12: _TWELVE_QUBITS}
BUDGET = Annealing(
    time_power=1,
    mass_power=3.7,
    steady_share=0.04,
    overtime=0,
    overtime_mass=0,
    overtime_sharpness=0,
    overtime_margin_step=0,
    blur=(1, 0.03, 3.4),
    variance_scale=(1, 1, 1),
    margin=(0.88, 0.42, 1.15),
    contrast=(1, 1, 1),
    steepness=0,
    log_floor=-3,
    onsager=(1.4, 1.5, 1),
    onsager_blended=(0, 0, 1),
    odd_damping=(0.01, 0.54, 1),
    even_damping=(0.01, 0.54, 1),
    coldness=(0.35, 2.6, 0.56),
    even_scale=(1, 1, 1),
    reaction=(1, 1, 1),
    inertia=(0, 0, 1),
    margin_step=(0, 0, 1),
    margin_decay=0,
    backbone=(0, 0, 1),
    drag=(0, 0, 1),
    entry=-4.5,
)


def exact_annealing(qubits: int, length: int) -> Annealing:
    """The settings of the nearest size that has its own.

    Where the bits barely reach the first qubit, many states cast the same votes and move as one, so all is slowed.
    """
    usual = _EXACT[min(_EXACT, key=lambda size: abs(size - size_of(length)))]
    if size_of(length) > qubits - 0.9:
        return usual

    def slowed(damping: Ramp) -> Ramp:
        start, end, power = damping
        return 1 - (1 - start) * _CROWDED_PACE, 1 - (1 - end) * _CROWDED_PACE, power

    drag = usual.drag[0], usual.drag[1] / _CROWDED_PACE, usual.drag[2]
    return usual._replace(odd_damping=slowed(usual.odd_damping), even_damping=slowed(usual.even_damping), drag=drag)


def planned_rounds(qubits: int, length: int) -> int:
    """A round costs nearly as much for few bits as for many, so a part-filled frame gets fewer. May be 0."""
    rounds = _ROUNDS[qubits] * length // frame_bits(qubits)
    return rounds if rounds >= _FEWEST_ROUNDS else 0


def aimed_states(length: int, greedy_states: int, only_s0: bool) -> float:
    """What message passing can expect to need. The easier the greedy search found the bits, the more is saved on it."""
    usual, share = (float(between_sizes(table, size_of(length))) for table in (_STATES, _SHARE_OF_GREEDY))
    ease = min(1, share * greedy_states / usual)
    return min(usual * (_S0_FACTOR if only_s0 else 1), share * greedy_states * ease**0.35)


def schedule(length: int, states: float, annealing: Annealing, rounds: int) -> np.ndarray:
    """[round, setting] as float32, in the order of `Round`."""
    share = np.arange(1, int(rounds * (1 + annealing.overtime)) + 1) / rounds
    left, overtime = 1 - np.minimum(share, 1) ** annealing.time_power, np.maximum(share - 1, 0)
    start, *rest = annealing.blur
    settings: dict[str, Any] = annealing._asdict() | {"blur": (start * votes_each(size_of(length), states), *rest)}
    for name, setting in settings.items():
        if isinstance(setting, tuple):
            start, end, power = setting
            settings[name] = end + (start - end) * left**power

    missing = (1 - annealing.steady_share) * left**annealing.mass_power + annealing.steady_share * left
    settings["mass"] = states * (1 - missing + annealing.overtime_mass * overtime * (1 + overtime))
    settings["blur"] /= 1 + annealing.overtime_sharpness * overtime
    settings["margin_step"] *= 1 + annealing.overtime_margin_step * overtime
    settings["odd_rate"] = settings["coldness"] * (1 - settings["odd_damping"])
    settings["even_rate"] = settings["coldness"] * (1 - settings["even_damping"]) * settings["even_scale"]
    return on_grid(np.stack(np.broadcast_arrays(*(settings[name] for name in Round._fields)), 1)).astype(np.float32)
