"""Which files of a watched folder are finished, and which are still awaited."""

import logging
import os
import stat
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from qstream.formats import ReadOptions
from qstream.formats.detect import looks_whole
from qstream.formats.folders.names import family_of
from qstream.formats.folders.search import Search, search, warn_of_omissions
from qstream.wording import printable

log = logging.getLogger("qstream")


@dataclass
class _Arrival:
    stamp: str
    since: float
    whole: bool | None = None  # None until the file has stayed unchanged for a while


class Arrivals:
    """Follows the unread files of a folder from one look to the next.

    Args:
        folder: The watched folder, resolved.
        options: The user's.
        settle_s: How long a file that looks whole must stay unchanged.
        give_up_s: How long a file that does not look whole is waited for, once nobody writes it.

    Attributes:
        awaited: Why each file is held back, oldest first. The dict is replaced, never changed.
    """

    def __init__(self, folder: Path, options: ReadOptions, settle_s: float, give_up_s: float) -> None:
        self._folder, self._options = folder, options
        self._settle_s, self._give_up_s = settle_s, give_up_s
        self._waiting: dict[Path, _Arrival] = {}
        self._passed_over: tuple[float, set[tuple[Path, str | None]]] = (-give_up_s, set())  # when, and their stamps
        self.awaited: dict[str, str] = {}

    def finished(
        self, is_read: Callable[[str, str], bool], given_up: Collection[tuple[str, str]]
    ) -> list[tuple[Path, str]]:
        """Look at the folder once.

        Args:
            is_read: Tells from a file's name and stamp whether it has been read as it now is.
            given_up: The names and stamps of files that need not be waited for again.

        Returns:
            The path and the stamp of each file that is to be read now.
        """
        now, waiting, ready = time.monotonic(), {}, {}
        found = search(self._folder, self._options)
        self._mind_omissions(found, now)
        for path in found.files:
            if (stamp := stamp_of(path)) is None or is_read(self.name_of(path), stamp):
                continue
            arrival = self._waiting.get(path)
            waiting[path] = arrival = arrival if arrival and arrival.stamp == stamp else _Arrival(stamp, now)
            if arrival.whole is None and now - arrival.since >= self._settle_s:
                arrival.whole = path.is_file() and looks_whole(path, self._options)
            if arrival.whole or now - arrival.since >= self._give_up_s or (self.name_of(path), stamp) in given_up:
                ready[path] = stamp
        self._waiting = waiting
        busy = _open_for_writing(ready)
        self._name_the_awaited(ready, busy)
        return [(path, stamp) for path, stamp in ready.items() if path not in busy]

    def take(self, path: Path) -> None:
        """The file at `path` is about to be read."""
        del self._waiting[path]
        if (taken := self.name_of(path)) in self.awaited:
            self.awaited = {name: message for name, message in self.awaited.items() if name != taken}

    def awaits_sibling_of(self, path: Path) -> bool:
        """Whether a file is arriving that may hold more of the last event of the one at `path`."""
        family = family_of(path)
        return any(family_of(other) == family for other in self._waiting)

    def name_of(self, path: Path) -> str:
        """The `path` from the watched folder on."""
        return path.as_posix().removeprefix(self._folder.as_posix()).lstrip("/")

    def _name_the_awaited(self, ready: Collection[Path], busy: Collection[Path]) -> None:
        """A file stays awaited until it is read or gone, so that a writer's pauses do not make it come and go."""
        names = {self.name_of(path): path for path in self._waiting}
        awaited = {name: message for name, message in self.awaited.items() if name in names}
        for name, path in names.items():
            if name in awaited:
                continue
            if path in busy:
                awaited[name] = printable(f"{name}: a program still has it open for writing")
            elif self._waiting[path].whole is False and path not in ready:
                awaited[name] = printable(
                    f"{name}: it is not a whole file of events yet. "
                    f"If it stays unchanged for {self._give_up_s:g} s, it is read as far as it goes"
                )
            else:
                continue
            log.info("Awaiting %s", awaited[name])
        self.awaited = awaited

    def _mind_omissions(self, found: Search, now: float) -> None:
        """A file with a draft's name counts as passed over only once it has lain unchanged for long."""
        then, earlier = self._passed_over
        if now - then >= self._give_up_s:
            stamps = {(path, stamp_of(path)) for path in found.passed_over}
            self._passed_over = (now, stamps)
            lying = replace(found, passed_over=[path for path, _ in stamps & earlier])
            warn_of_omissions(self._folder, lying, found.files, self._options)


def stamp_of(path: Path) -> str | None:
    """A text that changes whenever the file does, or None if the file is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _open_for_writing(paths: Collection[Path]) -> set[Path]:
    """Those that a process of this user on this machine still writes. Empty where there is no /proc, as on macOS."""
    wanted, busy = {os.path.realpath(path): path for path in paths}, set()
    for process in Path("/proc").glob("[0-9]*") if wanted else ():
        with suppress(OSError):
            for descriptor in (process / "fd").iterdir():
                with suppress(OSError):
                    if (target := str(descriptor.readlink())) in wanted and descriptor.lstat().st_mode & stat.S_IWUSR:
                        busy.add(wanted[target])
    return busy
