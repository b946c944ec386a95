"""A geometry and its medium as the tables that the kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.events.simulator.modules import Modules
from qstream.events.simulator.optics import FACING_DOWN, PMT_AREA_SHARE, Medium
from qstream.events.simulator.transport import Transport, brightest_beyond
from qstream.events.simulator.volume import Cylinder, Floats

REACH_M = 800.0  # no light is followed further
CEILING_STEP_M2 = 256.0  # the table goes by squared distance, which spares a root
STRING_WIDTH_M = 10.0
STEP_LIMITS_M = (4.0, 20.0)
SOURCE_SIZE_M = 1.0  # Nearer than this, a source no longer counts as a point.
BANDS, LAYERS_PER_BAND = 32, 64


class Detector(NamedTuple):
    sensors: Floats  # each module's x, y, z, optical depth and area; string by string
    string_starts: NDArray[np.int64]
    strings: Floats  # an upright cylinder around each: its centre, radius and half height
    # By band of height and squared distance: at least the chance that a sensor sees a photon emitted there.
    # Each row falls to 0, and a last row holds for every band.
    ceilings: Floats
    optical_depths: Floats  # scattering lengths above `bottom`, every `layer_m`
    bottom: float
    layer_m: float
    light: NDArray[np.float32]  # this and the next are those of `Transport`
    fine_rows_per_root: float
    group_index: float
    step_m: float  # the distance between a muon's points, which is shorter in a small array


def build_detector(
    modules: Modules, medium: Medium, transport: Transport, volume: Cylinder, area_m2: float
) -> tuple[Detector, Modules]:
    """The tables, and the modules in their order. A "string" is whatever shares a small square of the ground plan."""
    _, string = np.unique(np.round(modules.centres[:, :2] / STRING_WIDTH_M) @ [1, 1j], return_inverse=True)
    order = np.argsort(string, kind="stable")
    modules = Modules(modules.centres[order], modules.first_pmt[order], modules.pmt_count[order], modules.pmts)
    positions = modules.centres
    areas = area_m2 * np.maximum(PMT_AREA_SHARE * modules.pmt_count, 1)
    starts = np.concatenate([[0], np.cumsum(np.bincount(string))])
    low, high = np.minimum.reduceat(positions, starts[:-1]), np.maximum.reduceat(positions, starts[:-1])
    half = (high - low) / 2

    reach = volume.half_height + 50  # a muon's last step may end outside
    heights, layer_m = np.linspace(-reach, reach, BANDS * LAYERS_PER_BAND + 1, retstep=True)
    heights += volume.centre[2]
    scattering = medium.scattering_per_m(heights[:-1] + layer_m / 2)
    optical_depths = np.concatenate([[0], np.cumsum(scattering * layer_m)])
    detector = Detector(
        np.column_stack([positions, np.interp(positions[:, 2], heights, optical_depths), areas]),
        starts,
        np.column_stack([low + half, np.hypot(half[:, 0], half[:, 1]), half[:, 2]]),
        areas.max() * _ceilings(scattering, layer_m * LAYERS_PER_BAND, transport),
        optical_depths,
        float(heights[0]),
        float(layer_m),
        transport.light,
        transport.fine_rows_per_root,
        float(medium.group_index),
        float(np.clip(np.ptp(positions, axis=0).max() / 50, *STEP_LIMITS_M)),
    )
    return detector, modules


def _ceilings(scattering_per_m: Floats, band_m: float, transport: Transport) -> Floats:
    """The table `Detector.ceilings` per m², as if the whole way lay in the clearest layer that is within reach."""
    edges = np.sqrt(np.arange(0, REACH_M**2, CEILING_STEP_M2))
    least = scattering_per_m.reshape(BANDS, LAYERS_PER_BAND).min(axis=1)
    within = np.array([[least[max(band - n, 0) : band + n + 1].min() for n in range(BANDS)] for band in range(BANDS)])
    bands_crossed = np.minimum(np.ceil(edges[1:] / band_m), BANDS - 1).astype(int)
    ceilings = np.zeros((BANDS + 1, len(edges)))
    light = brightest_beyond(transport, edges[:-1] * within[:, bands_crossed]) * (1 + FACING_DOWN)
    ceilings[:-1, :-1] = light / (4 * np.pi * (edges[:-1] ** 2 + SOURCE_SIZE_M**2))
    ceilings[-1] = ceilings.max(axis=0)
    return np.ascontiguousarray(np.maximum.accumulate(ceilings[:, ::-1], axis=1)[:, ::-1])
