"""Which files of a folder hold events."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from qstream.errors import InputError
from qstream.formats import columns
from qstream.formats.arrow.graphnet import without_side_tables
from qstream.formats.detect import open_events
from qstream.formats.folders.names import natural_order
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern, Concerns
from qstream.notices import Notices

_NEVER_EVENTS = re.compile(
    r"^(\.git|\._.*|__MACOSX|__pycache__|\.?venv|_(common_)?metadata)$|^(readme|licen[cs]e|sensor_geometry)\.(txt|md|csv)$"
    r"|(\.(geo|detx|datx|crc)|-wal|-shm|-journal)$",
    re.IGNORECASE,
)
_NOT_EVENTS = re.compile(
    r"^[._~]|^(readme|licen[cs]e|sensor_geometry)\b"
    r"|(\.(geo|detx|datx|md|tmp|part|partial|crdownload)|-wal|-shm|-journal|~)$",
    re.IGNORECASE,
)
_MOST_EXAMINED = 200  # of the files that were passed over


@dataclass
class Search:
    """What a folder holds. All paths start with the folder's own."""

    files: list[Path] = field(default_factory=list)  # that should hold events, in natural order
    passed_over: list[Path] = field(default_factory=list)  # files and folders, because of their names
    links_upwards: list[Path] = field(default_factory=list)
    archives: list[Path] = field(default_factory=list)


def search(folder: Path, options: ReadOptions) -> Search:
    """Look in and below a folder, and through links, but into no folder twice. Run folders below it are left out.

    Args:
        folder: The folder. Of a run folder, only the stored events are input.
        options: The user's, which say which of a GraphNeT dataset's tables is meant.

    Returns:
        The files to read, and what was left out.
    """
    if is_archive(folder):
        return Search(archives=[folder])
    if _is_run_folder(folder):
        folder = folder / "events"
    found, root = Search(), folder.resolve()
    closed: list[OSError] = []  # folders that cannot be listed stay in, so that reading them names them
    seen, tops = set[Path](), [folder]
    for top in tops:  # links come last, so that a folder that is also there by its own name keeps that
        if top != folder and top.resolve() in root.parents:
            found.links_upwards.append(top)
            continue
        for parent, folders, names in os.walk(top, onerror=closed.append):
            here = Path(parent)
            if here.resolve() in seen:
                folders.clear()
                continue
            seen.add(here.resolve())
            found.passed_over += [here / name for name in (*folders, *names) if _is_passed_over(name)]
            found.archives += [here / name for name in folders if is_archive(here / name)]
            folders[:] = sorted(
                name for name in folders if not _is_passed_over(name) and not _is_run_folder(here / name)
            )
            tops += [here / name for name in folders if (here / name).is_symlink()]
            found.files += [here / name for name in names if not _is_passed_over(name)]
    found.files += [Path(error.filename) for error in closed]
    found.files = sorted(without_side_tables(found.files, options), key=natural_order)
    return found


def warn_of_omissions(folder: Path, found: Search, read: Iterable[Path], options: ReadOptions) -> None:
    """Say what a search left out that may have been meant.

    Args:
        folder: The folder that was searched.
        found: What the search gave.
        read: The files that are read in any case.
        options: The user's. Its notices receive the warnings.
    """
    tally = Concerns(options.notices, folder.resolve().name or str(folder))
    if found.links_upwards:
        tally.warn(
            Concern.LINK_UPWARDS, len(found.links_upwards), found.links_upwards[0].relative_to(folder).as_posix()
        )
    if candidates := list(islice(_files_in(found.passed_over), _MOST_EXAMINED)):
        known = {os.path.realpath(path) for path in read}
        missed = [path for path in candidates if os.path.realpath(path) not in known and _holds_events(path, options)]
        names = [path.relative_to(folder).as_posix() for path in sorted(missed, key=natural_order)]
        tally.warn(Concern.SKIPPED, len(names), columns.listed(names, 3))


def is_archive(folder: Path) -> bool:
    """Whether a `folder` holds the states that `qstream encode` wrote."""
    return all(os.access(folder / name, os.F_OK) for name in ("settings.json", "index", "frames"))


def _is_passed_over(name: str) -> bool:
    return _NOT_EVENTS.search(name) is not None


def _files_in(paths: Iterable[Path]) -> Iterator[Path]:
    for path in sorted(paths):
        if _NEVER_EVENTS.search(path.name):
            continue
        if path.is_file():
            yield path
        for parent, folders, names in os.walk(path) if not _is_run_folder(path) else ():
            folders[:] = [name for name in folders if not _NEVER_EVENTS.search(name)]
            yield from (Path(parent, name) for name in names if not _NEVER_EVENTS.search(name))


def _holds_events(path: Path, options: ReadOptions) -> bool:
    try:
        return open_events(path, replace(options, notices=Notices(), heeded=set()), path.name).total != 0
    except InputError as error:  # these are raised only of files whose hits were found
        return any(advice in str(error) for advice in ("--geometry FILE", "several tables", "may be the hits' charge"))


def _is_run_folder(folder: Path) -> bool:
    marks = (("events", "summary.json"), ("settings.json", "journal.sqlite"), ("settings.json", "frames"))
    return any(all(os.access(folder / name, os.F_OK) for name in names) for names in marks)
