"""The kept values of events by their keys, for hits that come apart from them."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.kept import join_kept
from qstream.events.rows import number_array
from qstream.formats.kept import table_per_event

_MOST_UNMERGED = 250_000  # So many rows are held before those of one key become one.


class KeptByKey:
    """Holds one row per event. Where two rows of one key differ, `add` or `of` raises InputError."""

    def __init__(self) -> None:
        self._codes: list[NDArray[np.int64]] = []
        self._tables: list[pa.Table | None] = []
        self._merged = self._added = 0

    def __bool__(self) -> bool:
        return bool(self._codes)

    def add(self, codes: NDArray[np.int64], table: pa.Table) -> None:
        """Take the rows of a `table`, whose keys have these `codes`."""
        self._codes += [codes] if len(codes) else []
        self._tables += [table] if len(codes) else []
        self._added += len(codes)
        if self._added > _MOST_UNMERGED + self._merged:
            self._merge()

    def of(self, codes: NDArray[np.int64]) -> pa.Table:
        """A row for each of the `codes`, with nulls for one that is unknown."""
        if self._added:
            self._merge()
        known, table = self._codes[0], self._tables[0]
        assert table is not None
        places = np.minimum(np.searchsorted(known, codes), len(known) - 1)
        return table.take(number_array(places, known[places] != codes))

    def _merge(self) -> None:
        every = np.concatenate(self._codes)
        table = join_kept(self._tables, list(map(len, self._codes))).take(np.argsort(every, kind="stable"))
        codes, sizes = np.unique(every, return_counts=True)
        self._codes, self._tables = [codes], [table_per_event(table, sizes)]
        self._merged, self._added = len(codes), 0
