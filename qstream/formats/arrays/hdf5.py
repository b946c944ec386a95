"""HDF5 files, through h5py."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qstream.errors import InputError, import_extra
from qstream.formats.arrays.layouts import open_arrays
from qstream.formats.arrays.tables import Array
from qstream.formats.arrow.leaves import brief
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.options import ReadOptions

_MAGIC = b"\x89HDF\r\n\x1a\n"
_STARTS = (0, 512, 1024, 2048)  # a file may begin with a block of its owner's


def _open(path: Path, source: Source) -> EventFile:
    import h5py

    arrays = []

    def visit(name: str, node: Any) -> None:
        is_index = any(part.startswith("_i_") for part in name.split("/"))  # of PyTables
        if isinstance(node, h5py.Dataset) and node.shape and not is_index:
            arrays.append(Array(name, node.shape, node.dtype, partial(_blocks, path, name)))

    with _opened(path) as file:
        file.visititems(visit)
    if any(array.name == "block0_values" or "values_block_0" in (array.dtype.names or ()) for array in arrays):
        raise InputError("this is a store of pandas. Convert it with pandas.read_hdf(FILE).to_parquet(NEW_FILE)")
    return open_arrays(arrays, source)


def _blocks(path: Path, name: str, step: int, first: int) -> Iterator[np.ndarray]:
    import h5py

    with _opened(path) as file:
        dataset = file[name]
        creation = dataset.id.get_create_plist()
        if not all(h5py.h5z.filter_avail(creation.get_filter(at)[0]) for at in range(creation.get_nfilters())):
            import_extra("hdf5plugin", "blosc", f"/{name} is packed with Blosc or the like, so reading it")
        if dataset.is_virtual or dataset.external:  # where those files are missing, HDF5 gives zeros
            raise InputError(f"/{name} only points to other files: give those instead")
        for start in range(first, len(dataset), step):
            yield dataset[start : start + step]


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
