"""From an interaction to points that shine. Light yields are PPC's."""

import math

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import TRACK
from qstream.events.simulator.interactions import CHARGED_CURRENT, Cylinder, labels_of
from qstream.jit import kernel

PHOTONS_PER_M = 32_500.0  # Frank–Tamm, 300 to 600 nm
CASCADE_M_PER_GEV = 5.25  # the summed length of an electromagnetic cascade's tracks
RADIATION_LENGTH_M = 0.39
CRITICAL_ENERGY_GEV = 0.08

IONISATION_GEV_PER_M = 0.24  # a in dE/dx = a + bE
RADIATIVE_LOSS_PER_M = 3.3e-4  # b
SMALLEST_LOSS = 1e-4  # as a share of the muon's energy
STEP_M = 15.0
MAX_POINTS = 4096  # 61 km of track, twice the range at the highest energy

# The columns of a particle: vertex, direction, then these.
CASCADE_PHOTONS, CASCADE_DEPTH, MUON_ENERGY = 6, 7, 8


def particles_of(truth: NDArray[np.void]) -> NDArray[np.float64]:
    """What each interaction leaves behind: one cascade, and perhaps a muon, both along the neutrino's direction."""
    hadrons = truth["energy"] * truth["inelasticity"]
    lepton = np.where(truth["interaction"] == CHARGED_CURRENT, truth["energy"] - hadrons, 0.0)
    muon = np.where(labels_of(truth) == TRACK, lepton, 0.0)
    visible = lepton - muon + hadrons * (1 - 0.533 * (np.maximum(hadrons, 1.0) / 0.399) ** -0.13)
    shower_maximum = RADIATION_LENGTH_M * np.log1p(visible / CRITICAL_ENERGY_GEV)
    photons = visible * CASCADE_M_PER_GEV * PHOTONS_PER_M
    return np.column_stack([truth["vertex"], truth["direction"], photons, shower_maximum, muon])


@kernel
def follow_muon(rng: np.random.Generator, energy: float, length: float, points: NDArray[np.float64]) -> int:
    """Fill `points` with (distance from the vertex, photons), one a step, until the muon stops or has gone `length`.

    It loses a a metre steadily, and shares v of its energy at random with dN/dv dx = b / (2 v^1.5), which average bE.
    Each such loss shines as a cascade, and the muon as 1.188 + 0.0206 ln(E/GeV) bare tracks.
    """
    spread = SMALLEST_LOSS**-0.5 - 1
    free_path = 1 / (RADIATIVE_LOSS_PER_M * spread)
    next_loss = free_path * rng.standard_exponential()
    travelled, count = 0.0, 0
    while energy > 1e-6 and travelled < length and count < len(points):
        step = min(STEP_M, energy / IONISATION_GEV_PER_M)
        shining_m = step * (1.188 + 0.0206 * math.log(max(energy, 1.0)))
        energy -= step * IONISATION_GEV_PER_M
        while next_loss < travelled + step:
            loss = energy / (1 + spread * rng.random()) ** 2
            energy -= loss
            shining_m += loss * CASCADE_M_PER_GEV
            next_loss += free_path * rng.standard_exponential()
        points[count, 0] = travelled + step * rng.random()  # evenly spaced points would show in the hits
        points[count, 1] = shining_m * PHOTONS_PER_M
        travelled += step
        count += 1
    return count


def distance_to_exit(truth: NDArray[np.void], volume: Cylinder) -> NDArray[np.float64]:
    """How far each neutrino's line runs from its vertex, which is inside the volume, to the surface."""
    x, y, z = (truth["vertex"] - (volume.x, volume.y, 0)).T
    dx, dy, dz = truth["direction"].T
    level, outward = np.maximum(dx**2 + dy**2, 1e-18), x * dx + y * dy
    side = (np.sqrt(np.maximum(outward**2 + level * (volume.radius**2 - x**2 - y**2), 0)) - outward) / level
    end = np.where(dz > 0, volume.top - z, z - volume.bottom) / np.maximum(np.abs(dz), 1e-9)
    return np.minimum(side, end)
