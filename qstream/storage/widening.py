"""One schema for rows whose columns differ, in which no value is lost."""

from collections.abc import Iterable

import pyarrow as pa


def common_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Every column of the `schemas`, in the order of their first appearance. Types that do not mix become text."""
    kinds: dict[str, pa.DataType] = {}
    for schema in schemas:
        for field in schema:
            kinds[field.name] = _common_type(kinds.get(field.name, field.type), field.type)
    return pa.schema(kinds)


def lossless(schema: pa.Schema, tables: Iterable[pa.Table]) -> pa.Schema:
    """`schema`, with text for each column whose type would change a value of the `tables`, such as a very long id."""
    for table in tables:
        for name in table.column_names:
            field = schema.field(name)
            try:
                table[name].cast(field.type)
            except pa.ArrowInvalid:
                schema = schema.set(schema.get_field_index(name), field.with_type(_as_text(field.type)))
    return schema


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """`table` with the columns and types of `schema`. Columns that it lacks hold nulls."""
    if table.schema.equals(schema):
        return table
    names = set(table.column_names)
    columns = [
        table[field.name].cast(field.type) if field.name in names else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)


def _common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    if first == second:
        return first
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (first, second)]
    try:
        return pa.unify_schemas([pa.schema({"": kind}) for kind in kinds], promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return _as_text(first)


def _as_text(kind: pa.DataType) -> pa.DataType:
    return pa.list_(_as_text(kind.value_type)) if pa.types.is_list(kind) else pa.string()
