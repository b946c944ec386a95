"""How much light reaches a distance and an angle from its source, and by how long a way.

Distances are in effective scattering lengths. A detour is the length of a photon's way over the distance, less 1.
Near the source the figures come from `tracker.py`, and far from it from diffusion.
"""

import math
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.events.simulator.volume import Floats
from qstream.jit import kernel

TABLE_FILE = "transport.npz"
CHERENKOV_COSINE = 1 / 1.3195
MUON, SHOWER = 0, 1  # emitters: one sharp Cherenkov cone, or those of a shower's many tracks
MEAN_COSINES = (CHERENKOV_COSINE, 0.65)  # the mean cosine of each emitter's light

NEAREST, ROW_RATIO, TRACKED_ROWS, ROWS = 0.01, 1.2, 38, 64
DISTANCES = NEAREST * ROW_RATIO ** np.arange(ROWS)
COSINES = 45  # equal bins, one of them centred on the cone
SHORTEST_DETOUR, DETOUR_RATIO, DETOURS = 3e-4, 1.35, 56
DETOUR_EDGES = np.concatenate([[0], SHORTEST_DETOUR * DETOUR_RATIO ** np.arange(DETOURS)])
LONGEST_TRACKED = 30.0
FINE_ROWS = 512
FAINTEST = 25.0  # light that has faded by this many powers of e is dropped


class Transport(NamedTuple):
    """The tables for one ratio of absorption to scattering."""

    # By emitter, fine row and edge of a cosine bin: 4πd² × fluence, summed over the bins below. The last row is dark.
    light: NDArray[np.float32]
    fine_rows_per_root: float  # a distance's fine row is its root times this
    detours: NDArray[np.float32]  # by emitter, row and cosine: the share of photons below each upper edge of a detour


def to_codes(table: Floats) -> NDArray[np.uint8]:
    """Logarithms in steps of 1/10, with 0 for no light. That is finer than the tracker's own scatter."""
    return np.clip(np.rint(10 * np.log(table + 1e-30)) + 215, 0, 255).astype(np.uint8)


@cache
def unabsorbed(scatterers: str) -> NDArray[np.float32]:
    """4πd² × fluence with nothing absorbed, by emitter, row, cosine and detour."""
    with files(__package__).joinpath(TABLE_FILE).open("rb") as file, np.load(file, allow_pickle=False) as tables:
        codes = tables[scatterers]
    table = np.array([_diffused(mean_cosine) for mean_cosine in MEAN_COSINES], np.float32)
    tracked = DISTANCES[:TRACKED_ROWS, None, None] * ROW_RATIO**0.5 * (1 + DETOUR_EDGES[1:]) < LONGEST_TRACKED
    values = np.concatenate([[0], np.exp((np.arange(1, 256) - 215) / 10)]).astype(np.float32)
    np.copyto(table[:, :TRACKED_ROWS], values[codes], where=tracked)
    return table


def _diffused(mean_cosine: float) -> Floats:
    """Paasschens' solution for a flash, after a way L: (1 − d²/L²)^⅛ (4πL/3)^−1.5 √(1 + 2.026/u) e^(u − L).

    Here u = L (1 − d²/L²)^¾. Light forgets its direction after one length, so the flash lies that far ahead,
    which to first order multiplies it by exp(3 d ⟨cos⟩ cos θ / 2L).
    """
    distance, stretch = DISTANCES[:, None], 1 + (DETOUR_EDGES[:-1] + DETOUR_EDGES[1:]) / 2
    way, inside = distance * stretch, 1 - stretch**-2
    u = way * inside**0.75
    density = inside**0.125 * (4 * np.pi * way / 3) ** -1.5 * np.sqrt(1 + 2.026 / u) * np.exp(u - way)
    ahead = np.exp(1.5 * mean_cosine * ((2 * np.arange(COSINES) + 1) / COSINES - 1)[:, None] / stretch)
    return (4 * np.pi * distance**3 * np.diff(DETOUR_EDGES) * density)[:, None] * (ahead / ahead.mean(axis=0))


def build_transport(scatterers: str, absorption_ratio: float) -> Transport:
    """Absorb exp(−ratio × way) of each photon. The ratio is the scattering length over the absorption length."""
    lost = absorption_ratio * DISTANCES[:, None] * (DETOUR_EDGES[:-1] + DETOUR_EDGES[1:]) / 2
    below = np.cumsum(unabsorbed(scatterers) * np.exp(-np.minimum(lost, 50))[:, None].astype(np.float32), axis=-1)
    totals = below[..., -1] + np.float32(1e-30)
    # The straight way's absorption is put in after the interpolation, and so is exact.
    logs = np.log(totals)
    fading = absorption_ratio * DISTANCES - np.log(totals[SHOWER].mean(axis=1))
    farthest = np.interp(FAINTEST, np.maximum.accumulate(fading), DISTANCES)
    fine = farthest * ((np.arange(FINE_ROWS) + 0.5) / FINE_ROWS) ** 2
    place = np.interp(fine, DISTANCES, np.arange(ROWS))
    row = np.minimum(place.astype(int), ROWS - 2)
    share = (place - row)[:, None]
    light = np.zeros((2, FINE_ROWS + 1, COSINES + 1), np.float32)
    by_bin = np.exp(logs[:, row] * (1 - share) + logs[:, row + 1] * share - absorption_ratio * fine[:, None])
    light[:, :-1, 1:] = np.cumsum(by_bin, axis=-1)
    return Transport(light, FINE_ROWS / math.sqrt(farthest), below / totals[..., None])


def brightest_beyond(transport: Transport, distances: Floats) -> Floats:
    """The most that `mean_light` gives at each distance or further, for any emitter and angle."""
    peaks = np.maximum.accumulate(np.diff(transport.light).max(axis=(0, 2))[::-1])[::-1]
    return peaks[np.minimum(np.sqrt(distances) * transport.fine_rows_per_root, FINE_ROWS).astype(int)].astype(float)


@kernel(error_model="numpy", inline="always")
def mean_light(light: NDArray[np.float32], emitter: int, row: int, lowest: float, highest: float) -> float:
    """4πd² × fluence in a fine row, averaged over the cosines from `lowest` to `highest`, which must differ."""
    start, stop = (lowest + 1) * (COSINES / 2), (highest + 1) * (COSINES / 2)
    first, last = np.uint32(min(start, COSINES - 1)), np.uint32(min(stop, COSINES - 1))
    before = light[emitter, row, first] * (first + 1 - start) + light[emitter, row, first + 1] * (start - first)
    after = light[emitter, row, last] * (last + 1 - stop) + light[emitter, row, last + 1] * (stop - last)
    return (after - before) / (stop - start)


@kernel(error_model="numpy")
def draw_detour(rng: np.random.Generator, shares: NDArray[np.float32]) -> float:
    """One photon's detour, from one line of `Transport.detours`."""
    drawn, column = rng.random(), 0
    for edge in range(DETOURS - 1):
        column += shares[edge] <= drawn
    below = shares[column - 1] if column else 0.0
    within = min((drawn - below) / (shares[column] - below + 1e-12), 1.0)
    return DETOUR_EDGES[column] + within * (DETOUR_EDGES[column + 1] - DETOUR_EDGES[column])
