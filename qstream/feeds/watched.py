"""A folder into which event files keep arriving."""

import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qstream.errors import InputError, QstreamError
from qstream.events.batch import EventBatch
from qstream.events.sensors import checked_sensors
from qstream.feeds.arrivals import open_for_writing
from qstream.feeds.base import Chunk, Cursor, Feed
from qstream.feeds.prefix import Prefix
from qstream.feeds.pump import HEARTBEAT_S
from qstream.feeds.watch_log import Entry, Ledger
from qstream.formats import ReadOptions, open_events, printable
from qstream.formats.detect import looks_whole
from qstream.formats.folders.names import family_of
from qstream.formats.folders.neighbours import Neighbours
from qstream.formats.folders.search import Search, search, warn_of_omissions
from qstream.formats.interface import EventFile
from qstream.formats.tables.joining import as_one

SETTLE_S = 1.0  # how long a file that looks whole must stay unchanged
GIVE_UP_S = 60.0  # how long one that does not is waited for, once nobody writes it
HOLD_S = 5.0  # how long a table's last event waits for a file that is arriving, and may hold more of it


@dataclass(frozen=True)
class _Unsent:
    """Some events of a file, and how much of it came before them."""

    entry: Entry
    before: Prefix
    own: EventBatch  # as that file has them
    events: EventBatch  # with the hits that the first has in earlier files

    def chunk(self, ledger: Ledger) -> Chunk:
        entries = len(ledger)
        return Chunk(
            self.events, lambda count: ledger.cursor(entries, _advanced(self.entry, self.before, self.own, count))
        )

    def split(self, count: int) -> tuple["_Unsent", "_Unsent"]:
        size = len(self.own)
        return (
            replace(self, own=self.own.slice(0, count), events=self.events.slice(0, count)),
            _Unsent(
                self.entry,
                self.before.extended(self.own, count),
                self.own.slice(count, size),
                self.events.slice(count, size),
            ),
        )


@dataclass(frozen=True)
class _Tail:
    """A file's last event, held back."""

    path: Path
    last: _Unsent
    finished: Entry
    since: float


class WatchedFolder(Feed):
    """Reads each file once it is finished. Of one that grows later, it reads the new events."""

    live = True
    state_folder: Path | None = None

    def __init__(
        self, folder: Path, options: ReadOptions, settle_s: float = SETTLE_S, give_up_s: float = GIVE_UP_S
    ) -> None:
        super().__init__()
        self.name, self.notices = printable(folder), options.notices
        self._folder, self._options = folder.resolve(), options
        self._settle_s, self._give_up_s = settle_s, give_up_s
        self._waiting: dict[Path, tuple[str, float, bool | None]] = {}  # its stamp, since when, and whether it is whole
        self._neighbours = Neighbours(options)
        self._met: set[str] = set()  # the files that the neighbours have seen
        self._tail: _Tail | None = None
        self._passed_over: tuple[float, set[tuple[Path, str | None]]] = (-give_up_s, set())  # when, and their stamps
        self._closed = False

    def identity(self) -> dict[str, Any]:
        return {"feed": "folder", "folder": printable(self._folder), "options": self._options.identity()}

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        ledger = Ledger(self.state_folder, cursor)
        for entry in ledger.latest.values():
            if not entry.stamp and not (self._folder / entry.name).exists():
                self._report(entry, f"was removed when only {entry.events:,} of its events had been stored")
        while not self._closed:
            began = time.monotonic()
            ready = self._finished_files(ledger)
            next_look = time.monotonic() + 5 * (time.monotonic() - began)  # a huge folder must not take a whole core
            for path, stamp in ready:
                if _stamp(path) == stamp:  # the stream may have been held up for hours since the look
                    del self._waiting[path]
                    yield from self._read_file(path, stamp, ledger)
            if (tail := self._tail) and (time.monotonic() - tail.since > HOLD_S or not self._awaits_more(tail.path)):
                yield from self._release(ledger)
            while not self._closed:
                time.sleep(HEARTBEAT_S)
                yield None
                if time.monotonic() >= next_look:
                    break

    def close(self) -> None:
        self._closed = True

    def _finished_files(self, ledger: Ledger) -> list[tuple[Path, str]]:
        if not self._folder.is_dir():
            raise QstreamError(f"the watched folder {self.name} is gone: put it back")
        now, waiting, ready = time.monotonic(), {}, []
        found = search(self._folder, self._options)
        self._mind_omissions(found, now)
        for path in found.files:
            stamp, entry = _stamp(path), ledger.latest.get(self._name(path))
            entry = self._tail.finished if self._tail and self._tail.path == path else entry
            if stamp is None or (entry and entry.stamp == stamp):
                continue
            before, since, whole = self._waiting.get(path, (stamp, now, None))
            if before != stamp:
                since, whole = now, None
            if whole is None and now - since >= self._settle_s:
                whole = path.is_file() and looks_whole(path, self._options)
            waiting[path] = (stamp, since, whole)
            if whole or now - since >= self._give_up_s:
                ready.append((path, stamp))
        self._waiting = waiting
        busy = open_for_writing([path for path, _ in ready])
        return [(path, stamp) for path, stamp in ready if path not in busy]

    def _mind_omissions(self, found: Search, now: float) -> None:
        """A file with a draft's name counts as passed over only once it has lain unchanged for long."""
        then, earlier = self._passed_over
        if now - then >= self._give_up_s:
            stamps = {(path, _stamp(path)) for path in found.passed_over}
            self._passed_over = (now, stamps)
            lying = replace(found, passed_over=[path for path, _ in stamps & earlier])
            warn_of_omissions(self._folder, lying, found.files, self._options)

    def _awaits_more(self, path: Path) -> bool:
        family = family_of(path)
        return any(family_of(other) == family for other in self._waiting)

    def _release(self, ledger: Ledger) -> Iterator[Chunk]:
        tail, self._tail = self._tail, None
        if tail:
            yield tail.last.chunk(ledger)
            ledger.add(tail.finished)

    def _read_file(self, path: Path, stamp: str, ledger: Ledger) -> Iterator[Chunk | None]:
        if self._name(path) in ledger.latest or (self._tail and self._tail.path == path):
            yield from self._release(ledger)
        entry = ledger.latest.get(self._name(path), Entry(self._name(path)))
        unsent, prefix, may_go_on = None, Prefix(), False
        try:
            if entry.events:
                entry = self._compared(path, entry)
            file = self._open(path, entry)
            for batch in file.batches():
                events = batch if prefix.events else (yield from self._begin(path, entry, file, batch, ledger))
                known = min(len(batch), max(0, entry.events - prefix.events))
                yield unsent.chunk(ledger) if unsent else None
                unsent = _Unsent(entry, prefix, batch, events).split(known)[1] if known < len(batch) else None
                if unsent:
                    entry, prefix = _read_on(entry, unsent.before, unsent.own, len(unsent.own))
                else:
                    prefix = prefix.extended(batch)
            may_go_on = file.survey is not None
        except _Recut:
            raise
        except InputError as error:
            self.unreadable.append(str(error))
        yield from self._release(ledger)
        if unsent and may_go_on and self._awaits_more(path):
            unsent, last = unsent.split(len(unsent.own) - 1)
            yield unsent.chunk(ledger) if len(unsent.own) else None
            self._tail = _Tail(path, last, replace(entry, stamp=stamp), time.monotonic())
        else:
            yield unsent.chunk(ledger) if unsent else None
            ledger.add(replace(entry, stamp=stamp))

    def _begin(
        self, path: Path, entry: Entry, file: EventFile, first: EventBatch, ledger: Ledger
    ) -> Generator[Chunk, None, EventBatch]:
        """Settle the event that was held back. Returns the file's first events, with that one's hits if it goes on."""
        tail, is_new = self._tail, entry.name not in self._met
        self._met.add(entry.name)
        held = tail.last.events if tail else None
        if not (is_new and self._neighbours.goes_on(held, path, entry.name, file, first) and tail):
            yield from self._release(ledger)
            return first
        self._tail = None
        ledger.add(tail.finished)
        return EventBatch.concat([as_one([tail.last.events, first.slice(0, 1)]), first.slice(1, len(first))])

    def _compared(self, path: Path, entry: Entry) -> Entry:
        """The same entry if the file still begins with the events that were read, else that of a new version."""
        file, prefix, as_stored = self._open(path, entry), Prefix(), Prefix()
        for batch in file.batches():
            stored = checked_sensors(batch) if entry.merged else batch
            if prefix.events + len(batch) >= entry.events:
                count = entry.events - prefix.events
                now = _advanced(entry, as_stored, stored, count)
                if now.digest == entry.digest:
                    return _advanced(entry, prefix, batch, count)
                if (
                    now.digest_before == entry.digest_before
                    and entry.events > 1
                    and not (entry.merged and file.recut())
                ):
                    event = batch.event_id[count - 1]
                    self._report(entry, f"event {event} changed after it was read, and stays as it was read then")
                    return _advanced(entry, prefix, batch, count)
                break
            prefix = prefix.extended(batch)
            as_stored = as_stored.extended(stored) if entry.merged else prefix
        if entry.merged and not entry.stamp and file.recut():
            raise _Recut(
                f"{printable(entry.name)}: an earlier qstream, which began this run, merged some of this file's "
                "events, so the run cannot resume. Start it anew with another --out"
            )
        self._report(entry, f"changed after it was read, and is read again as version {entry.version + 1}")
        return Entry(entry.name, entry.version + 1)

    def _open(self, path: Path, entry: Entry) -> EventFile:
        source = entry.name if entry.version == 1 else f"{entry.name} (version {entry.version})"
        return open_events(path, self._options, source)

    def _name(self, path: Path) -> str:
        return path.as_posix().removeprefix(self._folder.as_posix()).lstrip("/")

    def _report(self, entry: Entry, what: str) -> None:
        self.unreadable.append(printable(f"{entry.name}: {what}"))


class _Recut(InputError):
    """Stops the run, unlike the faults of a file."""


def _stamp(path: Path) -> str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _read_on(entry: Entry, before: Prefix, events: EventBatch, count: int) -> tuple[Entry, Prefix]:
    all_but_last = before.extended(events, count - 1)
    prefix = all_but_last.extended(events.slice(count - 1, count))
    return Entry(entry.name, entry.version, prefix.events, prefix.digest, all_but_last.digest, merged=False), prefix


def _advanced(entry: Entry, before: Prefix, events: EventBatch, count: int) -> Entry:
    return _read_on(entry, before, events, count)[0]
