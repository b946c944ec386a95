"""A table with one row per hit, as Parquet or CSV."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from qstream.errors import InputError
from qstream.exports.run_events import RunEvents
from qstream.formats.text.spreadsheets import guarded
from qstream.formats.writers import kind_of, write_tables


def write_hits(run: RunEvents, out: Path) -> None:
    """Write the events of a `run` to the new file `out`, whose name says whether it is Parquet or CSV."""
    if (kind := kind_of(out)) not in ("parquet", "csv"):
        raise InputError(f"{out}: the name of a table of hits must end in .parquet, .csv or .csv.gz")
    write_tables(_tables(run, kind == "csv"), out, kind)
    if run.ids_repeat:
        run.warnings.append("Several events have the same event_id. Group the rows by event_row, which never repeats")


def _tables(run: RunEvents, as_csv: bool) -> Iterator[pa.Table]:
    for piece in run.pieces():
        keyed = run.with_distinct_keys(piece.events)
        facts = dict(zip(keyed.column_names, keyed.columns))
        if as_csv:
            names = guarded(pa.array(list(facts)), values=False).to_pylist()
            facts = {name: _for_spreadsheets(name, column) for name, column in zip(names, facts.values())}
        for events, hits in piece.hit_blocks(pa.table(facts)):
            first = {"event_id": events["event_id"], **{name: hits[name] for name in ("x", "y", "z", "time", "charge")}}
            rest = dict(zip([*hits.column_names, *events.column_names], [*hits.columns, *events.columns]))
            yield pa.table(first | rest, metadata=run.metadata)


def _for_spreadsheets(name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        column = pa.chunked_array([[value and value.hex() for value in column.to_pylist()]], pa.string())
    elif not (pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)):
        return column
    # Keys such as 5971/3/1 stay as they are, since other tables are joined by them.
    return guarded(column.cast(pa.string()), values=name != "source_id")
