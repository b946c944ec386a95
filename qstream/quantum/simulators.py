"""Backends that simulate a device from its calibration snapshot."""

from collections.abc import Callable
from functools import partial

from qstream.quantum import clifford_runner
from qstream.quantum.backend import Job, Outcomes, SimulatedBackend
from qstream.quantum.tiled import TiledBackend


class _TiledSimulator(TiledBackend, SimulatedBackend):
    def task(self, job: Job) -> Callable[[], Outcomes]:
        """A call that runs this one `job`."""
        return partial(self.sampler(), job)


class StimSimulator(_TiledSimulator):
    """The default: `clifford_runner`, on tables that come from Stim."""

    def sampler(self) -> Callable[[Job], Outcomes]:
        programs = {number: self.device.compiled(patch).program for number, patch in enumerate(self.device.patches)}
        return partial(clifford_runner.run_job, programs)


class AerSimulator(_TiledSimulator):
    def most_entries(self, shots: int) -> int:
        return max(1600 // (shots << max(self.device.qubits - 9, 0)), 1)

    def sampler(self) -> Callable[[Job], Outcomes]:
        from qstream.quantum import aer_runner

        return partial(aer_runner.run_job, dict(enumerate(map(self.device.compiled, self.device.patches))))
