"""NumPy's `.npz` and `.npy`, a block at a time. Nothing is ever unpickled."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from qstream.errors import InputError
from qstream.formats import columns
from qstream.formats.arrays.layouts import open_arrays
from qstream.formats.arrays.tables import Array
from qstream.formats.arrow.leaves import brief
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.options import ReadOptions
from qstream.formats.text.packing import ZIP_MAGIC, zip_archive
from qstream.formats.units import is_statement, stated_in

_CUT = "the NumPy file is cut short. Fetch it again"


def _recognises(head: bytes) -> bool:
    first_name = head[30 : 30 + int.from_bytes(head[26:28], "little")]
    return head.startswith(npy.MAGIC_PREFIX) or (head.startswith(ZIP_MAGIC) and first_name.endswith(b".npy"))


def _open(path: Path, source: Source) -> EventFile:
    arrays, pickled, scalars, stated = [], [], [], dict[str, str]()
    for member in _members(path):
        with _member(path, member) as file:
            shape, _, dtype = _header(file)
            name = member.removesuffix(".npy") or "array"
            is_short = dtype.kind in "SU" or (dtype.kind in "fiu" and not shape)
            if is_statement(name) and is_short and 0 < dtype.itemsize * math.prod(shape) < 2**16:
                stated |= stated_in({name: next(_rows(file, (math.prod(shape),), dtype, 2**16, 0))})
                continue
        if dtype.hasobject:
            pickled.append(name)
        elif shape:
            arrays.append(Array(name, shape, dtype, partial(_blocks, path, member)))
        else:
            scalars.append(name)
    roles = columns.roles_named([name.rpartition("/")[2] for name in pickled], source.options.columns)
    has_hits = any(array.dtype.names or columns.is_known(array.name) for array in arrays) or source.options.columns
    if pickled and (roles or not has_hits or not arrays):
        raise InputError(
            f"{columns.listed(pickled)}: Python objects, which are pickled and so never loaded. Save arrays of numbers "
            "or of text (astype(str)), with a value and an event_id for each hit"
        )
    return open_arrays([replace(array, stated=stated) for array in arrays], source, scalars)


def _blocks(path: Path, member: str, step: int, first: int) -> Iterator[np.ndarray]:
    with _member(path, member) as file:
        shape, by_column, dtype = _header(file)
        if not by_column or len(shape) == 1:
            yield from _rows(file, shape, dtype, step, first)
            return
    lanes = [_column(path, member, place, step, first) for place in range(shape[1])]
    yield from map(np.column_stack, zip(*lanes, strict=True))


def _column(path: Path, member: str, place: int, step: int, first: int) -> Iterator[np.ndarray]:
    """Of an array that is stored column by column, as those of pandas are."""
    with _member(path, member) as file:
        shape, _, dtype = _header(file)
        file.seek(place * shape[0] * dtype.itemsize, 1)
        yield from _rows(file, shape[:1], dtype, step, first)


def _rows(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, step: int, first: int) -> Iterator[np.ndarray]:
    file.seek(first * math.prod(shape[1:]) * dtype.itemsize, 1)
    for start in range(first, shape[0], step):
        size = (min(step, shape[0] - start), *shape[1:])
        data = file.read(math.prod(size) * dtype.itemsize)
        if len(data) < math.prod(size) * dtype.itemsize or not dtype.itemsize:
            raise InputError(_CUT)
        yield np.frombuffer(data, dtype).reshape(size)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        is_first_version = npy.read_magic(file)[0] == 1
        header = npy.read_array_header_1_0(file) if is_first_version else npy.read_array_header_2_0(file)
        if min(header[0], default=0) < 0:
            raise ValueError("a length is negative")
        return header
    except InputError:
        raise
    except (ValueError, SyntaxError, TokenError, TypeError) as error:
        raise InputError(f"the NumPy file is damaged ({brief(error)}). Fetch it again") from error


def _members(path: Path) -> list[str]:
    """An `.npy` has one, with no name."""
    with path.open("rb") as file:
        if file.read(len(ZIP_MAGIC)) != ZIP_MAGIC:
            return [""]
        with zip_archive(file) as archive:
            return [name for name in archive.namelist() if name.endswith(".npy")]


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        if not name:
            yield file
            return
        with zip_archive(file) as archive, archive.open(name) as member:
            yield member


def _is_whole(path: Path, options: ReadOptions) -> bool:
    if _members(path) != [""]:  # the list of an archive's members is written last
        return True
    with path.open("rb") as file:
        shape, _, dtype = _header(file)
        return path.stat().st_size >= file.tell() + math.prod(shape) * dtype.itemsize


FORMAT = Format(_recognises, _open, _is_whole)
