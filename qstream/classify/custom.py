"""A user's own model in the place of the built-in one, with the baselines still beside it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qstream.classify import state as saved
from qstream.classify.answers import ask, cause_of, named, visible
from qstream.classify.arrays import Arrays
from qstream.classify.base import Classifier
from qstream.classify.baselines import Baselines, Rows, baseline_rows, sensor_counts
from qstream.classify.further import FurtherColumns
from qstream.classify.loading import ModelSource
from qstream.classify.model import shipped_model
from qstream.classify.scoring import Scoreboard
from qstream.classify.sensors import Sensors
from qstream.errors import InputError, QstreamError
from qstream.events.batch import UNLABELLED, EventBatch
from qstream.notices import Notices


class Description(NamedTuple):
    """What a worker makes of a group's OK events."""

    baselines: Rows
    events: EventBatch | None = None  # They come along if the model is on the client.
    answer: Arrays | None = None
    failure: str | None = None  # The client raises it when the group's turn comes.


def describe(source: ModelSource | None, events: EventBatch) -> Description:
    """Describe a group's events on a worker. With a `source` the model scores here, and otherwise on the client."""
    shown = visible(events)
    baselines = baseline_rows(Sensors(shown))
    if source is None or not len(shown):
        return Description(baselines, shown)
    try:
        with source.on_worker() as model:
            return Description(baselines, answer=ask(model, source.name, shown))
    except QstreamError as error:
        return Description(baselines, failure=str(error))


class CustomClassifier(Classifier):
    """A model that is named and only scores runs on the workers. Any other runs on the client, in the events' order.

    Args:
        own: "MODULE:NAME", or an object. The model has `score(events)`, and may have `learn(events)`, and `state()`
            with `restore(bytes)`.
        learn: False keeps the model and the baselines as they start.
        send_files: Whether the workers may lack the files of a model that is named.
        notices: Told when a run goes on with a model whose files have changed.

    Attributes:
        model: The client's instance of the user's model.
        remembers: Whether its scores may depend on earlier events.
    """

    def __init__(self, own: Any, learn: bool = True, send_files: bool = False, notices: Notices | None = None) -> None:
        source, self._notices = None, notices or Notices()
        if isinstance(own, str):
            source, own = ModelSource.open(own, send_files)
            self.about, self.fixed = {"name": source.name, "digest": source.digest}, {"classifier": source.name}
        elif callable(getattr(own, "score", None)):
            self.about, self.fixed = (
                {"name": type(own).__name__, "digest": None},
                {"classifier": type(own).__qualname__},
            )
        else:
            raise InputError(f"classifier= needs an object with a score(events) method, and {type(own)} has none")
        self.model, self._learn = own, learn and hasattr(own, "learn")
        self.remembers = hasattr(own, "learn") or hasattr(own, "state")
        self.repeatable, self._frozen = source is not None, not (learn and self.remembers)
        self.describe = partial(describe, None if self.remembers else source)
        self._baselines, self._board = Baselines(shipped_model().arrays, learn), Scoreboard()
        self._further = FurtherColumns(self.about["name"])

    def columns(self, events: EventBatch, features: Description) -> dict[str, Any]:
        if features.failure is not None:
            raise QstreamError(features.failure)
        ok, answer = events.ok, dict(features.answer or {"track_score": np.empty(0)})
        if features.events is not None and ok.any():
            answer = ask(self.model, self.about["name"], features.events)
        scores, labels = np.full(len(events), np.nan), events.label[ok]
        scores[ok] = answer.pop("track_score")
        frozen = scores if self._frozen else np.full(len(events), np.nan)
        further = self._further.of(events, answer)

        both, labelled = np.column_stack([scores[ok], frozen[ok]]), labels != UNLABELLED
        log_odds = np.log(both + 1e-30) - np.log(1 - both + 1e-30)
        margins = np.column_stack([log_odds, self._baselines.process(features.baselines, labels)])
        self._board.record(labels[labelled], margins[labelled], sensor_counts(features.baselines)[labelled])
        if self._learn and features.events is not None and labelled.any():
            taught = features.events.take(labelled)
            self._call("learn", taught, place=f" on {named(taught)}")
        return {"track_score": scores, "frozen_score": frozen, **further}

    def state(self) -> bytes:
        own = self._call("state") if hasattr(self.model, "state") else b""
        if not isinstance(own, str | bytes | bytearray | memoryview):
            raise QstreamError(f"{self.about['name']}.state must give bytes, but gave a {type(own).__name__}")
        own = own.encode() if isinstance(own, str) else bytes(own)
        return saved.save(self._parts(), {"further": self._further.kinds, "digest": self.about["digest"]}, own)

    def restore(self, state: bytes) -> None:
        notes, own = saved.restore(state, self._parts())
        self._further.kinds = notes.get("further")
        if (earlier := notes.get("digest")) not in (None, self.about["digest"]):
            self._notices.add(
                f"classifier changed {earlier}",
                f"The files of {self.about['name']} changed before this run resumed. The summary gives their new "
                f"digest, but the events that were stored by then were scored under the digest {earlier}.",
            )
        if hasattr(self.model, "restore"):
            self._call("restore", own)

    def _parts(self) -> saved.Parts:
        return {"board": self._board.arrays, "baselines": self._baselines.arrays}

    def _call(self, method: str, *arguments: Any, place: str = "") -> Any:
        try:
            return getattr(self.model, method)(*arguments)
        except BaseException as error:  # A SystemExit would end the thread, and the run would wait for ever.
            raise QstreamError(f"{self.about['name']}.{method} raised {cause_of(error)}{place}") from error
