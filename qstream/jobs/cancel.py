"""Cancelling the jobs that a stopped run has left on an outside machine."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from qstream.errors import InputError
from qstream.jobs import plans
from qstream.jobs.accounts import Accounts
from qstream.quantum.backend import Hardware, Job, JobReport, Usage
from qstream.quantum.backends import open_backend
from qstream.storage.folder import RunFolder
from qstream.storage.job_log import JobLog, JobRecord
from qstream.storage.reading import StoredFolder, is_ours


def cancel_jobs(path: Path) -> list[str]:
    """Cancel a run's open jobs. The run stays resumable, and measures their states anew.

    Args:
        path: The folder of a run or a probe, which no process may be using.

    Returns:
        The state in which each of those jobs ended up.
    """
    with closing(RunFolder(path, StoredFolder(path).kind if is_ours(path) else "run")) as folder:
        journal = JobLog(folder.journal)
        records = [record for record in journal.jobs() if record.open]
        if not records or folder.description is None:
            return []
        settings = folder.description["settings"]
        jobs = {job.tag: job for job in (plans.planned_job(plan) for plan, _ in journal.unfinished_jobs())}
        if settings["backend"].startswith("qiskit:"):
            raise InputError(
                f"{path} ran on a Qiskit backend from Python, which a command cannot reach. Cancel its jobs with the "
                "provider's own tools: jobs.json has their ids"
            )
        qubits = settings["qubits"][0] if folder.kind == "probe" else settings["qubits"]
        backend = open_backend(settings["backend"], qubits, side_by_side=settings.get("side_by_side", 1))
        assert isinstance(backend, Hardware)
        accounts, states = Accounts(backend.tariff, journal.jobs()), []
        with closing(backend):
            for record in records:
                record, usage = _cancel(backend, record, jobs.get(record.tag))
                journal.update_job(accounts.with_usage(record, usage, backend.unit_seconds()))
                states.append(record.state)
        folder.export_jobs()
        return states


def _cancel(backend: Hardware, record: JobRecord, job: Job | None) -> tuple[JobRecord, Usage | None]:
    """Cancel one job, and return its new record and its bill. `job` is None if its groups were stored without it."""
    job_id = record.job_id or backend.find(record.tag)
    if job_id is None:
        return replace(record, state="unsent"), Usage(0.0)
    report = backend.poll(job_id, job) if job else JobReport("queued")
    if report.state in ("queued", "running"):
        backend.cancel(job_id)
        report = backend.poll(job_id, job) if job else JobReport("cancelled", usage=backend.usage(job_id, record.tag))
    return replace(record, job_id=job_id, state=report.state, overran=report.overran), report.usage
