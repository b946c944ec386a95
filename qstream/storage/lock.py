"""The lock that lets one process at a time write to a folder."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from qstream.atomic import is_local, writing_to
from qstream.errors import InputError, QstreamError
from qstream.storage.files import LOCK


class InUse(InputError):
    """Another process is writing to the folder."""


class Lock:
    """Holds the `folder` until it is closed. Several processes may hold it at once if none of them is `writing`.

    It locks a file, since only that works between machines. It also locks the folder itself, since `cp -al` makes two
    folders share the file.
    """

    def __init__(self, folder: Path, writing: bool) -> None:
        self._folder, self._files = folder, list[int]()
        self._how = (fcntl.LOCK_EX if writing else fcntl.LOCK_SH) | fcntl.LOCK_NB
        try:
            with suppress(OSError):
                if not self._take(self._open(folder, os.O_RDONLY)):
                    raise self._in_use()
            if writing:
                self._take_for_writing()
            else:
                with suppress(OSError):  # A folder that was copied may have no lock file.
                    self._take_file(self._open(folder / LOCK, os.O_RDONLY))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        while self._files:
            os.close(self._files.pop())

    def _take_for_writing(self) -> None:
        with writing_to(self._folder):
            file = self._open(self._folder / LOCK, os.O_RDWR | os.O_CREAT)
        try:
            self._take_file(file)
        except OSError as error:
            raise QstreamError(
                f"cannot lock {self._folder / LOCK}: {error.strerror}. Choose an --out on a file system that has "
                "locks. Lustre needs the mount option flock, and NFS must not have nolock"
            ) from error
        if os.fstat(file).st_nlink > 1:
            with writing_to(self._folder):
                (self._folder / LOCK).unlink()
            os.close(self._files.pop())
            self._take_for_writing()

    def _take_file(self, file: int) -> None:
        """Lock the `file`. If it is hard-linked on a local disk, whoever holds it is in the other folder."""
        if not self._take(file) and not (os.fstat(file).st_nlink > 1 and is_local(self._folder)):
            raise self._in_use()

    def _take(self, file: int) -> bool:
        try:
            fcntl.flock(file, self._how)
        except BlockingIOError:
            return False
        return True

    def _open(self, path: Path, flags: int) -> int:
        self._files.append(os.open(path, flags, 0o666))
        return self._files[-1]

    def _in_use(self) -> InUse:
        return InUse(
            f"{self._folder} is in use by another qstream process: let it end or stop it, or choose another --out"
        )
