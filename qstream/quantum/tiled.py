"""What simulators and hardware share: a chip tiled with patches, over which a job's entries are dealt."""

import numpy as np
from numpy.typing import NDArray

from qstream import snapshot
from qstream.errors import InputError
from qstream.quantum.backend import Backend, Job, Outcomes, Tariff
from qstream.quantum.device import JOB_OVERHEAD_S, Device
from qstream.quantum.health import PatchHealth
from qstream.quantum.layout import count_rows, read_layout, write_layout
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

    def plan(
        self,
        context: NDArray[np.int32],
        value: NDArray[np.uint16],
        avoid: NDArray[np.int16],
        *,
        tag: str,
        seed: int,
        shots: int | None = None,
        read_in: NDArray[np.int32] | None = None,
    ) -> Job:
        healthy = np.flatnonzero(~self.health.retired).astype(np.int16)
        chance = np.random.default_rng(seed)
        # Shuffled, so that every patch sees the same mix of states and their statistics can be compared.
        seats = (chance.permutation(len(context)) + chance.integers(len(healthy))) % len(healthy)
        if len(healthy) > 1:
            clashes = np.flatnonzero(healthy[seats] == avoid)
            seats[clashes] = (seats[clashes] + 1 + np.arange(len(clashes)) % (len(healthy) - 1)) % len(healthy)
        return Job(
            tag=tag,
            shots=shots or self.shots,
            seed=seed,
            layout=write_layout(self.device.name, {number: self.device.patches[number] for number in healthy.tolist()}),
            context=np.ascontiguousarray(context, dtype=np.int32),
            value=np.ascontiguousarray(value, dtype=np.uint16),
            patch=healthy[seats],
            read_in=read_in,
        )

    def most_entries(self, shots: int) -> int:
        return self.device.job_entries(shots)

    def entries_per_row(self) -> int:
        return int((~self.health.retired).sum())

    def patches_of(self, job: Job) -> NDArray[np.int16]:
        numbers, planned = {patch: number for number, patch in enumerate(self.device.patches)}, read_layout(job)
        return np.array([numbers.get(planned.get(place), -1) for place in range(max(planned) + 1)], np.int16)[job.patch]  # type: ignore[arg-type]

    def modelled_seconds(self, job: Job) -> float:
        return self.tariff.seconds(count_rows(job), job.shots)

    def observe(self, job: Job, outcomes: Outcomes) -> None:
        if job.read_in is None:  # in another context, shots disagree on a healthy patch too
            self.health.observe(job, outcomes)

    def chip(self) -> snapshot.Chip:
        patches = [
            snapshot.Patch(
                qubits=list(patch.qubits),
                edges=[list(edge) for edge in patch.edges],
                expected=float(self.health.expected[number]),
                measured=self.health.measured(number),
                retired=bool(self.health.retired[number]),
            )
            for number, patch in enumerate(self.device.patches)
        ]
        edges = [list(edge) for edge in self.device.edges]
        return snapshot.Chip(name=self.device.name, positions=self.device.positions, edges=edges, patches=patches)
