"""Named arrays as tables: a structured array is one, and so are arrays of one length that lie side by side."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import offsets_of
from qstream.formats import columns
from qstream.formats.text.blocks import shown
from qstream.formats.units import Stated

_POSITIONS = ("pos", "position", "positions", "xyz")  # names of arrays of shape (hits, 3)
_BLOCK_BYTES = 2**24
_LISTS_AT_ONCE = 100


@dataclass(frozen=True)
class Array:
    """An array in a file. `blocks` reads it so many rows at a time, from a given row on."""

    path: str  # with slashes between the groups that it lies in
    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[int, int], Iterator[np.ndarray]]
    stated: Stated = field(default_factory=dict)  # The units in its attributes and in those of its groups.

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


class Table:
    """Columns, each of which is an array, a field of one, or one of its columns."""

    def __init__(self, arrays: Sequence[Array], mapping: Mapping[str, str]) -> None:
        self.length, self.group = arrays[0].shape[0], arrays[0].group
        self.name = arrays[0].path if len(arrays) == 1 else self.group
        self.stated = {name: unit for array in arrays for name, unit in array.stated.items()}
        self._columns: dict[str, tuple[Array, str | int | None]] = {}
        for array in arrays:
            if array.dtype.names:
                self._columns |= {
                    name: (array, name) for name in array.dtype.names if _is_single(array.dtype[name].shape)
                }
            elif _is_single(array.shape[1:]):
                self._columns[array.name] = (array, None)
            else:
                names = columns.AXES if _is_positions(array) else columns.numbered(mapping, array.shape[1])
                self._columns |= {name: (array, place) for place, name in enumerate(names)}

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def add(self, array: Array) -> None:
        self._columns[array.name] = (array, None)

    def dtype(self, name: str) -> np.dtype:
        array, part = self._columns[name]
        return array.dtype[part].base if isinstance(part, str) else array.dtype

    @property
    def has_lists(self) -> bool:
        """Whether its cells hold lists of any length, as HDF5 allows."""
        return sum(_holds_lists(self.dtype(name)) for name in self._columns) > 1

    def read(self, roles: Mapping[str, int], start: int = 0) -> Iterator[dict[str, pa.Array]]:
        """Blocks of the columns at these places by role, from the row `start` on."""
        chosen = {role: self._columns[self.names[place]] for role, place in roles.items()}
        arrays = {array.path: array for array, _ in chosen.values()}
        widest = max(array.dtype.itemsize * int(np.prod(array.shape[1:])) for array, _ in self._columns.values())
        step = max(1, min(_LISTS_AT_ONCE if self.has_lists else limits.BATCH_HITS // 2, _BLOCK_BYTES // max(1, widest)))
        for blocks in zip(*(array.blocks(step, start) for array in arrays.values()), strict=True):
            found = dict(zip(arrays, blocks))
            yield {role: _column(found[array.path], part, array) for role, (array, part) in chosen.items()}


def tables_of(arrays: Iterable[Array], mapping: Mapping[str, str]) -> dict[str, Table]:
    """By name. Of the arrays in one group, those as long as its times are the table that has the group's name."""
    tables, side_by_side = {}, []
    for array in arrays:
        if len(array.shape) == 1 and (array.dtype.names or columns.plain(array.name) in columns.OFFSETS):
            tables[array.path] = Table([array], mapping)
        elif _is_single(array.shape[1:]) or _is_positions(array):
            side_by_side.append(array)
        elif len(array.shape) == 2 and not array.dtype.names and array.shape[1] <= 1000:
            tables[array.path] = Table([array], mapping)
    side_by_side.sort(key=lambda array: (array.group, -array.shape[0]))
    for group, members in groupby(side_by_side, lambda array: array.group):
        alike = [Table(list(same), mapping) for _, same in groupby(members, lambda array: array.shape[0])]
        alike.sort(key=lambda table: not columns.looks_like_hits(table.names, mapping))
        tables |= {f"{group}[{table.length}]" if rank else group: table for rank, table in enumerate(alike)}
    return tables


def _holds_lists(kind: np.dtype) -> bool:
    return kind.metadata is not None and kind.metadata.get("vlen", str) not in (str, bytes)


def _is_single(shape: tuple[int, ...]) -> bool:
    """Whether a cell of this `shape` holds one value, as in a column vector."""
    return shape in ((), (1,))


def _is_positions(array: Array) -> bool:
    return array.shape[1:] == (3,) and columns.plain(array.name) in _POSITIONS


def _column(block: np.ndarray, part: str | int | None, array: Array) -> pa.Array:
    values = block if part is None else block[part] if isinstance(part, str) else block[:, part]
    values = values[:, 0] if values.ndim > 1 else values
    if _holds_lists(array.dtype[part] if isinstance(part, str) else array.dtype):
        every = np.concatenate(list(values))
        inner = _column(every, None, replace(array, dtype=every.dtype))
        return pa.LargeListArray.from_arrays(offsets_of(list(map(len, values))), inner)
    if values.dtype.kind in "SO":
        texts = [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]
        return pa.array(texts, pa.string())
    try:
        return pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{shown(array.path)} holds {values.dtype}, expected numbers or text") from error
