"""A k-d tree over a detector's sensors. It finds a position's sensor, and sets the order in which sensors are coded."""

import numpy as np
from numpy.typing import NDArray

from qstream.payload.coder import plain_kernel, record_type
from qstream.payload.records import Integers

STEPS_PER_METRE = 100  # A position on this grid is at most 0.87 cm off.
FARTHEST = 1e11  # In metres. Beyond it, the rounding of floats could take a position past the tolerance.
NODE = record_type("x y z upper_x upper_y upper_z first_leaf leaves")  # a box on the grid, and a range of leaves
LOWER, UPPER, FIRST_LEAF, LEAVES = 0, 3, 6, 7  # the same as columns
MOST_DEPTH = 72
_FREE_DEPTH = 40  # Below this depth nodes are cut in half, which bounds the depth.
_MOST_CANDIDATES = 64


class SensorTree:
    """`nodes` are in preorder: a node's children are the next row, and the row after all of that child's descendants.

    `positions` are the sensors in metres, shape (leaves, 3), in the order of the leaves. `ranks` has the place
    that each of them had in the list that was given.
    """

    def __init__(self, positions: NDArray[np.float64]) -> None:
        points = to_grid(positions)
        order = np.ascontiguousarray(np.argsort(points, axis=0, kind="stable").T)
        self.nodes = np.zeros((max(0, 2 * len(points) - 1), 8), np.int64)
        self.nodes[:1, LEAVES] = len(points)
        _grow(points, order, self.nodes, np.zeros(len(self.nodes), np.int64), np.empty((2, len(points)), np.int64))
        self.positions, self.ranks = positions[order[0]], order[0]

    def find(self, positions: NDArray[np.float64], radius: float) -> Integers:
        """For each of the (n, 3) positions, the nearest leaf within `radius` (under 1 cm), or -1."""
        leaves = np.full(len(positions), -1, np.int64)
        if len(self.nodes):
            stack = np.empty(MOST_DEPTH, np.int64)
            _find(
                self.nodes, self.positions, np.ascontiguousarray(positions), to_grid(positions), radius, stack, leaves
            )
        return leaves


def to_grid(positions: NDArray[np.float64]) -> Integers:
    """The `positions`, which are in metres, as whole centimetres."""
    return np.rint(np.clip(positions, -FARTHEST, FARTHEST) * STEPS_PER_METRE).astype(np.int64, order="C")


@plain_kernel
def _grow(points: Integers, order: Integers, nodes: Integers, depths: Integers, spare: Integers) -> None:
    """Cut each node across its longest side, where gap × (sensors on the smaller side) is largest.

    Cutting at gaps keeps strings and multi-PMT modules whole. `order` holds the sensors sorted along each axis.
    """
    for node in range(len(nodes)):
        start, count = nodes[node, FIRST_LEAF], nodes[node, LEAVES]
        stop, cut_axis, longest = start + count, 0, -1
        for axis in range(3):
            least, most = points[order[axis, start], axis], points[order[axis, stop - 1], axis]
            nodes[node, LOWER + axis], nodes[node, UPPER + axis] = least, most
            if most - least > longest:
                cut_axis, longest = axis, most - least
        if count == 1:
            continue
        cut, best = start + count // 2, 0
        for place in range(start + 1, stop if depths[node] < _FREE_DEPTH else start):
            gap = points[order[cut_axis, place], cut_axis] - points[order[cut_axis, place - 1], cut_axis]
            merit = min(gap, 1 << 30) * min(place - start, stop - place)
            if merit > best:
                cut, best = place, merit
        for place in range(start, stop):
            spare[0, order[cut_axis, place]] = place >= cut
        for axis in range(3):
            left, right = start, cut
            for place in range(start, stop):
                goes_right = spare[0, order[axis, place]]
                spare[1, right if goes_right else left] = order[axis, place]
                left, right = left + 1 - goes_right, right + goes_right
            for place in range(start, stop):
                order[axis, place] = spare[1, place]
        second = node + 2 * (cut - start)
        nodes[node + 1, FIRST_LEAF], nodes[node + 1, LEAVES] = start, cut - start
        nodes[second, FIRST_LEAF], nodes[second, LEAVES] = cut, stop - cut
        depths[node + 1] = depths[second] = depths[node] + 1


@plain_kernel
def _find(
    nodes: Integers,
    sensors: NDArray[np.float64],
    positions: NDArray[np.float64],
    points: Integers,
    radius: float,
    stack: Integers,
    leaves: Integers,
) -> None:
    """Visit the boxes within one grid step of each point, and keep the nearest of their sensors."""
    for row in range(len(points)):
        stack[0], size, nearest, candidates = 0, 1, radius * radius, 0
        while size and candidates < _MOST_CANDIDATES:
            size -= 1
            node, outside = stack[size], 0
            for axis in range(3):
                point = points[row, axis]
                outside = max(outside, nodes[node, LOWER + axis] - point, point - nodes[node, UPPER + axis])
            if outside > 1:
                continue
            if nodes[node, LEAVES] > 1:
                stack[size], stack[size + 1] = node + 2 * nodes[node + 1, LEAVES], node + 1
                size += 2
                continue
            leaf, squared = nodes[node, FIRST_LEAF], 0.0
            for axis in range(3):
                offset = sensors[leaf, axis] - positions[row, axis]
                squared += offset * offset
            candidates += 1
            if squared <= nearest:
                leaves[row], nearest = leaf, squared
