"""Ice and water, and the sensors in them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.geometry import Geometry
from qstream.events.simulator.interactions import require_between

LIGHT_M_PER_NS = 0.299792458
GROUP_INDEX = 1.35634  # of ice
JITTER_NS = 2.0  # the timing error of a photomultiplier
DISPERSION = 0.006  # the spread of the group index over the wavelengths that are seen, as a share of it

# 114 cm² at best, times rough averages over the Cherenkov spectrum (0.4) and over directions of arrival (1/3).
SENSOR_AREA_M2 = 114e-4 * 0.4 / 3
PMT_AREA_SHARE = 0.1  # one of a module's small PMTs, as a share of that
FACING_DOWN = 0.25  # sensors see this much more of light from below, and as much less from above


@dataclass(frozen=True)
class Medium:
    """What light meets on its way.

    Args:
        scattering_m: The effective scattering length.
        absorption_m: The absorption length.
        layers: Pairs of a depth (−z, in m) and a factor on both lengths there.
        scatterers: "dust" for forward scattering alone, as in ice. "sea" adds scattering on molecules.
        group_index: The speed of light in a vacuum over that of a pulse.
    """

    scattering_m: float
    absorption_m: float
    layers: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    scatterers: str = "dust"
    group_index: float = GROUP_INDEX

    def __post_init__(self) -> None:
        require_between("scattering_m", self.scattering_m, 1, 1e4)
        require_between("absorption_m", self.absorption_m, 1, 500)
        require_between("group_index", self.group_index, 1.3, 1.5)
        for _, factor in self.layers:
            require_between("factor of a layer", factor, 0.05, 5)
        if self.scatterers not in ("dust", "sea"):
            raise InputError(f"the simulator's scatterers are {self.scatterers!r}: expected dust or sea")

    def scattering_per_m(self, z: NDArray[np.float64]) -> NDArray[np.float64]:
        depths, factors = np.array(sorted(self.layers)).T
        return 1 / (self.scattering_m * np.interp(-z, depths, factors))

    @property
    def absorption_ratio(self) -> float:
        """Absorptions for each scattering, which is the same in every layer."""
        return self.scattering_m / self.absorption_m


ICE = Medium(33.0, 113.0)
WATER = Medium(200.0, 60.0, scatterers="sea", group_index=1.38)
# The outline of the ice under IceCube: clearer with depth, but for the dust layer near 2,030 m.
SOUTH_POLE = Medium(
    33.0, 113.0, ((1400, 0.5), (1650, 0.85), (1930, 1.0), (2000, 0.3), (2060, 0.3), (2130, 1.25), (2450, 1.75))
)


def medium_of(geometry: Geometry) -> Medium:
    """The usual medium of a detector.

    Args:
        geometry: The detector, which says whether it is in ice or in water.

    Returns:
        That medium. Ice has the South Pole's layers only if the sensors' z lies at IceCube's depths.
    """
    if geometry.medium == "water":
        return WATER
    z = geometry.positions[:, 2]
    return SOUTH_POLE if z.min() > -2800 and z.max() < -1300 else ICE
