"""Where a detector's sensors are."""

import hashlib
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError

MEDIA = ("ice", "water")


@dataclass(frozen=True, eq=False)
class Geometry:
    """A detector's sensors, in the order of their file. Each array has an entry for each sensor.

    Args:
        positions: In metres, of shape (sensors, 3). They may repeat.
        string: The number of each sensor's string, where known.
        module: The number of its module along that string.
        sensor_id: Its number over the whole detector.
        medium: "ice" or "water".
        dom_id: The id of its module over the whole detector.
        channel: Its number within that module.
        t0: The nanoseconds to add to its raw times.
        detector_id: KM3NeT's number for the whole detector, or 0.
    """

    positions: NDArray[np.float64]
    string: NDArray[np.int64] | None = None
    module: NDArray[np.int64] | None = None
    sensor_id: NDArray[np.int64] | None = None
    medium: str = "ice"
    dom_id: NDArray[np.int64] | None = None
    channel: NDArray[np.int64] | None = None
    t0: NDArray[np.float64] | None = None
    detector_id: int = 0

    def __post_init__(self) -> None:
        positions = self._freeze("positions", np.float64)
        if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions) or not np.isfinite(positions).all():
            raise InputError(f"a geometry needs finite positions of shape (sensors, 3), found shape {positions.shape}")
        for name in ("string", "module", "sensor_id", "dom_id", "channel", "t0"):
            kind = np.float64 if name == "t0" else np.int64
            if getattr(self, name) is not None and self._freeze(name, kind).shape != (len(positions),):
                raise InputError(f"a geometry needs one {name} for each of its {len(positions)} sensors")
        if self.medium not in MEDIA:
            raise InputError(f"unknown medium {self.medium!r}: expected {' or '.join(MEDIA)}")

    def _freeze(self, name: str, dtype: type) -> np.ndarray:
        values: np.ndarray = np.array(getattr(self, name), dtype, order="C")
        values.flags.writeable = False
        object.__setattr__(self, name, values)
        return values

    def __len__(self) -> int:
        return len(self.positions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and (self.digest, self._channels) == (other.digest, other._channels)

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        """A hash that is equal for equal contents, however the file was written."""
        hashed = hashlib.sha256(self.medium.encode() + (self.positions + 0.0).astype("<f8").tobytes())
        for numbers in (self.string, self.module, self.sensor_id):
            hashed.update(b"-" if numbers is None else b"+" + numbers.astype("<i8").tobytes())
        # Run folders of format 1 hold the digests of tables whose dom_id and channel were not read.
        hashed.update(b"" if self.t0 is None else self._channels + self.t0.astype("<f8").tobytes())
        return hashed.hexdigest()[:32]

    @cached_property
    def has_origin(self) -> bool:
        """Whether a sensor is at (0, 0, 0)."""
        return not self.positions.any(axis=1).all()

    @cached_property
    def _channels(self) -> bytes:
        return b"|".join(b"" if part is None else part.astype("<i8").tobytes() for part in (self.dom_id, self.channel))


@cache
def icecube_like() -> Geometry:
    """A generated array of IceCube's size and depth: 78 strings 125 m apart, and 8 denser ones at the centre.

    Each string has 60 sensors, and coordinates are whole centimetres. These are not IceCube's surveyed positions.
    """
    # Rows of a triangular lattice, as (strings in the row, the first one's place in half steps).
    rows = ((6, -5), (7, -6), (8, -7), (9, -8), (10, -9), (10, -8), (9, -7), (8, -6), (7, -5), (4, -4))
    lattice = np.array(
        [
            (62.5 * (first + 2 * step), 62.5 * np.sqrt(3) * (row - 4))
            for row, (count, first) in enumerate(rows)
            for step in range(count)
        ]
    )
    centre = lattice[35]
    ring = np.radians(np.arange(30, 390, 60))
    core = centre + np.vstack([[(-20.0, -35.0), (20.0, -35.0)], 72 * np.column_stack([np.cos(ring), np.sin(ring)])])
    strings = np.vstack([lattice, core]) - lattice.mean(axis=0)

    regular = -1447.0 - 17.02 * np.arange(60)
    dense = np.concatenate([-1759.0 - 10.01 * np.arange(10), -2107.0 - 7.03 * np.arange(50)])  # around the dust layer
    depths = np.concatenate([np.tile(regular, len(lattice)), np.tile(dense, len(core))])
    positions = np.round(np.column_stack([np.repeat(strings, 60, axis=0), depths]), 2)
    index = np.arange(len(positions))
    return Geometry(positions, index // 60 + 1, index % 60 + 1, index)


def read_geometry(*arguments: Any, **keywords: Any) -> Geometry:
    """`qstream.formats.read_geometry` with these `arguments` and `keywords`, under its released name."""
    from qstream import formats  # pyproject.toml lists this as the one import that goes upwards.

    return formats.read_geometry(*arguments, **keywords)
