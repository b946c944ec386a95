"""Whether files are still those that a run began with, without reading all of them before its first event.

A digest of the first bytes names the input. A `Trail` covers the rest, as far as the run has read it.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

HASHED_AT_ONCE = 16 * 2**20  # So many bytes are read before the first event.
_BLOCK = 2**20
_SAMPLES = 16  # A file that is not hashed whole gives a block in so many pieces, from its start to its end.
_UNREADABLE = b"unreadable"


def first_digest(files: Iterable[tuple[str, Sequence[Path]]]) -> tuple[str, bool]:
    """A digest that a copy of the files shares.

    Args:
        files: The name of each input, with the files that are read for it.

    Returns:
        A digest of all names and sizes and of the first contents, and whether those are all the contents.
    """
    digest, left, is_whole = hashlib.sha256(), HASHED_AT_ONCE, True
    for source, paths in files:
        digest.update(os.fsencode(source) + b"\0")
        for path in paths:
            try:
                size = path.stat().st_size if path.is_file() else -1
                if size <= left:
                    digest.update(_UNREADABLE if size < 0 else hashlib.sha256(path.read_bytes()).digest())
                    left -= max(0, size)
                else:
                    digest.update(b"%d " % size + (_sample(path, size) if left > 0 else b""))
                    left, is_whole = left - _BLOCK, False
            except OSError:
                digest.update(_UNREADABLE)
    return digest.hexdigest(), is_whole


class Trail:
    """A digest of the input's bytes so far, which a cursor carries.

    Args:
        paths: Gives the files that are read for the input at a place in the list. The first may be large.
        first: The place at which the run starts.
        share: The part of that input, from 0 to 1, that lies before the run's start.
    """

    def __init__(self, paths: Callable[[int], Sequence[Path]], first: int = 0, share: float = 0.0) -> None:
        self._paths, self._first, self._share = paths, first, share
        self._file, self._blocks, self._digest, self._stamps = first - 1, 0, "", ""
        self._path, self._size = Path(), 0

    def mark(self, file: int, share: float | None) -> dict[str, Any]:
        """Read on to a little beyond a `share` of this `file`, or if that is not known, for some more blocks."""
        self._reach(file)
        reached = self._blocks if share is None else int(share * self._size) // _BLOCK
        if self._file == file:
            self._read_to(reached + HASHED_AT_ONCE // _BLOCK)
        return {"file": self._file, "blocks": self._blocks, "digest": self._digest, "stamps": self._stamps}

    def resume(self, mark: dict[str, Any]) -> bool:
        """Go on from a `mark`. Returns whether the bytes are the same. Files that nobody touched are not read."""
        stamps = ""
        for file in range(self._first, mark["file"] + 1):
            stamps = _chained(stamps, _stamp(self._paths(file)))
        if stamps == mark["stamps"]:
            self._open(mark["file"])
            self._blocks, self._digest, self._stamps = mark["blocks"], mark["digest"], stamps
        else:
            self._reach(mark["file"])
            self._read_to(mark["blocks"])
        return bool(self._digest == mark["digest"])

    def _reach(self, file: int) -> None:
        while self._file < file:
            self._read_to(self._size // _BLOCK + 1)
            paths = self._open(self._file + 1)
            self._stamps = _chained(self._stamps, _stamp(paths))
            self._blocks = int(self._share * self._size) // _BLOCK if self._file == self._first else 0
            for path in paths[1:]:
                self._add(path, range(_size(path) // _BLOCK + 1))

    def _open(self, file: int) -> Sequence[Path]:
        paths = self._paths(file)
        self._file, self._path, self._size = file, paths[0], _size(paths[0])
        return paths

    def _read_to(self, blocks: int) -> None:
        if wanted := range(self._blocks, min(blocks, -(-self._size // _BLOCK))):
            self._add(self._path, wanted)
            self._blocks = wanted.stop

    def _add(self, path: Path, blocks: range) -> None:
        try:
            with path.open("rb") as file:
                file.seek(blocks.start * _BLOCK)
                for _ in blocks:
                    self._digest = _chained(self._digest, file.read(_BLOCK))
        except OSError:
            self._digest = _chained(self._digest, _UNREADABLE)


def _sample(path: Path, size: int) -> bytes:
    pieces, length = [], _BLOCK // _SAMPLES
    with path.open("rb") as file:
        for number in range(_SAMPLES):
            file.seek(max(0, size - length) * number // (_SAMPLES - 1))
            pieces.append(file.read(length))
    return b"".join(pieces)


def _chained(digest: str, data: bytes) -> str:
    hashed = hashlib.sha256(digest.encode())
    hashed.update(data)
    return hashed.hexdigest()[:32]


def _size(path: Path) -> int:
    return path.stat().st_size if os.path.isfile(path) else 0  # noqa: PTH113, which never raises


def _stamp(paths: Sequence[Path]) -> bytes:
    """No program can write to a file and keep its `ctime`."""
    found = [path.stat() for path in paths if os.path.isfile(path)]  # noqa: PTH113
    return repr([(one.st_size, one.st_mtime_ns, one.st_ctime_ns, one.st_ino) for one in found]).encode()
