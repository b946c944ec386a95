"""What simulators and hardware share: a chip tiled with patches, over which a job's entries are dealt."""

from typing import Any

import numpy as np

from qstream import snapshot
from qstream.errors import InputError
from qstream.quantum.backend import Backend, Job, Outcomes, Tariff
from qstream.quantum.dealer import Dealer
from qstream.quantum.device import JOB_OVERHEAD_S, Device
from qstream.quantum.health import PatchHealth, Survey
from qstream.quantum.layout import count_rows
from qstream.quantum.shots import first_round_shots


class TiledBackend(Backend):
    """A backend whose patches are judged during the run, and retired when they go bad.

    Args:
        name: As the user gave it.
        device: The chip, tiled and calibrated.
        shots: For a vote. With None, the calibration decides.
    """

    def __init__(self, name: str, device: Device, shots: int | None) -> None:
        if shots is not None and not 1 <= shots <= device.max_shots:
            raise InputError(f"--shots is {shots}, but {device.name} takes from 1 to {device.max_shots}.")
        self.name = name
        self.device = device
        self.tariff = Tariff(JOB_OVERHEAD_S, 0.0, device.shot_seconds)
        self.faults = [device.faults(patch) for patch in device.patches]
        self.health = PatchHealth(device.patches, self.faults)
        self.shots = shots or first_round_shots(self.faults, device.qubits)

    def dealer(self) -> Dealer:
        healthy = np.flatnonzero(~self.health.retired).astype(np.int16)
        return Dealer(self.device.name, tuple(self.device.patches), healthy, self.shots)

    def take_in(self, survey: Survey) -> None:
        self.health.take_in(survey)

    def plan(self, *entries: Any, **facts: Any) -> Job:
        """As `Dealer.plan`, in this process."""
        return self.dealer().plan(*entries, **facts)

    def observe(self, job: Job, outcomes: Outcomes) -> None:
        """Survey the `outcomes` of a `job`, and take that in."""
        self.take_in(self.dealer().survey(job, outcomes))

    def most_entries(self, shots: int) -> int:
        return self.device.job_entries(shots)

    def entries_per_row(self) -> int:
        return int((~self.health.retired).sum())

    def modelled_seconds(self, job: Job) -> float:
        """The QPU time that the device would bill for the `job`, its overhead included."""
        return self.tariff.seconds(count_rows(job), job.shots)

    def chip(self) -> snapshot.Chip:
        patches = [
            snapshot.Patch(
                qubits=list(patch.qubits),
                edges=[list(edge) for edge in patch.edges],
                expected=float(self.health.expected[number]),
                measured=self.health.measured(number),
                retired=bool(self.health.retired[number]),
                shots=int(self.health.tally[number, 0]),
                right=int(self.health.tally[number, 1]),
            )
            for number, patch in enumerate(self.device.patches)
        ]
        edges = [list(edge) for edge in self.device.edges]
        return snapshot.Chip(name=self.device.name, positions=self.device.positions, edges=edges, patches=patches)
