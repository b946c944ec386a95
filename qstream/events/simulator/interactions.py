"""Where and how neutrinos interact: the truth behind each event."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import CASCADE, TRACK
from qstream.events.simulator.muons import longest_range
from qstream.events.simulator.volume import Cylinder, draw_directions

NU_E, NU_MU = 12, 14  # PDG codes
CHARGED_CURRENT, NEUTRAL_CURRENT = 1, 2  # as Prometheus numbers them
ENERGY_LIMITS_GEV = (1.0, 1e7)

Truth = NDArray[np.void]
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


@dataclass(frozen=True)
class Flux:
    """Isotropic neutrinos with a spectrum of E^−index. The defaults for the energies are the paper's.

    Args:
        min_energy_gev: The lowest energy.
        max_energy_gev: The highest energy.
        index: The spectral index.
        muon_share: The share of ν_μ, by default as in a cosmic flux. The rest are ν_e, which also stand in for ν_τ.
        neutral_share: The share of neutral currents, by default about that of the cross sections. The paper has none.
        entering_muons: False leaves only the interactions inside the cylinder.
    """

    min_energy_gev: float = 100.0
    max_energy_gev: float = 5e5
    index: float = 1.0
    muon_share: float = 1 / 3
    neutral_share: float = 0.28
    entering_muons: bool = True

    def __post_init__(self) -> None:
        lowest, highest = ENERGY_LIMITS_GEV
        require_between("min_energy_gev", self.min_energy_gev, lowest, highest)
        require_between("max_energy_gev", self.max_energy_gev, self.min_energy_gev, highest)
        require_between("index", self.index, 0, 5)
        require_between("muon_share", self.muon_share, 0, 1)
        require_between("neutral_share", self.neutral_share, 0, 1)

    def draw(self, rng: np.random.Generator, tries: int, volume: Cylinder) -> Truth:
        """Interactions in random order, as dense in all of space for one kind as for another.

        Only those that can make light in the volume are returned: all inside it, and muons that may reach it.
        """
        reach = float(longest_range(self.max_energy_gev))
        track_share = self.muon_share * (1 - self.neutral_share)
        upstream_m3 = self.entering_muons * track_share * np.pi * volume.bounding_radius**2 * reach
        outside = rng.binomial(tries, upstream_m3 / (upstream_m3 + volume.size_m3))
        truth = np.concatenate(
            [self._inside(rng, tries - outside, volume), self._upstream(rng, outside, volume, reach)]
        )
        return truth[rng.permutation(len(truth))]

    def _inside(self, rng: np.random.Generator, count: int, volume: Cylinder) -> Truth:
        truth = self._neutrinos(rng, self._energies(rng.random(count)))
        truth["type"][rng.random(count) >= self.muon_share] = NU_E
        truth["interaction"][rng.random(count) < self.neutral_share] = NEUTRAL_CURRENT
        truth["vertex"] = volume.draw_points(rng, count)
        return truth

    def _upstream(self, rng: np.random.Generator, count: int, volume: Cylinder, reach: float) -> Truth:
        energies, distances = self._energies(rng.random(count)), reach * rng.random(count)
        in_range = distances < longest_range(energies)
        truth = self._neutrinos(rng, energies[in_range])
        points = volume.draw_offsets(rng, truth["direction"])
        entries, exits = volume.crossings(points, truth["direction"])
        truth["vertex"] = points + (entries - distances[in_range])[:, None] * truth["direction"]
        return truth[entries < exits]

    @staticmethod
    def _neutrinos(rng: np.random.Generator, energies: NDArray[np.float64]) -> Truth:
        """Charged-current ν_μ interactions, still without a place."""
        truth = np.empty(len(energies), TRUTH)
        truth["type"], truth["interaction"], truth["energy"] = NU_MU, CHARGED_CURRENT, energies
        # Deep inelastic scattering, averaged over neutrinos and antineutrinos. The mean of u^p is 1 / (p + 1).
        mean = np.interp(np.log10(energies), [2, 7], [0.41, 0.24])
        truth["inelasticity"] = rng.random(len(truth)) ** (1 / mean - 1)
        truth["direction"] = draw_directions(rng, len(truth))
        return truth

    def _energies(self, quantiles: NDArray[np.float64]) -> NDArray[np.float64]:
        span, power = self.max_energy_gev / self.min_energy_gev, 1 - self.index
        if abs(power) < 1e-6:
            return self.min_energy_gev * span**quantiles
        return self.min_energy_gev * (1 + quantiles * (span**power - 1)) ** (1 / power)


def labels_of(truth: Truth) -> NDArray[np.int8]:
    makes_muon = (truth["type"] == NU_MU) & (truth["interaction"] == CHARGED_CURRENT)
    return np.where(makes_muon, TRACK, CASCADE).astype(np.int8)


def require_between(name: str, value: float, lowest: float, highest: float) -> None:
    """Raise InputError for a setting that is out of its range, or NaN.

    Args:
        name: The setting's name, as the user knows it.
        value: The value that was given.
        lowest: The lowest value that is allowed.
        highest: The highest value that is allowed.
    """
    if not lowest <= value <= highest:
        raise InputError(f"the simulator's {name} is {value}: expected a number from {lowest:g} to {highest:g}")
