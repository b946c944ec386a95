"""An archive as the input of a run: which of its events are wanted, and which settings it has already decided."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qstream.archive.keys import find_event
from qstream.errors import InputError
from qstream.feeds.base import Chunk, Cursor, Feed
from qstream.feeds.opening import geometry_of
from qstream.notices import Notices
from qstream.payload import Layout
from qstream.readout.scheme import Scheme
from qstream.settings import SECTIONS, Settings, flag_of
from qstream.snapshot import FORMAT_VERSION, ArchiveFacts
from qstream.storage.reading import StoredFolder, is_ours
from qstream.wording import printable
from qstream.write.detector import kept_layout

_WRITTEN = (*SECTIONS["input"], *SECTIONS["encoding"])  # the settings that go into the states


class ArchiveFeed(Feed):
    """A finished archive. It gives states and no hits, so a stream reads it with `ArchiveSource`.

    Args:
        stored: The archive.
        settings: The call's.
        given: The names of those settings that the user has given.
        notices: The run's warnings.

    Attributes:
        settings: The call's, with those that the archive has decided.
        wanted: The places in its index of the events to read, in order.
    """

    def __init__(
        self, stored: StoredFolder, settings: Settings, given: Collection[str], notices: Notices | None
    ) -> None:
        super().__init__(notices)
        self.stored, self.name, self.summary = stored, printable(str(stored.path)), stored.summary() or {}
        if self.summary.get("state") != "finished":
            raise InputError(f"{self.name} is an unfinished archive: repeat its `qstream encode` call to finish it")
        self._written = stored.description["settings"]
        self.settings = self._adopted(settings, given)
        self.scheme = replace(Scheme.of(self.settings, FORMAT_VERSION), only_s0=self._written["readout"] == "blind")
        self.index, self.frames = stored.table("index"), stored.table("frames")
        self.wanted = self._wanted(settings)
        self.total = sum(map(len, self.wanted))
        self.unreadable += self.summary["unreadable"]
        for place, sentence in enumerate(self.summary["warnings"]):
            self.notices.add(f"archive {place}", f"When the archive was made: {sentence}")

    def identity(self) -> dict[str, Any]:
        return {"feed": "archive", "id": self.stored.id, "events": self.index.rows}

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        raise holds_no_hits(self.stored.path)

    def layout(self) -> Layout:
        """The way in which its events became bits."""
        return kept_layout(self.stored.path, self.stored.description["layout"])

    def facts(self) -> ArchiveFacts:
        """What the pages say of it."""
        frames, states = self.summary["frames"], self.summary["states"]
        return {"name": self.name, "events": self.index.rows, "frames": frames, "states": states}

    def _adopted(self, settings: Settings, given: Collection[str]) -> Settings:
        ours = Settings.of(
            {name: value for name, value in self._written.items() if name in _WRITTEN and name != "geometry"}
        )
        for name in filter(given.__contains__, _WRITTEN):
            asked, written = getattr(settings, name), getattr(ours, name)
            if name == "geometry":
                geometry, digest = geometry_of(settings), self._written["geometry"]
                agrees, written = geometry is None or geometry.digest == digest, digest and "naming other sensors"
            else:
                agrees = set(asked) <= set(written) if name == "keep" else asked == written or name == "medium"
            if not agrees:
                raise self._needs_other_states(name, written)
        replace(ours, readout=settings.readout).check_together()
        if settings.readout == "blind" and self._written["readout"] != "blind":
            raise InputError(
                f"--readout blind does not suit the states of {self.name}: a reader that is told no context can find "
                "only half of the contexts that they use. Read it with --readout coded or vote, or make an archive "
                "with `qstream encode --readout blind`"
            )
        return replace(settings, **{name: getattr(ours, name) for name in _WRITTEN})

    def _needs_other_states(self, name: str, written: Any) -> InputError:
        flag, shown = flag_of(name), ",".join(written) if isinstance(written, tuple) else written
        single = " --event reads single events." * name.startswith("select")
        how = f"with {flag} {shown}" if shown else "without it"
        return InputError(
            f"{flag} would need other states: {self.name} was encoded {how}, and a replay measures those very states."
            f"{single} Leave {flag} out, or make another archive with `qstream encode`"
        )

    def _wanted(self, settings: Settings) -> list[range]:
        (shard, shards), most = settings.shard_of, settings.events
        if not settings.event:
            return [range(self.index.rows * (shard - 1) // shards, self.index.rows * shard // shards)[:most]]
        if settings.shard or most:
            raise InputError(f"--event names the events to read, so leave {'--events' if most else '--shard'} out")
        keys = self.stored.table("keys")
        places = sorted({find_event(key, self.index, keys) for key in settings.event})
        return [range(place, place + 1) for place in places]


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


def holds_no_hits(path: Path) -> InputError:
    """The refusal of the archive at `path`, where events are needed."""
    return InputError(f"{path} is an archive, which holds states and no hits. `qstream replay` it, and name that run")
