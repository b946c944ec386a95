"""The files of a watched folder that have been read. The log lies in the run folder, so a cursor needs only a count."""

import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from qstream.atomic import unshare, writing_to
from qstream.errors import QstreamError
from qstream.events.batch import EventBatch
from qstream.feeds.base import Cursor
from qstream.feeds.prefix import Prefix

FORMAT_VERSION = 4
_FILE = "watched.jsonl"


@dataclass(frozen=True)
class Reading:
    """How much of a file has been given out."""

    name: str
    version: int = 1  # counts the times that other events came under this name
    events: int = 0
    digest: str = ""  # of those events
    digest_before: str = ""  # of all but the last, to which a table that grows may still add hits
    stamp: str = ""  # the file's size and date, once it was read as far as it can be
    merged: bool = True  # whether the digests are of sensors, as in version 1, and not of hits as read
    broken: bool = False  # whether an error ended the reading

    def read_on(self, before: Prefix, events: EventBatch, count: int) -> tuple["Reading", Prefix]:
        """The reading and the file's prefix after the first `count` of these `events`, which follow `before`."""
        all_but_last = before.extended(events, count - 1)
        prefix = all_but_last.extended(events.slice(count - 1, count))
        return Reading(self.name, self.version, prefix.events, prefix.digest, all_but_last.digest, merged=False), prefix

    def repeated(self, batches: Iterable[EventBatch]) -> "tuple[Reading, int] | None":
        """A new reading of as many events from `batches`, and the last one's id. None if there are too few."""
        prefix = Prefix()
        for batch in batches:
            if (count := self.events - prefix.events) <= len(batch):
                return self.read_on(prefix, batch, count)[0], int(batch.event_id[count - 1])
            prefix = prefix.extended(batch)
        return None


class WatchLog:
    """The readings up to a `cursor`, and those added since. With no `folder` they travel in the cursor.

    Attributes:
        latest: The last reading of each file, by name.
        given_up: The name and stamp of each file that an earlier attempt found broken, even after its last commit.
    """

    def __init__(self, folder: Path | None, cursor: Cursor | None) -> None:
        self._path = folder and folder / _FILE
        self._readings: list[Reading] = []
        self.latest: dict[str, Reading] = {}
        self.given_up: set[tuple[str, str]] = set()
        self._first_with: dict[str, str] = {}  # by digest, the first file that held those events
        ahead = self._load(cursor or {"entries": 0})
        if cursor:
            current = Reading(**cursor["current"])
            at_its_end = ahead and (ahead.name, ahead.digest) == (current.name, current.digest)
            self.add(ahead if ahead and at_its_end else current)

    def add(self, reading: Reading) -> None:
        fields = {"format_version": FORMAT_VERSION, **asdict(reading)}
        self._store(json.dumps(fields | {"checksum": _checksum(fields)}).encode() + b"\n")
        self._note(reading)

    def __len__(self) -> int:
        return len(self._readings)

    def original_of(self, reading: Reading) -> str | None:
        """The name of another file that has given the very same events before."""
        first = self._first_with.get(reading.digest)
        return first if first != reading.name else None

    def cursor(self, count: int, current: Reading) -> Cursor:
        """The place after `count` readings, and within the file that is being read."""
        inline = {} if self._path else {"ledger": [asdict(reading) for reading in self._readings[:count]]}
        return {"entries": count, "current": asdict(current), **inline}

    def _note(self, reading: Reading) -> None:
        self._readings.append(reading)
        self.latest[reading.name] = reading
        if reading.events:
            self._first_with.setdefault(reading.digest, reading.name)

    def _load(self, cursor: Cursor) -> Reading | None:
        """Forget what was read but never stored, and return the first such reading."""
        if "ledger" in cursor or self._path is None:
            self._store(b"", keep=0)
            for fields in cursor.get("ledger", []):
                self.add(Reading(**fields))
            return None
        count = cursor["entries"]
        lines, readings = stored_readings(self._path.parent, count)
        with suppress(ValueError, TypeError, KeyError):  # A kill may have torn the later lines.
            readings.extend(map(_parsed, lines[count:]))
        for reading in readings[:count]:
            self._note(reading)
        self.given_up = {(reading.name, reading.stamp) for reading in readings if reading.broken}
        self._store(b"", keep=sum(len(line) + 1 for line in lines[:count]))
        return readings[count] if len(readings) > count else None

    def _store(self, line: bytes, keep: int | None = None) -> None:
        if self._path is None:
            return
        with writing_to(self._path.parent):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            unshare(self._path)
            with self._path.open("ab") as file:
                if keep is not None:
                    file.truncate(keep)
                file.write(line)
                file.flush()
                os.fsync(file.fileno())


def stored_readings(folder: Path, count: int) -> tuple[list[bytes], list[Reading]]:
    """All lines of the log in a `folder`, and its first `count` readings. Raises `QstreamError` if one is damaged."""
    path = folder / _FILE
    try:
        lines = path.read_bytes().split(b"\n")[:-1] if count or path.exists() else []
        if len(lines) < count:
            raise ValueError("it is cut short")
        return lines, [_parsed(line) for line in lines[:count]]
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise QstreamError(
            f"{path} cannot be read ({error}), so the run cannot resume. Restore it from a copy. "
            "Or move the files that were read out of the watched folder, and start a run with another --out"
        ) from error


def _parsed(line: bytes) -> Reading:
    fields = json.loads(line)
    if fields["format_version"] > FORMAT_VERSION:
        raise ValueError("a newer qstream wrote it")
    checksum = fields.pop("checksum", None)
    if checksum != _checksum(fields) and (checksum is not None or fields["format_version"] == FORMAT_VERSION):
        raise ValueError("a line does not match its checksum")
    del fields["format_version"]
    return Reading(**fields)


def _checksum(fields: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields).encode())
