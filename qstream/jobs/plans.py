"""Jobs and their outcomes as bytes for the journal."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.cluster.workers import Workers
from qstream.jobs.requests import Entries, Request
from qstream.quantum.backend import Job, Outcomes
from qstream.storage.spool import from_bytes, to_bytes


def job_to_bytes(job: Job, requests: list[Request], states: NDArray[np.int32]) -> bytes:
    """A `job`, the `requests` that it holds, and the places of its entries' `states` in their groups."""
    facts = {
        "job": {"tag": job.tag, "shots": job.shots, "seed": job.seed, "layout": job.layout},
        "requests": [[request.group, request.round, len(request)] for request in requests],
        "sent_at": datetime.now(UTC).isoformat(),
    }
    arrays: dict[str, Any] = {"context": job.context, "value": job.value, "patch": job.patch, "read_in": job.read_in}
    return to_bytes(facts, arrays | {"states": states.astype(np.uint32)})


def planned_job(data: bytes) -> Job:
    """The job alone, which unlike its requests needs no event loop."""
    facts, arrays = from_bytes(data)
    del arrays["states"]
    return Job(**facts["job"], **arrays)


def job_from_bytes(data: bytes, workers: Workers) -> tuple[Job, list[Request], NDArray[np.int32]]:
    """The inverse of `job_to_bytes`. Should the job fail, its requests' entries go to the `workers` for another."""
    facts, arrays = from_bytes(data)
    states = arrays.pop("states").astype(np.int32)
    job, requests, start = Job(**facts["job"], **arrays), [], 0
    entries = workers.send(Entries(states, job.context, job.value, np.full(len(states), -1, np.int16), job.read_in))
    for group, round_number, size in facts["requests"]:
        requests.append(Request(group, round_number, entries, start, start + size))
        start += size
    return job, requests, states


def sent_at(data: bytes) -> datetime | None:
    """When the job in this `data` was about to be sent. Earlier formats do not tell."""
    text = from_bytes(data)[0].get("sent_at")
    return datetime.fromisoformat(text) if text else None


def outcomes_to_bytes(outcomes: Outcomes) -> bytes:
    return to_bytes({}, {"outcomes": outcomes})


def outcomes_from_bytes(data: bytes) -> Outcomes:
    return from_bytes(data)[1]["outcomes"]
