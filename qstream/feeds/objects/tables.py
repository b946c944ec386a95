"""The tables of pandas, Dask, Awkward, NumPy and Arrow, all as Arrow. Only libraries already loaded are looked at."""

import json
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.errors import InputError
from qstream.formats.units import stated_in


def is_table(given: Any) -> bool:
    """Whether `as_arrow` takes `given`. Polars, DuckDB and others are known by Arrow's protocol."""
    if isinstance(given, dict) or _is_dask(given):
        return False
    return (
        isinstance(given, pa.Table | pa.RecordBatch | pa.RecordBatchReader)
        or _is(given, "pandas", "DataFrame")
        or _is(given, "awkward", "Array")
        or _is(given, "pyarrow.dataset", "Dataset")
        or (hasattr(type(given), "__arrow_c_stream__") and hasattr(given, "columns"))
    )


def as_arrow(table: Any) -> pa.Table | pa.RecordBatchReader:
    """A caller's table as Arrow data.

    Args:
        table: One that `is_table` accepts.

    Returns:
        A table, or a reader for what can be read only once or may not fit in memory.
    """
    if isinstance(table, pa.Table | pa.RecordBatchReader):
        return table
    if _is(table, "pandas", "DataFrame"):
        return _from_pandas(table)
    if _is(table, "awkward", "Array"):
        return _from_awkward(table)
    if _is(table, "pyarrow.dataset", "Dataset"):
        return table.scanner().to_reader()
    return pa.table(table)


def as_feed(given: Any) -> Any:
    """What is a table only as a whole feed, in a form that `as_arrow` knows.

    Args:
        given: Anything.

    Returns:
        A Dask DataFrame's partitions, one by one. A structured array with a row for each hit as a table (as an item,
        it is one event). Anything else as it is.
    """
    if _is_dask(given):
        return _computed(given.partitions)
    fields = given.dtype.fields if isinstance(given, np.ndarray) and given.ndim == 1 else None
    if fields and all(kind[0].kind in "biufUS" for kind in fields.values()):
        return pa.table({name: given[name].astype(kind[0].newbyteorder("=")) for name, kind in fields.items()})
    return given


def _is(given: Any, module: str, name: str) -> bool:
    return isinstance(given, getattr(sys.modules.get(module), name, ()))


def _is_dask(given: Any) -> bool:
    return _is(given, "dask.dataframe", "DataFrame")


def _computed(partitions: Iterable[Any]) -> Iterable[Any]:
    return (partition.compute() for partition in partitions)


def _from_pandas(frame: Any) -> pa.Table:
    """Event numbers often stand in the index. So a level is a column, unless it only counts rows of hits."""
    has_lists = len(frame) and any(isinstance(cell, list | np.ndarray | dict) for cell in frame.iloc[0])
    columns = [(name, frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    columns += [
        (f"__index_level_{level}__" if name is None else name, values)
        for level, name in enumerate(frame.index.names)
        for values in [frame.index.get_level_values(level)]
        if (_may_be_ids(values, bool(has_lists)) if name is None else name not in frame.columns)
    ]
    metadata = {"PANDAS_ATTRS": json.dumps({"units": stated_in(frame.attrs)})}
    return pa.table([_column(values) for _, values in columns], [str(name) for name, _ in columns], metadata=metadata)


def _may_be_ids(index: Any, has_lists: bool) -> bool:
    return not np.array_equal(index, np.arange(len(index))) if has_lists else not index.is_unique


def _column(values: Any) -> pa.Array | pa.ChunkedArray:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Mixed cells are read as a text file's are, so that a bad one costs only its event.
        texts = [
            None if missing else list(map(str, cell)) if isinstance(cell, list | tuple | np.ndarray) else str(cell)
            for cell, missing in zip(values, values.isna())
        ]
        if any(isinstance(cell, list) for cell in texts):
            texts = [[cell] if isinstance(cell, str) else cell for cell in texts]
        return pa.array(texts)


def _from_awkward(array: Any) -> pa.Table:
    if not array.fields:
        raise InputError(f"the Awkward array has no fields (its type is {array.type}): expected x, y, z and time")
    table = sys.modules["awkward"].to_arrow_table(array, extensionarray=False)
    return table.rename_columns([name or "hits" for name in table.column_names])  # a list of hits has no name
