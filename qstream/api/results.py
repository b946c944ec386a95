"""A run folder, opened for reading."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from pathlib import Path
from typing import Any, Literal, TypeAlias, overload

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from qstream.api.joining import RunName, folders_named
from qstream.api.record import RecordMethods
from qstream.api.tables import check_library, converted, optional
from qstream.api.text import Rows, html_table, summary_rows, text_table
from qstream.errors import InputError
from qstream.settings import nearest
from qstream.snapshot import current_summary
from qstream.storage.damage import reading_part
from qstream.storage.files import SUMMARY
from qstream.storage.reading import StoredFolder
from qstream.storage.stored_table import StoredTable
from qstream.storage.tables import schemas
from qstream.storage.widening import common_schema
from qstream.wording import printable

Columns = str | Sequence[str] | None
Filters: TypeAlias = Mapping[str, Any] | Sequence[Any] | pc.Expression | None
_SHOWN_COLUMNS = ["source", "event_id", "status", "label", "prediction", "track_score"]
_SHOWN_ROWS = 5
_FOLDER = "folder"  # a column that is not stored, and is given only on request
_SILENT_S = 60  # a running stream rewrites its summary every two seconds


def open_run(path: RunName | Iterable[RunName], *more: RunName) -> "Run":
    """Open a run folder of any format, finished or still running, or several as one. Nothing in them is changed.

    >>> run = qstream.open_run("run1")
    >>> tracks = run.events(["event_id", "track_score"], {"prediction": "track"}, library="pandas")

    Args:
        path: The folder, or the summary that `run` or `replay` has returned. A list or a glob names several.
        more: Further folders. The shards of one input are read in its order, and other runs in the order given.

    Returns:
        The run. Each query reads the folders anew, and checks each file that it reads against its checksum.
    """
    return Run([path, *more])


class Run(RecordMethods):
    """The summary and the tables of one run folder, or of several. `qstream.open_run` makes one.

    Attributes:
        path: The folder, or the first of them.
        paths: All of the folders, in the order of their rows.
        settings: The settings that decided the results. For several runs, it has only those that they share.
    """

    def __init__(self, path: RunName | Iterable[Any]) -> None:
        self._folders = [_opened(each.absolute()) for each in folders_named(path)]
        if not self._folders:
            raise InputError("there is no run to open: name a run's folder")
        if len(self._folders) > 1:
            from qstream.merging.members import folders_in_order

            self._folders = folders_in_order(self._folders)
        self.paths = [folder.path for folder in self._folders]
        self.path = self.paths[0]
        first, *others = (folder.description["settings"] for folder in self._folders)
        self.settings: dict[str, Any] = {
            name: value for name, value in first.items() if all(other.get(name) == value for other in others)
        }

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json, at most two seconds old. Until a run has one, it is {"state": "starting"}.

        Earlier formats get today's keys. The counts of several runs are added up, and their AUC is known only while
        none of them is running.
        """
        if len(self._folders) > 1:
            from qstream.merging.accounts import joined_summary

            return joined_summary(self._folders) or {"state": "starting"}
        summary = self._folders[0].summary() or {"state": "starting"}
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
            columns: The columns to return (default: all). The extra column "folder" tells which run a row is from.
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

    def report(self, out: str | os.PathLike[str] | None = None, **options: Any) -> Path:
        """Write the HTML report to `out`, and return its path. The `options` are those of `qstream.report`."""
        from qstream.api.reporting import report

        return report(self.paths if len(self.paths) > 1 else self.path, out, **options)

    def __repr__(self) -> str:
        return text_table(self._rows())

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

        if len(self._folders) > 1:
            raise InputError("each run numbers its own jobs and patches: open one run at a time to read its record")
        return Record(self._folders[0])

    def _rows(self) -> Rows:
        summary = self.summary
        more = f" and {len(self.paths) - 1:,} more" if len(self.paths) > 1 else ""
        rows = [("Run", f"{self.path}{more}, {summary['state']}")]
        if "events" not in summary:
            return rows
        written = [(path / SUMMARY).stat().st_mtime for path in self.paths if (path / SUMMARY).exists()]
        silent_s = time.time() - max(written, default=time.time())
        if summary["state"] in ("starting", "running", "draining") and silent_s > _SILENT_S:
            rows.append(("", f"Silent for {silent_s / 60:,.0f} min. If it was killed, it may hold more than this says"))
        return rows + summary_rows(summary)

    def _table(self, name: str, columns: Columns, filters: Filters, limit: int | None, library: str) -> Any:
        check_library(library, ("arrow", "pandas", "awkward", "dask"))
        if limit is not None and (limit < 0 or library == "dask"):
            raise InputError("limit must be 0 or more, and a Dask DataFrame has `head` instead")
        tables = [folder.table(name) for folder in self._folders]
        stored = common_schema([schemas().get(name, pa.schema([])), *(table.schema for table in tables)])
        schema = stored if _FOLDER in stored.names else stored.append(pa.field(_FOLDER, pa.string()))
        chosen = stored.names if columns is None else [columns] if isinstance(columns, str) else list(columns)
        _check_columns(chosen, schema)
        query = _Query(schema, _condition(filters, schema), chosen, names_folder=schema is not stored)
        if library == "dask":
            return _dask_frame(tables, query)
        found, rows = [schema.empty_table().select(chosen)], 0
        for answer in query.answers(tables):
            found.append(answer.slice(0, limit and limit - rows))
            rows += len(found[-1])
            if rows == limit:
                break
        return converted(pa.concat_tables(found[1:] or found), library)


@dataclass(frozen=True)
class _Query:
    schema: pa.Schema
    condition: pc.Expression | None
    columns: list[str]
    names_folder: bool

    def answers(self, tables: list[StoredTable]) -> Iterator[pa.Table]:
        for table in tables:
            for number, content, _ in table.contents():
                yield self.answer(table, number, content, self.columns)

    def answer(self, table: StoredTable, number: int, content: bytes, columns: list[str]) -> pa.Table:
        known = pc.field(_FOLDER) == printable(str(table.folder.parent)) if self.names_folder else None
        with reading_part(table.path(number)):
            fragment = ds.ParquetFileFormat().make_fragment(pa.BufferReader(content), partition_expression=known)
            return fragment.scanner(self.schema, columns=columns, filter=self.condition).to_table()

    def partition(self, part: tuple[StoredTable, int], columns: list[str] | None = None) -> Any:
        """One `part` as a pandas DataFrame. Dask passes the `columns` that its computation needs."""
        table, number = part
        chosen = self.columns if columns is None else columns
        return _with_arrow_lists(self.answer(table, number, table.content(number)[0], chosen))


def _opened(path: Path) -> StoredFolder:
    folder = StoredFolder(path)
    if folder.kind == "archive":
        raise InputError(f"{path} is an archive, which holds states and no events: `qstream.replay` makes a run of it")
    return folder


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


def _dask_frame(tables: list[StoredTable], query: _Query) -> Any:
    dask_frames, empty = optional("dask.dataframe"), _with_arrow_lists(query.schema.empty_table().select(query.columns))
    if not (parts := [(table, seal.part) for table in tables for seal in table.seals()]):
        return dask_frames.from_pandas(empty)
    return dask_frames.from_map(query.partition, parts, meta=empty, label="qstream")


def _with_arrow_lists(table: pa.Table) -> Any:
    """The `table` for pandas. Its lists stay Arrow lists, since Dask would turn Python objects into text."""
    arrow_type = optional("pandas").ArrowDtype
    return table.to_pandas(types_mapper=lambda kind: arrow_type(kind) if pa.types.is_list(kind) else None)
