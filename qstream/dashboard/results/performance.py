"""How the track scores compare with the labels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.auc import auc_with_error

Floats = NDArray[np.float64]
Counts = NDArray[np.int64]
CASCADE, TRACK, UNLABELLED = range(3)
SCORE_BINS = 20
MOST_LEVELS = 1 << 14
_ROC_POINTS = 400
_SIZE_BINS_PER_OCTAVE, _SIZE_BINS = 8, 8 * 32
_SIZE_RANGES, _FEWEST_IN_A_RANGE = 8, 40


class Roc(NamedTuple):
    cascades: Floats  # the share that is called track, as the cut falls
    tracks: Floats
    auc: float
    uncertainty: float  # one standard error


class Shares(NamedTuple):
    """Points of a plot: how many of some events have a property."""

    at: Floats
    events: Counts
    share: Floats
    low: Floats  # this and the next are Wilson's interval of one standard error
    high: Floats


class Ranking:
    """Cascades and tracks by a value. It is exact up to `MOST_LEVELS` values, and then drops their last bits."""

    def __init__(self) -> None:
        self._levels: Floats = np.empty(0)
        self._counts: np.ndarray = np.empty((2, 0))
        self._dropped_bits = 0

    def add(self, labels: Counts, values: Floats) -> None:
        levels = np.concatenate([self._levels, values])
        counts = np.concatenate([self._counts, labels == np.array([[CASCADE], [TRACK]])], axis=1)
        while True:
            coarse = (levels.view(np.int64) >> self._dropped_bits << self._dropped_bits).view(np.float64)
            levels, level = np.unique(coarse, return_inverse=True)
            counts = np.array([np.bincount(level, row, len(levels)) for row in counts])
            if len(levels) <= MOST_LEVELS:
                break
            self._dropped_bits += 1
        self._levels, self._counts = levels, counts

    def roc(self, tracks_above: bool = True) -> Roc:
        """Both classes must be there."""
        counts = self._counts[:, ::-1] if tracks_above else self._counts
        cascades, tracks = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0))) / counts.sum(axis=1, keepdims=True)
        after = np.searchsorted(cascades + tracks, np.linspace(0, 2, _ROC_POINTS // 2))  # evenly along the curve
        kept = np.unique(np.clip([after - 1, after], 0, None))
        return Roc(cascades[kept], tracks[kept], *auc_with_error(counts[:, ::-1]))


class Performance:
    def __init__(self) -> None:
        self.by_score, self.by_sensors = Ranking(), Ranking()
        self._counts = np.zeros((3, _SIZE_BINS, SCORE_BINS), np.int64)  # by label first
        self._score_sums = np.zeros(SCORE_BINS)  # of labelled events
        self._sensor_sums = np.zeros((3, _SIZE_BINS))

    def add(self, labels: Counts, scores: Floats, sensors: Counts) -> None:
        """Take in ok events: their labels (0 cascade, 1 track, 2 none), track scores and numbers of sensors."""
        score_bins = np.minimum(scores * SCORE_BINS, SCORE_BINS - 1).astype(np.intp)
        size_bins = (_SIZE_BINS_PER_OCTAVE * np.log2(np.maximum(sensors, 1))).astype(np.intp)
        known = labels != UNLABELLED
        np.add.at(self._counts, (labels, size_bins, score_bins), 1)
        np.add.at(self._sensor_sums, (labels, size_bins), sensors.astype(np.float64))
        self._score_sums += np.bincount(score_bins[known], scores[known], SCORE_BINS)
        with np.errstate(divide="ignore"):  # as log odds, scores near 1 keep as many bits as those near 0
            self.by_score.add(labels[known], np.log(scores[known]) - np.log1p(-scores[known]))
        self.by_sensors.add(labels[known], sensors[known].astype(np.float64))

    @property
    def histograms(self) -> Counts:
        """Events by label and by score, of shape (3, SCORE_BINS)."""
        return self._counts.sum(axis=1)

    @property
    def events(self) -> list[int]:
        """By label."""
        return self.histograms.sum(axis=1).tolist()

    def reliability(self) -> tuple[Shares, Floats]:
        """For each tenth of the scores, the share of tracks; and the same if both classes were equally common."""
        cascades, tracks, sums = (
            row.reshape(10, -1).sum(axis=1) for row in (*self.histograms[:UNLABELLED], self._score_sums)
        )
        filled = cascades + tracks > 0
        weighed = tracks[filled] / tracks.sum()
        balanced = weighed / (weighed + cascades[filled] / cascades.sum())
        return _shares(sums, tracks, cascades + tracks), balanced

    def by_size(self, labels: list[int]) -> dict[int, Shares]:
        """For each of these labels, the share that is called right; for no label, the share that is called track.

        The ranges of sizes hold about equal numbers of events, and a point stands at the mean of its events.
        """
        events = self._counts[labels].sum(axis=(0, 2))
        ranges = np.clip(events.sum() // _FEWEST_IN_A_RANGE, 2, _SIZE_RANGES)
        range_of_bin = ((events.cumsum() - events / 2) / events.sum() * ranges).astype(np.intp)

        def shares(label: int) -> Shares:
            low, high = self._counts[label].reshape(_SIZE_BINS, 2, -1).sum(axis=2).T
            by_bin = self._sensor_sums[label], low if label == CASCADE else high, low + high
            return _shares(*(np.bincount(range_of_bin, column) for column in by_bin))

        return {label: shares(label) for label in labels}


def _shares(sums: np.ndarray, hits: np.ndarray, events: np.ndarray) -> Shares:
    sums, hits, events = (column[events > 0] for column in (sums, hits, events))
    middle, half = (hits + 0.5) / (events + 1), np.sqrt(hits * (events - hits) / events + 0.25) / (events + 1)
    return Shares(sums / events, events.astype(np.int64), hits / events, middle - half, middle + half)
