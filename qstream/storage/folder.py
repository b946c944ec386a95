"""A run or an archive, opened for writing: who may use it, whether it may resume, and what it says of itself."""

import json
import logging
import os
import platform
import shutil
from collections.abc import Callable
from contextlib import closing, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from qstream.atomic import writing_to
from qstream.errors import InputError, QstreamError
from qstream.legacy import folders as earlier
from qstream.settings import flag_of
from qstream.snapshot import FORMAT_VERSION, current_summary
from qstream.storage import files
from qstream.storage.checks import faults, open_journal, recorded_extents
from qstream.storage.damage import Damaged
from qstream.storage.job_log import JobExport, JobLog
from qstream.storage.journal import Journal
from qstream.storage.lock import Lock
from qstream.storage.parts import FULL_PART_BYTES
from qstream.storage.reading import StoredFolder, is_ours
from qstream.storage.seals import Extent
from qstream.storage.stored_table import StoredTable
from qstream.version import __version__

_LIBRARIES = ("distributed", "numba", "numpy", "pyarrow", "qiskit", "qiskit-ibm-runtime", "stim", "streamz")
_PARTS_READ_AT_THE_START = 32  # per table. The others are read before the run is called finished.
_LONG_CHECK_BYTES = 2e9
_NAMES = {"run": "a run", "archive": "an archive", "probe": "a probe"}


class RunFolder:
    """The folder at `path`, held by one process. Nothing is made before `begin`, so a refused call leaves no trace.

    Args:
        path: It need not exist. Opening raises `Damaged` unless all that is there can be accounted for.
        kind: "run", "archive" or "probe".
    """

    def __init__(self, path: Path, kind: str = "run") -> None:
        self.path, self.kind = path, kind
        self._lock: Lock | None = None
        self._journal: Journal | None = None
        self._stored: StoredFolder | None = None
        self._began_in_use, self._writable = False, True
        self._job_export: JobExport | None = None
        try:
            self._open_if_present()
        except BaseException:
            self.close()
            raise

    @property
    def journal(self) -> Journal:
        """The folder's journal. Raises `InputError` if the folder holds no run."""
        if self._journal is None:
            raise InputError(f"{self.path} is not a run folder: it has no settings.json. Name the --out of a run")
        return self._journal

    @property
    def stored(self) -> StoredFolder:
        """The same folder, for reading."""
        return self._stored or StoredFolder(self.path)

    @property
    def description(self) -> dict[str, Any] | None:
        """The content of settings.json, if there is one."""
        return self._stored.description if self._stored else None

    @property
    def version(self) -> int:
        """The folder's format. A resumed run keeps the format that it began in."""
        return self.stored.version if self.in_use() else FORMAT_VERSION

    def checkpoint(self) -> dict[str, Any] | None:
        """What the last commit recorded, or None before the first."""
        return self._journal.checkpoint() if self._journal else None

    def extents(self) -> dict[str, Extent]:
        """How far each table reaches by the last commit."""
        return recorded_extents(self._stored, self.checkpoint()) if self._stored else {}

    def in_use(self) -> bool:
        """Whether it held any work when it was opened. One that does not may start over with other settings."""
        return self._began_in_use

    def stored_events(self) -> int:
        """The number of events that were stored up to the last commit."""
        checkpoint = self.checkpoint()
        return sum(checkpoint["totals"]["events"].values()) if checkpoint else 0

    def events(self) -> StoredTable:
        """The `events` table, for reading."""
        return self.stored.table_from("events", Extent())

    def finished_summary(self) -> dict[str, Any] | None:
        """The summary of a finished run, which is checked in full first. It is None for an unfinished run."""
        if not (summary := (self.checkpoint() or {}).get("summary")):
            return None
        self.check()
        return current_summary(summary)

    def check(self, most_parts: int | None = None) -> None:
        """Raise `Damaged` at the first fault. With `most_parts`, only so many of each table's last parts are read."""
        size = FULL_PART_BYTES * sum(extent.part for extent in self.extents().values())
        if most_parts is None and size > _LONG_CHECK_BYTES:
            logging.getLogger("qstream").info("Checking about %.0f GB in %s", size / 1e9, self.path)
        for damage in faults(self.stored, self.journal, most_parts):
            raise damage

    def refuse_changes(self, settings: dict[str, Any], is_same_input: Callable[[dict[str, Any]], bool]) -> None:
        """Raise `InputError` if the folder holds another run.

        Args:
            settings: The settings that decide the results, as plain JSON.
            is_same_input: Gets the identity of the input with which the run began, and tells whether it is today's.
        """
        if not self.in_use():
            return
        changes = [
            f"{flag} was {before} and is now {now}"
            for flag, before, now in differences(settings_of(self.stored), json.loads(json.dumps(settings)))
        ]
        if not is_same_input(self.stored.description["inputs"]):
            changes.append("the input is another, or has changed")
        if changes:
            raise InputError(
                f"{self.path} holds another {self.kind}: {'; '.join(changes)}. "
                "Repeat the first call to resume it, or choose another --out"
            )

    def begin(self, settings: dict[str, Any], inputs: dict[str, Any], **facts: Any) -> None:
        """Make the folder if need be, and describe the run in it.

        Args:
            settings: As for `refuse_changes`.
            inputs: The input's identity, as plain JSON.
            facts: Further keys of settings.json. A value that is a function is called with the folder's path once the
                folder exists, so that it can write geometry.parquet. A run that resumes keeps all other keys.
        """
        if not self._writable:
            raise QstreamError(
                f"cannot write to {self.path}: it is read-only, and its {self.kind} is not finished. "
                "Correct its permissions, or copy it elsewhere and name the copy with --out"
            )
        with writing_to(self.path):
            if self._lock is None:
                self.path.mkdir(parents=True, exist_ok=True)
                self._open_if_present(lock_if_empty=True)  # Another process may have begun here meanwhile.
                if self.in_use():
                    raise InputError(f"another qstream process has just begun a run in {self.path}: repeat this call")
            before = self.stored.description if self.in_use() else self._start_over()
            facts = {name: fact(self.path) if callable(fact) else fact for name, fact in facts.items()}
            versions = {"qstream": __version__, "python": platform.python_version()}
            versions |= {name: metadata.version(name) for name in _LIBRARIES}
            replaced = [before["versions"]] if before.get("versions", versions) != versions else []
            first = {"settings": settings, "inputs": inputs}
            description = (before if self.in_use() else before | first) | facts | {"versions": versions}
            description["earlier_versions"] = [*before.get("earlier_versions", []), *replaced]
            if self.version == FORMAT_VERSION:
                description["files"] = {path.name: files.file_digest(path) for path in self.path.glob(files.GEOMETRY)}
            files.write_checked(self.path / files.DESCRIPTION, description)
            self._stored = StoredFolder(self.path)

    def export_jobs(self) -> None:
        """Bring jobs.json, which shows the journal's hardware jobs to people, up to date."""
        self._job_export = self._job_export or JobExport(self.path / files.JOBS, JobLog(self.journal), self.version)
        self._job_export.refresh()

    def close(self) -> None:
        """Complete `jobs.json`, and let another process have the folder."""
        if self._job_export:
            with suppress(QstreamError):  # The disk may be what ended the run.
                self._job_export.complete()
        for held in (self._journal, self._lock):
            if held:
                held.close()
        self._job_export = self._journal = self._lock = None

    def _open_if_present(self, lock_if_empty: bool = False) -> None:
        if not self.path.exists():
            return
        if not self.path.is_dir():
            raise InputError(f"{self.path} is a file, and {_NAMES[self.kind]} needs a folder: choose another --out")
        names = self._names()
        if names - {files.JOURNAL} and not is_ours(self.path):
            raise InputError(f"{self.path} holds files that are not a qstream run: choose a new or empty --out")
        if names or lock_if_empty:
            there = [path for path in (self.path, self.path / files.JOURNAL, self.path / files.LOCK) if path.exists()]
            self._writable = not names or all(os.access(path, os.W_OK) for path in there)
            self._lock = Lock(self.path, self._writable)
        if self._never_began():
            return
        self._stored = stored = StoredFolder(self.path)
        if not stored.sealed and earlier.never_began(self.path):
            return
        self._journal = open_journal(stored, self._writable)
        self._began_in_use = self._journal.holds_work()
        if self.in_use() and stored.kind != self.kind:
            raise InputError(f"{self.path} holds {_NAMES[stored.kind]}, not {_NAMES[self.kind]}: choose another --out")
        self.check(0 if "summary" in (self.checkpoint() or {}) else _PARTS_READ_AT_THE_START)

    def _names(self) -> set[str]:
        names = {entry.name for entry in self.path.iterdir()} - {files.LOCK, files.SET_ASIDE, "lost+found"}
        return {name for name in names if not (name.startswith(".") and name.endswith(".tmp"))}

    def _never_began(self) -> bool:
        """Whether the folder is empty, or holds only what `begin` writes before settings.json."""
        names = self._names()
        if files.JOURNAL in names and names <= {files.JOURNAL, files.MANIFEST, files.GEOMETRY, "feed"}:
            with suppress(Damaged), closing(Journal(self.path / files.JOURNAL, writable=False)) as journal:
                return not journal.holds_work()
        return not names

    def _start_over(self) -> dict[str, Any]:
        """Clear a folder that holds no work, and return the first keys of its description."""
        if self._journal:
            self._journal.close()
        for name in self._stored.table_names() if self._stored else ():  # The check has shown that they have no rows.
            shutil.rmtree(self.path / name, ignore_errors=True)
        for name in (files.SUMMARY, files.SNAPSHOT, files.DESCRIPTION, files.GEOMETRY):
            (self.path / name).unlink(missing_ok=True)
        self._journal = Journal.create(self.path / files.JOURNAL)
        heading = {"format_version": FORMAT_VERSION, "id": self._journal.run_id}
        files.write_checked(self.path / files.MANIFEST, heading | {"tables": {}, "summary": None})
        return heading | {"kind": self.kind}


def settings_of(stored: StoredFolder) -> dict[str, Any]:
    """The settings that decided the results of a `stored` folder, with those that its format did not record."""
    return ({} if stored.sealed else earlier.ASSUMED_SETTINGS) | stored.description["settings"]


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[tuple[str, str, str]]:
    """For each setting in which `first` and `second` differ: its flag, and its two values as text."""
    return [
        (flag_of(name), _shown(first.get(name)), _shown(second.get(name)))
        for name in first | second
        if first.get(name) != second.get(name)
    ]


def _shown(value: Any) -> str:
    return "not given" if value is None else str(value)
