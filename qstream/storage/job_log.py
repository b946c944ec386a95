"""The journal's record of what was sent to hardware, and `jobs.json`, which shows it to people."""

import json
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path

from qstream.atomic import writing_to
from qstream.storage.damage import Damaged
from qstream.storage.files import JOBS, read_json
from qstream.storage.journal import Journal

SHOWN_WHILE_RUNNING = 200  # the latest jobs in jobs.json
_PAGE = 1000


@dataclass(frozen=True)
class JobRecord:
    """One job. Those that were sent in format 1 lack the fields from `rows` on."""

    tag: str
    job_id: str | None
    state: str  # journalled, queued, running; then done, failed, cancelled or unsent
    states: int  # the number of its entries
    reserved_seconds: float  # The service stops the job after this many QPU seconds.
    qpu_seconds: float | None  # as billed
    rows: int | None = None
    shots: int | None = None  # per row
    modelled_shot_seconds: float | None = None
    resource_units: float | None = None  # as billed, where the service names them
    overran: bool = False

    @property
    def open(self) -> bool:
        """Whether it has not been seen to end."""
        return self.state in ("journalled", "queued", "running")

    @property
    def unsettled(self) -> bool:
        """Whether its record may still change."""
        return self.open or self.qpu_seconds is None


class JobLog:
    """The jobs in a `journal`, whose `commit` drops spent plans and outcomes. Every change is one transaction."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        # Tags begin with this. It is new in each attempt, or a restored copy of a run would use its tags twice.
        self.run_id = f"{journal.run_id}-{secrets.token_hex(3)}"

    def add_job(self, record: JobRecord, last_group: int = 0, plan: bytes | None = None) -> None:
        """Add a job's `record` before it is sent, and its `plan`, which is kept until `last_group` is stored."""
        with self._writing(record) as db:
            db.execute("INSERT INTO jobs VALUES (?, ?, ?, ?, ?, ?)", astuple(record)[:6])
            if plan is not None:
                db.execute("INSERT INTO plans VALUES (?, ?, ?)", [record.tag, last_group, plan])

    def update_job(self, record: JobRecord) -> None:
        """Replace the record with this tag."""
        with self._writing(record) as db:
            db.execute(
                "UPDATE jobs SET job_id = ?, state = ?, reserved_seconds = ?, qpu_seconds = ? WHERE tag = ?",
                [record.job_id, record.state, record.reserved_seconds, record.qpu_seconds, record.tag],
            )

    def add_outcomes(self, tag: str, data: bytes) -> None:
        """Keep `data`, the outcomes of the job with this `tag`, and mark that done."""
        with self._journal.transaction() as db:
            db.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?)", [tag, data])
            db.execute("UPDATE jobs SET state = 'done' WHERE tag = ?", [tag])

    def count(self) -> int:
        """How many jobs have been recorded."""
        return self._journal.query("SELECT coalesce(max(rowid), 0) FROM jobs")[0][0]

    def jobs(self, skip: int = 0) -> Iterator[JobRecord]:
        """The records after the first `skip`, oldest first. They are read page by page."""
        tables = "jobs LEFT JOIN job_details USING (tag)"
        query = f"SELECT jobs.rowid, * FROM {tables} WHERE jobs.rowid > ? ORDER BY jobs.rowid LIMIT {_PAGE}"
        while page := self._journal.query(query, [skip]):
            skip = page[-1][0]
            for record in (JobRecord(*row[1:]) for row in page):
                yield replace(record, overran=bool(record.overran))

    def job(self, tag: str) -> JobRecord:
        """The record with this `tag`."""
        return next(self.jobs(self._journal.query("SELECT rowid FROM jobs WHERE tag = ?", [tag])[0][0] - 1))

    def unfinished_jobs(self) -> list[tuple[bytes, bytes | None]]:
        """The plan of each job that unstored groups rely on, with its outcomes if they were collected."""
        return self._journal.query(
            "SELECT plans.data, outcomes.data FROM plans JOIN jobs USING (tag) LEFT JOIN outcomes USING (tag) "
            "WHERE state NOT IN ('failed', 'cancelled', 'unsent') ORDER BY jobs.rowid"
        )

    @contextmanager
    def _writing(self, record: JobRecord) -> Iterator[sqlite3.Connection]:
        with self._journal.transaction() as db:
            db.execute("REPLACE INTO job_details VALUES (?, ?, ?, ?, ?, ?)", (record.tag, *astuple(record)[6:]))
            yield db


def exported_jobs(folder: Path) -> tuple[int, list[JobRecord]]:
    """How many early jobs the `jobs.json` in a `folder` leaves out, and the jobs that it lists."""
    content = read_json(folder, JOBS)
    try:
        return int(content.get("earlier_jobs", 0)), [JobRecord(**job) for job in content["jobs"]]
    except (KeyError, TypeError, ValueError) as error:
        raise Damaged(folder, JOBS, "it is not a list of jobs") from error


class JobExport:
    """Keeps `jobs.json` up to date, with work that does not grow while the run goes on.

    Args:
        path: Where the file is written.
        log: The jobs that the file shows.
        version: The run folder's format.
    """

    def __init__(self, path: Path, log: JobLog, version: int) -> None:
        self._path, self._log, self._version = path, log, version
        self._shown: list[JobRecord] = []
        self._left_out = 0

    def refresh(self) -> None:
        """Show the latest jobs, if they have changed."""
        skip = max(self._log.count() - SHOWN_WHILE_RUNNING, 0)
        if (latest := list(self._log.jobs(skip))) != self._shown:
            self._write(skip)
            self._shown = latest

    def complete(self) -> None:
        """Show every job, once the attempt ends."""
        if self._left_out:
            self._write(0)

    def _write(self, skip: int) -> None:
        draft = self._path.with_name(f".{self._path.name}.tmp")
        with writing_to(self._path.parent):
            with draft.open("w") as file:
                file.write(f'{{"format_version": {self._version}, "earlier_jobs": {skip}, "jobs": [')
                for place, record in enumerate(self._log.jobs(skip)):
                    file.write(f"{',' if place else ''}\n  {json.dumps(asdict(record))}")
                file.write("\n]}\n")
            draft.replace(self._path)
        self._left_out = skip
