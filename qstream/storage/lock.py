"""The lock that lets one process at a time write to a folder."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from qstream.atomic import writing_to
from qstream.errors import InputError, QstreamError
from qstream.storage.files import LOCK


class InUse(InputError):
    """Another process is writing to the folder."""


class Lock:
    """Holds the `folder` until it is closed. Several processes may hold it at once if none of them is `writing`."""

    def __init__(self, folder: Path, writing: bool) -> None:
        self._folder, self._file = folder, -1
        try:
            if writing:
                self._take_for_writing()
            else:
                with suppress(OSError):  # A folder that was copied may have no lock file.
                    self._file = os.open(folder / LOCK, os.O_RDONLY)
                    self._take(fcntl.LOCK_SH)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._file >= 0:
            os.close(self._file)
        self._file = -1

    def _take_for_writing(self) -> None:
        with writing_to(self._folder):
            self._file = os.open(self._folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            held = self._take(fcntl.LOCK_EX)
        except OSError as error:
            raise QstreamError(
                f"cannot lock {self._folder / LOCK}: {error.strerror}. Choose an --out on a file system that has "
                "locks. Lustre needs the mount option flock, and NFS must not have nolock"
            ) from error
        with writing_to(self._folder):
            if held and os.fstat(self._file).st_nlink == 1:
                os.pwrite(self._file, self._name(), 0)
                return
            (self._folder / LOCK).unlink()  # `cp -al` has shared it with another folder.
        self.close()
        self._take_for_writing()

    def _take(self, how: int) -> bool:
        """Returns False if the holder is writing to another folder, which shares this one's lock file."""
        try:
            fcntl.flock(self._file, how | fcntl.LOCK_NB)
        except BlockingIOError:
            if os.fstat(self._file).st_nlink > 1 and os.pread(self._file, 64, 0) not in (b"", self._name()):
                return False
            raise InUse(
                f"{self._folder} is in use by another qstream process: let it end or stop it, or choose another --out"
            ) from None
        return True

    def _name(self) -> bytes:
        return b"%020d" % self._folder.stat().st_ino
