"""Backends that simulate a device from its calibration snapshot."""

from collections.abc import Callable
from functools import partial

from qstream.quantum import clifford_runner
from qstream.quantum.backend import Job, Outcomes, SimulatedBackend
from qstream.quantum.layout import entries_by_patch
from qstream.quantum.tiled import TiledBackend


class StimSimulator(TiledBackend, SimulatedBackend):
    """The default: `clifford_runner`, on tables that come from Stim."""

    def task(self, job: Job) -> Callable[[], Outcomes]:
        programs = {number: self.device.compiled(patch).program for number, patch, _ in entries_by_patch(job)}
        return partial(clifford_runner.run_job, programs, job)


class AerSimulator(TiledBackend, SimulatedBackend):
    def most_entries(self, shots: int) -> int:
        return max(1600 // (shots << max(self.device.qubits - 9, 0)), 1)

    def task(self, job: Job) -> Callable[[], Outcomes]:
        from qstream.quantum import aer_runner

        compiled = {number: self.device.compiled(patch) for number, patch, _ in entries_by_patch(job)}
        return partial(aer_runner.run_job, compiled, job)
