"""Whether a folder's files are whole, and agree with each other."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from qstream.legacy import folders as earlier
from qstream.storage.damage import Damaged, cause_of, damaged_part
from qstream.storage.files import (
    JOBS,
    JOURNAL,
    MANIFEST,
    SNAPSHOT,
    SUMMARY,
    digest_of,
    file_digest,
    read_json,
    read_record_file,
)
from qstream.storage.job_log import JobLog, exported_jobs
from qstream.storage.journal import Journal
from qstream.storage.reading import StoredFolder
from qstream.storage.seals import Extent, extents_of, seals_in
from qstream.storage.stored_table import StoredTable


def open_journal(stored: StoredFolder, writable: bool) -> Journal:
    """The journal of the `stored` folder. Unless it is `writable`, changes to it do not last."""
    journal = (Journal if stored.sealed else earlier.EarlierJournal)(stored.path / JOURNAL, writable)
    if stored.sealed and journal.run_id != stored.id:
        journal.close()
        raise stored.foreign(JOURNAL, journal.run_id)
    return journal


def recorded_extents(stored: StoredFolder, checkpoint: dict[str, Any] | None) -> dict[str, Extent]:
    """How far each table of the `stored` folder reaches, by the `checkpoint` of its journal."""
    return earlier.extents(checkpoint) if checkpoint and not stored.sealed else extents_of(checkpoint)


def faults(stored: StoredFolder, journal: Journal | None, most_parts: int | None = None) -> Iterator[Damaged]:
    """Every fault that makes it wrong to resume a folder, or to call it complete.

    Args:
        stored: The folder.
        journal: Its journal, or None to leave that out because it is damaged or another process is changing it.
        most_parts: If given, only so many of each table's last parts are read. The others must only be there.
    """
    checkpoint = journal.checkpoint() if journal else None
    recorded, least = recorded_extents(stored, checkpoint), {}
    try:
        least = {name: Extent(*extent) for name, extent in stored.manifest()["tables"].items()}
    except Damaged as damage:
        if stored.sealed:
            yield damage
    names = least | recorded
    if not least or (journal and not checkpoint):
        names |= {path.parent.name: Extent() for path, seal in seals_in(stored.path) if seal.owner == stored.id}
    for name in names or earlier.TABLES:
        try:
            table, whole = stored.table_from(name, least.get(name, Extent())), True
            for fault in table.faults(most_parts):
                whole = False
                yield fault
            if whole and journal:
                _compare(table, recorded.get(name, Extent()))
        except Damaged as damage:
            yield damage
    for name, digest in stored.description.get("files", {}).items():
        yield from _caught(_check_file, stored.path, name, digest)
    with suppress(Damaged):  # Any damage to the table itself has been named.
        for name in _record_files(stored) if most_parts is None else ():
            yield from _caught(read_record_file, stored.path, name)
    if journal:
        yield from _caught(_check_jobs_known, stored.path, journal)
    if checkpoint and "summary" in checkpoint and stored.sealed:
        yield from _caught(_check_finished, stored, checkpoint)


def faults_in_copies(stored: StoredFolder, journal: Journal | None) -> Iterator[Damaged]:
    """What is wrong with the files that only repeat others, and that a resumed run would write anew."""
    yield from _caught(stored.snapshot)
    if journal:
        yield from _caught(_check_summary, stored, journal.checkpoint() or {})
        yield from _caught(_check_jobs_shown, stored.path, journal)


def _caught(check: Callable[..., Any], *arguments: Any) -> Iterator[Damaged]:
    try:
        check(*arguments)
    except Damaged as damage:
        yield damage


def _compare(table: StoredTable, recorded: Extent) -> None:
    found = table.extent
    if found == recorded or not (found.rows or recorded.rows) or table.has_draft_to(recorded):
        return
    if found.rows > recorded.rows:
        cause = f"it accounts for {recorded.rows:,} rows of {table.folder.name}, and the parts hold {found.rows:,}"
        raise Damaged(table.folder.parent, JOURNAL, cause)
    if found.rows == recorded.rows:
        raise damaged_part(table.path(found.part), "it is not the one that the journal has recorded")
    lost = table.count if recorded.part >= table.count else found.part
    cause = f"the journal has recorded {recorded.rows:,} rows, and the parts hold {found.rows:,}"
    raise damaged_part(table.path(lost), f"it is {'missing' if lost == table.count else 'too short'}: {cause}")


def _record_files(stored: StoredFolder) -> list[str]:
    parts = stored.table("jobs").parts(0, ["calibration", "circuits"]) if stored.sealed else ()
    return sorted({name for rows, _ in parts for column in rows.columns for name in column.unique().to_pylist()})


def _check_file(folder: Path, name: str, digest: str) -> None:
    try:
        whole = file_digest(folder / name) == digest
    except OSError as error:
        raise Damaged(folder, name, cause_of(error)) from error
    if not whole:
        raise Damaged(folder, name, "its content does not match its checksum")


def _check_jobs_known(folder: Path, journal: Journal) -> None:
    """Refuse a journal that knows fewer jobs than jobs.json. One from a backup would forget jobs that were paid."""
    count = 0
    with suppress(Damaged):
        skipped, listed = exported_jobs(folder)
        count = skipped + len(listed)
    if count > (known := JobLog(journal).count()):
        raise Damaged(folder, JOURNAL, f"it knows {known:,} jobs, and {JOBS} lists {count:,}")


def _check_jobs_shown(folder: Path, journal: Journal) -> None:
    log, finished = JobLog(journal), "summary" in (journal.checkpoint() or {})
    if (folder / JOBS).exists() or (finished and log.count()):
        skipped, listed = exported_jobs(folder)
        if any(shown != known for shown, known in zip(listed, log.jobs(skipped)) if not shown.unsettled):
            raise Damaged(folder, JOBS, "it differs from the journal")


def _check_finished(stored: StoredFolder, checkpoint: dict[str, Any]) -> None:
    manifest = stored.manifest()
    if manifest["tables"] != checkpoint["parts"] or digest_of(manifest["summary"]) != digest_of(checkpoint["summary"]):
        raise Damaged(stored.path, MANIFEST, "it differs from the journal")
    _check_summary(stored, checkpoint)
    if checkpoint.get("snapshot") and digest_of(stored.snapshot()) != checkpoint["snapshot"]:
        raise Damaged(stored.path, SNAPSHOT, "it is missing, or is not the last one")


def _check_summary(stored: StoredFolder, checkpoint: dict[str, Any]) -> None:
    if "summary" in checkpoint:
        allowed: list[str | None] = [digest_of(checkpoint["summary"])]
    else:  # A kill may have come between writing the manifest and writing the summary.
        manifest = stored.manifest()
        allowed = [digest_of(manifest["summary"]), manifest.get("summary_before")]
    if digest_of(None) in allowed and not (stored.path / SUMMARY).exists():
        return
    if digest_of(read_json(stored.path, SUMMARY)) not in allowed:
        raise Damaged(stored.path, SUMMARY, "it is not the last summary that was recorded")
