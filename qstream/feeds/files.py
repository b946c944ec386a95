"""Archived files, folders and globs as one feed that ends by itself."""

import glob
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from qstream.errors import InputError
from qstream.events import limits
from qstream.feeds.base import Chunk, Cursor, Feed, UnreadChunk
from qstream.formats import ReadOptions, open_events, printable
from qstream.formats.arrow.graphnet import partners, without_side_tables
from qstream.formats.folders.names import natural_order
from qstream.formats.folders.reading import Placed, PlacedPieces, read_files
from qstream.formats.folders.search import search, warn_of_omissions
from qstream.formats.pieces import Finding, Findings
from qstream.legacy.inputs import RECUT, refuse_recut

_HASHED_WHOLE = 64 * 2**20  # a larger file is known by its size, its date and its two ends
_COUNTED_FILES = 1_000
_SHOWN_FAULTS = 5


def open_files(paths: Iterable[str | PathLike[str]] | str | PathLike[str], options: ReadOptions | None = None) -> Feed:
    """Open files as one feed.

    Args:
        paths: Files, folders and globs.
        options: Answers to what the files leave open. Its notices become the feed's.

    Returns:
        The feed. Raises InputError at once if a path is missing or if no file at all can be read.
    """
    options = options or ReadOptions()
    given = [os.fspath(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    matches = [match for path in given for match in _matches(path)]
    searches = {match: search(match, options) for match in matches if match.is_dir()}
    found = [
        Path(os.path.abspath(file))  # noqa: PTH100, as a link should keep its own name
        for match in matches
        for file in (searches[match].files if match in searches else [match])
    ]
    files = without_side_tables(list({os.path.realpath(file): file for file in found}.values()), options)
    for folder, result in searches.items():
        warn_of_omissions(folder, result, files, options)
    if not files:
        raise InputError(
            f"no event files in {', '.join(given) or 'an empty list of paths'}. Name a run's folder itself"
            + "".join(f"\n{sentence}" for sentence in options.notices.sentences())
        )
    return FileFeed(files, options, printable(given[0] + (f" and {len(given) - 1} more" if len(given) > 1 else "")))


class FileFeed(Feed):
    """A file's `source` is its path below the folder that holds them all, so the working directory plays no part."""

    def __init__(self, files: list[Path], options: ReadOptions, name: str) -> None:
        super().__init__(options.notices)
        root = os.path.commonpath([file.parent for file in files])
        self._files = [(file, file.relative_to(root).as_posix()) for file in files]
        self._options, self.name = options, name
        self._findings = Findings(options.notices, self.unreadable)
        self._identity: dict[str, Any] | None = None
        self.total = self._survey()

    def identity(self) -> dict[str, Any]:
        if self._identity is None:
            digest = hashlib.sha256()
            for file, source in self._files:
                parts = (file, *partners(file, self._options))
                digest.update(os.fsencode(source) + b"\0" + b"".join(map(_fingerprint, parts)))
            contents = {"files": len(self._files), "first": printable(self._files[0][1]), "digest": digest.hexdigest()}
            self._identity = {"feed": "files", **contents, "options": self._options.identity()}
        return self._identity

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        for chunk in self.pieces(cursor):
            if isinstance(chunk, UnreadChunk):
                yield from self._read_here(chunk)
            else:
                yield chunk

    def pieces(self, cursor: Cursor | None) -> Iterator[Chunk | UnreadChunk | None]:
        stored = (cursor["file"], cursor["events"]) if cursor else (0, 0)
        for placed in read_files(self._files, self._options, stored[0], in_pieces=True):
            if isinstance(placed, InputError):
                self.unreadable.append(str(placed))
            elif isinstance(placed, PlacedPieces):
                yield from self._unread(placed, stored[1] if placed.file == stored[0] else 0)
            else:
                if cursor:
                    refuse_recut(cursor, placed.file, placed.began, placed.recut, printable(self._files[stored[0]][1]))
                skipped = max(0, stored[1] - placed.before) if placed.file == stored[0] else 0
                yield _chunk(placed, skipped) if skipped < len(placed.events) else None

    def note(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self._findings.add(finding)

    def _unread(self, placed: PlacedPieces, stored: int) -> Iterator[UnreadChunk | None]:
        """The file's pieces, after the events that are `stored`."""
        source = printable(self._files[placed.file][1])
        has_warning = stored and any(key.endswith(f" {source}") for key in self._options.notices.by_key())
        for piece in placed.pieces:
            skipped = max(0, stored - piece.rows.start)
            # A warning counts the events of the whole file, also those that an earlier attempt has stored.
            for _, finding in piece.slice(0, skipped).batches() if has_warning else ():
                self.note([finding] if finding else [])
                yield None
            if rest := piece.slice(skipped, len(piece)):
                yield UnreadChunk(rest, partial(_cursor, placed.file, rest.rows.start, False))

    def _read_here(self, chunk: UnreadChunk) -> Iterator[Chunk]:
        done = 0
        for batch, finding in chunk.events.batches():
            self.note([finding] if finding else [])
            for events in limits.bounded(batch):
                yield Chunk(events, partial(_later, chunk.cursor_after, done))
                done += len(events)

    def _survey(self) -> int | None:
        """The number of events, if each file's header tells. Looks no further than it must."""
        total, faults = 0, list[str]()
        for number, (file, source) in enumerate(self._files):
            try:
                opened = open_events(file, self._options, source)
                if opened.sample and len(faults) == number:  # its first hits show most of what is wrong with a file
                    next(opened.sample(), None)
                count = opened.total
            except InputError as error:
                faults.append(str(error))
                continue
            if count is None or len(self._files) > _COUNTED_FILES:
                return None
            total += count
        if len(faults) == len(self._files):
            more = [f"... and {len(faults) - _SHOWN_FAULTS} more files"] if len(faults) > _SHOWN_FAULTS else []
            raise InputError("\n".join(faults[:_SHOWN_FAULTS] + more))
        return total


def _chunk(placed: Placed, skipped: int) -> Chunk:
    events = placed.events.slice(skipped, len(placed.events)) if skipped else placed.events
    return Chunk(events, partial(_cursor, placed.file, placed.before + skipped, placed.recut))


def _cursor(file: int, before: int, recut: bool, count: int) -> Cursor:
    return {"file": file, "events": before + int(count), **({RECUT: True} if recut else {})}


def _later(cursor_after: Callable[[int], Cursor], before: int, count: int) -> Cursor:
    return cursor_after(before + count)


def _matches(path: str) -> list[Path]:
    expanded = os.path.expanduser(path)  # noqa: PTH111
    if os.path.exists(expanded):  # noqa: PTH110, which takes "" for "."
        return [Path(expanded)]
    if matches := glob.glob(expanded, recursive=True):  # noqa: PTH207, as the pattern may be absolute
        return sorted(map(Path, matches), key=natural_order)
    if path == "-" or "://" in path:
        raise InputError("only files and folders can be replayed: use `qstream run` for standard input and Kafka")
    raise InputError(printable(f"{path}: no such file or folder"))


def _fingerprint(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b"unreadable"
        status = path.stat()
        with path.open("rb") as file:
            if status.st_size <= _HASHED_WHOLE:
                return hashlib.file_digest(file, "sha256").digest()
            head = file.read(2**20)
            file.seek(-(2**20), os.SEEK_END)
            return hashlib.sha256(f"{status.st_size} {status.st_mtime_ns}".encode() + head + file.read()).digest()
    except OSError:
        return b"unreadable"
