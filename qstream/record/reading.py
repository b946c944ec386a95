"""Reading the record of a run or a probe."""

import io
import json
import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.quantum.angles import QUARTER_TURN
from qstream.quantum.backend import Job
from qstream.quantum.calibration import Calibration
from qstream.quantum.circuits import Sheet, sheet_turns
from qstream.quantum.tiles import load_qiskit
from qstream.record.tables import JOBS, job_of
from qstream.storage.damage import Damaged
from qstream.storage.files import read_record_file
from qstream.storage.job_log import exported_jobs
from qstream.storage.reading import StoredFolder

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

_COUNTS = ("shots", "checked", "right")


class Record:
    """The record in a `stored` folder, as it is now. Raises `InputError` if the run keeps none."""

    def __init__(self, stored: StoredFolder) -> None:
        if not stored.description.get("recorded"):
            why = "it ran on a simulator without --record" if stored.sealed else "an earlier release began it"
            raise InputError(f"{stored.path} keeps no record of its shots, since {why}. Add --record to a new run")
        # A job's shots show no later than its row, so the jobs are opened first.
        self._stored, self._jobs, self.shots = stored, stored.table("jobs"), stored.table("shots")

    def jobs(self) -> pa.Table:
        """A row per job, with the bills that came only after it had returned."""
        rows = self._jobs.slice(0, self._jobs.rows) if self._jobs.rows else JOBS.empty_table()
        late: dict[str, float | None] = {}
        with suppress(Damaged):  # Only an outside machine has a jobs.json.
            late = {job.tag: job.qpu_seconds for job in exported_jobs(self._stored.path)[1] if job.reserved_seconds}
        tags, early = rows["tag"].to_pylist(), rows["billed_seconds"].to_pylist()
        bills = pa.array([late.get(tag) if bill is None else bill for tag, bill in zip(tags, early)], pa.float64())
        return rows.set_column(JOBS.get_field_index("billed_seconds"), "billed_seconds", bills).sort_by("job")

    def patches(self, by: Sequence[str] = ()) -> list[dict[str, Any]]:
        """Each patch's shots and right shots over all jobs, grouped `by` these columns of `jobs`."""
        sums: dict[tuple[Any, ...], Counter[str]] = {}
        for rows, _ in self._jobs.parts(0, [*by, "patches"]):
            for job in rows.to_pylist():
                for patch in job["patches"]:
                    key = (*(job[name] for name in by), patch["patch"], tuple(patch["qubits"]))
                    counts = sums.setdefault(key, Counter())
                    counts.update({name: patch[name] for name in _COUNTS})
                    if patch["expected"] is not None:
                        counts.update(predicted=patch["expected"] * patch["shots"], known=patch["shots"])
        return [
            dict(zip((*by, "patch", "chip_qubits"), key))
            | {name: counts[name] for name in _COUNTS}
            | share_of(counts["right"], counts["checked"])
            | {"expected": counts["predicted"] / counts["known"] if counts["known"] else None}
            for key, counts in sorted(sums.items())
        ]

    def facts(self, job: int | str) -> dict[str, Any]:
        """The row in `jobs` of the `job` with this number, tag or id."""
        if (place := self._places.get(job)) is None:
            known = f"Its {self._jobs.rows:,} jobs are listed by Run.jobs()"
            raise InputError(f"{self._stored.path} has no job {job!r}. {known}; name one by its job, tag or job_id")
        return dict(self._jobs.slice(place, place + 1).to_pylist()[0])

    def job(self, job: int | str, columns: Sequence[str] | None = None) -> tuple[Job, NDArray[np.int32], NDArray[Any]]:
        """A `job` with its states' places and its raw bits, as `job_of` gives them from these `columns` of `shots`."""
        facts = self.facts(job)
        first = facts["first_shot"]
        return job_of(facts, self.shots.slice(first, first + facts["entries"] * facts["shots"], columns))

    def calibration(self, job: int | str) -> Calibration:
        """The calibration that a `job` ran on."""
        return Calibration.from_json(json.loads(read_record_file(self._stored.path, self.facts(job)["calibration"])))

    def circuits(self, job: int | str) -> "Circuits":
        """The circuits of a `job`."""
        load_qiskit()
        from qiskit import qpy

        facts = self.facts(job)
        templates = qpy.load(io.BytesIO(read_record_file(self._stored.path, facts["circuits"])))
        return Circuits(list(map(Sheet, templates, sheet_turns(self.job(job)[0], facts["side_by_side"]))))

    @cached_property
    def _places(self) -> dict[int | str, int]:
        rows = self._jobs.slice(0, self._jobs.rows, ["job", "tag", "job_id"]).to_pylist()
        return {key: place for place, row in enumerate(rows) for key in row.values() if key is not None}


class Circuits(Sequence["QuantumCircuit"]):
    """The circuits of these `sheets`. Each is made when it is asked for, since a full job's would fill the memory."""

    def __init__(self, sheets: list[Sheet]) -> None:
        self._sheets, self._starts = sheets, [0, *accumulate(len(sheet.turns) for sheet in sheets)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        number = range(len(self))[index]
        if isinstance(number, range):
            return [self[each] for each in number]
        place = bisect_right(self._starts, number) - 1
        sheet = self._sheets[place]
        return sheet.template.assign_parameters(QUARTER_TURN * sheet.turns[number - self._starts[place]])


def share_of(right: int, shots: int, z: float = 1.96) -> dict[str, float | None]:
    """The share of `shots` that were `right`, with Wilson's interval of `z` standard errors."""
    if not shots:
        return dict.fromkeys(("share", "low", "high"))
    middle, reach = right + z * z / 2, z * math.sqrt(right * (shots - right) / shots + z * z / 4)
    return {
        "share": right / shots,
        "low": (middle - reach) / (shots + z * z),
        "high": (middle + reach) / (shots + z * z),
    }
