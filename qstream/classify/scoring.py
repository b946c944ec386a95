"""How often the classifiers were right, and how well they ranked, lately and overall."""

import math

import numpy as np
from numpy.typing import NDArray

from qstream.auc import auc_with_error
from qstream.classify.sensors import Floats
from qstream.snapshot import Score, Scores

NAMES = ("model", "frozen", "ks", "sensor_count")
ROLLING_EVENTS = 2000
# For the AUC, margins are counted in levels that are 3% apart, down to this size and up to a million times it.
LEVELS, FINEST_MARGIN, LEVELS_PER_E_FOLD = 896, 1e-4, 32
EXACT_SENSORS = 400  # Each number of sensors up to here has a level of its own, and then they are 1% apart.


class Scoreboard:
    """Counts of predictions and of scores, for each of `NAMES`."""

    def __init__(self) -> None:
        # An outcome is 2 × truth + prediction, and a level has LEVELS added for a track. −1 is an empty place.
        self.arrays: dict[str, np.ndarray] = {
            "confusion": np.zeros((len(NAMES), 4), np.int64),
            "by_level": np.zeros((len(NAMES), 2 * LEVELS), np.int64),
            "outcomes": np.full((ROLLING_EVENTS, len(NAMES)), -1, np.int8),  # This and the next are rings.
            "levels": np.full((ROLLING_EVENTS, len(NAMES)), -1, np.int16),
            "recorded": np.zeros(1, np.int64),
        }

    def record(self, labels: NDArray[np.int8], margins: Floats, sensors: Floats) -> None:
        """Count labelled events.

        Args:
            labels: CASCADE or TRACK for each.
            margins: A column for each of `NAMES`. An event is called a track from 0 up, and NaN is not counted.
            sensors: Each event's number of sensors. The sensor count's AUC ranks by this, and not by its moving cut.
        """
        truth, counted = labels[:, None].astype(np.int64), ~np.isnan(margins)
        steps = np.floor(np.arcsinh(np.where(counted, margins, 0) / FINEST_MARGIN) * LEVELS_PER_E_FOLD) + LEVELS // 2
        steps[:, -1] = np.minimum(sensors, EXACT_SENSORS + 100 * np.log(np.maximum(sensors / EXACT_SENSORS, 1)))
        outcomes = np.where(counted, 2 * truth + (margins >= 0), -1)
        levels = np.where(counted, LEVELS * truth + np.clip(steps, 0, LEVELS - 1).astype(np.int64), -1)
        self.arrays["confusion"] += _tally(outcomes, 4)
        self.arrays["by_level"] += _tally(levels, 2 * LEVELS)
        self._roll(outcomes, levels)

    def add(self, later: "Scoreboard") -> None:
        """Count the events of another board, as if they had come after this one's."""
        for name in ("confusion", "by_level"):
            self.arrays[name] += later.arrays[name]
        order = (later.arrays["recorded"] + np.arange(ROLLING_EVENTS)) % ROLLING_EVENTS
        order = order[later.arrays["outcomes"][order, 0] >= 0]
        self._roll(later.arrays["outcomes"][order], later.arrays["levels"][order])

    def scores(self) -> Scores:
        arrays = self.arrays
        return {
            "rolling": _by_name(_tally(arrays["outcomes"], 4), _tally(arrays["levels"], 2 * LEVELS)),
            "overall": _by_name(arrays["confusion"], arrays["by_level"]),
        }

    def _roll(self, outcomes: np.ndarray, levels: np.ndarray) -> None:
        arrays = self.arrays
        places = (arrays["recorded"] + np.arange(len(levels)))[-ROLLING_EVENTS:] % ROLLING_EVENTS
        arrays["outcomes"][places], arrays["levels"][places] = outcomes[-ROLLING_EVENTS:], levels[-ROLLING_EVENTS:]
        arrays["recorded"] += len(levels)


def sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def _by_name(confusion: np.ndarray, by_level: np.ndarray) -> dict[str, Score]:
    scores = dict(zip(NAMES, map(score_of, confusion, by_level)))
    scores["sensor_count"] = in_better_direction(scores["sensor_count"])
    return scores


def in_better_direction(score: Score) -> Score:
    """Tracks light more sensors in some samples and fewer in others, so that baseline's AUC is at least 0.5."""
    auc = score.get("auc")
    return score if auc is None else score | {"auc": max(auc, 1 - auc)}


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


def exact_score(labels: NDArray[np.int8], margins: np.ndarray, ranked_by: np.ndarray | None = None) -> Score:
    """The score of events that are all at hand. The AUC ranks them by their `margins`, or else by `ranked_by`."""
    levels, level = np.unique(margins if ranked_by is None else ranked_by, return_inverse=True)
    by_level = np.bincount(len(levels) * labels.astype(np.int64) + level, minlength=2 * len(levels))
    return score_of(np.bincount(2 * labels + (margins >= 0), minlength=4), by_level)


def _tally(cells: np.ndarray, width: int) -> NDArray[np.int64]:
    """For each column, how often it holds each number below `width`."""
    return np.array([np.bincount(column + 1, minlength=width + 1)[1:] for column in cells.T])
