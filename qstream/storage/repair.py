"""Rebuilding a damaged run or archive from its whole parts. What does not fit is set aside, and nothing is deleted."""

import base64
import shutil
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from qstream.atomic import write_json, write_whole, writing_to
from qstream.errors import InputError
from qstream.settings import Settings
from qstream.snapshot import FORMAT_VERSION
from qstream.storage import files
from qstream.storage.damage import Damaged, is_sealed
from qstream.storage.drafts import drafted, table_in
from qstream.storage.files import DESCRIPTION, JOBS, JOURNAL, MANIFEST, SNAPSHOT, SUMMARY, digest_of, write_checked
from qstream.storage.growing_file import GrowingFile
from qstream.storage.job_log import JobExport, JobLog, JobRecord, exported_jobs
from qstream.storage.journal import Journal, rollback_file
from qstream.storage.lock import Lock
from qstream.storage.reading import owner_of
from qstream.storage.seals import Extent, extents_of, note_of
from qstream.storage.survivors import Survivors
from qstream.wording import counted

Checkpoint = dict[str, Any]
_ENDING = ("summary", "snapshot")  # the keys that only the checkpoint of a finished folder has


def repair(folder: Path) -> list[str]:
    """Bring a damaged `folder` back to its last commit that is whole. Returns sentences that say what was done."""
    if not is_sealed(folder):
        raise InputError(
            f"{folder} cannot be repaired, since only parts of format 3 say which run they belong to. "
            "Restore it from a copy, or start again with another --out"
        )
    with ExitStack() as opened, writing_to(folder):
        opened.enter_context(closing(Lock(folder, writing=True)))
        journal = None
        with suppress(Damaged):
            journal = opened.enter_context(closing(Journal(folder / JOURNAL, writable=False)))
        return _Repair(folder, journal).carry_out()


class _Repair:
    def __init__(self, folder: Path, journal: Journal | None) -> None:
        self._folder, self._told, self._moved = folder, list[str](), 0
        found = {}
        for name, key in {DESCRIPTION: "settings", MANIFEST: "tables", SNAPSHOT: "snapshot"}.items():
            with suppress(Damaged):
                if {key, "id"} <= (content := files.read_checked(folder, name)).keys():
                    found[name] = content
        claims = [content["id"] for content in found.values()] + ([journal.run_id] if journal else [])
        self._id = owner_of(folder, claims) or ""
        self._heading = {"format_version": FORMAT_VERSION, "id": self._id}
        self._whole = {name: content for name, content in found.items() if content["id"] == self._id}
        self._journal = journal if journal and journal.run_id == self._id else None
        self._survivors = Survivors(folder, self._id)

    def carry_out(self) -> list[str]:
        note = self._last_whole_commit()
        checkpoint, description = note.get("checkpoint"), self._whole.get(DESCRIPTION) or note.get("description")
        if description is None:
            for path in list(self._folder.iterdir()):
                if path.name not in (files.LOCK, files.SET_ASIDE):
                    self._set_aside(path)
            return ["Nothing in it says which run it was, so the same call will start anew.", *self._closing_words()]
        snapshots = (note.get("snapshot"), self._whole.get(SNAPSHOT, {}).get("snapshot"))
        wanted = (checkpoint or {}).get("snapshot")
        snapshot = next((each for each in snapshots if each and digest_of(each) == wanted), None)
        kept_files = self._whole_files(description)
        lacks_sensors = description.get("layout", {}).get("sensors") and not kept_files
        if checkpoint and (lacks_sensors or (wanted and not snapshot)):
            checkpoint = {name: fact for name, fact in checkpoint.items() if name not in _ENDING}
        mended = {**description, "files": kept_files}
        if mended != self._whole.get(DESCRIPTION):
            self._renew(DESCRIPTION, mended)
        extents = self._restore_tables(mended, checkpoint)
        self._restore_journal(mended, checkpoint, note.get("classifier"))
        self._restore_summaries(checkpoint or {}, extents, snapshot)
        return self._told + self._closing_words()

    def _last_whole_commit(self) -> dict[str, Any]:
        """The note of the last intact commit. The journal's is preferred, since the open jobs follow on from it."""
        note = self._survivors.latest_note()
        if self._journal:
            recorded = self._journal.checkpoint()
            extents = extents_of(recorded)
            if self._survivors.hold(extents) and not self._survivors.show_more_than(extents):
                ends_later = extents == extents_of(note.get("checkpoint")) and "summary" in note.get("checkpoint", {})
                return note if ends_later else note | {"checkpoint": recorded, "classifier": None}
        return note

    def _whole_files(self, description: dict[str, Any]) -> dict[str, str]:
        whole = {}
        for name, digest in description["files"].items():
            if (self._folder / name).is_file() and files.file_digest(self._folder / name) == digest:
                whole[name] = digest
            else:
                self._set_aside(self._folder / name)
                self._told.append(f"{name} is lost. The call that began the run will make it again from the input.")
        return whole

    def _restore_tables(self, description: dict[str, Any], checkpoint: Checkpoint | None) -> dict[str, Extent]:
        chains, known = self._survivors.chains, self._whole.get(MANIFEST, {}).get("tables", {})
        extents = dict.fromkeys([*known, *chains], Extent()) | extents_of(checkpoint)
        sources = {
            self._folder / name / files.part_name(part.seal.part): part
            for name, extent in extents.items()
            for part in chains.get(name, [])[: extent.part + 1]
            if extent.rows or not part.seal.extent.rows
        }
        changing = {
            path: part
            for path, part in sources.items()
            if path != part.path or part.seal.extent.rows > extents[part.seal.table].rows
        }
        moved = {
            path: self._set_aside(path)
            for name in extents
            for path in sorted((self._folder / name).glob("*"))
            if (path not in sources or path in changing) and not path.name.startswith("_")
        }
        for path, part in changing.items():
            content, extent = moved.get(part.path, part.path).read_bytes(), extents[part.seal.table]
            if part.seal.extent.rows > extent.rows:
                file = GrowingFile([drafted(table_in(content).slice(0, extent.rows - part.seal.first_row))])
                note = note_of({"description": description, "checkpoint": checkpoint})
                file.finish(replace(part.seal.cut(extent), note=note))
                content = bytes(file.content)
            path.parent.mkdir(exist_ok=True)
            write_whole(path, content)
        recorded = extents_of(self._journal.checkpoint() if self._journal else None)
        for name, extent in extents.items():
            most = max(Extent(*known.get(name, ())).rows, recorded.get(name, Extent()).rows)
            if most > extent.rows:
                self._told.append(f"{name} goes back from {most:,} to {counted(extent.rows, 'row')}.")
        return extents

    def _restore_journal(self, description: dict[str, Any], checkpoint: Checkpoint | None, state: str | None) -> None:
        old, path, totals = self._journal, self._folder / JOURNAL, (checkpoint or {}).get("totals", {})
        jobs = list(JobLog(old).jobs()) if old else []
        with suppress(Damaged):
            known = {job.tag for job in jobs}
            jobs += [job for job in exported_jobs(self._folder)[1] if self._id in job.tag and job.tag not in known]
        same_rows = old is not None and extents_of(old.checkpoint()) == extents_of(checkpoint)
        if not (old and same_rows and len(jobs) == JobLog(old).count()):
            self._rebuild_journal(jobs, totals, paid=not Settings(backend=_backend(description)).own_simulator)
        with closing(Journal(path)) as journal:
            if checkpoint and checkpoint != journal.checkpoint():
                journal.commit(checkpoint, base64.b64decode(state) if state else None, 0)
            self._set_aside(self._folder / JOBS, as_a_copy=True)
            (self._folder / JOBS).unlink(missing_ok=True)
            export = JobExport(self._folder / JOBS, JobLog(journal), FORMAT_VERSION)
            export.refresh()
            export.complete()

    def _rebuild_journal(self, jobs: list[JobRecord], totals: dict[str, Any], paid: bool) -> None:
        """Make a new journal. It keeps the bills for the budget, and the number of rows published to each target."""
        path, stored = self._folder / JOURNAL, sum(totals.get("events", {}).values())
        published = self._journal.query("SELECT target, events FROM published") if self._journal else []
        unlisted_s = totals.get("qpu_seconds", 0) - sum(job.qpu_seconds or 0 for job in jobs)
        if paid and (unlisted_s > 1e-6 or (totals.get("jobs") and not jobs)):
            copies = max(totals["shots"] - sum(job.states * (job.shots or 1) for job in jobs), 0)
            jobs = [JobRecord(f"unlisted-{self._id}-{len(jobs)}", None, "done", copies, 0, max(unlisted_s, 0)), *jobs]
        for name in (path, rollback_file(path)):
            self._set_aside(name)
        with closing(Journal.create(path, self._id)) as journal:
            for job in jobs:
                JobLog(journal).add_job(job)
            for target, rows in published:
                journal.set_published(target, min(rows, stored))
        self._told.append(f"{JOURNAL} is rebuilt.")
        if paid:
            self._told.append(
                "Jobs whose events were not stored will be measured again. Those that were sent in the last seconds "
                "may be missing from the budget, so compare it with the provider's list of jobs."
            )

    def _restore_summaries(self, checkpoint: Checkpoint, extents: dict[str, Extent], snapshot: Any) -> None:
        manifest, summary = self._whole.get(MANIFEST, {}), checkpoint.get("summary")
        if summary is None:
            summary, snapshot = manifest.get("summary"), self._whole.get(SNAPSHOT, {}).get("snapshot")
            ahead = any(Extent(*least).rows > extents[name].rows for name, least in manifest.get("tables", {}).items())
            if ahead or not summary or summary["state"] == "finished":
                summary, snapshot = {"format_version": FORMAT_VERSION, "state": "interrupted"}, None
        tables = checkpoint.get("parts") or extents
        write_checked(self._folder / MANIFEST, self._heading | {"tables": tables, "summary": summary})
        if snapshot is None:
            self._set_aside(self._folder / SNAPSHOT)
        elif snapshot != self._whole.get(SNAPSHOT, {}).get("snapshot"):
            self._renew(SNAPSHOT, self._heading | {"snapshot": snapshot})
        with suppress(Damaged):
            if files.read_json(self._folder, SUMMARY) == summary:
                return
        self._set_aside(self._folder / SUMMARY)
        write_json(self._folder / SUMMARY, summary)

    def _renew(self, name: str, content: dict[str, Any]) -> None:
        self._set_aside(self._folder / name)
        write_checked(self._folder / name, content, None if name == SNAPSHOT else 2)
        self._told.append(f"{name} is written anew.")

    @cached_property
    def _aside(self) -> Path:
        (self._folder / files.SET_ASIDE).mkdir(exist_ok=True)
        place = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=self._folder / files.SET_ASIDE))
        shutil.copymode(self._folder, place)
        return place

    def _set_aside(self, path: Path, as_a_copy: bool = False) -> Path:
        if not path.exists():
            return path
        place = self._aside / path.relative_to(self._folder)
        place.parent.mkdir(exist_ok=True)
        (shutil.copy if as_a_copy else shutil.move)(path, place)
        self._moved += 1
        return place

    def _closing_words(self) -> list[str]:
        return [f"{counted(self._moved, 'file')} that did not fit went to {self._aside}."] if self._moved else []


def _backend(description: dict[str, Any]) -> str:
    """The backend that a folder sent its jobs to. An archive and a merged run sent none, and count as "sim"."""
    return "sim" if "merged" in description else description["settings"].get("backend") or "sim"
