"""How scores compare with the labels."""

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


class Roc(NamedTuple):
    cascades: Floats  # the share that is called track, as the cut falls
    tracks: Floats
    auc: float
    uncertainty: float  # one standard error


class Estimate(NamedTuple):
    """Values with their intervals of one standard error. They are NaN where there is nothing to estimate from."""

    value: Floats
    low: Floats
    high: Floats


def share_of(sums: np.ndarray, squares: np.ndarray | None = None) -> Estimate:
    """The share of events that pass, with Wilson's interval.

    With weights the interval is that of an effective number of events. It is the smaller of two: Kish's, which allows
    for uneven weights, and Korn and Graubard's, which also allows for the heavy events being those that fail or pass.

    Args:
        sums: [..., fails or passes] the number of events, or the sum of their weights.
        squares: For weighted events, the sums of the squared weights.
    """
    squares, total = sums if squares is None else squares, sums.sum(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = sums[..., 1] / total
        scatter = squares[..., 0] * share**2 + squares[..., 1] * (1 - share) ** 2
        events = total**2 * np.fmin(1 / squares.sum(axis=-1), share * (1 - share) / scatter)
        middle, half = share * events + 0.5, np.sqrt(events * share * (1 - share) + 0.25)
        return Estimate(share, np.fmin((middle - half) / (events + 1), share), (middle + half) / (events + 1))


def log_odds(scores: Floats) -> Floats:
    """In this form, scores near 1 keep as many bits as those near 0."""
    with np.errstate(divide="ignore"):
        return np.log(scores) - np.log1p(-scores)


class Ranking:
    """Cascades and tracks by a value. It is exact up to `most_levels` values, and then drops their last bits."""

    def __init__(self, most_levels: int = MOST_LEVELS) -> None:
        self._levels: Floats = np.empty(0)
        self._sums: np.ndarray = np.empty((4, 0))  # each class's weights, and then their squares
        self._most_levels, self._dropped_bits = most_levels, 0

    @property
    def has_both_classes(self) -> bool:
        return bool(self._sums.any(axis=1).all())

    def add(self, labels: Counts, values: Floats, weights: Floats | float = 1.0) -> None:
        """Take in events. Those without a label count for nothing."""
        weighed = (labels == np.array([[CASCADE], [TRACK]])) * weights
        levels = np.concatenate([self._levels, values])
        sums = np.concatenate([self._sums, [*weighed, *weighed**2]], axis=1)
        levels, sums = levels[sums.any(axis=0)], sums[:, sums.any(axis=0)]
        while True:
            coarse = (levels.view(np.int64) >> self._dropped_bits << self._dropped_bits).view(np.float64)
            levels, level = np.unique(coarse, return_inverse=True)
            sums = np.array([np.bincount(level, row, len(levels)) for row in sums])
            if len(levels) <= self._most_levels:
                break
            self._dropped_bits += 1
        self._levels, self._sums = levels, sums

    def roc(self, tracks_above: bool = True) -> Roc:
        """The ROC curve and its AUC. Both classes must be there."""
        sums = self._sums if tracks_above else self._sums[:, ::-1]
        passing = np.pad(sums[:2, ::-1].cumsum(axis=1), ((0, 0), (1, 0)))
        cascades, tracks = passing / passing[:, -1:]
        after = np.searchsorted(cascades + tracks, np.linspace(0, 2, _ROC_POINTS // 2))  # evenly along the curve
        kept = np.unique(np.clip([after - 1, after], 0, None))
        return Roc(cascades[kept], tracks[kept], *auc_with_error(sums[:2], sums[2:]))


class Performance:
    """One model's scores over a whole run.

    Attributes:
        histograms: Events by label and by score, of shape (3, SCORE_BINS).
    """

    def __init__(self) -> None:
        self.ranking = Ranking()
        self.histograms = np.zeros((3, SCORE_BINS), np.int64)
        self._score_sums = np.zeros(SCORE_BINS)  # of labelled events

    def add(self, labels: Counts, scores: Floats) -> None:
        """Take in ok events: their `labels` (0 cascade, 1 track, 2 none) and their `scores`."""
        bins, known = np.minimum(scores * SCORE_BINS, SCORE_BINS - 1).astype(np.intp), labels != UNLABELLED
        np.add.at(self.histograms, (labels, bins), 1)
        self._score_sums += np.bincount(bins[known], scores[known], SCORE_BINS)
        self.ranking.add(labels, log_odds(scores))

    @property
    def events(self) -> list[int]:
        """The number of events with each label."""
        return self.histograms.sum(axis=1).tolist()

    def reliability(self) -> tuple[Floats, Estimate, Floats]:
        """For each tenth of the scores: their mean, the share of tracks, and that share for equally common classes."""
        cascades, tracks, sums = (
            row.reshape(10, -1).sum(axis=1) for row in (*self.histograms[:UNLABELLED], self._score_sums)
        )
        counts = np.column_stack([cascades, tracks])[cascades + tracks > 0]
        balanced = share_of(counts / counts.sum(axis=0)).value
        return sums[cascades + tracks > 0] / counts.sum(axis=1), share_of(counts), balanced
