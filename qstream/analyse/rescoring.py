"""Whether a user's model is the one that scored a run's stored rows.

Only its answers can tell. A digest of its code would stop a model that was repaired from resuming its run.
"""

import copy
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.classify.answers import ask, visible
from qstream.classify.arrays import Arrays
from qstream.classify.base import Classifier
from qstream.classify.custom import CustomClassifier
from qstream.errors import InputError
from qstream.events.rows import events_of
from qstream.storage.reading import StoredFolder

SAMPLED_ROWS = 500
_TOLERANCE = 1e-5  # Sums of 32-bit floats depend on the size of a batch.


def compare_classifier(classifier: Any, folder: Path, warn: Callable[[str], None]) -> None:
    """Have a user's model score the first stored events again, and say what that has shown.

    Args:
        classifier: The run's classifier. The built-in one is known by its digest, so nothing is done for it.
        folder: A run that a model of this name has scored.
        warn: Gets a sentence if the two cannot be compared.

    Raises:
        InputError: The model gives other answers.
    """
    if not isinstance(classifier, Classifier):
        classifier = CustomClassifier(classifier)
    if not isinstance(classifier, CustomClassifier) or (rows := _first_scored(folder)) is None:
        return
    name, model, doubt = classifier.about["name"], classifier.model, "it learns or keeps a state"
    if not classifier.remembers:
        with suppress(Exception):  # The caller's own object is left as it is, if it can be copied.
            model = model if classifier.repeatable else copy.deepcopy(model)

        def answer_for(rows: pa.Table) -> Arrays:
            return ask(model, name, visible(events_of(rows)))

        answer = answer_for(rows)
        stored = {column: rows[column].to_pylist() for column in answer if column in rows.column_names}
        if (difference := _first_difference(stored, answer)) is None:
            logging.getLogger("qstream").warning(
                "%s gives the stored scores for the first %d events in %s, so it is taken for the same classifier",
                *(name, len(rows), folder),
            )
            return
        column, row = difference
        alone = {column: answer[column][row : row + 1]}
        if not (
            _first_difference(alone, answer_for(rows.slice(row, 1))) or _first_difference(answer, answer_for(rows))
        ):
            place = "there" if column == "track_score" else f"as its {column} there"
            raise InputError(
                f"{folder} holds the scores of another classifier: event {rows['event_id'][row]} has "
                f"{_shown(stored[column][row])} {place}, and this {name} gives it {_shown(answer[column][row])}. "
                "Choose another --out"
            )
        doubt = "its scores change from call to call"
    warn(
        f"{folder} holds events that an earlier {name} has scored. This one cannot be compared with it, since {doubt}. "
        "The stored scores stay: if it is another classifier, choose another --out"
    )


def _first_scored(folder: Path) -> pa.Table | None:
    for rows, _ in StoredFolder(folder).table("events").parts():
        if len(scored := rows.filter(rows["track_score"].is_valid())):
            return scored.slice(0, SAMPLED_ROWS)
    return None


def _first_difference(earlier: dict[str, Any], answer: Arrays) -> tuple[str, int] | None:
    """The column and the row in which an `answer` first differs from the `earlier` one."""
    for column, values in earlier.items():
        for row, (before, now) in enumerate(zip(values, answer.get(column, ()))):
            if not _same(before, now):
                return column, row
    return None


def _same(before: Any, now: Any) -> bool:
    if isinstance(before, str) or isinstance(now, str) or np.shape(before) != np.shape(now):
        return str(before) == str(now)
    return np.allclose(np.array(before, float), np.array(now, float), _TOLERANCE, _TOLERANCE, equal_nan=True)


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
