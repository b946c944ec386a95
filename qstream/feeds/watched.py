"""A folder into which event files keep arriving."""

import logging
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from qstream.errors import InputError, QstreamError
from qstream.events.batch import EventBatch
from qstream.feeds.arrivals import Arrivals, stamp_of
from qstream.feeds.base import Chunk, Cursor, Feed
from qstream.feeds.prefix import Prefix
from qstream.feeds.pump import HEARTBEAT_S
from qstream.feeds.watch_log import Reading, WatchLog
from qstream.formats import ReadOptions, open_events, printable
from qstream.formats.folders.neighbours import Neighbours
from qstream.formats.interface import EventFile
from qstream.formats.tables.joining import as_one
from qstream.legacy.watched import RecutFile, with_digests_of_hits
from qstream.notices import newest
from qstream.wording import counted
from qstream.wording import printable as one_line

log = logging.getLogger("qstream")
SETTLE_S = 1.0  # how long a file that looks whole must stay unchanged
GIVE_UP_S = 60.0  # how long one that does not is waited for, once nobody writes it
HOLD_S = 5.0  # how long a table's last event waits for a file that is arriving, and may hold more of it


@dataclass(frozen=True)
class _Unsent:
    """Some events of a file, and how much of it came before them."""

    reading: Reading
    before: Prefix
    own: EventBatch  # as that file has them
    events: EventBatch  # with the hits that the first has in earlier files

    def chunk(self, done: WatchLog) -> Chunk:
        earlier = len(done)
        return Chunk(self.events, lambda n: done.cursor(earlier, self.reading.read_on(self.before, self.own, n)[0]))

    def split(self, count: int) -> tuple["_Unsent", "_Unsent"]:
        size = len(self.own)
        return (
            replace(self, own=self.own.slice(0, count), events=self.events.slice(0, count)),
            _Unsent(
                self.reading,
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
    finished: Reading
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
        self._arrivals = Arrivals(self._folder, options, settle_s, give_up_s)
        self._neighbours = Neighbours(options)
        self._met: set[str] = set()  # the files that the neighbours have seen
        self._faults: dict[str, str] = {}  # why each broken file could not be read, oldest first
        self._copies: set[str] = set()  # the files that repeat an earlier one
        self._tail: _Tail | None = None
        self._closed = False

    def identity(self) -> dict[str, Any]:
        return {"feed": "folder", "folder": printable(self._folder), "options": self._options.identity()}

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        done = WatchLog(self.state_folder, cursor)
        self._copies = {name for name, reading in done.latest.items() if done.original_of(reading)}
        for reading in done.latest.values():
            if (reading.broken or not reading.stamp) and not (self._folder / reading.name).exists():
                self._note_removal(reading)
        while not self._closed:
            began = time.monotonic()
            ready = self._look(done)
            next_look = time.monotonic() + 5 * (time.monotonic() - began)  # A huge folder must not take a whole core.
            for path, stamp in ready:
                if stamp_of(path) == stamp:  # The stream may have been held up for hours since the look.
                    self._arrivals.take(path)
                    self._show_troubles()
                    yield from self._read_file(path, stamp, done)
            if (tail := self._tail) and (
                time.monotonic() - tail.since > HOLD_S or not self._arrivals.awaits_sibling_of(tail.path)
            ):
                yield from self._release(done)
            while not self._closed:
                time.sleep(HEARTBEAT_S)
                yield None
                if time.monotonic() >= next_look:
                    break

    def close(self) -> None:
        self._closed = True

    def _look(self, done: WatchLog) -> list[tuple[Path, str]]:
        if not self._folder.is_dir():
            raise QstreamError(f"the watched folder {self.name} is gone: put it back")
        ready = self._arrivals.finished(partial(self._is_read, done), done.given_up)
        for name in [name for name in self._faults if not (self._folder / name).exists()]:
            self._note_removal(done.latest.get(name, Reading(name)))
        self._show_troubles()
        return ready

    def _is_read(self, done: WatchLog, name: str, stamp: str) -> bool:
        """A file that an earlier attempt found broken is tried again, so that it is named again or else read."""
        held = self._tail and self._tail.finished
        reading = held if held and held.name == name else done.latest.get(name)
        return reading is not None and reading.stamp == stamp and (not reading.broken or name in self._faults)

    def _release(self, done: WatchLog) -> Iterator[Chunk]:
        tail, self._tail = self._tail, None
        if tail:
            yield tail.last.chunk(done)
            done.add(tail.finished)

    def _read_file(self, path: Path, stamp: str, done: WatchLog) -> Iterator[Chunk | None]:
        name = self._arrivals.name_of(path)
        if name in done.latest or (self._tail and self._tail.path == path):
            yield from self._release(done)
        reading = done.latest.get(name, Reading(name))
        unsent, prefix, may_go_on, fault = None, Prefix(), False, None
        try:
            if reading.events:
                reading = self._compared(path, reading)
            file = self._open(path, reading)
            self._options.heeded.add("same_id")
            self._options.warn_unheeded(f"the first file, {name}")
            for batch in file.batches():
                events = batch if prefix.events else (yield from self._begin(path, name, file, batch, done))
                known = min(len(batch), max(0, reading.events - prefix.events))
                yield unsent.chunk(done) if unsent else None
                unsent = _Unsent(reading, prefix, batch, events).split(known)[1] if known < len(batch) else None
                if unsent:
                    reading, prefix = reading.read_on(unsent.before, unsent.own, len(unsent.own))
                else:
                    prefix = prefix.extended(batch)
            may_go_on = file.survey is not None
        except RecutFile:
            raise
        except InputError as error:
            fault = str(error)
        self._set_fault(name, fault)
        yield from self._release(done)
        reading = replace(reading, stamp=stamp, broken=fault is not None)
        self._warn_if_copy(reading, done)
        if unsent and may_go_on and self._arrivals.awaits_sibling_of(path):
            unsent, last = unsent.split(len(unsent.own) - 1)
            yield unsent.chunk(done) if len(unsent.own) else None
            self._tail = _Tail(path, last, reading, time.monotonic())
        else:
            yield unsent.chunk(done) if unsent else None
            done.add(reading)

    def _begin(
        self, path: Path, name: str, file: EventFile, first: EventBatch, done: WatchLog
    ) -> Generator[Chunk, None, EventBatch]:
        """Settle the event that was held back. Returns the file's first events, with that one's hits if it goes on."""
        tail, is_new = self._tail, name not in self._met
        self._met.add(name)
        held = tail.last.events if tail else None
        if not (is_new and self._neighbours.goes_on(held, path, name, file, first) and tail):
            yield from self._release(done)
            return first
        self._tail = None
        done.add(tail.finished)
        return EventBatch.concat([as_one([tail.last.events, first.slice(0, 1)]), first.slice(1, len(first))])

    def _compared(self, path: Path, reading: Reading) -> Reading:
        """The same reading if the file still begins with the events that were read, else that of a new version."""
        file = self._open(path, reading)
        reading = with_digests_of_hits(reading, file)
        if repeated := reading.repeated(file.batches()):
            now, last_id = repeated
            if now.digest == reading.digest:
                return now
            if now.digest_before == reading.digest_before and reading.events > 1:
                self._report(reading, f"event {last_id} changed after it was read, and stays as it was read then")
                return now
        self._report(reading, f"changed after it was read, and is read again as version {reading.version + 1}")
        return Reading(reading.name, reading.version + 1)

    def _open(self, path: Path, reading: Reading) -> EventFile:
        source = reading.name if reading.version == 1 else f"{reading.name} (version {reading.version})"
        return open_events(path, self._options, source)

    def _warn_if_copy(self, reading: Reading, done: WatchLog) -> None:
        if reading.name in self._copies or not (original := done.original_of(reading)):
            return
        sentence = (
            f"{reading.name} is a copy of {original}, which was read earlier, so the run holds its "
            f"{counted(reading.events, 'event')} twice. Keep copies and renamed files out of the watched folder"
        )
        if self._copies:  # The notices log only the first warning of a kind.
            log.warning("%s", one_line(sentence))
            sentence += f". Before it, {counted(len(self._copies), 'other file')} repeated earlier ones"
        self._copies.add(reading.name)
        self.notices.add("watched copies", sentence)

    def _note_removal(self, reading: Reading) -> None:
        """Removing a broken file clears its fault, unless the run holds a part of it."""
        if reading.events:
            loss = f"{reading.name}: was removed when only {reading.events:,} of its events had been read"
            self._set_fault(reading.name, loss)
        elif self._faults.pop(reading.name, None):
            log.info("%s, which could not be read, has been removed", one_line(reading.name))

    def _set_fault(self, name: str, fault: str | None) -> None:
        if self._faults.get(name) == fault:
            return
        self._faults.pop(name, None)
        if fault is None:
            log.info("%s is whole now, and has been read", one_line(name))
        else:
            self._faults[name] = fault
            log.error("%s", one_line(fault))
        self._show_troubles()

    def _show_troubles(self) -> None:
        self.broken = newest(list(map(printable, self._faults.values())))
        self.awaited = newest([why for name, why in self._arrivals.awaited.items() if name not in self._faults])

    def _report(self, reading: Reading, what: str) -> None:
        message = printable(f"{reading.name}: {what}")
        log.error("%s", one_line(message))
        self.unreadable.append(message)
