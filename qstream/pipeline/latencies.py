"""How long events take from being read to being stored: lately, and over a whole run."""

import numpy as np
from numpy.typing import NDArray

from qstream.snapshot import Latency

_LATEST_EVENTS = 20_000
_SHORTEST_S, _STEP, _BINS = 1e-3, 1.02, 1200  # Bins that are 2% apart reach from a millisecond to 8 months.


class Latencies:
    """The latencies of a run's events in seconds, including those of its `earlier` attempts.

    Attributes:
        whole_run: The figures for all events so far, to within 1%. It is replaced and never changed.
    """

    def __init__(self, earlier: Latency | None) -> None:
        self.whole_run, self._latest, self._counts = earlier, np.empty(0), np.zeros(_BINS, np.int64)
        for place, events in earlier["counts"] if earlier else ():
            self._counts[place] = events

    def add(self, seconds: NDArray[np.float64]) -> tuple[float, float]:
        """Take in the latencies of some events. Returns the median and the 99th percentile of the latest events."""
        bins = np.round(np.log(np.maximum(seconds, _SHORTEST_S) / _SHORTEST_S) / np.log(_STEP)).astype(np.intp)
        self._counts += np.bincount(np.minimum(bins, _BINS - 1), minlength=_BINS)
        below, filled = self._counts.cumsum(), np.flatnonzero(self._counts)
        median, p99 = (_SHORTEST_S * _STEP ** np.searchsorted(below, below[-1] * np.array([0.5, 0.99]))).tolist()
        counts = np.column_stack([filled, self._counts[filled]]).tolist()
        self.whole_run = Latency(median_s=median, p99_s=p99, counts=counts)
        self._latest = np.concatenate([self._latest, seconds])[-_LATEST_EVENTS:]
        median, p99 = np.percentile(self._latest, [50, 99]).tolist()
        return median, p99
