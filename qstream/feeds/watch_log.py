"""The files of a watched folder that have been read. It lies beside the run, so that a cursor needs only a count."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from qstream.atomic import writing_to
from qstream.errors import QstreamError
from qstream.feeds.base import Cursor

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Entry:
    """How much of a file has been given out."""

    name: str
    version: int = 1  # counts the times that other events came under this name
    events: int = 0
    digest: str = ""  # of those events
    digest_before: str = ""  # of all but the last, to which a table that grows may still add hits
    stamp: str = ""  # the file's size and date, once it was read to its end
    merged: bool = True  # whether the digests are of sensors, as in version 1, and not of hits as read


class Ledger:
    """With no folder to keep them in, the entries travel in the cursor."""

    def __init__(self, folder: Path | None, cursor: Cursor | None) -> None:
        self._path = folder and folder / "watched.jsonl"
        self._entries: list[Entry] = []
        self.latest: dict[str, Entry] = {}
        if cursor is None:
            self._store(b"", keep=0)
            return
        ahead = self._load(cursor)
        self.latest = {entry.name: entry for entry in self._entries}
        current = Entry(**cursor["current"])
        if ahead and (ahead.name, ahead.digest) == (current.name, current.digest):
            current = ahead  # the cursor was at the end of its file
        self.add(current)

    def add(self, entry: Entry) -> None:
        self._store(json.dumps({"format_version": FORMAT_VERSION, **asdict(entry)}).encode() + b"\n")
        self._entries.append(entry)
        self.latest[entry.name] = entry

    def __len__(self) -> int:
        return len(self._entries)

    def cursor(self, entries: int, current: Entry) -> Cursor:
        """The place after so many entries, and within the file that is being read."""
        inline = {} if self._path else {"ledger": [asdict(entry) for entry in self._entries[:entries]]}
        return {"entries": entries, "current": asdict(current), **inline}

    def _load(self, cursor: Cursor) -> Entry | None:
        """Forget what was read but never stored, and return the first such entry if it is whole."""
        if "ledger" in cursor or self._path is None:
            self._store(b"", keep=0)
            for fields in cursor["ledger"]:
                self.add(Entry(**fields))
            return None
        count = cursor["entries"]
        try:
            lines = self._path.read_bytes().split(b"\n")[:-1]
            entries = [_entry(line) for line in lines[: count + 1]]
            if len(entries) < count:
                raise ValueError("it is cut short")
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise QstreamError(f"{self._path} cannot be read ({error}), so the run cannot resume") from error
        self._entries = entries[:count]
        self._store(b"", keep=sum(len(line) + 1 for line in lines[:count]))
        return entries[count] if len(entries) > count else None

    def _store(self, line: bytes, keep: int | None = None) -> None:
        if self._path is None:
            return
        with writing_to(self._path.parent):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                if keep is not None:
                    file.truncate(keep)
                file.write(line)
                file.flush()
                os.fsync(file.fileno())


def _entry(line: bytes) -> Entry:
    fields = json.loads(line)
    if fields.pop("format_version") > FORMAT_VERSION:
        raise ValueError("a newer qstream wrote it")
    return Entry(**fields)
