"""The cylinder around the sensors inside which light is made."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Cylinder(NamedTuple):
    centre: Floats
    radius: float
    half_height: float

    @classmethod
    def around(cls, positions: Floats, margin: float) -> "Cylinder":
        """An upright cylinder about the middle of an array.

        Args:
            positions: The sensors' positions in m, of shape (sensors, 3).
            margin: The distance in m by which the cylinder reaches beyond them.

        Returns:
            The cylinder that reaches `margin` beyond the outermost sensors.
        """
        low, high = positions.min(axis=0), positions.max(axis=0)
        centre = (low + high) / 2
        radius = np.linalg.norm((positions - centre)[:, :2], axis=1).max()
        return cls(centre, float(radius + margin), float(high[2] - centre[2] + margin))

    @property
    def size_m3(self) -> float:
        return 2 * np.pi * self.radius**2 * self.half_height

    @property
    def bounding_radius(self) -> float:
        return float(np.hypot(self.radius, self.half_height))

    def draw_points(self, rng: np.random.Generator, count: int) -> Floats:
        x, y = _on_circles(rng, self.radius * np.sqrt(rng.random(count)))
        return self.centre + np.column_stack([x, y, self.half_height * rng.uniform(-1, 1, count)])

    def draw_offsets(self, rng: np.random.Generator, directions: Floats) -> Floats:
        """For each direction a point, evenly over the disc that faces it and covers the cylinder."""
        across = np.cross(directions, draw_directions(rng, len(directions)))
        lengths = self.bounding_radius * np.sqrt(rng.random(len(directions)) / (across**2).sum(axis=1))
        return self.centre + across * lengths[:, None]

    def crossings(self, points: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """How far from each point its line enters and leaves. For a line that misses, the second is not the larger."""
        x, y, z = (points - self.centre).T
        dx, dy, dz = np.where(directions == 0, 1e-12, directions).T
        level, outward = dx**2 + dy**2, x * dx + y * dy
        half_chord = np.sqrt(np.maximum(outward**2 + level * (self.radius**2 - x**2 - y**2), 0))
        entries = np.maximum((-half_chord - outward) / level, -z / dz - self.half_height / np.abs(dz))
        exits = np.minimum((half_chord - outward) / level, -z / dz + self.half_height / np.abs(dz))
        return entries, exits


def draw_directions(rng: np.random.Generator, count: int) -> Floats:
    up = rng.uniform(-1, 1, count)
    return np.column_stack([*_on_circles(rng, np.sqrt(1 - up**2)), up])


def _on_circles(rng: np.random.Generator, radii: Floats) -> tuple[Floats, Floats]:
    angles = rng.uniform(0, 2 * np.pi, len(radii))
    return radii * np.cos(angles), radii * np.sin(angles)
