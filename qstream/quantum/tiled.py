"""What simulators and hardware share: a chip tiled with patches, over which a job's entries are dealt."""

import copy
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qstream import snapshot
from qstream.codec.sizes import MEASURED_QUBITS, check_qubits
from qstream.errors import InputError
from qstream.quantum.backend import Backend, Hardware, Job, Outcomes, Tariff
from qstream.quantum.calibration import Calibration
from qstream.quantum.circuits import Sheet, build_sheets
from qstream.quantum.dealer import Dealer
from qstream.quantum.device import JOB_OVERHEAD_S, Device
from qstream.quantum.health import PatchHealth, Survey
from qstream.quantum.ibm.limits import EXECUTIONS_PER_JOB
from qstream.quantum.layout import Experiment, count_rows

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


class TiledBackend(Backend):
    """A backend whose patches are judged during the run, and retired when they go bad.

    Args:
        name: The backend's name, as the user gave it.
        device: The chip, tiled and calibrated.
        shots: The shots per state in a vote. With None, the calibration decides.
    """

    _last_limit: tuple[object, int]
    side_by_side: int | None = None  # the most patches in one circuit, if that is not all of them

    def __init__(self, name: str, device: Device, shots: int | None) -> None:
        if shots is not None and not 1 <= shots <= EXECUTIONS_PER_JOB:
            raise InputError(f"--shots is {shots}, but it must lie from 1 to {EXECUTIONS_PER_JOB:,}.")
        self.name, self._chosen_shots, self._largest_job = name, shots, sys.maxsize
        self._use(device)

    def variant(self, experiment: Experiment, qubits: int | None = None) -> Self:
        """The same machine, over the same connection, for another `experiment` or states of other `qubits`.

        At the same size it keeps the patches, so that experiments can be compared patch by patch.
        """
        device, other = self.device, copy.copy(self)
        check_qubits(qubits := qubits or device.qubits, MEASURED_QUBITS)
        same = qubits == device.qubits
        calibration, patches = (device.calibration, device.patches) if same else (self.calibration_for(qubits), None)
        other._use(
            Device(calibration, qubits, experiment, noise=device.noise, rep_delay=device.rep_delay, patches=patches)
        )
        return other

    def calibration_for(self, qubits: int) -> Calibration:
        """The calibration to tile with states of `qubits` qubits. It varies only on a machine without a layout."""
        return self.device.calibration

    def sheets(self, job: Job) -> list[Sheet]:
        """The templates of a `job` and their rows of angles, from which its `circuits` are made."""
        return build_sheets(self.device, job, self.side_by_side)

    def circuits(self, job: Job) -> Iterator["QuantumCircuit"]:
        return (circuit for sheet in self.sheets(job) for circuit in sheet.circuits())

    def dealer(self) -> Dealer:
        healthy = np.flatnonzero(~self.health.retired).astype(np.int16)
        return Dealer(self.device.name, tuple(self.device.patches), healthy, self.shots, self.device.experiment)

    def take_in(self, survey: Survey) -> None:
        self.health.take_in(survey)

    def plan(self, *entries: Any, **facts: Any) -> Job:
        """As `Dealer.plan`, in this process."""
        return self.dealer().plan(*entries, **facts)

    def observe(self, job: Job, outcomes: Outcomes) -> None:
        """Update each patch's health from the `outcomes` of a `job`."""
        self.take_in(self.dealer().survey(job, outcomes))

    def most_entries(self, shots: int) -> int:
        return min(self.job_limit(shots), self._largest_job)

    def job_limit(self, shots: int) -> int:
        """The most entries, at `shots` shots each, that the machine is documented to take in one job."""
        if (key := (self.device, shots, self.health.retired.tobytes())) != self._last_limit[0]:  # It is asked often.
            self._last_limit = key, self.device.job_entries(shots, self.health.retired)
        return self._last_limit[1]

    def shrink(self, entries: int) -> None:
        """As `Hardware.shrink`."""
        self._largest_job = min(self._largest_job, max(entries // 2, 1))

    def entries_per_row(self) -> int:
        return int((~self.health.retired).sum())

    def entries_per_circuit(self) -> int:
        return min(self.side_by_side or sys.maxsize, self.entries_per_row())

    def modelled_seconds(self, job: Job) -> float:
        """The QPU time that the device would bill for the `job`, its overhead included."""
        return self.tariff.seconds(count_rows(job), job.shots)

    def chip(self) -> snapshot.Chip:
        measured = self.health.measured()
        patches = [
            snapshot.Patch(
                qubits=list(patch.qubits),
                edges=[list(edge) for edge in patch.edges],
                expected=float(self.health.expected[number]),
                measured=measured[number],
                retired=bool(self.health.retired[number]),
                shots=int(self.health.tally[number, 0]),
                right=int(self.health.tally[number, 1]),
            )
            for number, patch in enumerate(self.device.patches)
        ]
        edges = [list(edge) for edge in self.device.edges]
        return snapshot.Chip(name=self.device.name, positions=self.device.positions, edges=edges, patches=patches)

    def _use(self, device: Device) -> None:
        if isinstance(self, Hardware):
            device.machine = self.name
        self.device, self.tariff = device, Tariff(JOB_OVERHEAD_S, 0.0, device.shot_seconds)
        self.faults = [device.faults(patch) for patch in device.patches]
        self.health = PatchHealth(device.patches, self.faults)
        self._last_limit = None, 0
        self.shots = self._chosen_shots or device.vote_shots
