"""Jobs and their outcomes as bytes for the journal."""

from typing import Any

import numpy as np

from qstream.jobs.requests import Request
from qstream.quantum.backend import Job, Outcomes
from qstream.storage.spool import from_bytes, to_bytes


def job_to_bytes(job: Job, requests: list[Request]) -> bytes:
    facts = {
        "job": {"tag": job.tag, "shots": job.shots, "seed": job.seed, "layout": job.layout},
        "requests": [[request.group, request.round, len(request)] for request in requests],
    }
    states = np.concatenate([request.states for request in requests]).astype(np.uint32)
    arrays: dict[str, Any] = {"context": job.context, "value": job.value, "patch": job.patch, "read_in": job.read_in}
    return to_bytes(facts, arrays | {"states": states})


def planned_job(data: bytes) -> Job:
    """The job alone, which unlike its requests needs no event loop."""
    facts, arrays = from_bytes(data)
    del arrays["states"]
    return Job(**facts["job"], **arrays)


def job_from_bytes(data: bytes) -> tuple[Job, list[Request]]:
    facts, arrays = from_bytes(data)
    states = arrays.pop("states").astype(np.int32)
    job, requests, start = Job(**facts["job"], **arrays), [], 0
    for group, round_number, size in facts["requests"]:
        own, anywhere = slice(start, start + size), np.full(size, -1, np.int16)
        read_in = None if job.read_in is None else job.read_in[own]
        requests.append(Request(group, round_number, states[own], job.context[own], job.value[own], anywhere, read_in))
        start += size
    return job, requests


def outcomes_to_bytes(outcomes: Outcomes) -> bytes:
    return to_bytes({}, {"outcomes": outcomes})


def outcomes_from_bytes(data: bytes) -> Outcomes:
    return from_bytes(data)[1]["outcomes"]
