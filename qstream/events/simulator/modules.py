"""Optical modules: glass spheres that hold one photomultiplier (PMT) or many."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.events.simulator.volume import Floats

MODULE_WIDTH_M = 0.5
PMT_RADIUS_M = 0.2


class Modules(NamedTuple):
    centres: Floats
    first_pmt: NDArray[np.int64]
    pmt_count: NDArray[np.int64]
    pmts: Floats  # positions, module by module


def find_modules(positions: Floats, pmts_each: int) -> Modules:
    """Join positions within `MODULE_WIDTH_M` of each other, or give each position `pmts_each` PMTs of its own.

    Sensors at one position count once.
    """
    positions = np.unique(positions, axis=0)
    module = _joined(positions)
    counts = np.bincount(module)
    pmts = positions[np.argsort(module, kind="stable")]
    centres = np.add.reduceat(pmts, np.cumsum(counts) - counts) / counts[:, None]
    if pmts_each > 1:
        pmts = np.round(centres[:, None] + PMT_RADIUS_M * _spread_on_a_sphere(pmts_each), 2).reshape(-1, 3)
        counts = np.full(len(centres), pmts_each)
    return Modules(centres, np.cumsum(counts) - counts, counts, pmts)


def _joined(positions: Floats) -> NDArray[np.int64]:
    """The number of the module that each position belongs to."""
    cells = np.floor(positions / (4 * MODULE_WIDTH_M))
    if len(np.unique(cells @ [1, np.pi, np.e**5])) == len(positions):  # spares most arrays SciPy's import
        return np.arange(len(positions))
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    first, second = KDTree(positions).query_pairs(MODULE_WIDTH_M, output_type="ndarray").T
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(len(positions),) * 2)
    return np.asarray(csgraph.connected_components(links, directed=False)[1], np.int64)


def _spread_on_a_sphere(count: int) -> Floats:
    up, angles = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.column_stack([np.sqrt(1 - up**2) * np.cos(angles), np.sqrt(1 - up**2) * np.sin(angles), up])
