"""The rows of the record: `shots`, `jobs`, and in `groups` what each reader was told and heard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.rows import number_array, numbers_of
from qstream.groups import Group
from qstream.quantum.backend import Job
from qstream.quantum.layout import Experiment, Patch, entries_by_patch, readings_of, write_layout
from qstream.readout.base import Answer, Integers
from qstream.record.learnt import Learnt
from qstream.storage.drafts import Draft, drafted

_SHOTS_PER_DRAFT = 1_000_000
_SMALL, _NUMBER, _LARGE, _TIME = pa.int16(), pa.int32(), pa.int64(), pa.timestamp("us", "UTC")
SHOTS = pa.schema(
    {"job": _NUMBER, "row": _NUMBER, "patch": _SMALL, "shot": _NUMBER, "bits": pa.uint16()}
    | {"group": _LARGE, "state": _NUMBER, "round": _SMALL, "context": _NUMBER, "prepared": pa.uint16()}
    | {"read_in": _NUMBER, "right": pa.bool_()}
)
_PATCH = {"patch": _SMALL, "qubits": pa.list_(_NUMBER), "parents": pa.list_(_SMALL), "expected": pa.float64()}
JOBS = pa.schema(
    {"job": _NUMBER, **dict.fromkeys(("tag", "job_id", "backend", "chip"), pa.string()), "simulated": pa.bool_()}
    | dict.fromkeys(("sent_at", "started_at", "finished_at", "returned_at"), _TIME)
    | {"kind": pa.string(), "qubits": _SMALL, "hold_us": pa.float64(), "decoupling": pa.string()}
    | {"rows": _LARGE, "entries": _LARGE, "shots": _LARGE, "first_shot": _LARGE, "first_group": _LARGE}
    | {"billed_seconds": pa.float64(), "modelled_seconds": pa.float64(), "rep_delay_s": pa.float64(), "seed": _LARGE}
    | {"calibration": pa.string(), "circuits": pa.string(), "side_by_side": _NUMBER}
    | {"patches": pa.list_(pa.struct(_PATCH | dict.fromkeys(("shots", "checked", "right"), _LARGE)))}
)
PATCHES = pa.schema(  # It is not stored, but summed from the jobs.
    {"patch": _SMALL, "chip_qubits": pa.list_(_NUMBER), **dict.fromkeys(("shots", "checked", "right"), _LARGE)}
    | dict.fromkeys(("share", "low", "high", "expected"), pa.float64())
)
_ROUND = {"entries": pa.list_(pa.struct({"job": _NUMBER, "start": _LARGE, "stop": _LARGE})), "learnt": pa.binary()}
GROUPS = pa.schema(
    dict.fromkeys(("group", "events", "first_frame", "frames", "payload_bits"), _LARGE)
    | {"input_hits": pa.list_(_LARGE), "first_bits": pa.list_(_LARGE), "rounds": pa.list_(pa.struct(_ROUND))}
)


@dataclass(frozen=True)
class HeardRound:
    """The shots and the learnt error rates that a reader was given in one round."""

    entries: list[tuple[int, slice]]  # the number of a job in the record, and a run of that job's entries
    learnt: Learnt


def shot_rows(
    number: int, job: Job, answer: Answer, requests: Sequence[tuple[int, int, int]]
) -> tuple[list[Draft], list[dict[str, Any]], Job]:
    """On a worker: the rows of `shots`, in the order of the job's entries.

    Args:
        number: The job's number in the record.
        job: The job as it was sent.
        answer: Its outcomes.
        requests: The group, the round and the number of entries of each of its requests.

    Returns:
        The rows, what the job has shown of each patch, and the job's first row alone, which has the same circuits.
    """
    checked, right = job.measured_in == job.context, answer.outcomes == job.value[:, None]
    row, patches, firsts = np.empty(len(job.patch), np.int32), [], []
    for place, patch, entries in entries_by_patch(job):
        row[entries], own = np.arange(len(entries)), entries[checked[entries]]
        counts = {"shots": len(entries) * job.shots, "checked": len(own) * job.shots, "right": int(right[own].sum())}
        patches.append({"patch": place, "qubits": patch.qubits, "parents": patch.parents, **counts})
        firsts.append(entries[0])
    groups, rounds, sizes = np.array(requests).T
    by_entry = {"job": np.full(len(row), number), "row": row, "patch": job.patch, "state": answer.states}
    by_entry |= {"group": np.repeat(groups, sizes), "round": np.repeat(rounds, sizes)}
    by_entry |= {"context": job.context, "prepared": job.value}
    by_entry |= {} if job.read_in is None else {"read_in": job.read_in}
    drafts = list(_drafts(by_entry, readings_of(job, answer.outcomes), right, checked))
    first_row: Any = {name: getattr(job, name)[firsts] for name in ("context", "value", "patch")}
    return drafts, patches, replace(job, **first_row, read_in=None)


def _drafts(
    by_entry: dict[str, NDArray[Any]],
    readings: NDArray[np.uint16],
    right: NDArray[np.bool_],
    checked: NDArray[np.bool_],
) -> Iterator[Draft]:
    shots = readings.shape[1]
    step = max(1, _SHOTS_PER_DRAFT // shots)
    for start in range(0, len(readings), step):
        some = slice(start, start + step)
        values = {name: np.repeat(column[some], shots) for name, column in by_entry.items()}
        values |= {"shot": np.tile(np.arange(shots), len(readings[some])), "bits": readings[some].ravel()}
        columns = {"read_in": pa.nulls(len(values["bits"]), _NUMBER)}
        columns |= {name: number_array(column) for name, column in values.items()}
        columns["right"] = number_array(right[some].ravel().view(np.uint8), np.repeat(~checked[some], shots))
        table = pa.Table.from_arrays([columns[field.name].cast(field.type) for field in SHOTS], schema=SHOTS)
        yield drafted(
            table,
            counting=("job", "row", "shot", "group", "state", "round"),
            scattered=("bits", "context", "prepared", "read_in"),
        )


def job_of(facts: dict[str, Any], shots: pa.Table) -> tuple[Job, NDArray[np.int32], NDArray[np.uint16]]:
    """The inverse of `shot_rows`.

    Args:
        facts: The job's row in `jobs`.
        shots: Its rows in `shots`. Without the columns `context` and `prepared`, the job has zeros in their place.

    Returns:
        The job, the place of each entry's state in its group, and the raw bits, with a row for each entry.
    """

    def by_entry(name: str) -> NDArray[Any]:
        known = name in shots.column_names
        return numbers_of(shots[name])[:: facts["shots"]] if known else np.zeros(facts["entries"], np.uint16)

    patches = {each["patch"]: Patch(tuple(each["qubits"]), tuple(each["parents"])) for each in facts["patches"]}
    layout = write_layout(facts["chip"], patches, Experiment(facts["kind"], facts["hold_us"], facts["decoupling"]))
    blind = "read_in" in shots.column_names and not shots["read_in"].null_count
    entries: Any = *map(by_entry, ("context", "prepared", "patch")), by_entry("read_in") if blind else None
    job = Job(facts["tag"], facts["shots"], facts["seed"], layout, *entries)
    return job, by_entry("state"), numbers_of(shots["bits"]).reshape(-1, facts["shots"])


def group_row(group: Group, hits: Integers, starts: Integers | None, rounds: Sequence[HeardRound]) -> dict[str, Any]:
    """The row in `groups` of a `group` that has heard these `rounds`. For `hits` and `starts`, see `Contents`."""
    heard = [
        {"entries": [(job, run.start, run.stop) for job, run in each.entries], "learnt": each.learnt.to_bytes()}
        for each in rounds
    ]
    return dict(
        zip(
            GROUPS.names, (group.number, group.events, group.first_frame, group.frames, group.bits, hits, starts, heard)
        )
    )
