"""Where and how neutrinos interact: the truth behind each event."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import CASCADE, TRACK

NU_E, NU_MU = 12, 14  # PDG codes
CHARGED_CURRENT, NEUTRAL_CURRENT = 1, 2  # as Prometheus numbers them
ENERGY_LIMITS_GEV = (1.0, 1e7)

TRUTH = np.dtype(
    [
        ("type", np.int64),
        ("interaction", np.int64),
        ("energy", np.float64),  # the neutrino's, in GeV
        ("inelasticity", np.float64),  # the share of it that goes to hadrons
        ("vertex", np.float64, 3),
        ("direction", np.float64, 3),  # of travel, a unit vector
    ]
)


class Cylinder(NamedTuple):
    x: float
    y: float
    radius: float
    bottom: float
    top: float

    @classmethod
    def around(cls, positions: NDArray[np.float64], margin: float) -> "Cylinder":
        low, high = positions.min(axis=0), positions.max(axis=0)
        x, y, _ = (low + high) / 2
        radius = np.hypot(positions[:, 0] - x, positions[:, 1] - y).max()
        return cls(*map(float, (x, y, radius + margin, low[2] - margin, high[2] + margin)))


@dataclass(frozen=True)
class Flux:
    """Isotropic neutrinos with a spectrum of E^−index. The defaults for the energies are the paper's."""

    min_energy_gev: float = 100.0
    max_energy_gev: float = 5e5
    index: float = 1.0
    muon_share: float = 0.5  # ν_μ; the rest are ν_e
    neutral_share: float = 0.28  # about that of the cross sections; the paper has none

    def __post_init__(self) -> None:
        lowest, highest = ENERGY_LIMITS_GEV
        require_between("min_energy_gev", self.min_energy_gev, lowest, highest)
        require_between("max_energy_gev", self.max_energy_gev, self.min_energy_gev, highest)
        require_between("index", self.index, 0, 5)
        require_between("muon_share", self.muon_share, 0, 1)
        require_between("neutral_share", self.neutral_share, 0, 1)

    def draw(self, rng: np.random.Generator, count: int, volume: Cylinder) -> NDArray[np.void]:
        """Rows of `TRUTH`. Energy, vertex and direction are drawn alike for every kind of event."""
        truth = np.empty(count, TRUTH)
        truth["type"] = np.where(rng.random(count) < self.muon_share, NU_MU, NU_E)
        truth["interaction"] = np.where(rng.random(count) < self.neutral_share, NEUTRAL_CURRENT, CHARGED_CURRENT)
        truth["energy"] = self._energies(rng.random(count))
        # Deep inelastic scattering, averaged over neutrinos and antineutrinos. The mean of u^p is 1 / (p + 1).
        mean = np.interp(np.log10(truth["energy"]), [2, 7], [0.41, 0.24])
        truth["inelasticity"] = rng.random(count) ** (1 / mean - 1)

        x, y = _on_circles(rng, volume.radius * np.sqrt(rng.random(count)))
        truth["vertex"] = np.column_stack([volume.x + x, volume.y + y, rng.uniform(volume.bottom, volume.top, count)])
        up = rng.uniform(-1, 1, count)
        truth["direction"] = np.column_stack([*_on_circles(rng, np.sqrt(1 - up**2)), up])
        return truth

    def _energies(self, quantiles: NDArray[np.float64]) -> NDArray[np.float64]:
        span, power = self.max_energy_gev / self.min_energy_gev, 1 - self.index
        if abs(power) < 1e-6:
            return self.min_energy_gev * span**quantiles
        return self.min_energy_gev * (1 + quantiles * (span**power - 1)) ** (1 / power)


def labels_of(truth: NDArray[np.void]) -> NDArray[np.int8]:
    makes_muon = (truth["type"] == NU_MU) & (truth["interaction"] == CHARGED_CURRENT)
    return np.where(makes_muon, TRACK, CASCADE).astype(np.int8)


def require_between(name: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"the simulator's {name} is {value}: expected a number from {lowest:g} to {highest:g}")


def _on_circles(rng: np.random.Generator, radii: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    angles = rng.uniform(0, 2 * np.pi, len(radii))
    return radii * np.cos(angles), radii * np.sin(angles)
