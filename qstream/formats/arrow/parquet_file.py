"""Opens a Parquet file with every check on, and reads columns of one row group."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qstream.errors import InputError
from qstream.formats.arrow.leaves import ARROW_ERRORS, Leaf, brief, leaves_of
from qstream.formats.arrow.range_index import RangeIndex
from qstream.formats.numbers import floats


class _PlainFile(pq.ParquetFile):
    """Reads extension types as their storage, since Arrow cannot read some of the columns of a registered one."""

    groups: list[range]  # The rows of each row group.
    index: RangeIndex | None  # Its name is the last of `stored_schema`.
    unfit_index: RangeIndex | None

    def __init__(self, raw: IO[bytes], coded: Sequence[int]) -> None:
        options = {
            "buffer_size": 2**20,
            "pre_buffer": False,
            "page_checksum_verification": True,
            "read_dictionary": coded or None,
        }
        super().__init__(raw, **options)
        self.stored_schema = self.schema_arrow
        if any("extension<" in str(field.type) for field in self.stored_schema):
            footer = io.BytesIO()
            self.metadata.write_metadata_file(footer)
            plain = pq.read_metadata(pa.BufferReader(footer.getvalue().replace(b"ARROW:schema", b"ARROW:unused")))
            super().__init__(raw, metadata=plain, **options)
        index = RangeIndex.of(self.stored_schema)
        fits = index is not None and len(index.values) == self.metadata.num_rows
        self.index, self.unfit_index = (index, None) if fits else (None, index)
        if self.index:
            self.stored_schema = self.stored_schema.append(pa.field(self.index.name, pa.int64()))


@contextmanager
def parquet_file(path: Path, coded: Sequence[int] = ()) -> Iterator[_PlainFile]:
    """The columns with the `coded` places are read as dictionaries."""
    # Opened here because Arrow takes no name that is not UTF-8. Unbuffered, it would read each column's chunk whole.
    with path.open("rb") as raw:
        try:
            file = _PlainFile(raw, coded)
            counts = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            if not leaves_of(file.schema_arrow) or min(counts, default=0) < 0 or sum(counts) != file.metadata.num_rows:
                raise pa.ArrowInvalid("its footer contradicts itself")
        except ARROW_ERRORS as error:
            raise InputError(f"the Parquet file is truncated or damaged ({brief(error)}). Fetch it again") from error
        file.groups = [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        yield file


def stored_places(file: pq.ParquetFile, leaves: Iterable[Leaf]) -> list[int]:
    """The places among the file's columns of these `leaves`, leaving out an index that only the footer has."""
    return sorted({leaf.index for leaf in leaves if leaf.index < file.metadata.num_columns}) or [0]


def read_group(file: pq.ParquetFile, group: int, leaves: Iterable[Leaf], rows: int) -> Iterator[pa.RecordBatch]:
    """Batches of these columns. Raises one of ARROW_ERRORS unless they add up to the row group."""
    places = stored_places(file, leaves)
    remaining = file.metadata.row_group(group).num_rows
    for batch in file.reader.iter_batches(rows, [group], places, use_threads=False) if remaining else ():
        batch.validate(full=True)
        remaining -= len(batch)
        if file.index and remaining >= 0:
            batch = file.index.added_to(batch, file.groups[group].stop - remaining - len(batch))
        yield batch
    if remaining:
        raise pa.ArrowInvalid(f"{remaining} rows are missing")


def may_lack_positions(path: Path, x: Leaf) -> bool:
    """From the first hits alone: reading the sensor numbers of every calibrated file would cost a third more."""
    try:
        with parquet_file(path) as file:
            groups = (group for group, rows in enumerate(file.groups) if rows)
            group = next(groups, None)
            rows = None if group is None else next(read_group(file, group, [x], 4 if x.depth else 64), None)
            return rows is None or not np.nan_to_num(floats(x.read(rows)[0])).any()
    except ARROW_ERRORS:
        return True
