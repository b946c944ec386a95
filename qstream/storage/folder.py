"""The run folder: who may use it, whether it may resume, and what it says of itself."""

import fcntl
import json
import os
import platform
import sqlite3
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from qstream.atomic import write_json, writing_to
from qstream.errors import InputError, QstreamError
from qstream.settings import flag_of
from qstream.snapshot import FORMAT_VERSION, current_summary
from qstream.storage.job_log import JobExport, JobLog
from qstream.storage.journal import Journal
from qstream.version import __version__

_LIBRARIES = ("distributed", "numba", "numpy", "pyarrow", "qiskit", "qiskit-ibm-runtime", "stim", "streamz")
_LOCK = ".lock"


class RunFolder:
    """The folder at `path`, held by one process. Nothing is made before `begin`, so a refused call leaves no trace."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: int | None = None
        self._journal: Journal | None = None
        self.description: dict[str, Any] | None = None
        self._began_in_use = False
        self._job_export: JobExport | None = None
        try:
            self._open_if_present()
        except BaseException:
            self.close()
            raise

    @property
    def journal(self) -> Journal:
        """Raises `InputError` for a folder that holds no run."""
        if self._journal is None:
            raise InputError(f"{self.path} is not a run folder: it has no settings.json. Name the --out of a run")
        return self._journal

    @property
    def version(self) -> int:
        """A run goes on in the format that it began in."""
        return self.description["format_version"] if self.description and self.in_use() else FORMAT_VERSION

    def checkpoint(self) -> dict[str, Any] | None:
        """What the last commit recorded, or None before the first."""
        return self._journal.checkpoint() if self._journal else None

    def in_use(self) -> bool:
        """Whether it held any work when it was opened. One that does not may start over with other settings."""
        return self._began_in_use

    def stored_events(self) -> int:
        """By the last commit."""
        checkpoint = self.checkpoint()
        return sum(checkpoint["totals"]["events"].values()) if checkpoint else 0

    def finished_summary(self) -> dict[str, Any] | None:
        """None unless the run has finished."""
        summary = (self.checkpoint() or {}).get("summary")
        return summary and current_summary(summary)

    def refuse_changes(self, settings: dict[str, Any], inputs: dict[str, Any]) -> None:
        """Raise `InputError` if the folder holds a run with other result-deciding `settings`, or of other `inputs`."""
        if self.description is None or not self.in_use():
            return
        before, now = {"readout": "vote"} | self.description["settings"], json.loads(json.dumps(settings))
        changes = [
            f"{flag_of(name)} was {_shown(before.get(name))} and is now {_shown(now.get(name))}"
            for name in before | now
            if before.get(name) != now.get(name)
        ]
        if self.description["inputs"] != json.loads(json.dumps(inputs)):
            changes.append("the input is another, or has changed")
        if changes:
            raise InputError(
                f"{self.path} holds another run: {'; '.join(changes)}. "
                "Repeat the first call to resume it, or choose another --out"
            )

    def begin(self, settings: dict[str, Any], inputs: dict[str, Any], found_geometry: str | None = None) -> None:
        """Make the folder if need be, and describe the run in it.

        Args:
            settings, inputs: As for `refuse_changes`.
            found_geometry: The digest of the sensors that a replay has found by itself.
        """
        with writing_to(self.path):
            if self._lock is None:
                self.path.mkdir(parents=True, exist_ok=True)
                self._open_if_present(lock_if_empty=True)  # another process may have begun here meanwhile
                if self.in_use():
                    raise InputError(f"another qstream process has just begun a run in {self.path}: repeat this call")
            versions = {"qstream": __version__, "python": platform.python_version()}
            versions |= {name: metadata.version(name) for name in _LIBRARIES}
            attempts = (self.description or {}).get("earlier_versions", [])
            if self.description and self.description["versions"] != versions:
                attempts.append(self.description["versions"])
            self.description = {
                "format_version": self.version,
                "settings": settings,
                "inputs": inputs,
                "found_geometry": found_geometry,
                "versions": versions,
                "earlier_versions": attempts,
            }
            write_json(self.path / "settings.json", self.description)
            self._journal = self._journal or Journal(self.path / "journal.sqlite")
            self._journal.upgrade()

    def export_jobs(self) -> None:
        """The journal's hardware jobs, for people."""
        self._job_export = self._job_export or JobExport(self.path / "jobs.json", JobLog(self.journal), self.version)
        self._job_export.refresh()

    def close(self) -> None:
        """Complete `jobs.json`, and let another process have the folder."""
        if self._job_export:
            with suppress(QstreamError):  # the disk may be what ended the run
                self._job_export.complete()
            self._job_export = None
        if self._journal:
            self._journal.close()
        if self._lock is not None:
            os.close(self._lock)
        self._journal = self._lock = None

    def _open_if_present(self, lock_if_empty: bool = False) -> None:
        if not self.path.exists():
            return
        if not self.path.is_dir():
            raise InputError(f"{self.path} is a file, and a run needs a folder: choose another --out")
        names = {entry.name for entry in self.path.iterdir()} - {_LOCK, ".settings.json.tmp", "lost+found"}
        if names and not (self.path / _LOCK).exists() and not {"settings.json", "journal.sqlite"} <= names:
            raise InputError(f"{self.path} holds files that are not a qstream run: choose a new or empty --out")
        if names or lock_if_empty:
            self._take_lock()
        if (self.path / "settings.json").exists():
            self._read_description(names)

    def _take_lock(self) -> None:
        with writing_to(self.path):
            self._lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self.path} is in use by another qstream process: let it end or stop it, or choose another --out"
            ) from None

    def _read_description(self, names: set[str]) -> None:
        try:
            description = json.loads((self.path / "settings.json").read_bytes())
            if description["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.path} has format version {description['format_version']}, and this qstream reads up to "
                    f"{FORMAT_VERSION}: upgrade qstream"
                )
            if "events" in names and "journal.sqlite" not in names:
                raise ValueError("its journal.sqlite is missing")
            self._journal, self.description = Journal(self.path / "journal.sqlite"), description
            self._began_in_use = bool(self.checkpoint() or self._journal.query("SELECT 1 FROM groups LIMIT 1"))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, sqlite3.DatabaseError) as error:
            raise InputError(
                f"{self.path} cannot be resumed: {error!r}. Restore its files, or choose another --out"
            ) from error


def _shown(value: Any) -> str:
    return "not given" if value is None else str(value)
