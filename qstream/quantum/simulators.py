"""Backends that simulate a device from its calibration."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from qstream.quantum import clifford_runner
from qstream.quantum.angles import turns_by_patch
from qstream.quantum.backend import Job, Outcomes, SimulatedBackend
from qstream.quantum.layout import Experiment, Patch, experiment_of, outcomes_of, read_layout
from qstream.quantum.tiled import TiledBackend

# Gives the readings of some rows of quarter turns, from the rows, the shots and a random generator.
Sample = Callable[[Any, int, np.random.Generator], Any]


class _TiledSimulator(TiledBackend, SimulatedBackend):
    def sampler(self) -> Callable[[Job], Outcomes]:
        return self._sampler(self.device.patches, self.device.experiment)

    def task(self, job: Job) -> Callable[[], Outcomes]:
        """A call that runs this one `job`, whichever patches and experiment it was planned for."""
        return partial(self._sampler(read_layout(job).values(), experiment_of(job)), job)

    def _sampler(self, patches: Iterable[Patch], experiment: Experiment) -> Callable[[Job], Outcomes]:
        return partial(run_job, {(patch, experiment): self._sample(patch, experiment) for patch in patches})

    @abstractmethod
    def _sample(self, patch: Patch, experiment: Experiment) -> Sample: ...


class StimSimulator(_TiledSimulator):
    """The default simulator, which runs `clifford_runner` on tables that come from Stim."""

    def _sample(self, patch: Patch, experiment: Experiment) -> Sample:
        return partial(clifford_runner.sample, self.device.program(patch, experiment))


class AerSimulator(_TiledSimulator):
    """Qiskit Aer, with its full device noise."""

    def job_limit(self, shots: int) -> int:
        return max(1600 // (shots << max(self.device.qubits - 9, 0)), 1)

    def _sample(self, patch: Patch, experiment: Experiment) -> Sample:
        from qstream.quantum import aer_runner

        return partial(aer_runner.sample, self.device.compiled(patch, experiment))


def run_job(samples: dict[tuple[Patch, Experiment], Sample], job: Job) -> Outcomes:
    """Measure every entry of a `job`, with the function that `samples` has for its patch."""
    readings = np.empty((len(job.context), job.shots), dtype=np.uint16)
    chance, experiment = np.random.default_rng(job.seed), experiment_of(job)
    for _, patch, entries, rows in turns_by_patch(job):
        readings[entries] = samples[patch, experiment](rows, job.shots, chance)
    return outcomes_of(job, readings)
