"""The columns of an Arrow schema, however deep they lie in structs and lists."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.events.batch import offsets_of

ARROW_ERRORS = (pa.ArrowException, OSError, UnicodeError)
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)


@dataclass(frozen=True)
class Leaf:
    """A column of plain values, inside any structs and `depth` lists. `index` is its place among a Parquet file's."""

    path: tuple[str, ...]
    depth: int
    kind: pa.DataType
    index: int = 0

    @property
    def name(self) -> str:
        return self.path[-1]

    def read(self, rows: pa.RecordBatch) -> tuple[pa.Array, NDArray[np.int64]]:
        """All its values, and how many belong to each row."""
        values, names = rows.column(rows.schema.names.index(self.path[0])), list(self.path[1:])
        sizes, is_plain = np.ones(len(rows), np.int64), True
        while True:
            if isinstance(values, pa.ExtensionArray):
                values = values.storage
            elif isinstance(values, pa.DictionaryArray):
                values = values.dictionary_decode()
            elif isinstance(values.type, _LISTS):
                lengths = pc.list_value_length(values)
                inner = (lengths.fill_null(0) if lengths.null_count else lengths).to_numpy().astype(np.int64)
                sizes = inner if is_plain else np.diff(offsets_of(inner)[offsets_of(sizes)])
                values, is_plain = values.flatten(), False
            elif names:
                values = pc.struct_field(values, [names.pop(0)])
            else:
                return values.cast(pa.large_string()) if values.type == pa.string_view() else values, sizes

    def first(self, rows: pa.RecordBatch) -> pa.Array:
        """One value a row: old files wrap their truth in a list."""
        values = rows.column(rows.schema.names.index(self.path[0]))
        if values.type == self.kind != pa.string_view():
            return values
        values, sizes = self.read(rows)
        return values.take(pa.array(offsets_of(sizes)[:-1], mask=sizes == 0)) if self.depth else values

    def coded(self, rows: pa.RecordBatch) -> pa.Array:
        """As `first`, but a dictionary stays one."""
        values = rows.column(rows.schema.names.index(self.path[0]))
        return values if isinstance(values, pa.DictionaryArray) else self.first(rows)

    def joined(self, rows: pa.RecordBatch) -> pa.Array:
        """One value a row, where a list of several is their text with slashes between."""
        values, sizes = self.read(rows)
        if sizes.max(initial=0) <= 1:
            return self.first(rows)
        return pc.binary_join(pa.LargeListArray.from_arrays(offsets_of(sizes), values.cast(pa.string())), "/")


def leaves_of(schema: pa.Schema) -> list[Leaf]:
    """The columns of `schema` in their order, with extension types and dictionaries as what they hold."""

    def walk(kind: pa.DataType, path: tuple[str, ...], depth: int) -> Iterator[Leaf]:
        if isinstance(kind, pa.BaseExtensionType):
            yield from walk(kind.storage_type, path, depth)
        elif isinstance(kind, pa.MapType):
            yield from walk(pa.struct([kind.key_field, kind.item_field]), path, depth + 2)
        elif isinstance(kind, _LISTS):
            yield from walk(kind.value_type, path, depth + 1)
        elif isinstance(kind, pa.StructType):
            for child in kind:
                yield from walk(child.type, (*path, child.name), depth)
        else:
            yield Leaf(path, depth, kind.value_type if isinstance(kind, pa.DictionaryType) else kind)

    leaves = [leaf for field in schema for leaf in walk(field.type, (field.name,), 0)]
    return [replace(leaf, index=index) for index, leaf in enumerate(leaves)]


def brief(error: Exception) -> str:
    """A library's error, fit for a message."""
    text = " ".join(str(error).split()).removeprefix("Could not open Parquet input source '<Buffer>': ")
    return "".join(filter(str.isprintable, text[:160])) or type(error).__name__
