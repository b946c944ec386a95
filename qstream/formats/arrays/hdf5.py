"""HDF5 files, through h5py."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qstream.errors import InputError, import_extra
from qstream.formats.arrays.layouts import open_arrays
from qstream.formats.arrays.tables import Array
from qstream.formats.arrow.leaves import brief
from qstream.formats.columns import AXES, listed
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.options import ReadOptions
from qstream.formats.text.blocks import shown
from qstream.formats.units import MAY_STATE, is_statement, stated_in

_MAGIC = b"\x89HDF\r\n\x1a\n"
_STARTS = (0, 512, 1024, 2048)  # a file may begin with a block of its owner's


def _open(path: Path, source: Source) -> EventFile:
    import h5py

    arrays, keys, stated = [], [], dict[str, dict[str, str]]()
    apart: dict[str, str] = {}  # The units that datasets of their own state.
    singles: list[str] = []  # The names of attributes and scalars.

    def visit(name: str, node: Any) -> None:
        above = stated.get(name.rpartition("/")[0], {})
        singles.extend([*map(str, node.attrs), *([name] if getattr(node, "shape", None) == () else [])])
        if isinstance(node, h5py.Group):
            stated[name] = above | stated_in(_attributes(node))
            keys.extend([name] if "pandas_type" in node.attrs else [])
        elif not isinstance(node, h5py.Dataset) or "/_i_" in f"/{name}":
            return
        elif any(map(is_statement, name.split("/"))) and not node.dtype.names and node.size and node.size < 100:
            group, _, own = name.rpartition("/")
            apart.update(stated_in({group.rpartition("/")[2]: {own: node[()]}}))
        elif node.shape:
            names = node.dtype.names or (AXES if node.shape[1:] == (3,) else ())
            of_dataset = stated_in(_attributes(node), name.rpartition("/")[2], names)
            arrays.append(Array(name, node.shape, node.dtype, partial(_blocks, path, name), above | of_dataset))

    with _opened(path) as file:
        visit("", file)
        file.visititems(visit)  # This also visits PyTables' indexes, whose names begin with _i_.
    if any(array.name == "block0_values" or "values_block_0" in (array.dtype.names or ()) for array in arrays):
        keys = keys or list(dict.fromkeys(array.group for array in arrays))
        key = max(keys, key=lambda key: max((array.shape[0] for array in arrays if array.group == key), default=0))
        raise InputError(
            f"this is a store of pandas, with the key(s) {listed(keys, 8)}. Convert the one that holds the hits, as "
            f"with pandas.read_hdf(FILE, {shown(key)}).to_parquet(NEW_FILE)"
        )
    return open_arrays([replace(array, stated={**apart, **array.stated}) for array in arrays], source, singles)


def _attributes(node: Any) -> dict[str, Any]:
    """Those attributes of a group or a dataset that may state a unit."""
    found = {}
    for name in filter(MAY_STATE.search, map(str, node.attrs)):
        with suppress(OSError, TypeError, KeyError):
            found[name] = node.attrs[name]
    return found


def _blocks(path: Path, name: str, step: int, first: int) -> Iterator[np.ndarray]:
    import h5py

    with _opened(path) as file:
        dataset = file[name]
        creation = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(creation.get_filter(at)[0]) for at in range(creation.get_nfilters())):
            import_extra("hdf5plugin", "blosc", f"/{name} is packed with Blosc or the like, so reading it")
        if dataset.is_virtual or dataset.external:  # where those files are missing, HDF5 gives zeros
            raise InputError(f"/{name} only points to other files: give those instead")
        if dataset.size and not _is_written(dataset):
            raise InputError(
                f"/{name} has rows that were never written, and that HDF5 gives as {dataset.fillvalue}. Its writer "
                "has probably stopped early: write the file again, or cut all its arrays to the rows that were written"
            )
        fillers = [np.ravel(dataset.attrs[key])[0] for key in ("_FillValue", "missing_value") if key in dataset.attrs]
        fillers += [dataset.fillvalue] if dataset.dtype.kind == "f" and not 0 <= dataset.fillvalue <= 1 else []
        for start in range(first, len(dataset), step):
            block = dataset[start : start + step]
            is_filler = np.isin(block, fillers) if fillers and block.dtype.kind in "iuf" else np.False_
            yield np.where(is_filler, np.nan, block) if is_filler.any() else block


def _is_written(dataset: Any) -> bool:
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size())
    return bool(
        dataset.id.get_num_chunks() >= math.prod(-(-size // own) for size, own in zip(dataset.shape, dataset.chunks))
    )


def _is_whole(path: Path, options: ReadOptions) -> bool:
    """HDF5 compares a file's size with the one that its header gives."""
    with _opened(path) as file:
        return len(file) > 0


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
        raise InputError(f"the HDF5 file is truncated or damaged ({brief(error)}). Fetch it again") from error


FORMAT = Format(lambda head: any(head.startswith(_MAGIC, start) for start in _STARTS), _open, _is_whole)
