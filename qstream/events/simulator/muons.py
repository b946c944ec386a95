"""How muons lose energy and shine. Light yields are PPC's."""

import math

import numpy as np
from numpy.typing import ArrayLike

from qstream.events.simulator.draws import exponential, plain_kernel
from qstream.events.simulator.volume import Floats

PHOTONS_PER_M = 32_500.0  # Frank–Tamm, 300 to 600 nm
CASCADE_M_PER_GEV = 5.25  # the summed length of an electromagnetic cascade's tracks

IONISATION_GEV_PER_M = 0.24  # a in dE/dx = a + bE
RADIATIVE_LOSS_PER_M = 3.3e-4  # b
SMALLEST_LOSS = 1e-3  # as a share of the muon's energy; smaller ones are spread evenly
DARK_STEP_M = 200.0  # the length of a step before the muon reaches the volume
FEWEST_STEPS = 16  # even a short track is a line
MAX_POINTS = 4096

# The first columns of a point that shines: it stands for a line of `LENGTH` about its distance from the vertex.
ALONG, EMITTED, LENGTH, BARE_SHARE = range(4)


def longest_range(energy: ArrayLike) -> Floats:
    """A muon's longest range in m: 1.5 times ln(1 + bE/a) / b, which mean losses allow. Under 1% get further."""
    return 1.5 * np.log1p(np.multiply(energy, RADIATIVE_LOSS_PER_M / IONISATION_GEV_PER_M)) / RADIATIVE_LOSS_PER_M


@plain_kernel
def follow_muon(
    rng: np.random.Generator, energy: float, start: float, stop: float, step_m: float, points: Floats
) -> int:
    """Fill `points` with one point for each step that the muon makes from start to stop.

    It steadily loses the energy a per metre, and at random a share v of its energy, with dN/dv dx = b / (2 v^1.5).
    Those losses average bE per metre. Each shines as a cascade, and the muon as 1.188 + 0.0206 ln(E/GeV) bare tracks.
    Only the first of those has a sharp cone: that is the point's `BARE_SHARE`.
    """
    spread = SMALLEST_LOSS**-0.5 - 1
    free_path = 1 / (RADIATIVE_LOSS_PER_M * spread)
    next_loss = free_path * exponential(rng)
    travelled, count, step_m = 0.0, 0, min(step_m, energy / IONISATION_GEV_PER_M / FEWEST_STEPS)
    while energy > max(1e-6, (start - travelled) * IONISATION_GEV_PER_M) and travelled < stop and count < len(points):
        shines = travelled >= start
        step = min(step_m if shines else min(DARK_STEP_M, start - travelled + 1e-6), energy / IONISATION_GEV_PER_M)
        energy -= step * IONISATION_GEV_PER_M
        lost = energy * step * RADIATIVE_LOSS_PER_M * SMALLEST_LOSS**0.5
        while next_loss < travelled + step:
            root = 1 + spread * rng.random()
            lost += (energy - lost) / (root * root)
            next_loss += free_path * exponential(rng)
        if shines:
            bare_tracks = 1.188 + 0.0206 * math.log(max(energy, 1.0))
            tracks_m = step * bare_tracks + lost * CASCADE_M_PER_GEV
            points[count, ALONG], points[count, EMITTED] = travelled + step / 2, tracks_m * PHOTONS_PER_M
            points[count, LENGTH], points[count, BARE_SHARE] = step, step / tracks_m
            count += 1
        energy -= lost
        travelled += step
    return count
