"""The columns of `--keep`, which may be missing from some batches or differ in type between them."""

import json
from collections.abc import Sequence

import pyarrow as pa

from qstream.errors import InputError
from qstream.events.rows import OWN_COLUMNS
from qstream.expression import TRUTH_COLUMNS

TRUTH = "truth"  # In `--keep`, this stands for those of `TRUTH_COLUMNS` that the input has.
_CAST_ERRORS = (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError)


def kept_sources(keep: Sequence[str]) -> dict[str, str]:
    """What `--keep` asks for.

    Args:
        keep: Its entries: `truth`, a name, or `NEW=NAME` to store a value under another name.

    Returns:
        For each column of the `events` table in order, the name of its value in the input. Those that `truth` stands
        for are all listed, though an input may lack some. Raises InputError if two columns would have one name.
    """
    sources: dict[str, str] = {}
    for entry in keep:
        new, _, old = (part.strip() for part in entry.partition("="))
        if not new or (old == TRUTH and new != old):
            raise InputError(f"--keep {entry}: expected truth, NAME or NEW=NAME")
        for name, source in zip(TRUTH_COLUMNS, TRUTH_COLUMNS) if entry == TRUTH else [(new, old or new)]:
            rival = next((other for other in (*OWN_COLUMNS, *sources) if other.lower() == name.lower()), None)
            if rival and (rival != name or sources.get(name) != source):
                raise InputError(
                    f"--keep {entry}: the events table has a column {rival} already. "
                    f"Leave it out, or store it under another name with --keep input_{name}={source}"
                )
            sources[name] = source
    return sources


def join_kept(tables: Sequence[pa.Table | None], rows: Sequence[int]) -> pa.Table:
    """Put tables end to end, without losing a value.

    Args:
        tables: The kept columns of some batches, or None for a batch that has none.
        rows: How many events each batch has.

    Returns:
        Every column that any table has, with nulls where a table lacks it. A column whose types differ gets the type
        that holds all its values, such as floats for integers and floats. Where there is no such type, it becomes text.
    """
    columns = {}
    for name in dict.fromkeys(name for table in tables if table is not None for name in table.column_names):
        parts = [
            table[name].combine_chunks() if table is not None and name in table.column_names else pa.nulls(count)
            for table, count in zip(tables, rows)
        ]
        try:
            schemas = [pa.schema({name: kind}) for kind in {part.type for part in parts}]
            kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
            columns[name] = pa.concat_arrays([part if part.type == kind else part.cast(kind) for part in parts])
        except _CAST_ERRORS:
            columns[name] = pa.concat_arrays([as_text(part) for part in parts])
    return pa.table(columns)


def as_text(values: pa.Array) -> pa.Array:
    """The `values` as text, with JSON for lists and records. Nulls stay nulls."""
    try:
        return values.cast(pa.string())
    except _CAST_ERRORS:
        texts = [None if value is None else json.dumps(value, default=str) for value in values.to_pylist()]
        return pa.array(texts, pa.string())
