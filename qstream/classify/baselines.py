"""The paper's KS test and a cut on the sensor count, fitted again and again to the latest labelled events."""

import numpy as np
from numpy.typing import NDArray

from qstream.classify.arrays import Arrays
from qstream.classify.cut import best_cut
from qstream.classify.ks import BINS, KsModel, ks_statistic, polar_cdfs
from qstream.classify.sensors import Floats, Sensors
from qstream.events.batch import CASCADE, TRACK, UNLABELLED

# A row holds what the classifiers need to know of an event. These are its first columns.
Rows = NDArray[np.float32]
LOG_SENSORS, CDF, BASELINE_COLUMNS = 0, slice(1, BINS), BINS

# The number of labelled events between two fits: the first applies until `LATER_EVERY` have passed.
REFIT_EVERY, LATER_EVERY = 512, 2048
KEPT, FEWEST = 1024, 32  # The window holds `KEPT` events of each class, and the first fit needs `FEWEST` of each.
_CDF_STEPS = 255


def baseline_rows(sensors: Sensors) -> Rows:
    return np.column_stack([np.log(np.maximum(sensors.sizes, 1)), polar_cdfs(sensors)]).astype(np.float32)


def sensor_counts(rows: Rows) -> Floats:
    return np.rint(np.exp(rows[:, LOG_SENSORS], dtype=np.float64))


def fit_baselines(log_sensors: np.ndarray, cdfs: np.ndarray, labels: NDArray[np.int8]) -> Arrays:
    """The KS test's templates, and both cuts as a threshold and whether tracks lie above it."""
    ks = KsModel.from_cdfs(cdfs, labels)
    return {"templates": ks.templates, "cuts": np.array([ks.cut, best_cut(log_sensors, labels)], np.float64)}


def baseline_margins(fitted: Arrays, rows: Rows) -> Floats:
    """For the KS test and the sensor count, how far each event lies on the tracks' side of the cut."""
    values = np.column_stack([ks_statistic(rows[:, CDF], fitted["templates"]), rows[:, LOG_SENSORS]])
    return np.asarray((values - fitted["cuts"][:, 0]) * (2 * fitted["cuts"][:, 1] - 1))


class Baselines:
    def __init__(self, start: Arrays, learn: bool = True) -> None:
        self._learn = learn
        self.arrays: Arrays = {
            "templates": start["templates"].copy(),
            "cuts": start["cuts"].copy(),
            "seen": np.zeros(2, np.int64),
            "log_sensors": np.zeros((2, KEPT), np.float32),  # this and the next are a ring for each class
            "cdfs": np.zeros((2, KEPT, BINS - 1), np.uint8),
        }

    def process(self, rows: Rows, labels: NDArray[np.int8]) -> Floats:
        """`baseline_margins`. The cuts change after fixed numbers of labelled events, wherever batches end."""
        labelled, margins, start = labels != UNLABELLED, np.empty((len(rows), 2)), 0
        seen = self.arrays["seen"].sum() + np.cumsum(labelled)
        due = self._learn & labelled & (seen % np.where(seen < LATER_EVERY, REFIT_EVERY, LATER_EVERY) == 0)
        for stop in sorted({*(np.flatnonzero(due) + 1), len(rows)} - {0}):
            margins[start:stop] = baseline_margins(self.arrays, rows[start:stop])
            if self._learn:
                self._remember(rows[start:stop, :BASELINE_COLUMNS], labels[start:stop])
            if due[stop - 1] and self.arrays["seen"].min() >= FEWEST:
                self._refit()
            start = stop
        return margins

    def _remember(self, rows: Rows, labels: NDArray[np.int8]) -> None:
        for label in (CASCADE, TRACK):
            new = rows[labels == label]
            places = (self.arrays["seen"][label] + np.arange(len(new))) % KEPT
            self.arrays["log_sensors"][label, places] = new[:, LOG_SENSORS]
            self.arrays["cdfs"][label, places] = np.rint(new[:, CDF] * _CDF_STEPS)
            self.arrays["seen"][label] += len(new)

    def _refit(self) -> None:
        held = np.arange(KEPT) < self.arrays["seen"][:, None]
        cdfs = self.arrays["cdfs"][held] * np.float32(1 / _CDF_STEPS)
        self.arrays.update(fit_baselines(self.arrays["log_sensors"][held], cdfs, np.nonzero(held)[0].astype(np.int8)))
