"""The built-in classifier: it scores each event, and then learns from its label."""

from functools import partial

import numpy as np

from qstream.classify import state as saved
from qstream.classify.base import Classifier
from qstream.classify.baselines import Baselines, Rows, sensor_counts
from qstream.classify.coverage import Coverage
from qstream.classify.fingerprints import TrainingEvents
from qstream.classify.learning import Correction
from qstream.classify.model import CONSTANT, FINGERPRINT, INPUTS, LOG_ODDS, VERDICT, Model, describe, shipped_model
from qstream.classify.scoring import Scoreboard, sigmoid
from qstream.classify.sensors import Floats
from qstream.events.batch import UNLABELLED, EventBatch
from qstream.notices import Notices


class RollingClassifier(Classifier):
    """Starts from a model and follows the labelled events that it is given.

    The track score depends only on the sequence of events: not on its batches, on timing, or on a save and restore.
    The frozen score depends on one event alone.

    Args:
        learn: False keeps the model and the baselines as they start.
        model: By default the shipped one.
        notices: Told when the events are unlike those that the model was trained on, or are those very events.
    """

    def __init__(self, learn: bool = True, model: Model | None = None, notices: Notices | None = None) -> None:
        self.fixed = {"classifier": None, "model": model.identity} if model else {"classifier": None}
        model = model or shipped_model()
        self.describe = partial(describe, model.arrays, len(model.trained_on) > 0)
        self.repeatable, self._learn = True, learn
        self.about = {"name": model.name, "digest": model.identity}
        self._correction, self._baselines = Correction(INPUTS), Baselines(model.arrays, learn)
        self._board, self._training = Scoreboard(), TrainingEvents(model.trained_on)
        self._coverage = Coverage(model.name, notices)

    def columns(self, events: EventBatch, features: Rows) -> dict[str, Floats]:
        ok = events.ok
        lit = ok & (features[:, CONSTANT] != 0)
        rows, labels = features[lit], events.label[lit]
        frozen = log_odds = rows[:, LOG_ODDS].astype(np.float64)
        if self._learn:
            log_odds = self._correction.process(rows[:, LOG_ODDS:FINGERPRINT], labels)
        margins = np.column_stack([log_odds, frozen, self._baselines.process(rows, labels)])
        labelled = labels != UNLABELLED
        self._board.record(labels[labelled], margins[labelled], sensor_counts(rows)[labelled])
        self._coverage.record(events.source[lit], rows[:, VERDICT], self._training.holds(rows[:, FINGERPRINT:]))
        scores = np.tile(np.where(ok, 0.5, np.nan), (2, 1))
        scores[0, lit], scores[1, lit] = sigmoid(log_odds), sigmoid(frozen)
        return {"track_score": scores[0], "frozen_score": scores[1]}

    def state(self) -> bytes:
        return saved.save(self._parts(), {"coverage": self._coverage.notes, "model": self.about["digest"]})

    def restore(self, state: bytes) -> None:
        # A file of --model is among the run's settings, but an upgrade may bring another shipped model.
        notes, _ = saved.restore(state, self._parts(), None if "model" in self.fixed else self.about["digest"])
        self._coverage.notes |= notes.get("coverage", {})

    def _parts(self) -> saved.Parts:
        return {"board": self._board.arrays, "correction": self._correction.arrays, "baselines": self._baselines.arrays}
