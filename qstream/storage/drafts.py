"""Rows that are encoded as one Parquet row group. Any process can make a draft, and storing it only copies bytes."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from qstream.storage.footer import MAGIC, FooterFrame, GroupListing, split_footer


@dataclass(frozen=True)
class Draft:
    """One row group, with all that a file's footer must say of it. Drafts can be pickled."""

    schema: pa.Schema
    rows: int
    data: bytes
    column_bytes: dict[str, int]  # how many bytes of `data` each column takes
    frame: FooterFrame
    listing: GroupListing

    def __len__(self) -> int:
        return self.rows

    def table(self) -> pa.Table:
        """The rows, decoded again."""
        if not self.rows:
            return no_rows(self.schema)
        return table_in(MAGIC + self.data + self.frame.footer(self.rows, [self.listing.at(len(MAGIC))]))


def drafted(table: pa.Table, counting: Sequence[str] = (), scattered: Sequence[str] = ()) -> Draft:
    """Encode rows as Parquet. The function is pure, so that a Dask worker can do the work.

    Args:
        table: The rows.
        counting: Columns of whole numbers that mostly count upwards. They are stored as differences.
        scattered: Columns for which a dictionary of their values would only cost time.
    """
    others = [name for name in table.column_names if name not in (*counting, *scattered)]
    sink = pa.BufferOutputStream()
    pq.write_table(
        table.replace_schema_metadata(),
        sink,
        row_group_size=max(len(table), 1),
        compression="zstd",
        use_dictionary=others if counting or scattered else True,
        column_encoding=dict.fromkeys(counting, "DELTA_BINARY_PACKED") or None,
        write_statistics=False,
        write_page_checksum=True,
    )
    (draft,) = drafts_in(sink.getvalue().to_pybytes())
    return draft


def drafts_in(content: bytes) -> list[Draft]:
    """The row groups of the Parquet file with this `content`, which qstream has written. There is at least one."""
    frame, groups = split_footer(content)
    with pq.ParquetFile(pa.BufferReader(content)) as file:
        metadata, schema = file.metadata, file.schema_arrow
    owners = [field.name for field in schema for _ in range(_leaves(field.type))]
    drafts = []
    for number, (start, listing) in enumerate(groups):
        group, sizes = metadata.row_group(number), dict.fromkeys(schema.names, 0)
        for place, name in enumerate(owners):
            sizes[name] += group.column(place).total_compressed_size
        if group.num_rows:
            data = content[start : start + sum(sizes.values())]
            drafts.append(Draft(schema, group.num_rows, data, sizes, frame, listing))
    return drafts or [Draft(schema, 0, b"", dict.fromkeys(schema.names, 0), frame, GroupListing((), ()))]


def table_in(content: bytes, columns: list[str] | None = None) -> pa.Table:
    """The rows of the Parquet file with this `content`. Any of the `columns` that it lacks are passed over."""
    with pq.ParquetFile(pa.BufferReader(content)) as file:
        return file.read(columns, use_threads=False)


def no_rows(schema: pa.Schema) -> pa.Table:
    """An empty table. Unlike `schema.empty_table`, this does not load pandas."""
    return pa.Table.from_batches([], schema)


def _leaves(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaves(kind.field(place).type) for place in range(kind.num_fields)) or 1
