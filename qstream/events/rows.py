"""Events as rows of the `events` table, and back.

Arrays are built from their buffers, because `pyarrow.array` loads pandas and that would slow the start of every run.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import (
    HIT_FIELDS,
    ID_FIELDS,
    LABEL_NAMES,
    SENSOR_FIELDS,
    STATUS_NAMES,
    UNLABELLED,
    EventBatch,
    offsets_of,
)

PULSE_COLUMNS = tuple(f"pulse_{name}" for name in (*HIT_FIELDS, *ID_FIELDS))
# The columns that qstream itself may put in the `events` table. A kept column cannot have one of these names.
OWN_COLUMNS = (
    *("source", "event_id", "status", "reason", *HIT_FIELDS, "label", "prediction", "track_score", "payload_bits"),
    *("first_time", "source_id", "frozen_score", *PULSE_COLUMNS),
)


def event_columns(events: EventBatch, sensors: bool = True) -> pa.Table:
    """The columns of the `events` table that the batch decides, with one row per event.

    Args:
        events: Summed by sensor, as they are decoded.
        sensors: Whether to give the columns of sensors and pulses. Without them, only what travels classically is left.

    Returns:
        source, event_id, status, reason, x, y, z, charge, time, label, first_time and source_id; then `PULSE_COLUMNS`
        if the events have `pulses`; then the kept columns.
    """
    columns = {
        "source": text_array(events.source),
        "event_id": number_array(events.event_id),
        "status": named_array(STATUS_NAMES, events.status),
        "reason": text_array(events.reason),
    }
    if sensors:
        columns |= {name: list_array(events.offsets, number_array(getattr(events, name))) for name in HIT_FIELDS}
    columns["label"] = named_array(LABEL_NAMES, events.label)
    if sensors and events.first_time is None:
        columns["first_time"] = pa.nulls(len(events), pa.list_(pa.float64()))
    elif sensors:
        columns["first_time"] = list_array(events.offsets, number_array(events.earliest))
    columns["source_id"] = text_array(events.source_id)
    if sensors and (hits := events.pulses) is not None:
        values = [number_array(getattr(hits, name)) for name in HIT_FIELDS]
        values += [id_array(hits.ids(name)) for name in ID_FIELDS]
        columns |= {name: list_array(hits.offsets, column) for name, column in zip(PULSE_COLUMNS, values)}
    if events.extra is not None:
        if taken := set(events.extra.column_names) & set(OWN_COLUMNS):
            raise ValueError(f"the kept column {min(taken)!r} has the name of one of qstream's own")
        columns |= dict(zip(events.extra.column_names, events.extra.columns))
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def events_of(table: pa.Table) -> EventBatch:
    """The inverse of `event_columns`.

    Args:
        table: Rows of an `events` table of any format, with at least `source`, `event_id` and `status`.

    Returns:
        The events, with no sensors if the table has no such columns. Columns that are not among `OWN_COLUMNS` are
        its `extra`.
    """
    names, count = table.column_names, table.num_rows

    def texts(name: str) -> NDArray[np.object_]:
        return np.array(table[name].to_pylist() if name in names else [None] * count, object)

    def numbered(name: str, known: Sequence[str], kind: type) -> NDArray[Any]:
        numbers = {text: number for number, text in enumerate(known)} | {None: UNLABELLED}
        return np.array([numbers[text] for text in texts(name)], kind)

    no_values: Any = np.empty((len(HIT_FIELDS), 0))
    bare = EventBatch(
        texts("source"),
        np.array(table["event_id"].to_pylist(), np.int64),
        numbered("label", LABEL_NAMES, np.int8),
        numbered("status", STATUS_NAMES, np.uint8),
        texts("reason"),
        np.zeros(count + 1, np.int64),
        *no_values,
    )
    events = bare = replace(bare, source_id=texts("source_id"))
    if "x" in names:
        timed = "first_time" in names and table["first_time"].null_count == 0
        fields = SENSOR_FIELDS if timed else HIT_FIELDS
        events = bare.with_entries(_sizes(table["x"]), [_flat(table[name]) for name in fields])
    if PULSE_COLUMNS[0] in names:
        values = [_flat(table[name]) for name in PULSE_COLUMNS]
        ids = [None if np.isnan(numbers).all() else numbers for numbers in values[len(HIT_FIELDS) :]]
        hits = bare.with_entries(_sizes(table[PULSE_COLUMNS[0]]), [*values[: len(HIT_FIELDS)], None, *ids])
        events = replace(events, pulses=hits)
    kept = [name for name in names if name not in OWN_COLUMNS]
    return replace(events, extra=table.select(kept).replace_schema_metadata()) if kept else events


def number_array(values: NDArray[Any], missing: NDArray[np.bool_] | None = None) -> pa.Array:
    """Integer or float `values` as an Arrow array that shares their memory, with nulls where `missing` is true."""
    buffers = [_validity(missing), pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def numbers_of(column: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    """The inverse of `number_array`, for a `column` without nulls. Unlike `to_numpy`, it does not load pandas."""
    return np.from_dlpack(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column).copy()


def id_array(ids: NDArray[np.float64]) -> pa.Array:
    """Sensors' `ids` as 64-bit integers, with nulls for NaN."""
    missing = np.isnan(ids)
    return number_array(np.where(missing, 0, ids).astype(np.int64), missing)


def list_array(offsets: NDArray[np.int64], values: pa.Array) -> pa.Array:
    """One list for each run of the `values` between two neighbouring `offsets`."""
    return pa.ListArray.from_arrays(number_array(offsets.astype(np.int32)), values)


def named_array(names: Sequence[str], numbers: NDArray[Any]) -> pa.Array:
    """The text `names[number]` for each of the `numbers`, and null for -1."""
    return text_array(np.array([*names, None], object)[numbers])


def text_array(texts: NDArray[np.object_]) -> pa.Array:
    """The `texts` as an Arrow array, with nulls for None."""
    listed = texts.tolist()
    # A file's name need not be valid UTF-8.
    encoded = {text: (text or "").encode(errors="backslashreplace") for text in set(listed)}
    if len(encoded) == 1:
        data = encoded[listed[0]]
        sizes, data, missing = (
            np.full(len(listed), len(data)),
            data * len(listed),
            np.full(len(listed), listed[0] is None),
        )
    else:
        pieces = [encoded[text] for text in listed]
        sizes, data = np.fromiter(map(len, pieces), np.int64, len(pieces)), b"".join(pieces)
        missing = np.array([text is None for text in listed], bool)
    buffers = [_validity(missing), pa.py_buffer(offsets_of(sizes).astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(listed), buffers)


def _validity(missing: NDArray[np.bool_] | None) -> pa.Buffer | None:
    return pa.py_buffer(np.packbits(~missing, bitorder="little")) if missing is not None and missing.any() else None


def _sizes(column: pa.ChunkedArray) -> NDArray[np.int64]:
    return np.concatenate([np.empty(0, np.int64), *(np.diff(chunk.offsets.to_numpy()) for chunk in column.chunks)])


def _flat(column: pa.ChunkedArray) -> NDArray[np.float64]:
    """The values of all the lists end to end, with NaN for a null."""
    return np.concatenate([np.empty(0), *(chunk.flatten().to_numpy(zero_copy_only=False) for chunk in column.chunks)])
