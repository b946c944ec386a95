"""The jobs that the service holds: finding them by tag, reading their state and usage, and cancelling twins."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, Literal

from qiskit.primitives import PrimitiveResult
from qiskit_ibm_runtime import RuntimeJobV2

from qstream.errors import QstreamError
from qstream.quantum.backend import Usage
from qstream.quantum.ibm.account import Account
from qstream.quantum.ibm.transport import ServiceError

State = Literal["queued", "running", "done", "failed", "cancelled"]

_STATES: dict[str, State] = {"completed": "done", "running": "running", "failed": "failed", "cancelled": "cancelled"}
_MOST_USEFUL_FIRST = ("done", "running", "queued", "failed", "cancelled")
_RAN_TOO_LONG = 1305  # the service's reason code
_PAGE = 20


@dataclass(frozen=True)
class RemoteJob:
    id: str
    state: State
    reason: str
    code: int | None  # the service's number for the reason
    ran_too_long: bool
    created: str
    tags: tuple[str, ...]
    batch: str | None
    client: Any  # the HTTP client of the instance that holds the job

    @property
    def live(self) -> bool:
        return self.state in ("queued", "running")


class ServiceJobs:
    def __init__(self, account: Account) -> None:
        self._account, self._transport = account, account.transport
        self._clients = [account.client, *account.other_clients]

    def get(self, job_id: str) -> RemoteJob:
        for client in self._clients:
            try:
                return self._transport.call(f"read job {job_id}", partial(self._read, client, job_id))
            except ServiceError as error:
                if error.status != 404:
                    raise
        raise QstreamError(
            f"IBM Quantum shows no job {job_id} to the instance {self._account.instance}. "
            "Use the account and instance that submitted it."
        )

    def tagged(self, tag: str) -> list[RemoteJob]:
        found = []
        for client in self._clients:
            try:
                found += self._transport.call(f"list the jobs tagged {tag}", partial(self._list, client, tag))
            except ServiceError as error:
                if client is self._account.client or error.status not in (401, 403):
                    raise
        return found

    def keep_one(self, twins: Iterable[RemoteJob]) -> RemoteJob:
        """Keep the job that has come furthest, and cancel the others."""
        kept, *others = sorted(twins, key=lambda job: (_MOST_USEFUL_FIRST.index(job.state), job.created, job.id))
        for twin in others:
            self.cancel(twin)
        return kept

    def cancel(self, job: RemoteJob) -> None:
        try:
            if job.live:
                self._transport.call(f"cancel job {job.id}", partial(job.client.job_cancel, job.id))
        except ServiceError as error:
            if error.status != 409:  # it ended meanwhile
                raise

    def usage(self, job: RemoteJob) -> Usage:
        """The bill of a `job`. Its seconds and units are both None until the service has settled them."""
        try:
            metrics = self._transport.once(partial(job.client.job_metadata, job.id))
        except ServiceError:
            return Usage(None)  # a result that is paid for must not wait on its bill
        usage = metrics.get("usage") or {}
        if usage.get("status", "pending") == "pending":
            return Usage(None)
        seconds = usage.get("qpu_charge_time_seconds")
        # That field is to be removed. The details name the seconds behind each sum of resource units.
        parts: list[Any] = [(item.get("metric") or {}).get("value") for item in usage.get("details") or ()]
        if seconds is None and parts and None not in parts:
            seconds = sum(map(float, parts))
        return Usage(*(None if amount is None else float(amount) for amount in (seconds, usage.get("value"))))

    def times(self, job: RemoteJob) -> dict[str, str]:
        """When the `job` was created, began running and finished, as far as the service tells."""
        with suppress(ServiceError, ValueError, TypeError):  # A result that is paid for must not depend on them.
            stamps = self._transport.once(partial(job.client.job_metadata, job.id)).get("timestamps") or {}
            return {name: datetime.fromisoformat(stamp).isoformat() for name, stamp in stamps.items() if stamp}
        return {}

    def result(self, job: RemoteJob) -> PrimitiveResult | None:
        """The result of a `job`, or None if the service's answer is empty or cannot be decoded."""

        def download() -> PrimitiveResult | None:
            try:
                return RuntimeJobV2(
                    self._account.backend, job.client, job.id, "executor", self._account.service
                ).result()
            except (ValueError, TypeError):
                return None

        return self._transport.call(f"fetch the result of job {job.id}", download)

    def _read(self, client: Any, job_id: str) -> RemoteJob:
        return self._parse(client, client.job_get(job_id))

    def _list(self, client: Any, tag: str) -> list[RemoteJob]:
        """List the jobs with a `tag`, page by page. The client's own listing never ends if the service overcounts."""
        seen: dict[str, RemoteJob] = {}
        offset = 0
        while True:
            page = client.jobs_get(limit=_PAGE, skip=offset, job_tags=[tag])
            known = len(seen)
            seen.update({item["id"]: self._parse(client, item) for item in page["jobs"]})
            offset += len(page["jobs"])
            if len(seen) == known or len(seen) >= page["count"]:
                return [job for job in seen.values() if tag in job.tags]

    def _parse(self, client: Any, item: dict[str, Any]) -> RemoteJob:
        state = item["state"]
        status, _, note = state["status"].lower().partition(" - ")
        code = state.get("reason_code") or state.get("reasonCode")
        return RemoteJob(
            id=item["id"],
            state=_STATES.get(status, "queued"),
            reason=self._transport.scrub(state.get("reason") or note),
            code=code,
            ran_too_long=note == "ran too long" or code == _RAN_TOO_LONG,
            created=str(item.get("created", "")),
            tags=tuple(item.get("tags") or ()),
            batch=item.get("session_id"),
            client=client,
        )
