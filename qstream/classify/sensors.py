"""Events that are summed by sensor, made safe to compute on."""

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import EventBatch

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]

_FARTHEST = 1e7  # in m or ns, from an event's first sensor
_CHARGE_LIMITS = (1e-3, 1e9)


class Sensors:
    """A batch's sensors, with places and times counted from each event's first, and every value finite and bounded.

    Each sum runs over one event's sensors in their order, so that no result depends on the rest of the batch.
    """

    def __init__(self, batch: EventBatch) -> None:
        self.offsets, self.sizes, self.owner = np.array(batch.offsets, np.int64), batch.sizes, batch.owner
        first = self.offsets[self.owner]
        values = _within(np.array([batch.x, batch.y, batch.z, batch.time], np.float64), -1e300, 1e300)
        self.spacetime: Floats = np.ascontiguousarray(np.clip(values - values[:, first], -_FARTHEST, _FARTHEST))
        lags = values[3] - _within(np.array(batch.earliest, np.float64), -1e300, 1e300)
        self.lag: Floats = np.clip(lags, 0, _FARTHEST)  # from a sensor's first hit to its mean time
        self.charge = _within(np.array(batch.charge, np.float64), *_CHARGE_LIMITS)

    def __len__(self) -> int:
        return len(self.sizes)

    def total(self, values: np.ndarray) -> Floats:
        """The sum of the `values` over each event's sensors."""
        return np.bincount(self.owner, values, len(self)).astype(np.float64)

    def shares(self, weights: Floats) -> Floats:
        """Positive weights, scaled to add up to 1 in each event."""
        return weights / self.total(weights)[self.owner]

    def centred(self, shares: Floats) -> Floats:
        """Rows of x, y, z and time, about their weighted means."""
        return np.array([row - self.total(shares * row)[self.owner] for row in self.spacetime])


def _within(values: Floats, lowest: float, highest: float) -> Floats:
    return np.clip(np.where(np.isfinite(values), values, 0.0), lowest, highest)
