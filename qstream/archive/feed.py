"""An archive as the input of a run: which of its events are wanted, and which settings it has already decided."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from qstream.archive.keys import find_event
from qstream.archive.source import WRITTEN, Forward, StoredFeed, StoredGroup
from qstream.archive.tables import contents_of, frames_of, runs_of_events, states_of
from qstream.errors import InputError
from qstream.feeds.opening import geometry_of
from qstream.notices import Notices
from qstream.readout.scheme import Scheme
from qstream.settings import Settings, flag_of
from qstream.snapshot import ArchiveFacts
from qstream.storage.reading import StoredFolder, is_ours


class ArchiveFeed(StoredFeed):
    """A finished archive.

    Args:
        stored: The archive.
        settings: The settings of the call that replays it.
        given: The names of those settings that the user has given.
        notices: The run's warnings.
    """

    def __init__(
        self, stored: StoredFolder, settings: Settings, given: Collection[str], notices: Notices | None
    ) -> None:
        super().__init__(stored, notices)
        if self.summary.get("state") != "finished":
            raise InputError(f"{self.name} is an unfinished archive: repeat its `qstream encode` call to finish it")
        self._suits_blind = stored.description["settings"]["readout"] == "blind"
        self.settings = self._adopted(settings, given)
        self.scheme = replace(Scheme.of(self.settings, stored.version), only_s0=self._suits_blind)
        self._index, self._frames = stored.table("index"), stored.table("frames")
        self._wanted = self._places(settings)
        self.total = sum(map(len, self._wanted))

    def identity(self) -> dict[str, Any]:
        return {"feed": "archive", "id": self.stored.id, "events": self._index.rows}

    def groups(self, skipped: int = 0) -> Iterator[StoredGroup]:
        """The wanted events after the first `skipped`. No group is cut further, so no frame is measured twice."""
        frames = Forward(self._frames)
        for rows in self._index_rows(skipped):
            for events in runs_of_events(rows, singly=bool(self.settings.event)):
                first_frame, (start, stop) = frames_of(self.scheme, events)
                states = states_of(frames.slice(first_frame, first_frame + self.scheme.frames_in(stop - start)))
                yield StoredGroup(contents_of(events, (start, stop), self.errors), states, first_frame, stop - start)

    def facts(self) -> ArchiveFacts:
        """The archive's name and counts, for the summary and the pages."""
        frames, states = self.summary["frames"], self.summary["states"]
        return {"name": self.name, "events": self._index.rows, "frames": frames, "states": states}

    def _adopted(self, settings: Settings, given: Collection[str]) -> Settings:
        ours = self.written
        for name in filter(given.__contains__, WRITTEN):
            asked, written = getattr(settings, name), getattr(ours, name)
            if name == "geometry":
                geometry, digest = geometry_of(settings), self.decided["geometry"]
                agrees, written = geometry is None or geometry.digest == digest, digest and "naming other sensors"
            else:
                agrees = set(asked) <= set(written) if name == "keep" else asked == written or name == "medium"
            if not agrees:
                raise self._needs_other_states(name, written)
        replace(ours, readout=settings.readout).check_together()
        if settings.readout == "blind" and not self._suits_blind:
            raise InputError(
                f"--readout blind does not suit the states of {self.name}: a reader that is told no context can find "
                "only half of the contexts that they use. Read it with --readout coded or vote, or make an archive "
                "with `qstream encode --readout blind`"
            )
        return replace(settings, **{name: getattr(ours, name) for name in WRITTEN})

    def _needs_other_states(self, name: str, written: Any) -> InputError:
        flag, shown = flag_of(name), ",".join(written) if isinstance(written, tuple) else written
        single = " --event reads single events." * name.startswith("select")
        how = f"with {flag} {shown}" if shown else "without it"
        return InputError(
            f"{flag} would need other states: {self.name} was encoded {how}, and a replay measures those very states."
            f"{single} Leave {flag} out, or make another archive with `qstream encode`"
        )

    def _places(self, settings: Settings) -> list[range]:
        """The rows of the index that hold the wanted events, in order."""
        (shard, shards), most = settings.shard_of, settings.events
        if not settings.event:
            return [range(self._index.rows * (shard - 1) // shards, self._index.rows * shard // shards)[:most]]
        if settings.shard or most:
            raise InputError(f"--event names the events to read, so leave {'--events' if most else '--shard'} out")
        keys = self.stored.table("keys")
        places = sorted({find_event(key, self._index, keys) for key in settings.event})
        return [range(place, place + 1) for place in places]

    def _index_rows(self, skipped: int) -> Iterator[pa.Table]:
        if self.settings.event:
            index = Forward(self._index)
            if rows := [index.slice(place.start, place.stop).take([0]) for place in self._wanted[skipped:]]:
                yield pa.concat_tables(rows)
        elif wanted := self._wanted[0][skipped:]:
            for part, first in self._index.parts(wanted.start):
                yield part.slice(0, wanted.stop - first)
                if first + len(part) >= wanted.stop:
                    return


def archive_among(paths: Sequence[str | os.PathLike[str]], notices: Notices | None = None) -> StoredFolder | None:
    """The archive that the `paths` name, or None if they name files of events. `notices` is told of run folders."""
    ours = [
        StoredFolder(path) for path in (Path(path).expanduser() for path in paths) if path.is_dir() and is_ours(path)
    ]
    archives = [folder for folder in ours if folder.kind == "archive"]
    if archives and len(paths) > 1:
        raise InputError(
            f"{archives[0].path} is an archive, which is replayed alone: give each input a call of its own"
        )
    if ours and not archives and notices:
        notices.add(
            "run folder",
            f"{ours[0].path} is a run folder, so its decoded events are encoded anew, with the settings of this call. "
            "To measure the same states more than once, write an archive with `qstream encode`",
        )
    return archives[0] if archives else None
