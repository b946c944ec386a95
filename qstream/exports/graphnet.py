"""GraphNeT's two formats: the tables `pulses` and `truth`, joined by `event_no`.

Its loaders decide the shape. The one for SQLite asks for each event by number, so it needs an index. The one for
Parquet counts the files of `truth` from 0 and pairs the tables by position, so every event must have pulses.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qstream.events.kept import as_text
from qstream.exports.run_events import FORMAT_VERSION, Piece, RunEvents, interactions
from qstream.formats.writers import drafted, write_tables

_PULSE_NAMES = {
    "x": "dom_x",
    "y": "dom_y",
    "z": "dom_z",
    "time": "dom_time",
    "module": "dom_number",
    "pmt": "pmt_number",
}
_TRUTH_NAMES = {"energy": "true_energy", "zenith": "true_zenith", "azimuth": "true_azimuth", "pid": "true_pid"}
_MISSING = -1  # GraphNeT turns columns into tensors, which cannot hold a null.
_FILE_HITS = 1_000_000  # The loader holds a whole file in memory.
_INSERTED_ROWS = 20_000


def write_graphnet_sqlite(run: RunEvents, out: Path) -> None:
    """Write the events of a `run` to the new database `out`."""
    if out.suffix != ".db":
        run.warnings.append(f"GraphNeT opens only databases whose name ends in .db, so rename {out.name} for it")
    with drafted(out) as draft, closing(sqlite3.connect(draft)) as database:
        database.executescript(f"PRAGMA journal_mode = OFF; PRAGMA user_version = {FORMAT_VERSION}")
        for piece, truth in _with_truth(run):
            _insert(database, "truth", truth, "INTEGER PRIMARY KEY NOT NULL")
            for pulses in _pulses(run, piece, truth):
                _insert(database, "pulses", pulses, "INTEGER NOT NULL")
        database.execute("CREATE INDEX event_no_pulses ON pulses (event_no)")
        database.commit()


def write_graphnet_parquet(run: RunEvents, out: Path) -> None:
    """Write the events of a `run` to the new folder `out`."""
    pieces = _with_truth(run)

    def one_file(first: tuple[Piece, pa.Table], truths: list[pa.Table]) -> Iterator[pa.Table]:
        hits = 0
        for piece, truth in chain([first], pieces):
            truths.append(truth)
            yield from (pulses.replace_schema_metadata(run.metadata) for pulses in _pulses(run, piece, truth))
            if (hits := hits + len(piece.hits)) >= _FILE_HITS:
                return

    with drafted(out) as draft:
        for number, first in enumerate(pieces):
            truths: list[pa.Table] = []
            write_tables(one_file(first, truths), draft / "pulses" / f"pulses_{number}.parquet", "parquet")
            tables = (truth.replace_schema_metadata(run.metadata) for truth in truths)
            write_tables(tables, draft / "truth" / f"truth_{number}.parquet", "parquet")


def _with_truth(run: RunEvents) -> Iterator[tuple[Piece, pa.Table]]:
    if run.ids_repeat:
        run.warnings.append(
            "Several events have the same event_id, so event_no is each event's row in the run. "
            "The table truth has the event_id beside it"
        )
    for piece in run.pieces():
        events = run.with_distinct_keys(piece.events) if run.has_source_ids else piece.events
        own = {
            name: events[kept].fill_null(_MISSING) for name, kept in _TRUTH_NAMES.items() if kept in events.schema.names
        }
        if "pid" in own:
            own["interaction_type"] = interactions(events)
        own["is_track"] = pc.equal(events["label"], "track").cast(pa.int64()).fill_null(_MISSING)
        taken = {name.lower() for name in events.column_names}
        truth = {"event_no": events["event_row" if run.ids_repeat else "event_id"]}
        truth |= {name: column for name, column in own.items() if name not in taken}
        yield piece, pa.table(truth | dict(zip(events.column_names, events.columns)))


def _pulses(run: RunEvents, piece: Piece, truth: pa.Table) -> Iterator[pa.Table]:
    keys = ["event_no", "source_id"] if run.has_source_ids else ["event_no"]
    for events, hits in piece.hit_blocks(truth.select(keys)):
        columns = {
            _PULSE_NAMES.get(name, name): column.fill_null(_MISSING) if column.type == pa.int64() else column
            for name, column in zip(hits.column_names, hits.columns)
        }
        yield pa.table({name: events[name] for name in keys} | columns)


def _insert(database: sqlite3.Connection, name: str, table: pa.Table, key_type: str) -> None:
    types = [key_type, *(_sql_type(kind) for kind in table.schema.types[1:])]
    quoted = ('"' + column.replace('"', '""') + '"' for column in table.column_names)
    database.execute(f"CREATE TABLE IF NOT EXISTS {name} ({', '.join(map(' '.join, zip(quoted, types)))})")
    for rows in table.to_batches(_INSERTED_ROWS):
        values = zip(*map(_sql_values, rows.columns))
        database.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * rows.num_columns)})", values)


def _sql_type(kind: pa.DataType) -> str:
    """A column without a type keeps each value as it is given."""
    if pa.types.is_signed_integer(kind) or pa.types.is_boolean(kind):
        return "INTEGER"
    return "REAL" if pa.types.is_floating(kind) else "TEXT" if pa.types.is_string(kind) else ""


def _sql_values(column: pa.Array) -> list[Any]:
    kind = column.type
    if pa.types.is_temporal(kind) or pa.types.is_decimal(kind):
        column = as_text(column)
    elif kind == pa.uint64():  # SQLite's integers have a sign.
        return [value if value is None or value < 2**63 else str(value) for value in column.to_pylist()]
    elif (pa.types.is_floating(kind) or pa.types.is_integer(kind)) and not column.null_count:
        return list(np.asarray(column).tolist())
    return list(column.to_pylist())
