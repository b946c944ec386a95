"""How often the classifiers were right, and how well they ranked, lately and overall."""

import math

import numpy as np
from numpy.typing import NDArray

from qstream.auc import auc_with_error
from qstream.classify.sensors import Floats
from qstream.snapshot import Score, Scores

NAMES = ("model", "ks", "sensor_count")
ROLLING_EVENTS = 2000
# For the AUC, margins are counted in levels that are 3% apart, down to this size and up to a million times it.
LEVELS, FINEST_MARGIN, LEVELS_PER_E_FOLD = 896, 1e-4, 32


class Scoreboard:
    def __init__(self) -> None:
        # An outcome is 2 × truth + prediction, and a level has LEVELS added for a track. −1 is an empty place.
        self.arrays: dict[str, np.ndarray] = {
            "confusion": np.zeros((len(NAMES), 4), np.int64),
            "by_level": np.zeros((len(NAMES), 2 * LEVELS), np.int64),
            "outcomes": np.full((ROLLING_EVENTS, len(NAMES)), -1, np.int8),  # this and the next are rings
            "levels": np.full((ROLLING_EVENTS, len(NAMES)), -1, np.int16),
            "recorded": np.zeros(1, np.int64),
        }

    def record(self, labels: NDArray[np.int8], margins: Floats) -> None:
        """`margins` has a column for each of `NAMES`: the higher the more like a track, and track from 0 up."""
        arrays, truth = self.arrays, labels[:, None].astype(np.int64)
        steps = np.floor(np.arcsinh(margins / FINEST_MARGIN) * LEVELS_PER_E_FOLD) + LEVELS // 2
        outcomes, levels = 2 * truth + (margins >= 0), LEVELS * truth + np.clip(steps, 0, LEVELS - 1).astype(np.int64)
        arrays["confusion"] += _tally(outcomes, 4)
        arrays["by_level"] += _tally(levels, 2 * LEVELS)
        places = (arrays["recorded"] + np.arange(len(labels)))[-ROLLING_EVENTS:] % ROLLING_EVENTS
        arrays["outcomes"][places], arrays["levels"][places] = outcomes[-ROLLING_EVENTS:], levels[-ROLLING_EVENTS:]
        arrays["recorded"] += len(labels)

    def scores(self) -> Scores:
        arrays = self.arrays
        rolling = map(score_of, _tally(arrays["outcomes"], 4), _tally(arrays["levels"], 2 * LEVELS))
        overall = map(score_of, arrays["confusion"], arrays["by_level"])
        return {"rolling": dict(zip(NAMES, rolling)), "overall": dict(zip(NAMES, overall))}


def score_of(confusion: np.ndarray, by_level: np.ndarray | None = None) -> Score:
    """Balanced accuracy and AUC, each with one standard error.

    Balanced accuracy is the mean of the two classes' shares of right predictions, each of them binomial. Its error adds
    one right and one wrong prediction to each class, or a few lucky events would show none.

    Args:
        confusion: Counts by truth and then prediction, cascade first, of shape (2, 2) or (4,).
        by_level: Counts of cascades by rising score, and then those of tracks. Without them there is no AUC.

    Returns:
        The figures, which are None until both classes were seen.
    """
    rows = np.reshape(confusion, (2, 2)).tolist()
    classes = [(row[label], sum(row)) for label, row in enumerate(rows)]
    score: Score = {"events": sum(map(sum, rows)), "confusion": rows, "balanced_accuracy": None, "uncertainty": None}
    if all(count for _, count in classes):
        score["balanced_accuracy"] = sum(right / count for right, count in classes) / 2
        variances = [(right + 1) * (count - right + 1) / (count + 2) ** 3 for right, count in classes]
        score["uncertainty"] = math.sqrt(sum(variances)) / 2
    counts = np.zeros((2, 0)) if by_level is None else np.reshape(by_level, (2, -1))
    score["auc"], score["auc_uncertainty"] = auc_with_error(counts) if counts.any(axis=1).all() else (None, None)
    return score


def exact_score(labels: NDArray[np.int8], margins: np.ndarray) -> Score:
    """The score of events that are all at hand, with no levels but their own."""
    levels, level = np.unique(margins, return_inverse=True)
    by_level = np.bincount(len(levels) * labels.astype(np.int64) + level, minlength=2 * len(levels))
    return score_of(np.bincount(2 * labels + (margins >= 0), minlength=4), by_level)


def _tally(cells: np.ndarray, width: int) -> NDArray[np.int64]:
    """For each column, how often it holds each number below `width`."""
    return np.array([np.bincount(column + 1, minlength=width + 1)[1:] for column in cells.T])
