"""A backend that is a folder: qstream writes jobs there as OpenQASM 3, and any provider's own tools run them."""

import json
import logging
import math
import shutil
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qstream.atomic import write_whole, writing_to
from qstream.errors import InputError, QstreamError
from qstream.quantum.angles import QUARTER_TURN, turns_by_patch
from qstream.quantum.backend import Hardware, Job, JobReport, Usage
from qstream.quantum.calibration import Calibration, Gate, Place, Qubit, lines
from qstream.quantum.circuits import CountsError, Sheet, read_counts
from qstream.quantum.clifford_runner import possible
from qstream.quantum.device import Device
from qstream.quantum.layout import experiment_of, outcomes_of
from qstream.quantum.tiled import TiledBackend

log = logging.getLogger("qstream")
FORMAT_VERSION = 1  # of job.json
CIRCUITS_PER_JOB = 5000
SETTLING_S = 3.0  # Invalid results may be half written, so they are refused only after this long without a change.
_EVIDENT = 3.0  # the number of standard deviations at which the sign test counts as evidence


def unknown_chip(qubits: int, states: int) -> Calibration:
    """A chip without error rates, which has a line of `qubits` qubits for each of the `states` in a circuit."""
    each: dict[Place, Gate] = dict.fromkeys([(qubit,) for qubit in range(states * qubits)], Gate())
    gates = dict.fromkeys(("rz", "sx", "x", "delay", "measure"), each)
    return Calibration("files", (Qubit(),) * len(each), gates | {"cx": dict.fromkeys(lines(states, qubits), Gate())})


class FolderBackend(TiledBackend, Hardware):
    """A job is `folder/TAG/job.json` and its circuits. It is done when `results.json` appears beside them.

    Args:
        name: The backend's name, as the user gave it.
        folder: Where the jobs go. It is made with the first one.
        device: An `unknown_chip`, tiled.
        shots: The shots per state in a vote, or None for the usual number.
    """

    jobs_in_flight = 8  # A person may be running the jobs by hand, so many are handed out at once.
    longest_poll_s = 1.0

    def __init__(self, name: str, folder: Path, device: Device, shots: int | None) -> None:
        super().__init__(name, device, shots)
        if not next(path for path in (folder, *folder.absolute().parents) if path.exists()).is_dir():
            raise InputError(f"--backend {name} needs a folder, and a file is in its way. Name another folder.")
        self.folder, self.side_by_side = folder, len(device.patches)
        self._announced: set[str] = set()
        self._doubted: dict[str, tuple[bytes, float]] = {}  # by tag: results that made no sense, and since when

    def calibration_for(self, qubits: int) -> Calibration:
        return unknown_chip(qubits, len(self.device.patches))

    def job_limit(self, shots: int) -> int:
        return CIRCUITS_PER_JOB * self.entries_per_row()

    def submit(self, job: Job, limit_s: int, expected_s: float) -> str:
        if not self.find(job.tag):
            self._write(job)
        return job.tag

    def find(self, tag: str) -> str | None:
        return tag if (self.folder / tag).is_dir() else None

    def poll(self, job_id: str, job: Job) -> JobReport:
        folder = self.folder / job_id
        path = folder / "results.json"
        try:
            data = path.read_bytes()
        except FileNotFoundError:
            data = None
        except OSError as error:
            raise QstreamError(
                f"cannot read {path}: {error.strerror}. Correct that, and the job is collected"
            ) from None
        if data and data.strip():
            return self._report(job, path, data)
        if (folder / "cancelled.json").exists():
            return JobReport("cancelled", "its job.json was renamed to cancelled.json", usage=Usage(0.0))
        if job_id not in self._announced:
            if not folder.is_dir():
                log.warning("%s is gone, so it is written again. Results of its earlier copy still fit", folder)
                self._write(job)
            log.info("Waiting for %s", path)
            self._announced.add(job_id)
        if data is not None and job_id not in self._doubted:  # A shell's `>` leaves it empty while the job runs.
            log.warning("%s is empty, so qstream goes on waiting for its counts", path)
            self._doubted[job_id] = data, math.inf
        return JobReport("queued")

    def cancel(self, job_id: str) -> None:
        with writing_to(folder := self.folder / job_id):
            if (folder / "job.json").exists():
                (folder / "job.json").replace(folder / "cancelled.json")

    def waiting_for(self, queued: int, running: int) -> str:
        return f"results.json of {queued + running} job(s) in {self.folder}"

    def _write(self, job: Job) -> None:
        """Write a job's folder. It appears in one step, so whoever sees it finds every circuit."""
        texts = [text for sheet in self.sheets(job) for text in _programs(sheet)]
        names = [f"circuit-{number:05}.qasm" for number in range(len(texts))]
        description = {"format_version": FORMAT_VERSION, "tag": job.tag, "shots": job.shots, "circuits": names}
        draft = self.folder / f".{job.tag}.tmp"
        with writing_to(self.folder):
            shutil.rmtree(draft, ignore_errors=True)
            (draft / job.tag).mkdir(parents=True)  # It lies one level down, so that `*/job.json` never finds it.
            for name, text in zip(names, texts):
                (draft / job.tag / name).write_text(text)
            write_whole(draft / job.tag / "job.json", json.dumps(description, indent=1).encode())
            (draft / job.tag).replace(self.folder / job.tag)
            draft.rmdir()

    def _report(self, job: Job, path: Path, data: bytes) -> JobReport:
        try:
            readings = self._readings(job, path, data)
        except CountsError as error:
            if self._doubted.get(job.tag, (None,))[0] != data:
                self._doubted[job.tag] = data, time.monotonic()
            if time.monotonic() - self._doubted[job.tag][1] < SETTLING_S:
                return JobReport("running")
            raise QstreamError(f"cannot use {path}: {error}. Correct or delete that file. Nothing is lost") from None
        self._doubted.pop(job.tag, None)
        self._announced.discard(job.tag)
        return JobReport("done", outcomes=outcomes_of(job, readings), usage=Usage(0.0))

    def _readings(self, job: Job, path: Path, data: bytes) -> NDArray[np.uint16]:
        """Parse and check the results. The prepared states serve only to refuse or warn, never to change a reading."""
        try:
            counts = json.loads(data, object_pairs_hook=_without_repeats)
        except CountsError:
            raise
        except (ValueError, RecursionError) as error:
            raise CountsError(f"it is malformed, since it is not valid JSON ({error})") from None
        readings = read_counts(job, len(self.device.patches), counts)
        given = self._fit(job, readings)
        if _exceeds(self._fit(job, read_counts(job, len(self.device.patches), counts, mirrored=True)), given):
            raise CountsError(
                "its bit order is the wrong way round. In Qiskit's bit order the last character of a key is c[0], so "
                "reverse every key"
            )
        chance = np.random.default_rng(0).integers(1 << self.device.qubits, size=readings.shape, dtype=np.uint16)
        if job.read_in is None and len(given) >= 100 and not _exceeds(given, self._fit(job, chance)):
            log.warning(
                "%s fits its circuits no better than chance. Check that it is this job's, in the order of job.json",
                path,
            )
        return readings

    def _fit(self, job: Job, readings: NDArray[np.uint16]) -> NDArray[np.intp]:
        """For each entry, how many of its readings a machine without noise could have given."""
        fit = np.zeros(len(readings), np.intp)
        for _, patch, entries, rows in turns_by_patch(job):
            program = self.device.program(patch, experiment_of(job))
            fit[entries] = possible(program, rows, readings[entries]).sum(axis=1)
        return fit


def _exceeds(these: NDArray[np.intp], those: NDArray[np.intp]) -> bool:
    """Whether `these` are significantly larger than `those`, by a sign test over the entries."""
    signs = np.sign(these - those)
    return bool(signs.sum() > _EVIDENT * math.sqrt(np.count_nonzero(signs)))


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(counts := dict(pairs)) < len(pairs):
        raise CountsError("it is malformed, since one circuit's counts have the same key twice")
    return counts


def _programs(sheet: Sheet) -> list[str]:
    """Each row as an OpenQASM 3 program. Qiskit's exporter would take a hundred times as long."""
    circuit = sheet.template
    columns = {parameter: column for column, parameter in enumerate(circuit.parameters)}
    head = f'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[{circuit.num_qubits}] q;\nbit[{circuit.num_clbits}] c;\n'
    steps: list[tuple[int, list[str]]] = []  # the column that each instruction reads, and its text for each angle
    measurements = ""  # They come last, since many providers allow no gate after one.
    for item in circuit.data:
        on = ", ".join(f"q[{circuit.find_bit(qubit).index}]" for qubit in item.qubits)
        turned = ["", *(f"rz({turns * QUARTER_TURN}) {on};\n" for turns in (1, 2, 3))]  # Some parsers lack `pi`.
        if item.name == "measure":
            measurements += f"c[{circuit.find_bit(item.clbits[0]).index}] = measure {on};\n"
        elif item.is_parameterized():
            steps.append((columns[item.params[0]], turned))
        elif item.name == "rz":
            steps.append((0, [turned[round(float(item.params[0]) / QUARTER_TURN) % 4]] * 4))
        else:
            name = f"delay[{item.params[0]}ns]" if item.name == "delay" else item.name
            steps.append((0, [f"{name} {on};\n"] * 4))
    rows = sheet.turns.tolist()
    return [head + "".join(texts[row[column]] for column, texts in steps) + measurements for row in rows]
