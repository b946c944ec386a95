"""A user's own Qiskit `BackendV2`, run by its `run` method or by a `SamplerV2`."""

import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import PrimitiveResult
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qstream.errors import InputError
from qstream.quantum.backend import Hardware, Job, JobRefusedError, JobReport, Usage, is_about_size
from qstream.quantum.calibration import Calibration
from qstream.quantum.circuits import CountsError, read_counts
from qstream.quantum.device import Device
from qstream.quantum.layout import outcomes_of
from qstream.quantum.schedule import placed_instructions
from qstream.quantum.targets import calibration_of
from qstream.quantum.tiled import TiledBackend

CIRCUITS_PER_JOB = 1000  # unless the backend takes fewer
RETRY_PAUSES_S = (0.2, 1.0, 5.0)  # before a result is asked for again
_SIMULATORS = {
    "qiskit.primitives": ("StatevectorSampler",),
    "qiskit.providers.basic_provider": ("BasicSimulator",),
    "qiskit.providers.fake_provider": ("GenericBackendV2",),
    "qiskit_aer": ("AerSimulator", "QasmSimulator"),
    "qiskit_aer.primitives": ("SamplerV2",),
    "qiskit_ibm_runtime.fake_provider.fake_backend": ("FakeBackendV2",),
}


class QiskitBackend(TiledBackend, Hardware):
    """A backend that knows its machine only from the Qiskit `Target`.

    Args:
        name: What the run calls it.
        machine: The user's backend, and the sampler that runs its circuits or None.
        device: The backend's calibration, tiled.
        shots: The shots per state in a vote, or None for the usual number.
        side_by_side: The most states in one circuit.
    """

    jobs_in_flight = 2
    longest_poll_s = 0.5

    def __init__(
        self, name: str, machine: tuple[BackendV2, Any], device: Device, shots: int | None, side_by_side: int
    ) -> None:
        super().__init__(name, device, shots)
        if side_by_side > len(device.patches):
            raise InputError(
                f"side_by_side is {side_by_side}, but {device.name} holds only {len(device.patches)} state(s) of "
                f"{device.qubits} qubits at once. Lower it."
            )
        (self._backend, self._sampler), self.side_by_side = machine, side_by_side
        # A real chip cannot be told from a simulator that qstream does not know, so none is ever called real.
        self.simulated = _is_simulator(self._backend if self._sampler is None else self._sampler) or None
        self._running: dict[str, tuple[Any, Future[JobReport]]] = {}  # by id
        self._closed = threading.Event()

    def calibration_for(self, qubits: int) -> Calibration:
        return calibration_of(self._backend, qubits, self.side_by_side or 1)

    def job_limit(self, shots: int) -> int:
        """The most entries per job. Patches get unequal shares of a job, and each may begin one more circuit."""
        circuits = min(getattr(self._backend, "max_circuits", None) or CIRCUITS_PER_JOB, CIRCUITS_PER_JOB)
        if (together := self.entries_per_circuit()) == 1:
            return circuits
        patches = self.entries_per_row()
        return max((circuits // -(-patches // together) - 1) * (patches - 1), 1)

    def circuits(self, job: Job) -> Iterator[QuantumCircuit]:
        for sheet in self.sheets(job):
            supported = self._backend.target.instruction_supported
            native = all(name == "barrier" or supported(name, on) for name, on in placed_instructions(sheet.template))
            # With the angles in place, each qubit's gates merge into few of the machine's own.
            yield from sheet.circuits() if native else map(self._translator.run, sheet.circuits())

    def submit(self, job: Job, limit_s: int, expected_s: float) -> str:
        options = self._backend.options
        seed = {"seed_simulator": job.seed % 2**31} if getattr(options, "seed_simulator", 0) is None else {}
        try:
            circuits = list(self.circuits(job))
            if self._sampler is None:
                handle = self._backend.run(circuits, shots=job.shots, **seed)
            else:
                handle = self._sampler.run(circuits, shots=job.shots)
            job_id = str(handle.job_id() or job.tag)
        except Exception as error:  # Each vendor has its own exception classes.
            raise JobRefusedError(_words(error), too_large=is_about_size(str(error))) from error
        # Some simulators give all their jobs the same id.
        job_id = job.tag if job_id in self._running else job_id
        self._watch(job_id, handle, job)
        return job_id

    def find(self, tag: str) -> str | None:
        return None  # Qiskit's interface has no tags.

    def poll(self, job_id: str, job: Job) -> JobReport:
        if job_id not in self._running:
            if (handle := self._retrieve(job_id)) is None:
                return JobReport("failed", "the backend cannot retrieve an earlier attempt's job", usage=Usage(0.0))
            self._watch(job_id, handle, job)
        if not self._running[job_id][1].done():
            return JobReport("running")
        return self._running.pop(job_id)[1].result()

    def cancel(self, job_id: str) -> None:
        handle = self._running[job_id][0] if job_id in self._running else self._retrieve(job_id)
        with suppress(Exception):  # Many backends cannot cancel.
            handle.cancel()

    def close(self) -> None:
        self._closed.set()

    @cached_property
    def _translator(self) -> PassManager:
        """The passes that translate into the backend's own gates, with its maker's plugins. No qubit moves."""
        layout = list(range(len(self.device.calibration.qubits))) if self._backend.coupling_map else None
        options = {"initial_layout": layout, "routing_method": "none", "seed_transpiler": 0}
        return generate_preset_pass_manager(optimization_level=1, backend=self._backend, **options)

    def _retrieve(self, job_id: str) -> Any:
        """The job of an earlier attempt, by the method that most providers offer or by IBM's, or else None."""
        with suppress(Exception):
            return self._backend.retrieve_job(job_id)
        with suppress(Exception):
            return self._backend.service.job(job_id)
        return None

    def _watch(self, job_id: str, handle: Any, job: Job) -> None:
        """Wait for a job's result on a separate thread, since that call may block for hours."""
        report: Future[JobReport] = Future()
        self._running[job_id] = handle, report
        wait = threading.Thread(target=lambda: report.set_result(self._wait(handle, job)), daemon=True)
        wait.start()

    def _wait(self, handle: Any, job: Job) -> JobReport:
        pauses = list(RETRY_PAUSES_S)
        while True:
            try:
                readings = read_counts(job, self.side_by_side or 1, _counts(handle.result()))
                return JobReport("done", outcomes=outcomes_of(job, readings), usage=Usage(0.0))
            except CountsError as error:
                return JobReport("failed", f"its result cannot be used: {error}", usage=Usage(0.0))
            except Exception as error:
                status = _status(handle)
                if status in ("ERROR", "CANCELLED") or not pauses or self._closed.is_set():
                    return JobReport("failed", _words(error), usage=Usage(0.0), too_large=is_about_size(str(error)))
                # Some providers stop waiting after a time, while the job is still in their queue.
                time.sleep(pauses[-1] if status in ("QUEUED", "RUNNING", "INITIALIZING") else pauses.pop(0))


def _counts(result: Any) -> list[Any]:
    if isinstance(result, PrimitiveResult):
        return [pub.join_data().get_counts() for pub in result]
    if not result.success:
        raise RuntimeError(result.status)
    counts = result.get_counts()
    return counts if isinstance(counts, list) else [counts]


def _status(handle: Any) -> str:
    with suppress(Exception):
        return str(getattr(status := handle.status(), "name", status))
    return "UNKNOWN"


def _words(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:400].rstrip(".")


def _is_simulator(runner: Any) -> bool:
    """Whether a backend or a sampler is known to simulate. Its module must be loaded already if so."""
    known = [getattr(sys.modules.get(module), name, None) for module, names in _SIMULATORS.items() for name in names]
    if isinstance(runner, tuple(filter(None, known))):
        return True
    with suppress(Exception):
        if isinstance(runner, BackendV2):
            return runner.configuration().simulator is True
        backend = runner.backend
        return _is_simulator(backend if isinstance(backend, BackendV2) else backend())
    return False
