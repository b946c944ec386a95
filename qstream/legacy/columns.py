"""The columns of the tables in run folders of formats 1 and 2."""

import pyarrow as pa

_ADDED_IN_2 = {"first_time", "source_id", "read_in", "code"} | {
    f"parity_{name}" for name in ("context", "prepared", "outcomes", "counts")
}
_LACKING = {1: _ADDED_IN_2 | {"frozen_score"}, 2: {"frozen_score"}}


def as_in_format(schema: pa.Schema, version: int) -> pa.Schema:
    """Today's `schema` of a table, without the columns that the format `version` did not have."""
    return pa.schema(field for field in schema if field.name not in _LACKING.get(version, ()))
