"""What a probe has found, worked out from its record: `probe.csv`, the prices, and each patch's errors."""

import csv
import io
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from qstream.atomic import write_whole, writing_to
from qstream.codec.sizes import QUBITS
from qstream.jobs.accounts import Accounts
from qstream.probing.plan import Step
from qstream.quantum.layout import Patch, outcomes_of
from qstream.quantum.tiled import TiledBackend
from qstream.readout.coded.blocks import to_flips
from qstream.record.learnt import Learnt, save_learnt
from qstream.record.reading import Record, share_of
from qstream.storage.folder import RunFolder
from qstream.storage.job_log import JobLog

SETTING = ("kind", "qubits", "hold_us", "decoupling")
_COLUMNS = (*SETTING, "patch", "shots", "right", "share", "low", "high", "expected", "chip_qubits", "simulated")


def conclude(folder: RunFolder, backends: Mapping[Step, TiledBackend]) -> dict[str, Any]:
    """Write the results so far into a probe's `folder`, and return its summary. `backends` is by step."""
    record, first = Record(folder.stored), next(iter(backends.values()))
    rows, jobs = record.patches(SETTING), record.jobs().to_pylist()
    text = io.StringIO()
    table = csv.DictWriter(text, _COLUMNS, extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    for row in rows:
        shares = {name: round(row[name], 6) for name in ("share", "low", "high", "expected") if row[name] is not None}
        hold, qubits = f"{row['hold_us']:.12g}", " ".join(map(str, row["chip_qubits"]))
        table.writerow(row | shares | {"hold_us": hold, "chip_qubits": qubits, "simulated": first.simulated})
    with writing_to(folder.path):
        write_whole(folder.path / "probe.csv", text.getvalue().encode())
        (record.calibration(jobs[-1]["job"]) if jobs else first.device.calibration).save(
            folder.path / "calibration.json"
        )
    save_learnt(folder.path, list(_learnt(record, jobs, backends)))

    accounts = Accounts(first.tariff, JobLog(folder.journal).jobs())
    source = (
        "billed" if first.billed and accounts.prices.known else "modelled" if first.simulated or first.billed else None
    )
    return {
        "backend": first.name,
        "chip": first.device.name,
        "simulated": first.simulated,
        "billed": first.billed,
        "jobs": len(jobs),
        "shots": sum(row["shots"] for row in rows),
        "qpu_seconds": accounts.billed_s
        if first.billed
        else sum(job["modelled_seconds"] for job in jobs) * bool(source),
        "prices": source and asdict(accounts.prices.tariff) | {"source": source},
        "results": list(_pooled(rows)),
    }


def _pooled(rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """The results of each step over all of its patches."""
    for setting in dict.fromkeys(tuple(row[name] for name in SETTING) for row in rows):
        own = [row for row in rows if setting == tuple(row[name] for name in SETTING)]
        shots, right = (sum(row[name] for row in own) for name in ("shots", "right"))
        known = [row for row in own if row["expected"] is not None]
        expected = (
            float(np.average([r["expected"] for r in known], weights=[r["shots"] for r in known])) if known else None
        )
        counts = {"patches": len(own), "shots": shots, "right": right}
        yield dict(zip(SETTING, setting)) | counts | share_of(right, shots) | {"expected": expected}


def _learnt(record: Record, jobs: list[dict[str, Any]], backends: Mapping[Step, TiledBackend]) -> Iterator[Learnt]:
    """The errors on each patch, in the form in which a run's coded readout counts them."""
    for step, backend in backends.items():
        setting = vars(step.experiment) | {"qubits": step.qubits}
        if step.for_prices or step.experiment.kind != "ghz" or step.qubits not in QUBITS:
            continue
        patches = backend.device.patches
        counts = np.zeros((len(patches), 2**step.qubits), np.float32)
        for facts in (job for job in jobs if all(job[name] == value for name, value in setting.items())):
            job, _, bits = record.job(facts["job"])
            heard, sent = (
                to_flips(each, job.context[:, None], step.qubits)
                for each in (outcomes_of(job, bits), job.value[:, None])
            )
            for used in facts["patches"]:
                if (patch := Patch(tuple(used["qubits"]), tuple(used["parents"]))) in patches:
                    errors = (heard ^ sent)[job.patch == used["patch"]].ravel()
                    counts[patches.index(patch)] += np.bincount(errors, minlength=counts.shape[1])
        if counts.any():
            backend.health.confirm(counts[:, 0], counts.sum(axis=1))
            yield Learnt.of(backend, backend.health.learnt() | {"counts": counts})
