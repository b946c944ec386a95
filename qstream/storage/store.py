"""What a stream stores with each commit: its rows, its totals, its warnings and its place in the feed."""

from contextlib import suppress
from functools import reduce
from time import monotonic, thread_time
from typing import Any

from qstream.errors import InputError, QstreamError
from qstream.events.batch import SENSOR_FIELDS
from qstream.events.rows import PULSE_COLUMNS
from qstream.groups import Commit, Position
from qstream.notices import Notices, bounded
from qstream.snapshot import Snapshot, Totals, current_snapshot, summary_of
from qstream.storage import tables
from qstream.storage.commits import Commits, Growth
from qstream.storage.folder import RunFolder
from qstream.storage.totals import no_totals, with_added

_PAUSE_PER_WEIGHING_S = 100  # So measuring the last part's packed size takes at most 1% of the time.


class Store:
    """Stores a stream's commits. Only one thread may use it, except to read `totals`, `position` and `unreadable`.

    Args:
        folder: The folder, whose `begin` has been called. The run keeps its format.
        geometry_bits: The classical bits that tell the reader the sensors' positions, once per run.
        notices: The run's warnings. It gets those of earlier attempts, and each commit keeps them.
        unreadable: The feed's growing list of files that it could not read.

    Attributes:
        totals: The run's totals. The dict is replaced and never changed, so other threads may read it.
    """

    def __init__(self, folder: RunFolder, geometry_bits: int, notices: Notices, unreadable: list[str]) -> None:
        self.folder, self._notices, self._unreadable = folder, notices, unreadable
        self._commits = Commits(folder, tables.schemas(folder.version) if folder.kind == "run" else {})
        earlier = self._commits.checkpoint
        self._cursor, self._earlier_unreadable = earlier.get("cursor"), earlier.get("unreadable", [])
        notices.restore(earlier.get("warnings", {}))
        totals: Any = no_totals() | earlier.get("totals", {}) | {"geometry_bits": geometry_bits}
        # The last part may have been encoded anew since it was counted.
        totals["parquet_bits"] += self._tail_bits() - earlier.get("tail_bits", self._tail_bits())
        self._recorded: Totals = totals
        self.totals: Totals = totals
        self._packing_bits, self._weigh_at = 0, 0.0

    @property
    def position(self) -> Position:
        """The run's position after the last commit."""
        return Position(sum(self.totals["events"].values()), self.totals["frames"], self._cursor)

    @property
    def unreadable(self) -> list[str]:
        """The feed's messages about unreadable files, after those of earlier attempts."""
        return bounded([*self._earlier_unreadable, *self._unreadable])

    def earlier_snapshot(self) -> Snapshot | None:
        """The last snapshot of an earlier attempt. Only the pages need it, so a damaged one is ignored."""
        with suppress(InputError, KeyError, TypeError):
            return current_snapshot(self.folder.stored.snapshot() or {})
        return None

    def commit(self, commit: Commit, running: dict[str, Any]) -> None:
        """Store the rows of a `commit`, which may have no groups. `running` has the totals that no group gives."""
        groups = commit.groups
        if groups and groups[0].number != self.position.events:  # Commits overlap, so one may follow one that failed.
            raise QstreamError(f"an earlier commit to {self.folder.path} has failed")
        totals = reduce(with_added, commit.added, self._recorded | running)
        cursor = groups[-1].cursor if groups else self._cursor
        self._record(totals, self._commits.add(commit.tables), cursor, commit.classifier_state)

    def add_rows(self, tables: dict[str, Any]) -> None:
        """Store rows that belong to no group, by the names of their `tables`."""
        self.commit(Commit([], tables, []), {})

    def tidy(self) -> None:
        """Pack the last parts, once nothing more is to come."""
        if self._commits.checkpoint and not self._commits.finished:
            self._weigh_at = 0.0
            self._record(self._recorded, self._commits.pack(), self._cursor)

    def describe(self, snapshot: Snapshot) -> dict[str, Any]:
        """Write the `snapshot` and what is derived from it and the journal, and return the summary."""
        self._weigh()
        return self._commits.describe(summary_of(snapshot), snapshot)

    def mark_finished(self, summary: dict[str, Any]) -> None:
        """Record that the run is complete, with the `summary` that `describe` has returned."""
        if not self._commits.checkpoint:
            self._record(self._recorded, {}, None)
        self._commits.finish(summary)

    def close(self) -> None:
        self._commits.close()

    def _record(self, totals: Any, growth: Growth, cursor: Any, classifier_state: bytes | None = None) -> None:
        totals = with_added(totals, {"parquet_bits": _sensor_bits(growth.get("events", {}))})
        facts = {"cursor": cursor, "totals": totals, "tail_bits": self._tail_bits()}
        self._commits.record(
            facts | {"unreadable": self.unreadable, "warnings": self._notices.by_key()}, classifier_state
        )
        self._recorded, self._cursor = totals, cursor
        self._weigh()

    def _weigh(self) -> None:
        """Update `parquet_bits` to what it will be once the last part is packed. Small commits compress badly."""
        if (events := self._commits.tables.get("events")) and monotonic() >= self._weigh_at:
            began = thread_time()
            self._packing_bits = _sensor_bits(events.packed_bytes()) - self._tail_bits()
            self._weigh_at = monotonic() + _PAUSE_PER_WEIGHING_S * (thread_time() - began)
        self.totals = with_added(self._recorded, {"parquet_bits": self._packing_bits})

    def _tail_bits(self) -> int:
        events = self._commits.tables.get("events")
        return _sensor_bits(events.tail_bytes) if events else 0


def _sensor_bits(column_bytes: dict[str, int]) -> int:
    """The bits that the pulses' columns take on disk, or those of the sensors' sums if the run has no pulses."""
    names = PULSE_COLUMNS if PULSE_COLUMNS[0] in column_bytes else SENSOR_FIELDS
    return 8 * sum(column_bytes.get(name, 0) for name in names)
