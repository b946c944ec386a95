"""What measuring a number of states on hardware is expected to cost, and a budget that suffices for it."""

import math
from dataclasses import dataclass

from qstream.jobs.policy import TRIAL_STRETCH
from qstream.jobs.tariff import HIGHEST_REPORTED_JOB_S, Bill, Prices
from qstream.pricing.forecast import forecast
from qstream.quantum.backend import Backend, SimulatedBackend, Tariff
from qstream.readout.base import Readout

_MARGIN = 1.5  # a factor on the measuring time, since a chip is worse than its calibration and jobs need room
_SPARE_JOBS = 3  # for retries in an unlucky run
_GROWING_JOBS = 2  # after the small first job, a tight budget lets jobs grow only in steps


@dataclass(frozen=True)
class Cost:
    shots: int  # measured copies, parity and retries included
    parity_states: int
    rows: int
    circuits: int  # as many as the rows, unless fewer states share a circuit than the chip holds
    jobs: int
    qpu_seconds: float
    budget_seconds: int  # enough even if every job has the highest fixed cost that users have reported


def estimate_cost(
    readout: Readout,
    backend: Backend,
    states: int,
    *,
    tariff: Tariff | None = None,
    group_states: int = 45_000,
    job_entries: int | None = None,
) -> Cost:
    """What a run would cost on the real device, with the small first jobs that IBM's would get.

    Args:
        readout: The readout that was opened for `backend`.
        backend: The device, or a simulator of it.
        states: The number of states in all frames.
        tariff: The prices, if not the modelled ones.
        group_states: The number of states in each group of frames.
        job_entries: The entries in a full job, if fewer than the device takes.

    Returns:
        Expected values. Retries join later jobs, except those of the last job, which need their own.
    """
    if not states:
        return Cost(0, 0, 0, 0, 0, 0.0, 1)
    tariff, width = tariff or backend.tariff, backend.entries_per_row()
    expected = forecast(readout, backend, tariff, states, group_states)
    entries, shots = math.ceil(states * expected.entries_per_state), expected.shots
    full = min(backend.most_entries(shots), job_entries or entries)

    trials: list[Bill] = []
    left = entries
    on_ibm = backend.billed or isinstance(backend, SimulatedBackend)  # A simulator stands for IBM's chip.
    while on_ibm and (rows := Prices(backend.tariff, trials).trial_rows(shots)) and TRIAL_STRETCH * rows * width < left:
        rows = min(rows, math.ceil(full / width))
        trials.append(Bill(rows, shots, backend.tariff.shot_s, tariff.seconds(rows, shots)))
        left -= rows * width
    jobs = len(trials) + math.ceil(left / full) + round(expected.trailing_jobs)

    rows = math.ceil(entries / width)
    measuring_s = tariff.seconds(rows, shots) - tariff.job_s
    expensive_job_s = max(HIGHEST_REPORTED_JOB_S, 1.25 * tariff.job_s)
    budget_s = _MARGIN * measuring_s + (jobs + _SPARE_JOBS + _GROWING_JOBS * bool(trials)) * expensive_job_s
    parity = round(states * expected.parity_per_state)
    circuits = math.ceil(entries / backend.entries_per_circuit())
    return Cost(entries * shots, parity, rows, circuits, jobs, measuring_s + jobs * tariff.job_s, math.ceil(budget_s))
