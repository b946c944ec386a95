"""The area under the ROC curve, for the run's own scores and for the report."""

import math

import numpy as np


def auc_with_error(counts: np.ndarray) -> tuple[float, float]:
    """The chance that a track outranks a cascade, a tie counting half, and its standard error.

    The error is DeLong's: the scatter, within each class, of the share of the other class that an event outranks.
    Each class gets one more event at either end, so that a few events that all agree do not claim an error of zero.

    Args:
        counts: [cascade or track, level] how many events have each level of the score, from the lowest up. Neither
            class may be empty.
    """
    totals = counts.sum(axis=1, keepdims=True)
    below = (counts.cumsum(axis=1) - counts / 2) / totals
    placements = np.array([1 - below[1], below[0]])
    auc = float(np.sum(counts[1] * placements[1]) / totals[1, 0])
    squares = np.sum(counts * (placements - auc) ** 2, axis=1, keepdims=True) + auc**2 + (1 - auc) ** 2
    return auc, math.sqrt(np.sum(squares / (totals + 2) ** 2))
