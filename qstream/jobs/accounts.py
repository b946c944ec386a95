"""What a run's hardware jobs have cost. Only the unsettled ones and the latest bills are held in memory."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from qstream.jobs.tariff import REMEMBERED_BILLS, Bill, Prices
from qstream.quantum.backend import Tariff, Usage
from qstream.quantum.ibm.limits import USUAL_UNIT_S
from qstream.storage.job_log import JobRecord


def bill_of(record: JobRecord) -> Bill | None:
    """What a job's record says about the prices. One that failed for another reason than its limit says nothing."""
    if not (record.rows and record.shots and record.modelled_shot_seconds):
        return None
    size = record.rows, record.shots, record.modelled_shot_seconds
    if record.overran:
        return Bill(*size, record.reserved_seconds, overran=True)
    return Bill(*size, record.qpu_seconds) if record.state == "done" and record.qpu_seconds else None


class Accounts:
    """The running totals of a journal's job records.

    Args:
        modelled: The device's tariff by its calibration.
        records: The jobs of earlier attempts, oldest first.
        bills: The bills of other runs, which tell the prices and cost this one nothing.
    """

    def __init__(self, modelled: Tariff, records: Iterable[JobRecord], bills: Iterable[Bill] = ()) -> None:
        self.unsettled: dict[str, JobRecord] = {}  # by tag: still open, or not yet billed
        self.sent = 0  # jobs that reached the service
        self.billed_s = 0.0
        self.free_jobs = 0  # jobs that ran and were billed nothing, and so show no price
        self._modelled = modelled
        self._bills: deque[Bill] = deque(bills, maxlen=REMEMBERED_BILLS)
        self._prices: Prices | None = None
        self._unit_s: float | None = None
        for record in records:
            self.note(record)

    @property
    def set_aside_s(self) -> float:
        """The QPU seconds reserved for jobs without a bill. They count against the budget until the bills come."""
        return sum(record.reserved_seconds for record in self.unsettled.values())

    @property
    def prices(self) -> Prices:
        self._prices = self._prices or Prices(self._modelled, self._bills)
        return self._prices

    def note(self, record: JobRecord) -> None:
        """Take in a new record, or a change to an unsettled one."""
        earlier = self.unsettled.pop(record.tag, None)
        self.sent += bool(record.job_id) - bool(earlier and earlier.job_id)
        if record.open or record.qpu_seconds is None:
            self.unsettled[record.tag] = record
        else:
            self.billed_s += record.qpu_seconds
            self.free_jobs += record.state == "done" and not record.qpu_seconds
            if record.qpu_seconds and record.resource_units:
                self._unit_s = record.qpu_seconds / record.resource_units
        if (bill := bill_of(record)) and not (earlier and bill_of(earlier)):
            self._bills.append(bill)
            self._prices = None

    def reopen(self, record: JobRecord) -> None:
        """Treat a billed job as still running, because its outcomes have yet to be collected."""
        self.billed_s -= record.qpu_seconds or 0.0
        self.unsettled[record.tag] = replace(record, state="running", qpu_seconds=None)

    def with_usage(self, record: JobRecord, usage: Usage | None, unit_s: float | None) -> JobRecord:
        """The record with its bill, if that has come.

        Args:
            record: The record of a job that has ended.
            usage: Its bill, as the service names it.
            unit_s: The seconds in a resource unit, if the service has shown it.
        """
        if usage is None:
            return record
        seconds, units = usage.seconds, usage.resource_units or 0.0
        if seconds is None:
            # A guess errs on the high side, up to what a job and its twin may have used. Jobs do pass their limits.
            known_s = unit_s or self._unit_s
            seconds = units * known_s if known_s else min(units * USUAL_UNIT_S, 2 * record.reserved_seconds + 10)
        return replace(record, qpu_seconds=seconds, resource_units=usage.resource_units)
