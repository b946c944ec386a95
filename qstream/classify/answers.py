"""Calling a user's model: what it may see, what it may answer, and how its failures are told."""

import re
import traceback
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qstream.classify.arrays import Arrays
from qstream.errors import QstreamError
from qstream.events.batch import UNLABELLED, EventBatch

_COLUMN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def visible(events: EventBatch) -> EventBatch:
    """A copy of the OK events' summed sensors. Kept columns may hold the truth, so no model sees them."""
    shown = replace(events, extra=None, pulses=None).take(events.ok)
    return replace(shown, first_time=shown.earliest)


def ask(model: Any, name: str, events: EventBatch) -> Arrays:
    """Have a model score events, with their labels hidden.

    Args:
        model: The user's object.
        name: What messages call it.
        events: At least one, from `visible`.

    Returns:
        "track_score" and the model's further columns, each with one row per event.

    Raises:
        QstreamError: The model failed or gave a wrong answer. The message names the event.
    """
    events = replace(events, label=np.full_like(events.label, UNLABELLED))
    try:
        answer = model.score(events)
    except BaseException as error:  # A SystemExit would end the thread, and the run would wait for ever.
        culprit, cause = _first_failure(model, events) or (events, error)
        raise QstreamError(f"{name}.score raised {cause_of(cause)} on {named(culprit)}") from cause
    given = dict(answer.items()) if isinstance(answer, Mapping) else {"track_score": answer}
    if "track_score" not in given:
        raise QstreamError(
            f"{name}.score gave a dict with the keys {list(given)} for {named(events)}: add the key 'track_score'"
        )
    columns = {"track_score": _checked_scores(given.pop("track_score"), name, events)}
    return columns | {key: _checked_column(key, values, name, events) for key, values in given.items()}


def cause_of(error: BaseException) -> str:
    """An exception of the user's code, with the place where it was raised."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__)[1:] if Path(frame.filename).is_file()]
    frames = [frame for frame in frames if not Path(frame.filename).is_relative_to(Path(__file__).parent)]
    frames = [frame for frame in frames if "importlib" not in frame.filename]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    text = f"{type(error).__name__}({str(error)!r})" if isinstance(error, OSError) else repr(error)
    return f"{text} ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else text


def named(events: EventBatch) -> str:
    """These events, as a message names them."""
    first, last = (
        f"event {events.source_id[index] or events.event_id[index]} of {events.source[index]}" for index in (0, -1)
    )
    return first if len(events) == 1 else f"the {len(events):,} events from {first} to {last}"


def _first_failure(model: Any, events: EventBatch) -> tuple[EventBatch, BaseException] | None:
    """The first event that the model fails on when it is given alone."""
    for index in range(len(events) if len(events) > 1 else 0):
        single = events.slice(index, index + 1)
        try:
            model.score(single)
        except BaseException as error:
            return single, error
    return None


def _checked_scores(answer: Any, name: str, events: EventBatch) -> np.ndarray:
    wanted = f"{name}.score must give {len(events)} numbers from 0 to 1, one per event, but gave"
    try:
        scores = np.array(answer, float)
    except Exception as error:
        raise QstreamError(f"{wanted} a {type(answer).__name__} for {named(events)} ({error})") from error
    if scores.shape != (len(events),):
        shown = "None" if answer is None else f"an array of shape {scores.shape}"
        raise QstreamError(f"{wanted} {shown} for {named(events)}")
    if (wrong := np.flatnonzero(~((scores >= 0) & (scores <= 1)))).size:
        raise QstreamError(f"{wanted} {scores[wrong[0]]} for {named(events.take(wrong[:1]))}")
    return scores


def _checked_column(key: Any, answer: Any, name: str, events: EventBatch) -> np.ndarray:
    """One float, integer, boolean or text per event, or one row of floats."""
    if not (isinstance(key, str) and _COLUMN_NAME.fullmatch(key)):
        raise QstreamError(f"{name}.score gave a column named {key!r}: use a letter, then letters, digits and _")
    try:
        values = np.array(answer)
        if values.dtype.kind in "OUT" and values.ndim == 1:
            texts = values.astype(object)
            is_text = all(text is None or isinstance(text, str) for text in texts)
            values = texts if is_text else np.array(texts.tolist(), float)
        elif values.dtype.kind in "iu" and values.ndim == 1:
            values = np.array(values.tolist(), np.int64)
        elif values.dtype.kind != "b" or values.ndim != 1:
            values = values.astype(float, casting="same_kind")
        if values.ndim in (1, 2) and len(values) == len(events):
            return values
        cause = f"it has the shape {values.shape}"
    except Exception as error:
        cause = str(error)
    raise QstreamError(
        f"{name}.score gave a column {key!r} that cannot be stored, for {named(events)}: {cause}. "
        "Give one number, boolean or text per event, or one row of numbers"
    )
