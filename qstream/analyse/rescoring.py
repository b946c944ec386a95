"""Whether a user's classifier is the one that scored a run's stored rows. Only its scores can tell."""

import copy
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.errors import InputError, QstreamError
from qstream.events.batch import HIT_FIELDS, EventBatch
from qstream.storage.parts import rows_from

SAMPLED_ROWS = 500
_TOLERANCE = 1e-5  # float32 sums depend on the size of a batch


def compare_classifier(own: Any, folder: Path, warn: Callable[[str], None]) -> None:
    """Score the first stored events again, and say what that has shown.

    Args:
        own: The user's classifier. A copy is asked, if one can be made.
        folder: A run that a classifier of this class has scored.
        warn: Gets a sentence if the two cannot be compared.

    Raises:
        InputError: It gives other scores.
    """
    rows, name = _first_scored(folder), type(own).__name__
    if rows is None:
        return
    doubt = "it learns or keeps a state"
    if not (hasattr(own, "learn") or hasattr(own, "state")):
        with suppress(Exception):
            own = copy.deepcopy(own)
        stored, scores = rows["track_score"].to_numpy(), _scores(own, rows)
        if not (differing := np.flatnonzero(~_close(scores, stored))).size:
            logging.getLogger("qstream").warning(
                "%s gives the stored scores for the first %d events in %s, so it is taken for the same classifier",
                *(name, len(rows), folder),
            )
            return
        first = int(differing[0])
        repeated = np.concatenate([_scores(own, rows.slice(first, 1)), _scores(own, rows)])
        if _close(repeated, np.concatenate([scores[[first]], scores])).all():
            raise InputError(
                f"{folder} holds the scores of another classifier: event {rows['event_id'][first]} has "
                f"{stored[first]:.6g} there, and this {name} gives it {scores[first]:.6g}. Choose another out="
            )
        doubt = "its scores change from call to call"
    warn(
        f"{folder} holds events that an earlier {name} has scored. This one cannot be compared with it, since {doubt}. "
        "The stored scores stay: if it is another classifier, choose another out="
    )


def _first_scored(folder: Path) -> pa.Table | None:
    for rows, _ in rows_from(folder / "events", 0):
        if len(scored := rows.filter(pc.is_valid(rows["track_score"]))):
            return scored.slice(0, SAMPLED_ROWS)
    return None


def _scores(own: Any, rows: pa.Table) -> NDArray[np.float64]:
    def entries(name: str) -> NDArray[np.float64]:
        return np.array(pc.list_flatten(rows[name]))

    x, y, z, charge, time = map(entries, HIT_FIELDS)
    sizes = np.array(pc.list_value_length(rows["x"]))
    events = EventBatch.build(rows["source"].to_pylist(), np.array(rows["event_id"]), sizes, x, y, z, charge, time)
    if "source_id" in rows.column_names:
        events.source_id[:] = rows["source_id"].to_pylist()
        if not rows["first_time"].null_count:
            events = events.with_entries(sizes, [x, y, z, charge, time, entries("first_time")])
    try:
        return np.asarray(own.score(events), float).reshape(len(events))
    except Exception as error:
        raise QstreamError(f"{type(own).__name__}.score failed on the events that are stored: {error!r}") from error


def _close(scores: NDArray[np.float64], others: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.abs(scores - others) <= _TOLERANCE
