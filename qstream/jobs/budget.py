"""How large a paid job may be, and how long the service may let it run. Times are in QPU seconds.

A job that the service stops is billed and gives nothing. So a job gets far more room than it should need, and only
when the budget cannot give that does it shrink, until the budget covers its ceiling, the cost it will hardly exceed.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, takewhile

from qstream.jobs.requests import Request
from qstream.jobs.tariff import Prices

FIRST_JOB_ROOM_S = 60


@dataclass(frozen=True)
class Budget:
    """The QPU seconds that the next job may use, and the prices and sizes that turn them into entries."""

    left_s: float  # neither billed nor set aside
    prices: Prices
    shots: int  # per entry
    entries_per_row: int

    def ceiling(self, entries: int) -> float:
        """The QPU seconds that a job with this many `entries` will hardly exceed."""
        return self.prices.ceiling(math.ceil(entries / self.entries_per_row), self.shots)

    def ample(self, entries: int) -> bool:
        """Whether the budget gives a job with this many `entries` ample room, without waiting for other jobs' bills."""
        return self._room(self.ceiling(entries)) <= self.left_s

    def limit(self, rows: int, share: float) -> int:
        """The seconds after which the service stops a job: its room, or up to a `share` of the budget that is left."""
        ceiling = self.prices.ceiling(rows, self.shots)
        lavish = min(share * self.left_s, 10 * ceiling + 60) if self.prices.known else 0
        return math.floor(min(max(self._room(ceiling), lavish), self.left_s))

    def last_resort(self, requests: Sequence[Request], job_entries: int) -> int:
        """How many requests fit into a job that gets all that is left.

        A group gives no event until all of it is measured and its doubtful states are measured again. So none is begun
        that the budget is not expected to finish.

        Args:
            requests: All the waiting requests, sorted by group.
            job_entries: The number of entries in a full job.
        """
        ends, count = list(accumulate(map(len, requests))), len(requests)
        if self.prices.known and self._expected(ends[-1], job_entries) > self.left_s:
            usable_s = self.left_s - self.ceiling(1)
            count = bisect_right(ends, usable_s, key=lambda entries: self._expected(entries, job_entries))
            whole_groups = [request.group for request in requests].index(requests[count].group)
            retries = len(list(takewhile(lambda request: request.round, requests)))  # what that room was left for
            count = max(whole_groups, retries)
        return bisect_right(ends, float(math.floor(self.left_s)), hi=count, key=self.ceiling)

    def _room(self, ceiling: float) -> float:
        return max(2 * ceiling + 10, 0 if self.prices.known else FIRST_JOB_ROOM_S)

    def _expected(self, entries: int, job_entries: int) -> float:
        tariff = self.prices.tariff
        return tariff.seconds(entries / self.entries_per_row, self.shots) + (entries - 1) // job_entries * tariff.job_s
