"""Warnings that events are unlike those that a model was trained on, or are those very events."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.classify.sensors import Floats, Sensors, Singles
from qstream.notices import Notices

MEASURES = (
    "number of sensors",
    "charge per sensor",
    "size",
    "duration",
    "duration for their size",
    "misfit of hit times",
)
FEWEST_SENSORS = 5  # smaller events look alike in any detector
# Any other verdict is 1 + 2 × the measure that is furthest out, and 1 more if it is too high.
TOO_SMALL, INSIDE = -1, 0
TAIL = 0.001  # the share of the training events that a range leaves out at each end
ALLOWANCE = 0.15  # added to each end, in the logarithm
# These are the most sources that are counted at one time, and the most that get a warning of their own.
MOST_FOLLOWED, MOST_NAMED = 32, 5
LEAST_FAMILIAR = 0.01  # Fewer matches with training events than this share could be chance.


def measures_of(sensors: Sensors, misfit: Singles) -> Floats:
    """The logarithms of `MEASURES`. All but the last take no notice of the cleaning, which would hide wrong units."""
    alike = sensors.shares(np.ones(len(sensors.charge)))
    x, y, z, time = sensors.centred(alike)
    size = np.log(np.sqrt(sensors.total(alike * (x * x + y * y + z * z))) + 0.1)
    duration = np.log(np.sqrt(sensors.total(alike * time * time)) + 1)
    charge = sensors.total(alike * np.log(np.where(sensors.charge > 0.01, sensors.charge, 1)))
    return np.column_stack([np.log(sensors.sizes), charge, size, duration, duration - size, misfit])


def ranges_of(measures: Floats) -> Floats:
    """The lowest and the highest usual value of each measure."""
    judged = measures[_judged(measures)]
    return np.quantile(judged if len(judged) else measures, [TAIL, 1 - TAIL], axis=0) + np.array(
        [[-ALLOWANCE], [ALLOWANCE]]
    )


def verdicts_of(measures: Floats, ranges: Floats) -> np.ndarray:
    beyond = np.stack([ranges[0] - measures, measures - ranges[1]], axis=-1).reshape(len(measures), -1)
    return np.where(_judged(measures), np.where(beyond.max(axis=1) > 0, 1 + beyond.argmax(axis=1), INSIDE), TOO_SMALL)


def _judged(measures: Floats) -> np.ndarray:
    return measures[:, 0] > math.log(FEWEST_SENSORS - 0.5)


class Coverage:
    """Counts the verdicts of the whole run and of each source, so that ordinary files cannot hide a strange one.

    A row of counts has one number for each verdict from `INSIDE` on, and last the number of training events.
    """

    def __init__(self, model_name: str, notices: Notices | None) -> None:
        self._model_name, self._notices = model_name, notices
        self.notes: dict[str, Any] = {"run": [0] * (2 + 2 * len(MEASURES)), "sources": {}, "named": []}

    def record(self, sources: NDArray[np.object_], verdicts: np.ndarray, familiar: NDArray[np.bool_]) -> None:
        """Take in each event's source, its verdict, and whether the model was trained on it."""
        judged, notes = verdicts != TOO_SMALL, self.notes
        if not judged.any():
            return
        sources, verdicts, familiar = sources[judged], verdicts[judged].astype(np.int64), familiar[judged]
        for source in dict.fromkeys(sources.tolist()):
            own = sources == source
            new = np.append(np.bincount(verdicts[own], minlength=len(notes["run"]) - 1), familiar[own].sum())
            notes["run"] = (new + notes["run"]).tolist()
            notes["sources"][source] = counts = (new + notes["sources"].pop(source, 0)).tolist()
            if len(notes["sources"]) > MOST_FOLLOWED:
                del notes["sources"][next(iter(notes["sources"]))]
            if _mostly_outside(counts):
                self._warn_of_source(source, counts)
            if counts[-1] > LEAST_FAMILIAR * sum(counts[:-1]):
                self._warn_of_training_events(source)
        if not notes["named"] and _mostly_outside(notes["run"]):  # Each source may be too small to tell.
            self._warn("classifier range", _outside_sentence(notes["run"], ""))

    def _warn(self, key: str, sentence: str) -> None:
        if self._notices is not None:
            self._notices.add(key, sentence)

    def _warn_of_source(self, source: str, counts: list[int]) -> None:
        named = self.notes["named"]
        if source not in named and len(named) < MOST_NAMED:
            named.append(source)
        if source in named:
            self._warn(f"classifier range {source}", _outside_sentence(counts, f" in {source}"))
        else:
            sentence = f"More than these {MOST_NAMED} sources lie outside what the classifier was trained on"
            self._warn("classifier range, further sources", f"{sentence}. The latest is {source}.")

    def _warn_of_training_events(self, source: str) -> None:
        self._warn(
            "classifier training events",
            f"The model {self._model_name} was trained on at least {self.notes['run'][-1]:,} of the events that this "
            f"run scores, such as those in {source}. Its AUC and accuracy on them are too good to quote. Score other "
            "events, or quote the figures of `qstream train`, which come from events that were held out.",
        )


def _mostly_outside(counts: list[int]) -> bool:
    """Whether most judged events are out of range. A warning is final, so few events must agree more clearly."""
    judged = sum(counts[:-1])
    return judged - counts[INSIDE] > judged / 2 + (math.sqrt(judged) if judged < 100 else 0)


def _outside_sentence(counts: list[int], place: str) -> str:
    outside = counts[1:-1]
    measure, too_high = divmod(outside.index(max(outside)), 2)
    return (
        f"{sum(outside):,} of the first {sum(counts[:-1]):,} events with {FEWEST_SENSORS} or more sensors{place} lie "
        f"outside what the classifier was trained on, most often by too {'high' if too_high else 'low'} a "
        f"{MEASURES[measure]}, so their track scores may mean little. Check that positions are in m, times in ns and "
        "charges in photoelectrons. If they are, make a model for them with `qstream train`, and pass it with --model."
    )
