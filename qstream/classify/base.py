"""What the stream knows of a classifier."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from qstream.classify.scoring import Scoreboard
from qstream.classify.sensors import Floats
from qstream.events.batch import EventBatch
from qstream.snapshot import ModelFacts, Scores


class Classifier(ABC):
    """The workers `describe` each group of events, and the client turns the results into `columns`, in order."""

    describe: Callable[[EventBatch], Any]  # It is picklable, and does all the work that needs no earlier event.
    about: ModelFacts  # The model's name and digest, for people.
    fixed: dict[str, str | None]  # The settings that name this model in a run's description.
    repeatable: bool  # Whether `fixed` is enough to make this classifier again.
    _board: Scoreboard

    @abstractmethod
    def columns(self, events: EventBatch, features: Any) -> dict[str, Any]:
        """Score the next events of the stream, each before its label is learnt.

        Args:
            events: The next events, of any status. Their sensors are not needed.
            features: What `describe` gave for these events, summed by sensor.

        Returns:
            "track_score" and "frozen_score", as floats from 0 (cascade) to 1 (track) with NaN where an event has
            none. Any further columns of a user's model follow, as Arrow arrays.
        """

    @abstractmethod
    def state(self) -> bytes:
        """Everything that was learnt and counted."""

    @abstractmethod
    def restore(self, state: bytes) -> None:
        """Go on from the `state()` of an earlier classifier with the same model, of any format version.

        The state of another model raises InputError.
        """

    def scores(self) -> Scores:
        """How the model and the baselines have done on labelled events, lately and overall."""
        return self._board.scores()

    def process(self, events: EventBatch, features: Any = None) -> Floats:
        """The track scores of `events`, outside a stream. `features` is `describe(events)`, if it is at hand."""
        scores: Floats = self.columns(events, self.describe(events) if features is None else features)["track_score"]
        return scores
