"""A run folder, opened for reading."""

import os
import time
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from operator import and_
from pathlib import Path
from typing import Any, Literal, TypeAlias, overload

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from qstream.api.record import RecordMethods
from qstream.api.tables import check_library, converted, optional
from qstream.api.text import Rows, html_table, printable, summary_rows, text_table
from qstream.errors import InputError
from qstream.settings import nearest
from qstream.snapshot import current_summary
from qstream.storage.damage import reading_part
from qstream.storage.files import SUMMARY
from qstream.storage.reading import StoredFolder
from qstream.storage.stored_table import StoredTable
from qstream.storage.tables import schemas
from qstream.storage.widening import common_schema

Columns = str | Sequence[str] | None
Filters: TypeAlias = Mapping[str, Any] | Sequence[Any] | pc.Expression | None
_SHOWN_COLUMNS = ["source", "event_id", "status", "label", "prediction", "track_score"]
_SHOWN_ROWS = 5
_SILENT_S = 60  # a running stream rewrites its summary every two seconds


def open_run(path: str | os.PathLike[str] | Mapping[str, Any]) -> "Run":
    """Open a run folder of any format, finished or still running. Nothing in it is changed or locked.

    >>> run = qstream.open_run("run1")
    >>> run.events(["event_id", "track_score"], {"prediction": "track"}, library="pandas")

    Args:
        path: The folder, or the summary that `run` or `replay` has returned.

    Returns:
        The run. Each question reads the folder anew.
    """
    return Run(path["out"] if isinstance(path, Mapping) else path)


class Run(RecordMethods):
    """A run folder's summary and tables. `qstream.open_run` makes one.

    Attributes:
        path: The folder.
        settings: Those that decided the results.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self._stored = StoredFolder(self.path)
        self.settings: dict[str, Any] = self._stored.description["settings"]

    @property
    def summary(self) -> dict[str, Any]:
        """summary.json with today's keys, two seconds old at most. Until a run has one: {"state": "starting"}."""
        summary = self._stored.summary() or {"state": "starting"}
        return current_summary(summary) if "events" in summary else summary

    @overload
    def events(self, columns: Columns = ..., filters: Filters = ..., *, limit: int | None = ...) -> pa.Table: ...
    @overload
    def events(
        self,
        columns: Columns = ...,
        filters: Filters = ...,
        *,
        limit: int | None = ...,
        library: Literal["arrow", "pandas", "awkward", "dask"],
    ) -> Any: ...
    def events(
        self, columns: Columns = None, filters: Filters = None, *, limit: int | None = None, library: str = "arrow"
    ) -> Any:
        """The stored events, a row each, in the order in which they were read.

        Args:
            columns: Only these are read (default: all).
            filters: Which rows to keep: values by column, as in `{"status": ["rejected", "corrupt"]}`; conditions, as
                in `[("track_score", ">", 0.9)]`; or a `pyarrow.compute.Expression`. Other rows are never held.
            limit: Stop after this many rows.
            library: "arrow", "pandas", "awkward", or "dask" for a lazy DataFrame with a partition for each file.

        Returns:
            A `pyarrow.Table`, or that library's table. Columns that the run's format lacks hold nulls.
        """
        return self._table("events", columns, filters, limit, library)

    def states(
        self,
        columns: Columns = None,
        filters: Filters = None,
        *,
        limit: int | None = None,
        library: Literal["arrow", "pandas", "awkward", "dask"] = "arrow",
    ) -> Any:
        """The frames, a row each, with lists of their states and of what was measured.

        Args:
            columns, filters, limit, library: As for `events`.

        Returns:
            A `pyarrow.Table`, or that library's table.
        """
        return self._table("states", columns, filters, limit, library)

    def report(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write the run's HTML report to `out` (default: report.html in its folder), and return its path."""
        from qstream.dashboard.report import write_report

        return write_report(self.path, None if out is None else Path(out))

    def __repr__(self) -> str:
        return printable(text_table(self._rows()))

    def _repr_html_(self) -> str:
        rows = self._rows()
        rows += [("Columns", ", ".join(self.events(limit=0).column_names))]
        for place, event in enumerate(self.events(_SHOWN_COLUMNS, limit=_SHOWN_ROWS).to_pylist()):
            result = event["prediction"] and f"{event['prediction']}, with a track score of {event['track_score']:.2f}"
            label = f" (labelled {event['label']})" if event["label"] else ""
            text = f"event {event['event_id']} of {event['source']}: {result or event['status']}{label}"
            rows.append(("" if place else "First events", text))
        return html_table(rows)

    def _record(self) -> Any:
        from qstream.record.reading import Record

        return Record(self._stored)

    def _rows(self) -> Rows:
        summary = self.summary
        rows = [("Run", f"{self.path}, {summary['state']}")]
        if "events" not in summary:
            return rows
        silent_s = time.time() - (self.path / SUMMARY).stat().st_mtime
        if summary["state"] in ("starting", "running", "draining") and silent_s > _SILENT_S:
            rows.append(("", f"Silent for {silent_s / 60:,.0f} min. If it was killed, it may hold more than this says"))
        return rows + summary_rows(summary)

    def _table(self, name: str, columns: Columns, filters: Filters, limit: int | None, library: str) -> Any:
        check_library(library, ("arrow", "pandas", "awkward", "dask"))
        if limit is not None and (limit < 0 or library == "dask"):
            raise InputError("limit must be 0 or more, and a Dask DataFrame has `head` instead")
        table = self._stored.table(name)
        schema = common_schema([schemas().get(name, pa.schema([])), table.schema])
        chosen = schema.names if columns is None else [columns] if isinstance(columns, str) else list(columns)
        _check_columns(chosen, schema)
        condition = _condition(filters, schema)
        if library == "dask":
            return _dask_frame(table, schema, condition, chosen)
        tables, rows = [schema.empty_table().select(chosen)], 0
        for number, content, _ in table.contents():
            tables.append(_decoded(table, number, content, schema, condition, chosen).slice(0, limit and limit - rows))
            rows += len(tables[-1])
            if rows == limit:
                break
        return converted(pa.concat_tables(tables[1:] or tables), library)


def _check_columns(names: Sequence[str], schema: pa.Schema) -> None:
    for name in names:
        if name not in schema.names:
            raise InputError(f"there is no column {name!r}: {nearest(str(name), schema.names, 'columns')}")


def _condition(filters: Filters, schema: pa.Schema) -> pc.Expression | None:
    try:
        if isinstance(filters, Mapping):
            _check_columns(list(filters), schema)
            filters = reduce(and_, (_equals(*pair) for pair in filters.items()), pc.scalar(True))
        elif not isinstance(filters, pc.Expression | None):
            filters = pq.filters_to_expression(filters) if len(filters) else None
        ds.dataset(schema.empty_table()).to_table(filter=filters)
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, pa.ArrowException) as error:
        raise InputError(
            f"filters={filters} cannot be applied: {str(error).splitlines()[0]}. "
            'Write it as {"status": "ok"} or as [("track_score", ">", 0.9)]'
        ) from error
    return filters


def _equals(name: str, wanted: Any) -> pc.Expression:
    if wanted is None:
        return pc.field(name).is_null()
    several = hasattr(wanted, "__len__") and not isinstance(wanted, str)
    return pc.field(name).isin(list(wanted)) if several else pc.field(name) == wanted


def _decoded(
    table: StoredTable,
    number: int,
    content: bytes,
    schema: pa.Schema,
    condition: pc.Expression | None,
    columns: list[str],
) -> pa.Table:
    with reading_part(table.path(number)):
        fragment = ds.ParquetFileFormat().make_fragment(pa.BufferReader(content))
        return fragment.scanner(schema, columns=columns, filter=condition).to_table()


def _dask_frame(table: StoredTable, schema: pa.Schema, condition: pc.Expression | None, columns: list[str]) -> Any:
    dask_frames, empty = optional("dask.dataframe"), _with_arrow_lists(schema.empty_table().select(columns))
    if not (parts := [seal.part for seal in table.seals()]):
        return dask_frames.from_pandas(empty)
    return dask_frames.from_map(
        partial(_partition, table, schema, condition, columns), parts, meta=empty, label="qstream"
    )


def _partition(
    table: StoredTable,
    schema: pa.Schema,
    condition: pc.Expression | None,
    chosen: list[str],
    number: int,
    columns: list[str] | None = None,
) -> Any:
    """Dask passes the `columns` that a computation needs."""
    content = table.content(number)[0]
    return _with_arrow_lists(
        _decoded(table, number, content, schema, condition, chosen if columns is None else columns)
    )


def _with_arrow_lists(table: pa.Table) -> Any:
    """Dask would turn a column of Python objects into text."""
    arrow_type = optional("pandas").ArrowDtype
    return table.to_pandas(types_mapper=lambda kind: arrow_type(kind) if pa.types.is_list(kind) else None)
