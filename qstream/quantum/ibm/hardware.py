"""The stream's backend on an IBM device: each tag becomes one job, whatever the network does."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.utils import validate_isa_circuits

from qstream.errors import QstreamError
from qstream.quantum.backend import Hardware, Job, JobRefusedError, JobReport, Outcomes, Usage, is_about_size
from qstream.quantum.calibration import Calibration
from qstream.quantum.circuits import Sheet, build_sheets
from qstream.quantum.device import Device
from qstream.quantum.ibm import limits
from qstream.quantum.ibm.account import Account
from qstream.quantum.ibm.batches import Batches
from qstream.quantum.ibm.ledger import RemoteJob, ServiceJobs
from qstream.quantum.ibm.pubs import read_outcomes
from qstream.quantum.ibm.transport import Pauses, ServiceError
from qstream.quantum.targets import calibration_of
from qstream.quantum.tiled import TiledBackend

UNANSWERED_SUBMISSIONS = 3  # the most tries that may go unanswered, since each may still become a duplicate job
REMEMBERED_SUBMISSIONS = 64


class IbmHardware(TiledBackend, Hardware):
    """An IBM device. It logs in to `device_name`, and `tile` covers that chip with patches of `qubits` qubits."""

    jobs_in_flight = limits.JOBS_IN_FLIGHT

    def __init__(self, device_name: str, qubits: int, shots: int | None, tile: Callable[..., Device]) -> None:
        self._account = Account(device_name, qubits)
        device = tile(calibration_of(self._account.backend))
        super().__init__(f"ibm:{device.name}", device, shots)
        self.instance, self.simulated = self._account.instance, self._account.simulated
        self._transport = self._account.transport
        self._ledger, self._batches = ServiceJobs(self._account), Batches(self._account)
        self._submitting = threading.Lock()
        self._submitted: dict[str, str] = {}  # job ids by tag, since the service's listing may lag behind
        self._submission_times: deque[float] = deque(maxlen=limits.SUBMISSIONS_PER_WINDOW)
        self._usage_checked = -math.inf

    def sheets(self, job: Job) -> list[Sheet]:
        return build_sheets(self.device, job, one_register=False)

    def unit_seconds(self) -> float | None:
        return self._account.unit_seconds

    def submit_delay(self) -> float:
        if len(self._submission_times) < limits.SUBMISSIONS_PER_WINDOW:
            return 0.0
        return max(self._submission_times[0] + limits.SUBMISSION_WINDOW_S - time.monotonic(), 0.0)

    def submit(self, job: Job, limit_s: int, expected_s: float) -> str:
        with self._submitting:
            job_id = self.find(job.tag) or self._create(job, limit_s, expected_s)
            self._submitted = dict([*self._submitted.items(), (job.tag, job_id)][-REMEMBERED_SUBMISSIONS:])
            return job_id

    def find(self, tag: str) -> str | None:
        twins = self._ledger.tagged(tag)
        return self._ledger.keep_one(twins).id if twins else self._submitted.get(tag)

    def poll(self, job_id: str, job: Job) -> JobReport:
        twins = self._twins(job_id, job.tag)
        kept = self._ledger.keep_one(twins)
        if kept.live:
            if kept.state == "queued" and time.monotonic() > self._usage_checked + limits.USAGE_CHECK_S:
                self._account.require_time(0, f"job {kept.id} stays queued, and can be collected later")
                self._usage_checked = time.monotonic()
            return JobReport(kept.state, kept.reason)
        outcomes = self._download(kept, job) if kept.state == "done" else None
        usage = self._usage(twins)
        if outcomes is not None:
            times = self._ledger.times(kept)
            return JobReport("done", outcomes=outcomes, usage=usage, times=times, calibration=self._ran_on(job, times))
        if kept.state == "done":
            return JobReport("failed", "the service returned an empty or incomplete result", usage=usage)
        if kept.ran_too_long:
            return JobReport("failed", "it ran past the seconds reserved for it", usage=usage, overran=True)
        self._batches.note_failure(kept)
        too_large = kept.code in limits.TOO_LARGE_CODES or is_about_size(kept.reason)
        return JobReport(kept.state, kept.reason or "the service gave no reason", usage=usage, too_large=too_large)

    def usage(self, job_id: str, tag: str) -> Usage | None:
        return self._usage(self._twins(job_id, tag))

    def cancel(self, job_id: str) -> None:
        remote = self._ledger.get(job_id)
        self._ledger.cancel(remote)
        # A user may have added tags that unrelated jobs share.
        for tag in (tag for tag in remote.tags if tag.startswith("qstream-")):
            for twin in self._ledger.tagged(tag):
                self._ledger.cancel(twin)

    def close(self) -> None:
        self._transport.closed.set()
        self._batches.close()

    def _ran_on(self, job: Job, times: dict[str, str]) -> Calibration | None:
        """The calibration under which a job ran, or None. The chip may have been recalibrated while it was queued."""
        if "running" in times and job.layout["chip"] == self.device.name:
            with suppress(ServiceError):
                when = datetime.fromisoformat(times["running"])
                return self._transport.once(partial(calibration_of, self._account.backend, at=when), limits.OPENING_S)
        return None

    def _twins(self, job_id: str, tag: str) -> list[RemoteJob]:
        return list({remote.id: remote for remote in (*self._ledger.tagged(tag), self._ledger.get(job_id))}.values())

    def _usage(self, twins: Iterable[RemoteJob]) -> Usage | None:
        def total(parts: list[float | None]) -> float | None:
            return None if None in parts else sum(filter(None, parts), 0.0)

        bills = [self._ledger.usage(twin) for twin in twins]
        usage = Usage(total([bill.seconds for bill in bills]), total([bill.resource_units for bill in bills]))
        return None if usage == Usage(None) else usage

    def _create(self, job: Job, limit_s: int, expected_s: float) -> str:
        (sheet,) = self.sheets(job)
        validate_isa_circuits([sheet.template], self._account.backend.target)  # The Sampler does not.
        pub = sheet.template, sheet.angles, job.shots
        options = {
            "max_execution_time": min(limit_s, limits.LONGEST_JOB_S),
            "environment": {"job_tags": [job.tag]},
            "execution": {"rep_delay": self.device.chosen_rep_delay_s},
        }
        pauses, unanswered = Pauses(self._transport, f"submit job {job.tag}"), 0
        while not self._transport.closed.wait(self.submit_delay()):
            self._account.require_time(
                expected_s, f"the next job needs about {expected_s:.0f} s, and was not submitted"
            )
            mode = self._batches.mode()
            try:
                return self._send(Sampler(mode, options), pub)
            except ServiceError as error:
                if not error.refused:
                    if job_id := self._await_listing(job.tag):
                        return job_id
                    if (unanswered := unanswered + 1) == UNANSWERED_SUBMISSIONS:
                        raise pauses.failure(error) from None
                elif error.status == 413 or (not error.transient and is_about_size(str(error))):
                    raise JobRefusedError(f"IBM Quantum refused it: {error}", too_large=True) from None
                elif error.transient or not self._batches.note_refusal(mode):
                    pauses.after(error)
        raise QstreamError(f"Job {job.tag} was not submitted, because the backend is closed.")

    def _send(self, sampler: Sampler, pub: tuple[Any, ...]) -> str:
        try:
            return self._transport.once(partial(sampler.run, [pub])).job_id()
        finally:
            self._submission_times.append(time.monotonic())

    def _await_listing(self, tag: str) -> str | None:
        """Look for a job whose submission got no clear answer, since it may exist all the same."""
        for lag in limits.LISTING_LAGS_S:
            self._transport.closed.wait(lag)
            if job_id := self.find(tag):
                return job_id
        return None

    def _download(self, remote: RemoteJob, job: Job) -> Outcomes | None:
        """Fetch a job's outcomes, with several tries: asking again is free, and running again is not."""
        for lag in (0.0, *limits.LISTING_LAGS_S):
            time.sleep(lag)
            if (outcomes := read_outcomes(self._ledger.result(remote), job)) is not None:
                return outcomes
        return None
