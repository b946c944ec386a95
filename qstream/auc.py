"""The area under the ROC curve, for the run's own scores and for the report."""

import math

import numpy as np


def auc_with_error(counts: np.ndarray, squares: np.ndarray | None = None) -> tuple[float, float]:
    """The chance that a track outranks a cascade, a tie counting half, and its standard error.

    The error is DeLong's: the scatter, within each class, of the share of the other class that an event outranks.
    Each class gets one more event at either end, so that a few events that all agree do not claim an error of zero.

    Args:
        counts: [cascade or track, level] how many events have each level of the score, from the lowest up. Neither
            class may be empty. For weighted events these are the sums of the weights.
        squares: For weighted events, the sums of the squared weights, in the same shape.
    """
    squares = counts if squares is None else squares
    # Scaled like this, a class's weights add up to its effective number of events.
    scale = counts.sum(axis=1, keepdims=True) / squares.sum(axis=1, keepdims=True)
    counts, squares = counts * scale, squares * scale**2
    totals = counts.sum(axis=1, keepdims=True)
    below = (counts.cumsum(axis=1) - counts / 2) / totals
    placements = np.array([1 - below[1], below[0]])
    auc = float(np.sum(counts[1] * placements[1]) / totals[1, 0])
    scatter = np.sum(squares * (placements - auc) ** 2, axis=1, keepdims=True) + auc**2 + (1 - auc) ** 2
    return auc, math.sqrt(np.sum(scatter / (totals + 2) ** 2))


def auc_difference(is_track: np.ndarray, scores: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """How far one classifier's AUC lies above another's on the same events, and the standard error of that.

    This is DeLong's paired comparison. Two classifiers mostly fail on the same events, so the error of the difference
    is much smaller than that of either AUC.

    Args:
        is_track: Each event's truth. Each class needs at least two events.
        scores, others: The two classifiers' scores for these events.
    """

    def shares_below(values: np.ndarray, own: np.ndarray) -> np.ndarray:
        rivals = np.sort(values[~own])
        below = np.searchsorted(rivals, values[own], "left") + np.searchsorted(rivals, values[own], "right")
        return below / (2 * len(rivals))

    tracks, cascades = (shares_below(scores, own) - shares_below(others, own) for own in (is_track, ~is_track))
    return float(tracks.mean()), math.sqrt(sum(gaps.var(ddof=1) / len(gaps) for gaps in (tracks, cascades)))
