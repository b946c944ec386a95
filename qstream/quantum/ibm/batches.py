"""Keep a Batch open where the plan allows one."""

from contextlib import suppress
from functools import partial

from qiskit_ibm_runtime import Batch, IBMBackend

from qstream.quantum.ibm import limits
from qstream.quantum.ibm.account import Account
from qstream.quantum.ibm.ledger import RemoteJob
from qstream.quantum.ibm.transport import ServiceError

LAPSES_TOLERATED = 1  # If more batches than this expire, the queue is evidently longer than a batch lives.


class Batches:
    def __init__(self, account: Account) -> None:
        self._backend, self._transport = account.backend, account.transport
        self._batch: Batch | None = None
        self._allowed = True
        self._lapsed: set[str] = set()

    def mode(self) -> Batch | IBMBackend:
        """What to submit the next job to: a batch that takes jobs, or else the device itself."""
        if not self._allowed or len(self._lapsed) > LAPSES_TOLERATED:
            return self._backend
        if self._batch is None or not self._accepts(self._batch):
            try:
                self._batch = self._transport.call("open a batch", partial(Batch, self._backend))
            except ServiceError as error:
                if error.transient:
                    raise
                self._allowed, self._batch = False, None
        return self._batch or self._backend

    def note_refusal(self, mode: Batch | IBMBackend) -> bool:
        """Whether a refused job may succeed elsewhere, because its batch expired under it."""
        if not isinstance(mode, Batch) or self._accepts(mode):
            return False
        self._lapsed.add(mode.session_id)
        return True

    def note_failure(self, job: RemoteJob) -> None:
        if job.batch is not None:
            with suppress(ServiceError):
                if self._transport.once(partial(job.client.session_details, job.batch)).get("state") == "closed":
                    self._lapsed.add(job.batch)

    def close(self) -> None:
        """Queued jobs still run. A batch that cannot be closed expires by itself, and costs nothing."""
        batch, self._batch = self._batch, None
        if batch is not None:
            with suppress(ServiceError):
                self._transport.once(batch.close, limits.CLOSING_S)

    def _accepts(self, batch: Batch) -> bool:
        try:
            details = self._transport.call("read the batch", batch.details) or {}
        except ServiceError as error:
            if error.status != 404:
                raise
            return False
        return bool(details.get("accepting_jobs")) and details.get("state") != "closed"
