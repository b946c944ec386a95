"""Named arrays as an .npz file: the form of model files and of saved states. Nothing in one is ever unpickled."""

import io
import zipfile
from collections.abc import Mapping

import numpy as np

Arrays = dict[str, np.ndarray]


def dump_arrays(arrays: Mapping[str, np.ndarray]) -> bytes:
    """The `arrays` as an uncompressed .npz file, so that equal shapes give one layout, and equal arrays equal bytes."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def load_arrays(data: bytes, most_bytes: float = np.inf) -> Arrays:
    """The reverse of `dump_arrays`. Raises ValueError for anything else. A member that is no array gives its bytes."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > most_bytes:
                raise ValueError("it unpacks to too much")
            return {name.removesuffix(".npy"): _member(archive, name) for name in archive.namelist()}
    except Exception as error:  # each way of compressing, and NumPy's header parser, has errors of its own
        raise ValueError(f"it is damaged or no .npz file of plain arrays ({error})") from error


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    content = archive.read(name)  # whole, so that its checksum is checked
    if not name.endswith(".npy"):
        return np.frombuffer(content, np.uint8)
    return np.array(np.lib.format.read_array(io.BytesIO(content), allow_pickle=False), order="C")


def take_version(arrays: Arrays, name: str) -> int | None:
    """Remove and give the whole number under `name`, if there is one."""
    version = arrays.pop(name, np.empty(0))
    return int(version) if version.shape == () and version.dtype.kind == "i" else None


def layout_of(arrays: Mapping[str, np.ndarray]) -> dict[str, tuple]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
