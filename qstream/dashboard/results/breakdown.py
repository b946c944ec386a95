"""Efficiency and AUC in ranges of one column, such as the true energy."""

import numpy as np
import pyarrow as pa

from qstream.dashboard.results.columns import Bins, Column
from qstream.dashboard.results.performance import CASCADE, Counts, Estimate, Floats, Ranking, log_odds, share_of

MODELS = ("frozen", "model")
_LEVELS = 1 << 12


class Breakdown:
    """Counts by the bins of one column. Every array has an entry for each bin, and then one for all together.

    Attributes:
        events: The number of events that were taken in, by label and bin.
        left_out: The number of events that had no weight, or no value in a bin.
    """

    def __init__(self, column: Column, bins: Bins) -> None:
        self.column, self.bins, self.left_out = column, bins, 0
        places = len(bins.titles) + 1
        self.events = np.zeros((3, places), np.int64)
        self._positions = np.zeros((3, places))
        # By label, bin and outcome: the sums of the weights, and of their squares.
        self._sums = {model: np.zeros((2, 3, places, 2)) for model in MODELS}
        self._rankings = {model: [Ranking(_LEVELS) for _ in range(places)] for model in MODELS}

    def add(self, values: pa.Array, labels: Counts, scores: dict[str, Floats], weights: Floats) -> None:
        """Take in events: their `values` in the column, `labels`, `scores` by model, and `weights` or NaN."""
        bins, positions = self.bins.place(values)
        taken = (bins >= 0) & ~np.isnan(weights)
        self.left_out += int(np.count_nonzero(~taken))
        bins, positions, labels, weights = bins[taken], positions[taken], labels[taken], weights[taken]
        odds = {model: log_odds(own[taken]) for model, own in scores.items()}
        for places in (bins, np.full_like(bins, -1)):
            np.add.at(self.events, (labels, places), 1)
            np.add.at(self._positions, (labels, places), positions)
            for model, own in scores.items():
                passes = ((own[taken] >= 0.5) != (labels == CASCADE)).astype(np.intp)
                for power, sums in enumerate(self._sums[model], 1):
                    np.add.at(sums, (labels, places, passes), weights**power)
                for place in np.unique(places):
                    inside = places == place
                    self._rankings[model][place].add(labels[inside], odds[model][inside], weights[inside])

    def positions(self, *labels: int) -> Floats:
        """The mean value of the events with these labels."""
        with np.errstate(invalid="ignore"):
            return self._positions[list(labels)].sum(axis=0) / self.events[list(labels)].sum(axis=0)

    def effective_events(self, label: int) -> Floats:
        """How many events of equal weight would tell as much as those with this `label`."""
        sums, squares = self._sums["model"][:, label].sum(axis=-1)
        return sums**2 / np.where(squares > 0, squares, 1)

    def efficiency(self, model: str, label: int) -> Estimate:
        """The share of a class that a `model` calls right. For no `label`, it is the share that is called track."""
        return share_of(*self._sums[model][:, label])

    def auc(self, model: str) -> Estimate:
        """The AUC of a `model` in each bin, with NaN in a bin that lacks a class."""
        rocs = [ranking.roc()[2:] if ranking.has_both_classes else (np.nan,) * 2 for ranking in self._rankings[model]]
        auc, error = np.array(rocs).T
        return Estimate(auc, np.maximum(auc - error, 0), np.minimum(auc + error, 1))
