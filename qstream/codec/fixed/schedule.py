"""How the search over fixed contexts hardens, and how many states it tries.

`benchmarks/encoder_tuning.py` fits the settings to random frames.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from qstream.codec.fixed.sequence import active_qubits, opening_size
from qstream.codec.fixed.sweep import Sweep
from qstream.codec.search.annealing import Ramp
from qstream.codec.search.tuning import on_grid, size_of, votes_each


class Hardening(NamedTuple):
    """The settings of one attempt. Those that are not explained here are the columns of `Sweep`."""

    blur: Ramp
    margin: Ramp
    tie_margin: Ramp
    contrast: Ramp
    reach: Ramp
    cap: Ramp
    gain: Ramp
    echo: Ramp
    inertia: Ramp
    leveling: float
    step: Ramp
    pull: Ramp
    weight_step: Ramp
    weight_decay: float
    unchecked: float  # the share of the sweeps that pass before the bits are first checked
    angle: float  # the degrees by which the guide turns from each trit of the last qubit to the next
    phase: float  # the guide's phase at observable 0, in degrees
    twin: float  # the share by which the guide is stronger on the first observable of each pair
    noise: float  # the size of the guide's random part


_USUAL = Hardening(
    blur=(1.13, 0.461, 1.31),
    margin=(-0.359, 0.131, 0.683),
    tie_margin=(1.31, 0.863, 1),
    contrast=(0.542, 0.396, 0.0446),
    reach=(0.334, 0.432, 2.35),
    cap=(1.48, 1.2, 0.39),
    gain=(0.994, 1.66, 0.551),
    echo=(0.556, 0.312, 0.648),
    inertia=(-0.0235, 0.0591, 0.109),
    leveling=0.363,
    step=(1, 1, 1),
    pull=(0.0326, 0, 15.9),
    weight_step=(0.085, 0.0554, 1),
    weight_decay=0.975,
    unchecked=0.486,
    angle=62.5,
    phase=34.4,
    twin=0.0845,
    noise=0.0603,
)
# A long search spends more of its sweeps on the early part, in which the states decide.
_PATIENT = _USUAL._replace(
    blur=(0.9, 0.4, 1),
    margin=(-0.2, 0.13, 0.45),
    gain=(0.9, 1.66, 0.28),
    inertia=(-0.02, 0.059, 0.06),
    weight_step=(0.02, 0.05, 1),
    unchecked=0.35,
)
# Small frames do better when the states decide at once, and growing weights then move them.
_SMALL = Hardening(
    blur=(0.229, 1.7, 0.497),
    margin=(0.536, 0.0437, 16.1),
    tie_margin=(1.28, 0.762, 1),
    contrast=(0.512, 1.28, 0.008),
    reach=(0.175, 0.56, 6.54),
    cap=(1.25, 1.37, 0.114),
    gain=(0.598, 2.16, 0.388),
    echo=(0.672, 0.255, 0.192),
    inertia=(0, 0, 1),
    leveling=1,
    step=(0.6, 0.777, 1),
    pull=(0.0245, 0, 0.992),
    weight_step=(0.168, 0.441, 1),
    weight_decay=0.97,
    unchecked=0.0788,
    angle=92.6,
    phase=-49.7,
    twin=0.996,
    noise=0.771,
)
# Frames that still have a few wrong bits are twice loosened and hardened again, with the last settings and these.
_OVERTIME = {"inertia": (0.01, 0.04, 0.6), "contrast": 0.5, "step": 0.9, "weight_step": 0.15, "unchecked": 0}
_OVERTIME_SWEEPS = 8

# The qubits per bit at which the usual settings finish about half of all random frames in 64 sweeps.
_TIGHT_WITH_OPENING, _TIGHT_IF_LARGE, _TIGHT = 1.5, 1.6, 1.8
_SMALL_QUBITS, LARGE_QUBITS = 6, 11  # The numbers of active qubits up to which a frame is small, and from which large.
_MARGIN_PER_SLACK = 0.6  # in standard deviations of a sum, when the states are doubled
_HARMLESS_SLACK = 0.08  # Larger frames have more bits that could stay wrong, and gain from any margin.
_MOST_ATTEMPTS = 40
# By the number of active qubits: the first attempt's states, as a share of the tight number, and its sweeps.
_FIRST_ATTEMPTS = {
    "fast": {6: (1.2, 16), 8: (1.16, 16), 10: (1.15, 24), 12: (1.28, 16)},
    "balanced": {6: (1.05, 32), 8: (1.069, 32), 10: (1.06, 48), 12: (1.2, 24)},
    "best": {6: (0.75, 1200), 8: (0.984, 1200), 10: (1.0, 240), 12: (1.08, 96)},
}


class Attempt(NamedTuple):
    """One run of the search."""

    states: int
    sweeps: int
    hardening: Hardening


def attempts(qubits: int, length: int, effort: str, max_states: int | None) -> Iterator[Attempt]:
    """What to try for a frame of `length` bits, in order, until it is exact. Each attempt has more states."""
    given, active, size = opening_size(qubits, length), active_qubits(length), max(size_of(length), 3)
    small, large = active <= _SMALL_QUBITS, active >= LARGE_QUBITS
    tight = round(length / size * (_TIGHT_WITH_OPENING if given else _TIGHT_IF_LARGE if large else _TIGHT), 3)
    share, sweeps = _FIRST_ATTEMPTS[effort][max(_SMALL_QUBITS, active + active % 2)]
    states, limit = math.ceil(share * tight), math.inf if max_states is None else max_states
    for number in range(_MOST_ATTEMPTS if length and limit else 0):
        count = int(min(states, limit))
        count -= (count - given) % 2 if 0 < given < count else 0  # A lone context would make its observables even.
        slack = count / tight - 1
        usual = _PATIENT if sweeps > 200 and abs(slack) < 0.03 else _USUAL
        slack -= min(max(slack, 0), _HARMLESS_SLACK if active <= 8 else 0)
        yield Attempt(count, sweeps, _SMALL if small else _with_slack(usual, slack, votes_each(size, count)))
        if states >= limit:
            return
        states += math.ceil(states * min((0.014 if sweeps > 64 else 0.03) * 1.5**number, 0.06 if small else 0.25))
        if not small and (number or sweeps > 64):  # Later attempts tend towards 64 sweeps.
            sweeps = min(max(64, sweeps * 2 // 3), sweeps * 3 // 2)


def _with_slack(hardening: Hardening, slack: float, votes: float) -> Hardening:
    """Adapt the settings to a number of states that is larger than the tight one by the share `slack`.

    States with more freedom than they need would never decide, so they keep wider margins. With too few for an exact
    frame they would never settle, so they get narrower ones. More inertia helps in both cases.
    """

    def raised(ramp: Ramp, step: float) -> Ramp:
        return ramp[0] + step, ramp[1] + step, ramp[2]

    margin = raised(hardening.margin, _MARGIN_PER_SLACK * max(slack, -0.25) * math.sqrt(votes))
    return hardening._replace(
        margin=margin, inertia=raised(hardening.inertia, max(min(0.02, 0.16 * slack), -0.2 * (slack + 0.03), 0))
    )


def schedule(attempt: Attempt, active: int) -> np.ndarray:
    """[sweep, column of Sweep] as float32, for a frame with so many `active` qubits."""
    settings = attempt.hardening._asdict()
    last = {name: setting[1] if isinstance(setting, tuple) else setting for name, setting in settings.items()}
    overtime = _ramped(last | _OVERTIME, _OVERTIME_SWEEPS, active)
    table = np.vstack([_ramped(settings, attempt.sweeps, active), overtime, overtime])
    return (on_grid(table * 64) / 64).astype(np.float32)


def _ramped(settings: dict[str, Any], sweeps: int, active: int) -> np.ndarray:
    left, columns = np.linspace(1, 0, sweeps), dict(settings)
    for name, setting in settings.items():
        if isinstance(setting, tuple):
            start, end, power = setting
            columns[name] = end + (start - end) * left**power
    # The settings are for 8 qubits. A value's score grows with its number of votes, and its log odds should not.
    scale, inertia = 2.0 ** (8 - active) * active / 8, columns["inertia"]
    columns["inertia"] = inertia * np.where(inertia < 0, min(scale, 1), scale)
    # Large states need a stronger pull, or their first mean votes would round to zero and stay there.
    columns["pull"] = columns["pull"] * 1.93 ** (8 - active) * max(1, 1 + 0.8 * (active - 10))
    columns["weight_step"] = columns["weight_step"] * (1 - left >= columns["unchecked"])
    return np.stack(np.broadcast_arrays(*(columns[name] for name in Sweep._fields)), 1)


def guide(hardening: Hardening, active: int, seed: int) -> np.ndarray:
    """[observable] the wave that the first sweeps are drawn to: see `search.backbone`. The `seed` adds noise."""
    trits = np.arange(3)
    degrees = reduce(np.add.outer, [120 * trits] * (active - 1) + [hardening.angle * trits]).ravel() + hardening.phase
    wave = np.cos(np.radians(degrees)) * np.resize([1 + hardening.twin, 1 - hardening.twin], 3**active)
    return on_grid(wave + hardening.noise * np.random.default_rng(seed).uniform(-1.7, 1.7, 3**active))
