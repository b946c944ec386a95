"""The two tables of a run folder: a row for each event, and a row for each frame with its states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import HIT_FIELDS, LABEL_NAMES, UNLABELLED, EventBatch
from qstream.events.rows import event_columns, named_array, number_array
from qstream.legacy.columns import as_in_format
from qstream.snapshot import FORMAT_VERSION
from qstream.storage.drafts import Draft, drafted

_OF_STATES = {
    "context": pa.list_(pa.int32()),
    "prepared": pa.list_(pa.uint16()),
    "outcomes": pa.list_(pa.list_(pa.uint16())),
    "counts": pa.list_(pa.list_(pa.uint32())),
}
EVENTS = pa.schema(
    {
        "source": pa.string(),
        "event_id": pa.int64(),
        "status": pa.string(),
        "reason": pa.string(),
        **dict.fromkeys(HIT_FIELDS, pa.list_(pa.float64())),
        "label": pa.string(),
        "prediction": pa.string(),
        "track_score": pa.float64(),
        "payload_bits": pa.int64(),
        "first_time": pa.list_(pa.float64()),
        "source_id": pa.string(),
        "frozen_score": pa.float64(),
    }
)
STATES = pa.schema(
    {
        "frame": pa.int64(),
        "group": pa.int64(),
        "bits": pa.int32(),
        "exact": pa.bool_(),
        "rounds": pa.uint8(),
        **_OF_STATES,
        "read_in": pa.list_(pa.list_(pa.int32())),
        "code": pa.string(),
        **{f"parity_{name}": kind for name, kind in _OF_STATES.items()},
    }
)


def schemas(version: int = FORMAT_VERSION) -> dict[str, pa.Schema]:
    """By the name of the table, the columns that every run of this format `version` has."""
    return {"events": as_in_format(EVENTS, version), "states": as_in_format(STATES, version)}


def predictions(track_scores: NDArray[np.float64]) -> NDArray[np.int8]:
    """The label's number for each of the `track_scores`: 1 from 0.5 on, 0 below, and -1 for NaN."""
    return np.where(np.isnan(track_scores), UNLABELLED, track_scores >= 0.5).astype(np.int8)


def event_rows(events: EventBatch, lengths: NDArray[np.int64], scores: dict[str, Any], version: int) -> pa.Table:
    """Rows of the `events` table.

    Args:
        events: The decoded events.
        lengths: The number of payload bits of each event.
        scores: The classifier's columns.
        version: The folder's format. From format 3 on, pulses, kept columns and a model's further ones follow.
    """
    table = event_columns(events)
    columns = dict(zip(table.column_names, table.columns)) | scores
    columns |= {name: number_array(scores[name], np.isnan(scores[name])) for name in ("track_score", "frozen_score")}
    columns["prediction"] = named_array(LABEL_NAMES, predictions(scores["track_score"]))
    columns["payload_bits"] = number_array(lengths.astype(np.int64))
    names = list(dict.fromkeys([*schemas(version)["events"].names, *(columns if version == FORMAT_VERSION else ())]))
    return pa.Table.from_arrays([columns[name] for name in names], names)


def state_draft(version: int, unknown: Sequence[str], rows: pa.Table) -> Draft:
    """On a worker: the `rows` of the `states` table in this format `version`, with nulls in the `unknown` columns."""
    for name in unknown:
        rows = rows.set_column(rows.column_names.index(name), name, pa.nulls(len(rows), rows[name].type))
    return drafted(rows.select(schemas(version)["states"].names))
