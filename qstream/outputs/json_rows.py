"""Rows of an Arrow table as JSON objects, without losing a digit of any type."""

import base64
from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise
from typing import Any

import orjson
import pyarrow as pa

KEY = "key"


def json_rows(rows: pa.Table, run_id: str, first_row: int) -> Iterator[tuple[str, bytes]]:
    """Each row's key, and the row as a JSON object. NaN and infinity, which JSON lacks, become null.

    Args:
        rows: The rows, which must have no column called `key`.
        run_id: The first part of each key.
        first_row: The second part of the first key.
    """
    names = [KEY, *rows.column_names]
    keys = [f"{run_id}/{number}" for number in range(first_row, first_row + len(rows))]
    columns = ((cell for chunk in column.chunks for cell in _cells(chunk)) for column in rows.columns)
    for cells in zip(keys, *columns):
        yield cells[0], orjson.dumps(dict(zip(names, cells)), _plain, orjson.OPT_SERIALIZE_NUMPY)


def _cells(column: pa.Array) -> list[Any]:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _cells(column.dictionary_decode())
    # Python's own times would drop nanoseconds.
    if pa.types.is_timestamp(kind):
        texts = column.cast(pa.timestamp(kind.unit)).cast(pa.string()).to_pylist()
        return [text and text.replace(" ", "T") + "Z" * bool(kind.tz) for text in texts]
    if pa.types.is_duration(kind):
        digits = 3 * ("s", "ms", "us", "ns").index(kind.unit)
        return [count and Decimal(count).scaleb(-digits) for count in column.cast(pa.int64()).to_pylist()]
    if pa.types.is_temporal(kind):
        return column.cast(pa.string()).to_pylist()
    # Lists of numbers stay NumPy views, which orjson writes without making a Python object of each hit.
    listed = pa.types.is_list(kind) or pa.types.is_large_list(kind)
    if listed and kind.value_type == pa.float64() and not column.null_count:
        values = column.values.to_numpy(zero_copy_only=False)
        return [values[start:stop] for start, stop in pairwise(column.offsets.to_pylist())]
    return column.to_pylist()


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal):
        return orjson.Fragment(format(value, "f"))
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value.item() if hasattr(value, "item") else str(value)
