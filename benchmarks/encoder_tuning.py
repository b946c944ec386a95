"""Fit message passing's settings: python benchmarks/encoder_tuning.py QUBITS ROUNDS MINUTES

An evolution strategy starts from the settings in qstream/codec/search/annealing.py, and prints better ones after each
generation. It uses fresh random frames throughout. Settings fitted on short runs carry over to long ones.
"""

import sys
import time
from itertools import count

import numpy as np

from qstream.codec import frame_bits
from qstream.codec.search import annealing
from qstream.codec.search.strategy import Frame

POPULATION = 32
TIME_COST = 0.009  # the share of states that e times as many rounds save
# Steps for the settings that may be zero or change sign. The others change by a factor, and those not named stay.
ADDED = {
    "states": 0.002,
    "overtime_sharpness": 0.5,
    "overtime_margin_step": 0.7,
    "margin": (0.25, 0.05, 0.15),
    "steepness": 0.015,
    "onsager": (0.2, 0.12, 0),
    "onsager_blended": (0.07, 0.05, 0),
    "odd_damping": (0.06, 0.04, 0),
    "even_damping": (0.1, 0.1, 0),
    "even_scale": (0.1, 0.04, 0.15),
    "reaction": (0.12, 0.05, 0.15),
    "inertia": (0.25, 0.25, 0.15),
    "margin_step": (0.006, 0.006, 0),
    "margin_decay": 0.012,
    "entry": 0.3,
}
SCALED = {
    "time_power": 0.1,
    "mass_power": 0.06,
    "steady_share": 0.13,
    "overtime_mass": 0.2,
    "blur": (0.08, 0.15, 0.05),
    "variance_scale": (0.13, 0.13, 0),
    "contrast": (0.13, 0.1, 0.15),
    "coldness": (0.1, 0.08, 0.1),
    "backbone": (0.25, 0, 0.2),
    "drag": (0.25, 0.35, 0),
}
STEPS = {name: np.atleast_1d(step) for name, step in (ADDED | SCALED).items()}
SPLITS = np.cumsum([len(step) for step in STEPS.values()])


def moved(start, point):
    """The settings, and the factor on the states aimed at, that lie `point` steps from `start`."""
    settings = start._asdict() | {"states": 1}
    for (name, step), steps in zip(STEPS.items(), np.split(point, SPLITS)):
        value = settings[name] + step * steps if name in ADDED else settings[name] * np.exp(step * steps)
        settings[name] = tuple(value.round(4).tolist()) if len(value) > 1 else round(value.item(), 4)
    factor = settings.pop("states")
    return annealing.Annealing(**settings), factor


def trial(qubits, rounds, settings, factor, seed):
    """States and CPU seconds. Bits that stay wrong count as two states."""
    length, begin = frame_bits(qubits), time.process_time()
    aim = factor * annealing.aimed_states(length, length, only_s0=False)
    frame = Frame(np.random.default_rng(seed).integers(2, size=length), qubits)
    found = frame.annealed_exactly(annealing.schedule(length, aim, settings, rounds), int(1.1 * aim), seed)
    return len(found.context) + 2 * found.wrong, time.process_time() - begin


def main(qubits, rounds, minutes):
    start, end = annealing.exact_annealing(qubits, frame_bits(qubits)), time.monotonic() + 60 * minutes
    rng, centres, spread = np.random.default_rng(), [np.zeros(SPLITS[-1])], np.ones(SPLITS[-1])
    weights = np.maximum(0, np.log((POPULATION / 2 + 1) / np.arange(1, POPULATION + 1)))
    weights = weights / weights.sum() - 1 / POPULATION
    for generation in count(1):
        half = rng.standard_normal((POPULATION // 2, len(spread)))
        tries = np.concatenate([half, -half])
        points = centres[-1] + spread * tries
        states, seconds = np.transpose(
            [trial(qubits, rounds, *moved(start, point), int(rng.integers(2**31))) for point in points]
        )
        ranked = tries[np.argsort(states * seconds**TIME_COST)]
        centres.append(centres[-1] + spread * (weights @ ranked))
        spread *= np.exp(0.06 * weights @ (ranked**2 - 1))
        settings, factor = moved(start, np.mean(centres[-1 - generation // 4 :], 0))
        print(f"{np.median(states):.0f} states in {np.median(seconds):.2f} s, aiming at {factor} times: {settings}")
        if time.monotonic() > end:
            break


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*map(int, sys.argv[1:]))
