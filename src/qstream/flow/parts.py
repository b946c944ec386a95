"""A table that grows as a folder of Parquet files, readable at any moment.

The last part is rewritten whole at each append until it is full. So rows show at once, yet the files are not tiny.
"""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from qstream.errors import InputError
from qstream.flow.files import write_whole

FULL_PART_BYTES = 4_000_000  # in memory; it bounds the cost of one rewrite


class Parts:
    def __init__(self, folder: Path, schema: pa.Schema, position: list[int] | None) -> None:
        """Open at a committed `position`. Rows that a crash left beyond it are dropped, since they will come again."""
        self._folder = folder
        self._part, rows = position or (0, 0)
        self._tail = schema.empty_table()
        folder.mkdir(exist_ok=True)
        for number in range(self._part):
            if not self._path(number).exists():
                raise _damaged(self._path(number), "it is missing")
        if rows:
            try:
                with pq.ParquetFile(self._path(self._part)) as file:
                    self._tail = file.read().slice(0, rows).cast(schema)
            except (OSError, pa.ArrowException) as error:
                raise _damaged(self._path(self._part), str(error)) from error
            if len(self._tail) < rows:
                raise _damaged(self._path(self._part), f"it has {len(self._tail)} rows, and the journal says {rows}")
        self.column_bytes: dict[str, int] = {}  # of the last part, compressed
        if rows or not self._part:
            self._write(self._tail)
        else:
            self._path(self._part).unlink(missing_ok=True)

    @property
    def position(self) -> list[int]:
        return [self._part, len(self._tail)]

    def append(self, rows: pa.Table) -> dict[str, int]:
        """Returns by how many bytes each column grew on disk."""
        if not len(rows):
            return {}
        before = self.column_bytes
        tail = pa.concat_tables([self._tail, rows]).combine_chunks()
        self._write(tail)
        growth = {name: size - before.get(name, 0) for name, size in self.column_bytes.items()}
        self._tail = tail
        if tail.nbytes >= FULL_PART_BYTES:
            self._part, self._tail, self.column_bytes = self._part + 1, tail.schema.empty_table(), {}
        return growth

    def _path(self, number: int) -> Path:
        return self._folder / f"part-{number:08d}.parquet"

    def _write(self, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        written: list[pq.FileMetaData] = []
        pq.write_table(table, sink, compression="zstd", write_statistics=False, metadata_collector=written)
        write_whole(self._path(self._part), sink.getvalue())
        self.column_bytes = dict.fromkeys(table.column_names, 0)
        for group in map(written[0].row_group, range(written[0].num_row_groups if len(table) else 0)):
            for column in map(group.column, range(group.num_columns)):
                self.column_bytes[column.path_in_schema.split(".")[0]] += column.total_compressed_size


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is not as the run left it: {cause}. Restore it, or start again with another --out")
