"""Writing each job into the record as it returns."""

import hashlib
import io
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

import pyarrow as pa

from qstream.atomic import write_whole, writing_to
from qstream.cluster.held import Held
from qstream.flow.context import StreamContext
from qstream.quantum.backend import Backend, Job, SimulatedBackend
from qstream.quantum.calibration import Calibration
from qstream.quantum.layout import Patch, experiment_of
from qstream.quantum.tiled import TiledBackend
from qstream.quantum.tiles import cached
from qstream.readout.base import Answer
from qstream.record.tables import JOBS, shot_rows
from qstream.storage.files import RECORD, record_file_name
from qstream.storage.folder import RunFolder

_REMEMBERED_TAGS = 10_000  # A job is collected again only while one of its groups is not stored.


class Recorder:
    """Writes the record of one attempt.

    Args:
        context: What the stream's stages share.
        folder: The run's folder, which is open for writing and has format 3.
        commit: Stores some rows, by the name of their table. It is called on the thread that stores.
    """

    def __init__(self, context: StreamContext, folder: RunFolder, commit: Callable[[dict[str, Any]], None]) -> None:
        self._context, self._path, self._commit = context, folder.path, commit
        jobs = folder.stored.table("jobs")
        latest = jobs.slice(max(0, jobs.rows - _REMEMBERED_TAGS), jobs.rows, ["tag", "job"]).to_pylist()
        self._recorded: dict[str, int] = {row["tag"]: row["job"] for row in latest}  # by tag, from earlier attempts
        self._next_number, self._shots = max(self._recorded.values(), default=-1) + 1, folder.stored.table("shots").rows
        self._files: dict[Any, str] = {}

    async def add(
        self,
        backend: Backend,
        job: Job | Held[Job],
        answers: Held[Answer],
        requests: Sequence[tuple[int, int, int]],
        facts: dict[str, Any],
    ) -> int:
        """Write a job that has returned, unless an earlier attempt has. Returns its number in the record.

        Args:
            backend: Where it ran.
            job, answers, requests: As for `shot_rows`.
            facts: Its "tag", what else is known for its row in `jobs`, and any "calibration" that is not the device's.
        """
        assert isinstance(backend, TiledBackend)
        if facts["tag"] in self._recorded:
            return self._recorded[facts["tag"]]
        context, device, now = self._context, backend.device, datetime.now(UTC)
        number, self._next_number = self._next_number, self._next_number + 1
        task = "record", shot_rows, number, job, answers, requests
        drafts, patches, first_row = await context.workers.compute(*task, priority=3)
        expected = dict(zip(device.patches, backend.health.expected.tolist()))
        experiment, rows = experiment_of(first_row), max(patch["shots"] for patch in patches) // first_row.shots
        calibration = facts.get("calibration") or device.calibration
        row = facts | {"job": number, "backend": backend.name, "chip": first_row.layout["chip"], "returned_at": now}
        row |= vars(experiment) | {"simulated": backend.simulated, "qubits": len(patches[0]["qubits"])}
        row |= {"rows": rows, "entries": sum(size for *_, size in requests), "shots": first_row.shots}
        row |= {"first_group": requests[0][0], "seed": first_row.seed, "side_by_side": backend.side_by_side}
        row |= {"modelled_seconds": backend.tariff.seconds(rows, first_row.shots), "rep_delay_s": device.rep_delay_s}
        row["patches"] = [each | {"expected": expected.get(Patch(each["qubits"], each["parents"]))} for each in patches]
        row |= await context.threads["record"](self._documents, backend, calibration, first_row)
        await context.threads["store"](self._store, drafts, row)
        return number

    def _store(self, drafts: list[Any], row: dict[str, Any]) -> None:
        self._commit({"shots": drafts, "jobs": pa.Table.from_pylist([row | {"first_shot": self._shots}], JOBS)})
        self._shots += sum(map(len, drafts))

    def _documents(self, backend: TiledBackend, calibration: Calibration, job: Job) -> dict[str, str]:
        """The names of the files with a job's calibration and circuits. Jobs share them, so each is written once."""
        device, make = backend.device, partial(_templates, backend, job)
        facts = device.calibration.digest, device.noise, repr(job.layout), job.patch.tobytes()
        if isinstance(backend, SimulatedBackend):  # Its runs otherwise need no Qiskit, which is slow to load.
            make = partial(cached, "circuits", facts, make)
        return {
            "calibration": self._file(calibration.digest, "calibration", "json", calibration.text.encode),
            "circuits": self._file(facts, "circuits", "qpy", make),
        }

    def _file(self, key: Any, title: str, suffix: str, make: Callable[[], bytes]) -> str:
        if key not in self._files:
            content = make()
            name = record_file_name(title, hashlib.sha256(content).hexdigest(), suffix)
            with writing_to(self._path):
                (self._path / RECORD).mkdir(exist_ok=True)
                write_whole(self._path / name, content)
            self._files[key] = name
        return self._files[key]


def _templates(backend: TiledBackend, job: Job) -> bytes:
    templates, sink = [sheet.template for sheet in backend.sheets(job)], io.BytesIO()
    from qiskit import qpy

    qpy.dump(templates, sink)
    return sink.getvalue()
