"""The job records of format 1, which lack each job's rows and shots."""

import json
import math
from dataclasses import replace
from pathlib import Path

from qstream.quantum.backend import Backend
from qstream.storage.job_log import JobRecord


def with_sizes(records: list[JobRecord], folder: Path, backend: Backend) -> list[JobRecord]:
    """The `records` of the run in a `folder`. If they have no sizes, those are worked out as if on this `backend`."""
    done = [record for record in records if record.state == "done"]
    if not done or any(record.rows for record in done):
        return records
    copies = json.loads((folder / "summary.json").read_text())["shots"]
    shots = round(copies / sum(record.states for record in done)) or backend.shots
    width, shot_s = backend.entries_per_row(), backend.tariff.shot_s
    return [replace(job, rows=math.ceil(job.states / width), shots=shots, modelled_shot_seconds=shot_s) for job in done]
