"""A geometry and its medium as the tables that the kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.events.simulator.interactions import Cylinder
from qstream.events.simulator.optics import Medium, fluence_ceiling

REACH_M = 800.0  # no light is followed further
CEILING_STEP_M2 = 128.0  # the table goes by squared distance, which spares a root
STRING_WIDTH_M = 10.0
LAYER_SAMPLES = 2048


class Detector(NamedTuple):
    sensors: NDArray[np.float64]  # x, y, z and the optical depth there; string by string
    string_starts: NDArray[np.int64]
    boxes: NDArray[np.float64]  # around each string, a column each: the centre, then the half widths
    ceiling: NDArray[np.float64]  # on the chance that a sensor sees an emitted photon; ends in 0
    optical_depths: NDArray[np.float64]  # scattering lengths above `bottom`, every `layer_m`
    bottom: float
    layer_m: float
    absorption_ratio: float
    area_m2: float


def build_detector(positions: NDArray[np.float64], medium: Medium, volume: Cylinder, area_m2: float) -> Detector:
    """Sensors at one position count once. A "string" is whatever shares a small square of the ground plan."""
    positions = np.unique(positions, axis=0)
    _, string = np.unique(np.round(positions[:, :2] / STRING_WIDTH_M) + 0.0, axis=0, return_inverse=True)
    positions = positions[np.argsort(string, kind="stable")]
    starts = np.concatenate([[0], np.cumsum(np.bincount(string))])
    low, high = np.minimum.reduceat(positions, starts[:-1]), np.maximum.reduceat(positions, starts[:-1])

    heights, layer_m = np.linspace(volume.bottom - 50, volume.top + 50, LAYER_SAMPLES, retstep=True)
    scattering = medium.scattering_per_m(heights[:-1] + layer_m / 2)
    optical_depths = np.concatenate([[0], np.cumsum(scattering * layer_m)])
    distances = np.sqrt(np.arange(0, REACH_M**2, CEILING_STEP_M2))
    return Detector(
        np.column_stack([positions, np.interp(positions[:, 2], heights, optical_depths)]),
        starts,
        np.ascontiguousarray(np.hstack([high + low, high - low]).T / 2),
        np.append(area_m2 * fluence_ceiling(distances, scattering.min(), medium.absorption_ratio), 0.0),
        optical_depths,
        float(heights[0]),
        float(layer_m),
        medium.absorption_ratio,
        float(area_m2),
    )
