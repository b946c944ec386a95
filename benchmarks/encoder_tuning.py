"""Fit a search's settings to random frames, with an evolution strategy.

    python benchmarks/encoder_tuning.py chosen QUBITS ROUNDS MINUTES     # qstream/codec/search/annealing.py
    python benchmarks/encoder_tuning.py fixed BITS STATES MINUTES        # qstream/codec/fixed/schedule.py

It starts from the settings in that file, and prints better ones after each generation. It uses fresh frames throughout.
For chosen contexts, settings that were fitted on short runs carry over to long ones.
"""

import sys
import time
from functools import partial
from itertools import count

import numpy as np

from qstream.codec import frame_bits
from qstream.codec.fixed.schedule import attempts
from qstream.codec.fixed.search import attempt_frames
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
FIXED_ADDED = {
    "margin": (0.15, 0.08, 0.15),
    "tie_margin": (0.15, 0.1, 0),
    "echo": (0.07, 0.08, 0.1),
    "inertia": (0.006, 0.015, 0.02),
    "weight_decay": 0.008,
    "unchecked": 0.07,
    "angle": 6,
    "phase": 12,
    "twin": 0.15,
}
FIXED_SCALED = {
    "blur": (0.3, 0.25, 0.2),
    "contrast": (0.1, 0.15, 0.2),
    "reach": (0.08, 0.1, 0.2),
    "cap": (0.15, 0.15, 0.2),
    "gain": (0.07, 0.12, 0.2),
    "leveling": 0.3,
    "pull": (0.25, 0, 0.2),
    "weight_step": (0.35, 0.35, 0),
    "noise": 0.3,
}


def chosen_cost(qubits, rounds, settings, seed):
    """The states, with a small charge for time. Bits that stay wrong count as two states."""
    length, begin, settings = frame_bits(qubits), time.process_time(), dict(settings)
    aim = settings.pop("states") * annealing.aimed_states(length, length, only_s0=False)
    frame = Frame(np.random.default_rng(seed).integers(2, size=length), qubits)
    schedule = annealing.schedule(length, aim, annealing.Annealing(**settings), rounds)
    found = frame.annealed_exactly(schedule, int(1.1 * aim), seed)
    return (len(found.context) + 2 * found.wrong) * (time.process_time() - begin) ** TIME_COST


def fixed_cost(length, attempt, settings, seed):
    """The geometric mean of one more than the wrong bits, over a vector of frames."""
    frames = np.random.default_rng(seed).integers(2, size=(8, length))
    wrong, _ = attempt_frames(frames, 8, attempt._replace(hardening=attempt.hardening._replace(**settings)), seed)
    return np.exp(np.log1p(wrong).mean())


def evolve(start, added, scaled, cost, minutes):
    sizes = {name: np.atleast_1d(step) for name, step in (added | scaled).items()}
    splits, end = np.cumsum([len(step) for step in sizes.values()]), time.monotonic() + 60 * minutes

    def moved(point):
        settings = dict(start)
        for (name, size), steps in zip(sizes.items(), np.split(point, splits)):
            value = start[name] + size * steps if name in added else start[name] * np.exp(size * steps)
            settings[name] = tuple(value.round(4).tolist()) if len(value) > 1 else round(value.item(), 4)
        return settings

    rng, centres, spread = np.random.default_rng(), [np.zeros(splits[-1])], np.ones(splits[-1])
    weights = np.maximum(0, np.log((POPULATION / 2 + 1) / np.arange(1, POPULATION + 1)))
    weights = weights / weights.sum() - 1 / POPULATION
    for generation in count(1):
        half = rng.standard_normal((POPULATION // 2, len(spread)))
        tries = np.concatenate([half, -half])
        costs = [cost(moved(point), int(rng.integers(2**31))) for point in centres[-1] + spread * tries]
        ranked = tries[np.argsort(costs)]
        centres.append(centres[-1] + spread * (weights @ ranked))
        spread *= np.exp(0.06 * weights @ (ranked**2 - 1))
        print(f"cost {np.median(costs):.4g}: {moved(np.mean(centres[-1 - generation // 4 :], 0))}", flush=True)
        if time.monotonic() > end:
            break


def chosen(qubits, rounds, minutes):
    start = annealing.exact_annealing(qubits, frame_bits(qubits))._asdict() | {"states": 1}
    evolve(start, ADDED, SCALED, partial(chosen_cost, qubits, rounds), minutes)


def fixed(length, states, minutes):
    attempt = next(attempts(8, length, "balanced", states))
    evolve(attempt.hardening._asdict(), FIXED_ADDED, FIXED_SCALED, partial(fixed_cost, length, attempt), minutes)


if __name__ == "__main__":
    if len(sys.argv) != 5 or sys.argv[1] not in ("chosen", "fixed"):
        sys.exit(__doc__)
    {"chosen": chosen, "fixed": fixed}[sys.argv[1]](*map(int, sys.argv[2:]))
