"""What the stream asks of a source of events."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qstream.events.batch import EventBatch
from qstream.notices import Failures, Notices

if TYPE_CHECKING:
    from qstream.formats.pieces import Finding, Piece

Cursor = dict[str, Any]  # Plain JSON, which is kept in the run's journal.
NO_SHARDS = (
    "--shard splits files, an archive, a table in memory or a Kafka topic, and this feed is none of them. "
    "Leave it out, or save the events to files and use `qstream replay`"
)


@dataclass(frozen=True)
class Chunk:
    """Events, and where to resume after any of them. The workers check their hits and sum them by sensor."""

    events: EventBatch
    cursor_after: Callable[[int], Cursor]  # Gives the place after the first k events, for k from 1 to len(events).


@dataclass(frozen=True)
class UnreadChunk:
    """A chunk whose events are still in their file, for a worker to read."""

    events: "Piece"
    cursor_after: Callable[[int], Cursor]


class Feed(ABC):
    """A resumable source of events. `read` runs on one thread of its own, and the other calls come from others.

    Args:
        notices: The run's warnings, to which the feed adds its own.
    """

    name: str  # This is shown to people, so it holds no credentials.
    total: int | None = None  # The number of events, where it is cheap to know. It may become known while reading.
    total_is_estimate: bool = False
    live: bool = False  # Whether events arrive at their own pace, so that waiting ones need a time limit.
    state_folder: Path | None = None  # A folder inside the run folder, for what is too large for a cursor.
    # Messages about files that may yet be mended, oldest first. Each list is replaced, never changed.
    awaited: Sequence[str] = ()  # Files that are not whole yet.
    broken: Sequence[str] = ()  # Files that were given up. Unlike `unreadable`, these clear and are not stored.

    def __init__(self, notices: Notices | None = None) -> None:
        # One message for each file that could not be read to its end while the others went on.
        self.unreadable: list[str] = Failures()
        self.notices = notices or Notices()

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Plain JSON that differs when the input does. A new run stores it."""

    def is_same(self, stored: dict[str, Any]) -> bool:
        """Whether a run that `stored` this identity, in any format, had this input. Set `state_folder` first."""
        return stored == json.loads(json.dumps(self.identity()))

    def check_unchanged(self, cursor: Cursor) -> None:  # noqa: B027
        """Raise InputError if what was read up to `cursor` has changed in a way that the identity does not show."""

    @abstractmethod
    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        """Yield the events after `cursor`. A feed that is waiting yields None about every 0.1 s."""

    def pieces(self, cursor: Cursor | None) -> Iterator[Chunk | UnreadChunk | None]:
        """The same events as `read` gives after `cursor`, left unread wherever a worker can read them by itself."""
        return self.read(cursor)

    def note(self, findings: Iterable["Finding"]) -> None:  # noqa: B027
        """Turn the `findings` of `Piece.read` into warnings. Call it before the piece's events are stored."""

    def stop_taking(self) -> bool:
        """Take no more from the source. Returns whether `read` still holds events that the source cannot repeat."""
        return False

    def acknowledge(self, cursor: Cursor) -> None:  # noqa: B027
        """Everything up to `cursor` is stored."""

    def confirm(self) -> None:  # noqa: B027
        """Wait some seconds for the last acknowledgement to arrive, or else warn. It comes before the summary."""

    def close(self) -> None:  # noqa: B027
        """Release what the feed holds. It comes after the last acknowledgement, and returns within seconds."""
