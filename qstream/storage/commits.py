"""Writing the tables of a run or an archive. Rows are drafted, the journal says that they count, and then they show."""

import base64
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa

from qstream.atomic import write_json, writing_to
from qstream.errors import QstreamError
from qstream.legacy.folders import UnsealedParts
from qstream.snapshot import current_summary
from qstream.storage.files import MANIFEST, SNAPSHOT, SUMMARY, digest_of, write_checked
from qstream.storage.folder import RunFolder
from qstream.storage.parts import Parts, Rows
from qstream.storage.seals import Extent, note_of

Growth = dict[str, dict[str, int]]  # by table and column, in bytes


class Commits:
    """A commit is `add` and then `record`. It counts whole or not at all. Only one thread may use this.

    Args:
        folder: The folder, whose `begin` has been called.
        schemas: By name, the tables that the folder has from the start, with the columns to show while they are
            empty. `add` opens any further table.

    Attributes:
        checkpoint: What the last `record` was given, in this attempt or an earlier one. It is empty before the first.
        tables: The open tables, by name.
    """

    def __init__(self, folder: RunFolder, schemas: Mapping[str, pa.Schema | None]) -> None:
        self._folder, self._stored = folder, folder.stored
        self.checkpoint, self._extents = folder.checkpoint() or {}, folder.extents()
        self.tables: dict[str, Parts] = {}
        self._summary = self._stored.summary() if self._stored.sealed else None
        self._snapshot: Any = None
        self._failed = False
        with writing_to(folder.path):
            for name in dict.fromkeys([*schemas, *self._extents]):
                self._open(name, schemas.get(name))
            self._write_manifest(self._summary)

    @property
    def finished(self) -> bool:
        """Whether the folder is recorded as complete. It then stays as it is until it gets more rows."""
        return "summary" in self.checkpoint

    def add(self, tables: Mapping[str, Rows]) -> Growth:
        """Take the rows of one commit, by the name of their table. Returns each column's growth on disk in bytes."""
        with self._committing():
            return {name: (self.tables.get(name) or self._open(name, None)).add(rows) for name, rows in tables.items()}

    def pack(self) -> Growth:
        """Once nothing more is to come, make the last parts as small as they can be. `record` must follow."""
        return {name: parts.pack() for name, parts in self.tables.items()}

    def record(self, facts: dict[str, Any], classifier_state: bytes | None = None) -> None:
        """Make all that was added count, and show it.

        Args:
            facts: Plain JSON of bounded size that says how to go on from here, such as the feed's cursor.
            classifier_state: What the classifier has learnt up to here, or None if that has not changed.
        """
        self._record(
            {name: fact for name, fact in facts.items() if name not in ("summary", "snapshot")}, classifier_state
        )

    def describe(self, summary: dict[str, Any], snapshot: Any = None) -> dict[str, Any]:
        """Write the `summary`, and the `snapshot` if there is one. Returns the summary with its format version.

        A summary whose state is "finished" is written only after the whole folder has been checked.
        """
        if self.finished:
            return current_summary(self.checkpoint["summary"])
        if summary.get("state") == "finished":
            self._folder.check()
        path, version = self._folder.path, {"format_version": self._stored.version}
        summary = version | summary
        with writing_to(path):
            self._write_manifest(summary)
            write_json(path / SUMMARY, summary)
            if snapshot is not None:
                write_checked(path / SNAPSHOT, version | {"id": self._stored.id, "snapshot": snapshot}, None)
        self._summary, self._snapshot = summary, snapshot
        self._folder.export_jobs()
        return summary

    def finish(self, summary: dict[str, Any]) -> None:
        """Record that the folder is complete, with this `summary`. It is described first, unless that has been done."""
        if self.finished:
            return
        if summary != self._summary:
            summary = self.describe(summary)
        # The last note also holds what is too large for every commit, so the parts alone can give all the rest back.
        state = self._folder.journal.classifier_state()
        extras = {"snapshot": self._snapshot, "classifier": state and base64.b64encode(state).decode()}
        if carrier := next((parts for parts in self.tables.values() if parts.extent.rows), None):
            carrier.touch()
        ending = {"summary": summary, "snapshot": self._snapshot and digest_of(self._snapshot)}
        self._record(self.checkpoint | ending, None, **extras)

    def close(self) -> None:
        """Remove the parts' hidden twins."""
        for parts in self.tables.values():
            with suppress(OSError):
                parts.close()

    @contextmanager
    def _committing(self) -> Iterator[None]:
        """Refuse every commit after one that has failed, since that leaves rows behind which must not be recorded."""
        if self._failed:
            raise QstreamError(f"an earlier commit to {self._folder.path} has failed")
        self._failed = True
        with writing_to(self._folder.path):
            yield
        self._failed = False

    def _open(self, name: str, schema: pa.Schema | None) -> Parts:
        folder, extent = self._folder.path / name, self._extents.get(name, Extent())
        if self._stored.sealed:
            self.tables[name] = Parts(
                folder, schema, extent, self._stored.id, note_of({"description": self._stored.description})
            )
        else:
            self.tables[name] = UnsealedParts(folder, schema, extent, self.checkpoint.get("parts", {}).get(name))
        return self.tables[name]

    def _record(self, facts: dict[str, Any], classifier_state: bytes | None, **extras: Any) -> None:
        positions = {name: parts.position for name, parts in self.tables.items()}
        checkpoint = facts | {"parts": positions, "commit": self.checkpoint.get("commit", 0) + 1}
        note = note_of({"description": self._stored.description, "checkpoint": checkpoint, **extras})
        extents = {name: parts.extent for name, parts in self.tables.items()}
        with self._committing():
            for parts in self.tables.values():
                parts.write(note)
            self._folder.journal.commit(checkpoint, classifier_state, extents.get("events", Extent()).rows)
            self.checkpoint = checkpoint
            for parts in self.tables.values():
                parts.publish()
        self._extents = extents

    def _write_manifest(self, summary: dict[str, Any] | None) -> None:
        """Write manifest.json. It counts only rows that are already visible, so a reader can insist on finding them."""
        if self._stored.sealed:
            tables = {name: self._extents.get(name, Extent()) for name in self.tables}
            heading = {"format_version": self._stored.version, "id": self._stored.id}
            content = {"tables": tables, "summary": summary, "summary_before": digest_of(self._summary)}
            write_checked(self._folder.path / MANIFEST, heading | content)
