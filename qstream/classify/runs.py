"""Sums and sorts within each event of a batch. An event's result never depends on the rest of the batch."""

import numpy as np

from qstream.classify.sensors import Floats, Integers
from qstream.events.batch import offsets_of

_RANK_BITS = 9


class Runs:
    """Consecutive runs of entries, one run for each event. A run has from 1 to 512 entries."""

    def __init__(self, offsets: Integers) -> None:
        self.offsets, self.starts, self.sizes = offsets, offsets[:-1], np.diff(offsets)
        self._first = self.spread(self.starts)
        self.rank = np.arange(offsets[-1]) - self._first

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each event's value, for each of its entries."""
        return np.repeat(values, self.sizes, axis=-1)

    def total(self, values: np.ndarray) -> Floats:
        return np.asarray(np.add.reduceat(values.astype(np.float64, copy=False), self.starts))

    def where(self, kept: np.ndarray) -> "Runs":
        return Runs(offsets_of(np.add.reduceat(kept, self.starts, dtype=np.int64)))

    def order(self, keys: np.ndarray) -> Integers:
        """The stable order that sorts each run by its `keys`, as 32-bit floats.

        The event, the key's bits and the rank are packed into one integer, since NumPy sorts those fastest.
        """
        bits = (keys.astype(np.float32) + np.float32(0)).view(np.int32)  # Adding 0 turns −0 into 0.
        rising = bits ^ ((bits >> 31) & 0x7FFFFFFF)
        events = self.spread(np.arange(len(self.sizes)) << 32)
        packed = np.sort(((events + rising) << _RANK_BITS) + self.rank)
        return np.asarray(self._first + (packed & ((1 << _RANK_BITS) - 1)))
