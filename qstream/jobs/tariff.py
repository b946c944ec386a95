"""What a service charges, learnt from its bills: a best guess for choosing shots, and a ceiling for the budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qstream.quantum.backend import Tariff

DOLLARS_PER_MINUTE = 96.0
REMEMBERED_BILLS = 32
HIGHEST_REPORTED_JOB_S = 4.9
EXPENSIVE_ROW_S = 0.005  # a high guess at the seconds per row until a bill comes; IBM does not publish them
_SLOW_SHOTS = 5  # a high guess at a shot's time until a bill comes, as a multiple of the modelled time
_FIRST_ROWS, _FIRST_SHOT_SECONDS = 500, 1.0  # the first job's limits, enough for expensive rows to show
_SECOND_TRIAL = 4  # the rows of the second trial job, as a multiple of the first's

# For the seconds per job, the seconds per row, and a shot's time over the modelled one: the usual value, its spread if
# the service is as documented and if it is not, and the odds that it is not.
_USUAL = np.array([3.0, 0.0, 1.0])
_SPREADS = ((1.2, 10.0), (1e-7, 0.02), (0.05, 3.0))
_ODDS = (0.1, 0.5, 0.25)


@dataclass(frozen=True)
class Bill:
    """What one job was charged."""

    rows: int
    shots: int  # per row
    shot_s: float  # the modelled seconds per shot, so that the bill still holds at another --rep-delay
    seconds: float
    overran: bool = False  # it was stopped at `seconds`, so it needed more

    def times(self, other: "Bill") -> float:
        """How many times as large as the other job it is, in rows or in the time of its shots."""
        return self.rows / other.rows * max(1, self.shots * self.shot_s / (other.shots * other.shot_s))


class Prices:
    """The prices that some bills show.

    Args:
        modelled: The device's tariff by its calibration, which holds until a bill says otherwise.
        bills: The bills, oldest first. Only the last `REMEMBERED_BILLS` count.

    Attributes:
        tariff: The best guess at the prices.
        known: Whether any of the jobs ran to its end.
    """

    def __init__(self, modelled: Tariff, bills: Sequence[Bill] = ()) -> None:
        bills = list(bills)[-REMEMBERED_BILLS:]
        self.tariff, self._shot_s, self._scatter = modelled, modelled.shot_s, 1.0
        self._paid = [bill for bill in bills if not bill.overran]
        self.known = bool(self._paid)
        # A stopped job is taken to need twice its limit, until one as large has run.
        self._stopped = [
            replace(bill, seconds=2 * bill.seconds)
            for place, bill in enumerate(bills)
            if bill.overran and not any(not later.overran and bill.times(later) <= 1 for later in bills[place:])
        ]
        if counted := self._paid + self._stopped:
            sizes = np.array([[1, bill.rows, bill.rows * bill.shots * bill.shot_s] for bill in counted])
            seconds = np.array([bill.seconds for bill in counted])
            prices = _fit(sizes, seconds)
            self.tariff = Tariff(float(prices[0]), float(prices[1]), float(prices[2] * modelled.shot_s))
            self._scatter = max(1.0, float((seconds / np.maximum(sizes @ prices, 1)).max()))

    def first_rows(self, shots: int) -> int:
        """The most rows in a job, with so many shots per row, for as long as nothing has been billed."""
        return max(min(_FIRST_ROWS, int(_FIRST_SHOT_SECONDS / (shots * self._shot_s))), 1)

    def trial_rows(self, shots: int) -> int | None:
        """The most rows in the next job while the prices are being found, and None once they are.

        A first bill above any reported cost of a job may be due to the job or to its rows. A second tells which.
        """
        if not self.known:
            return self.first_rows(shots)
        first = self._paid[0]
        surprise = first.seconds - first.rows * first.shots * first.shot_s - HIGHEST_REPORTED_JOB_S
        return _SECOND_TRIAL * _FIRST_ROWS if len(self._paid) == 1 and surprise > 0.3 else None

    def ceiling(self, rows: int, shots: int) -> float:
        """The seconds that a job with these rows, and these shots per row, will hardly exceed.

        A job costs no more than the billed jobs that it could be split into, however the service counts. Up to twice
        the size of one that was billed, the tariff is trusted too, with a margin and one more sub-job.
        """
        job = Bill(max(rows, 1), shots, self._shot_s, 0.0)
        if not self.known:
            guess = HIGHEST_REPORTED_JOB_S + rows * (EXPENSIVE_ROW_S + _SLOW_SHOTS * shots * self._shot_s)
            return max([guess, *(bill.seconds for bill in self._stopped)])
        bound = 1.1 * min(math.ceil(job.times(bill) - 1e-6) * bill.seconds for bill in self._paid)
        expected = self.tariff.seconds(rows, shots)
        if any(job.times(bill) <= 2 for bill in self._paid):
            bound = min(bound, 1.3 * expected + 2)
        needed = (bill.seconds * min(job.times(bill), 1) for bill in self._stopped)
        return max([self._scatter * max(bound, expected), *needed])


def _fit(sizes: NDArray[np.float64], seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """The prices p >= 0 with sizes @ p near `seconds`.

    A few bills cannot tell three prices apart, and with one shot per row no number of them tells rows from shots. So
    each price is either near its usual value or free, and the choice with the highest Bayesian evidence is taken. A
    large excess is thus blamed on the rows: the readout then takes more shots per row, and the next bill settles it.
    """
    from scipy.optimize import nnls  # It is slow to load, and only bills need it.

    noise = 0.3 + 0.04 * seconds  # bills come in whole seconds, and vary
    weighted, surprise = sizes / noise[:, None], (seconds - sizes @ _USUAL) / noise

    def spreads(free: tuple[bool, ...]) -> NDArray[np.float64]:
        return np.array([pair[is_free] for pair, is_free in zip(_SPREADS, free)])

    def evidence(free: tuple[bool, ...]) -> float:
        covariance = np.eye(len(seconds)) + weighted * spreads(free) ** 2 @ weighted.T
        misfit = surprise @ np.linalg.solve(covariance, surprise) + np.linalg.slogdet(covariance)[1]
        return float(np.log(_ODDS) @ free - misfit / 2)

    spread = spreads(max(product((False, True), repeat=3), key=evidence))
    system = np.vstack([weighted * spread, np.eye(3)])
    return spread * nnls(system, np.concatenate([seconds / noise, _USUAL / spread]))[0]
