"""Commits: rows are drafted as Parquet, the journal says that they count, and then they show."""

import json
from contextlib import suppress
from functools import reduce
from typing import Any

from qstream.atomic import write_json, writing_to
from qstream.errors import QstreamError
from qstream.events.batch import SENSOR_FIELDS
from qstream.groups import Commit, Position
from qstream.notices import Notices, bounded
from qstream.snapshot import Snapshot, Totals, current_snapshot, summary_of
from qstream.storage import tables
from qstream.storage.folder import RunFolder
from qstream.storage.parts import Parts
from qstream.storage.totals import no_totals, with_added


class Store:
    """Used from one thread, but for `totals`, `position` and `unreadable`.

    Args:
        folder: Begun, and so of a known format, in which the run goes on.
        geometry_bits: What the reader is told of the sensors' positions, once.
        notices: The run's warnings. It gets those of earlier attempts, and each commit keeps them.
        unreadable: The feed's growing list of files that it could not read.
    """

    def __init__(self, folder: RunFolder, geometry_bits: int, notices: Notices, unreadable: list[str]) -> None:
        self.folder, self._path, self._journal = folder, folder.path, folder.journal
        self._notices, self._unreadable = notices, unreadable
        earlier = folder.checkpoint() or {}
        self._checkpoint: dict[str, Any] = {"cursor": None, "parts": {}, "unreadable": [], "warnings": {}} | earlier
        self._checkpoint["totals"] = no_totals() | earlier.get("totals", {}) | {"geometry_bits": geometry_bits}
        self._earlier_unreadable = self._checkpoint["unreadable"]
        notices.restore(self._checkpoint["warnings"])
        self._schemas = tables.SCHEMAS[folder.version]
        with writing_to(self._path):
            self._parts = {
                name: Parts(self._path / name, schema, self._checkpoint["parts"].get(name))
                for name, schema in self._schemas.items()
            }
        # Opening has packed the last part anew.
        self._checkpoint["totals"]["parquet_bits"] += self._tail_bits() - earlier.get("tail_bits", self._tail_bits())

    @property
    def totals(self) -> Totals:
        """Replaced, never changed, so other threads may read it."""
        return self._checkpoint["totals"]

    @property
    def position(self) -> Position:
        """After the last commit."""
        return Position(sum(self.totals["events"].values()), self.totals["frames"], self._checkpoint["cursor"])

    @property
    def unreadable(self) -> list[str]:
        """The feed's messages about unreadable files, after those of earlier attempts."""
        return bounded([*self._earlier_unreadable, *self._unreadable])

    def earlier_snapshot(self) -> Snapshot | None:
        """The last one of an earlier attempt. It serves only the pages, so a run does without it if need be."""
        try:
            return current_snapshot(json.loads((self._path / "snapshot.json").read_bytes())["snapshot"])
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def commit(self, commit: Commit, running: dict[str, Any]) -> None:
        """Store the rows of a `commit`. `running` has the totals that no group gives."""
        if commit.groups[0].number != self.position.events:  # commits overlap, so one may follow one that failed
            raise QstreamError(f"an earlier commit to {self._path} has failed")
        totals: Any = reduce(with_added, commit.added, self.totals | running)
        with writing_to(self._path):
            growth = {name: self._parts[name].draft(rows) for name, rows in commit.tables.items()}
            totals["parquet_bits"] += _sensor_bits(growth["events"])
            self._record({"cursor": commit.groups[-1].cursor, "totals": totals}, commit.classifier_state)
            for parts in self._parts.values():
                parts.publish()

    def tidy(self) -> None:
        """Pack the last parts, once nothing more is to come."""
        with writing_to(self._path):
            self._parts["states"].tidy()
            if change := _sensor_bits(self._parts["events"].tidy()):
                totals = self.totals | {"parquet_bits": self.totals["parquet_bits"] + change}
                self._record({"cursor": self.position.cursor, "totals": totals})

    def describe(self, snapshot: Snapshot) -> dict[str, Any]:
        """Write the `snapshot` and what is derived from it and the journal, and return the summary."""
        if "summary" in self._checkpoint:  # a finished run stays as it is until it gets more events
            return self.folder.finished_summary() or {}
        version = {"format_version": self.folder.version}
        with writing_to(self._path):
            write_json(self._path / "summary.json", version | summary_of(snapshot))
            write_json(self._path / "snapshot.json", version | {"snapshot": snapshot}, None)
        self.folder.export_jobs()
        return version | summary_of(snapshot)

    def mark_finished(self, summary: dict[str, Any]) -> None:
        """A checkpoint that holds a summary is that of a finished run."""
        self._record({"cursor": self.position.cursor, "totals": self.totals, "summary": summary})

    def close(self) -> None:
        """Remove the parts' hidden twins."""
        for parts in self._parts.values():
            with suppress(OSError):
                parts.close()

    def _tail_bits(self) -> int:
        return _sensor_bits(self._parts["events"].tail_bytes)

    def _record(self, facts: dict[str, Any], classifier_state: bytes | None = None) -> None:
        checkpoint = facts | {
            "parts": {name: parts.position for name, parts in self._parts.items()},
            "tail_bits": self._tail_bits(),
            "unreadable": self.unreadable,
            "warnings": self._notices.by_key(),
        }
        self._journal.commit(checkpoint, classifier_state, sum(facts["totals"]["events"].values()))
        self._checkpoint = checkpoint


def _sensor_bits(column_bytes: dict[str, int]) -> int:
    return 8 * sum(column_bytes.get(name, 0) for name in SENSOR_FIELDS)
