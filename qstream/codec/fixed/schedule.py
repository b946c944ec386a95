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
from qstream.codec.search.tuning import on_grid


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
    step: Ramp
    pull: Ramp
    weight_step: Ramp
    weight_decay: float
    unchecked: float  # the share of the sweeps that pass before the bits are first checked
    angle: float  # the degrees by which the guide turns from each trit of the last qubit to the next
    phase: float  # the guide's phase at observable 0, in degrees
    twin: float  # the share by which the guide is stronger on the first observable of each pair
    noise: float  # the size of the guide's random part


QUICK = Hardening(
    blur=(0.42, 0.355, 1.04),
    margin=(0.41, 0.12, 1),
    tie_margin=(0.77, 0.92, 1),
    contrast=(0.6, 1.04, 0.41),
    reach=(0.375, 0.52, 1),
    cap=(2.85, 0.84, 1),
    gain=(0.88, 1.25, 0.52),
    echo=(0.57, 0.38, 1),
    inertia=(-0.037, 0.089, 0.234),
    step=(0.74, 0.98, 1),
    pull=(0.038, 0, 6),
    weight_step=(0.23, 0.23, 1),
    weight_decay=0.985,
    unchecked=0.6,
    angle=109,
    phase=-6,
    twin=0.19,
    noise=0.12,
)


class Attempt(NamedTuple):
    """One run of the search."""

    states: int
    sweeps: int
    hardening: Hardening


def attempts(qubits: int, length: int, effort: str, max_states: int | None) -> Iterator[Attempt]:
    """What to try for a frame of `length` bits, in order, until it is exact."""
    given, active = opening_size(qubits, length), active_qubits(length)
    states = length / active * (1.6 if given else 1.85)
    while length and states < 40 + 8 * length / active:
        count = math.ceil(states if max_states is None else min(states, max_states))
        count -= (count - given) % 2 if 0 < given < count else 0  # A lone context would make its observables even.
        if count:
            yield Attempt(count, 64, QUICK)
        if max_states is not None and states >= max_states:
            return
        states += max(1, states * 0.04)


def schedule(attempt: Attempt, active: int) -> np.ndarray:
    """[sweep, column of Sweep] as float32, for a frame with so many `active` qubits."""
    left = np.linspace(1, 0, attempt.sweeps)
    columns: dict[str, Any] = attempt.hardening._asdict()
    for name, setting in columns.items():
        if isinstance(setting, tuple):
            start, end, power = setting
            columns[name] = end + (start - end) * left**power
    # The settings are for 8 qubits. A value's score grows with its number of votes, and its log odds should not.
    columns["inertia"] = columns["inertia"] * 2.0 ** (8 - active) * active / 8
    columns["pull"] = columns["pull"] * 1.93 ** (8 - active)
    columns["step"] = np.minimum(columns["step"], 1)
    columns["weight_step"] = columns["weight_step"] * (1 - left >= columns["unchecked"])
    table = np.stack(np.broadcast_arrays(*(columns[name] for name in Sweep._fields)), 1)
    return (on_grid(table * 64) / 64).astype(np.float32)


def guide(hardening: Hardening, active: int, seed: int) -> np.ndarray:
    """[observable] the wave that the first sweeps are drawn to: see `search.backbone`. The `seed` adds noise."""
    trits = np.arange(3)
    degrees = reduce(np.add.outer, [120 * trits] * (active - 1) + [hardening.angle * trits]).ravel() + hardening.phase
    wave = np.cos(np.radians(degrees)) * np.resize([1 + hardening.twin, 1 - hardening.twin], 3**active)
    return on_grid(wave + hardening.noise * np.random.default_rng(seed).uniform(-1.7, 1.7, 3**active))
