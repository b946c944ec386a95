"""Files that are slow to build and can always be built again: compiled kernels, and translated chips.

A cache that is damaged, full or unwritable costs time and nothing else. Any number of processes may share it.
"""

import fcntl
import hashlib
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

_DAY_S = 86_400
_UNUSED_DAYS = 30  # a file that has not been read for this many days is deleted
_BUILD_S = 120  # a process that builds for longer is taken to be stuck, and is no longer waited for
_OWN_NAME = re.compile(r".*-[0-9a-f]{32}(\.lock|\.[0-9a-f]{8}\.tmp)?")


def cache_folder() -> Path:
    """`$QSTREAM_CACHE`, or else `qstream` in `$NUMBA_CACHE_DIR` or the user's cache folder. It may not exist yet."""
    if chosen := os.environ.get("QSTREAM_CACHE"):
        return Path(chosen)
    parent = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(parent or os.path.expanduser("~/.cache"), "qstream")  # noqa: PTH111 (Path raises if there is no home)


class CacheFile:
    """One file of the cache, with a checksum.

    Args:
        kind: The cache's subfolder, such as "kernels".
        name: The start of the file's name, for whoever looks into the folder.
        key: Everything that the contents depend on.
    """

    def __init__(self, kind: str, name: str, key: bytes) -> None:
        self._key = hashlib.sha256(key).digest()
        readable = re.sub(r"[^\w.]+", "_", name)[:100]
        self.path = cache_folder() / kind / f"{readable}-{self._key.hex()[:32]}"

    def read_or_build(self, build: Callable[[], bytes]) -> bytes:
        """The contents. If they are missing, one process calls `build` while the others wait for it."""
        if (data := self.read()) is None:
            with self.building():
                if (data := self.read()) is None:
                    self.write(data := build())
        return data

    def read(self) -> bytes | None:
        """The contents, or None if they are missing or damaged."""
        try:
            stored = self.path.read_bytes()
        except OSError:
            return None
        checksum, data = stored[:32], stored[32:]
        if checksum != self._checksum(data):
            return None
        with suppress(OSError):
            if time.time() - self.path.stat().st_mtime > _DAY_S:
                os.utime(self.path)  # the time of change tells which files are still in use
        return data

    def write(self, data: bytes) -> None:
        """Replace the contents in one step, if the folder can be written."""
        draft = self.path.with_name(f"{self.path.name}.{os.urandom(4).hex()}.tmp")
        with suppress(OSError):
            self._make_folder()
            try:
                draft.write_bytes(self._checksum(data) + data)
                draft.replace(self.path)
            finally:
                draft.unlink(missing_ok=True)
            _delete_unused(self.path.parent)

    @contextmanager
    def building(self) -> Iterator[None]:
        """Wait until no other process is building this file, and then keep the others waiting."""
        path = self.path.with_name(f"{self.path.name}.lock")
        with ExitStack() as held:
            with suppress(OSError):  # without a lock, the work is at worst done twice
                self._make_folder()
                _lock(held.enter_context(path.open("ab")).fileno())
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self._key + data).digest()

    def _make_folder(self) -> None:
        # Kernels are code, so nobody else may write them.
        self.path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)


def _lock(descriptor: int) -> None:
    deadline = time.monotonic() + _BUILD_S
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.02)


@cache  # once per process is enough
def _delete_unused(folder: Path) -> None:
    oldest = time.time() - _UNUSED_DAYS * _DAY_S
    for path in folder.iterdir():
        with suppress(OSError):
            if _OWN_NAME.fullmatch(path.name) and path.stat().st_mtime < oldest:
                path.unlink()
