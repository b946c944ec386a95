"""Which of the waiting requests make the next job. This is a pure function of what it is told."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from qstream.concurrency import Waiting
from qstream.jobs.batch_age import JOB_SHARE, RETRY_SHARE
from qstream.jobs.budget import Budget
from qstream.jobs.requests import Request

TRIAL_STRETCH = 2  # A trial job may grow by this factor rather than leave a remainder for another.
_ROOM_FOR_RETRIES = 1.1  # Under --max-copies, a group begins only if this many times its first round is left.


@dataclass(frozen=True)
class Situation:
    """All that the choice depends on, beside the requests themselves."""

    now: float  # on the clock of `Waiting.since`
    shots: int  # per entry
    job_entries: int  # the entries in a full job
    age_s: float  # the batch age; see batch_age.py
    patient: bool = False  # A full job is on its way, or nobody waits for single events, so the whole age may pass.
    more_can_come: bool = True  # whether waiting could still fill the job
    all_groups_wait: bool = False  # whether every group that is being measured has a request among the waiting ones
    jobs_open: bool = False  # whether any job is in flight, or its bill is awaited
    trial_entries: int | None = None  # the entries in the next job, while small jobs find out the prices
    budget: Budget | None = None  # None where jobs are free
    copies_left: int | None = None  # the copies that --max-copies still allows


@dataclass(frozen=True)
class Decision:
    """The requests for the next job, or what the budget lacks. An empty decision means that the queue should wait."""

    taken: list[Waiting] = field(default_factory=list)
    needed_seconds: float | None = None  # the QPU seconds that the next group may take, if the budget cannot cover them
    needed_copies: int | None = None  # the copies that the next group takes, if --max-copies cannot cover them


def next_job(waiting: Sequence[Waiting], situation: Situation) -> Decision:
    """Take no request until a job is due by its size or its age, and can be afforded.

    The oldest groups go first, which puts their doubtful states into the next job. Parity that the job can spare is
    taken before it, on its own.

    Args:
        waiting: The requests, each with the time since which it waits.
        situation: The state of the queue, the stream and the accounts.
    """
    shots, most, trial = situation.shots, situation.job_entries, situation.trial_entries
    entries = sum(each.item.entries_at(shots) for each in waiting)
    if trial and trial < most:
        if situation.jobs_open:
            return Decision()
        most = min(most, TRIAL_STRETCH * trial) if entries <= TRIAL_STRETCH * trial else trial
    if entries < (trial or most) and situation.more_can_come and not any(_overdue(each, situation) for each in waiting):
        return Decision()
    ordered = sorted(waiting, key=lambda each: each.item.group)
    if spared := [each for each in ordered if not each.item.entries_at(shots)]:
        return Decision(spared)

    requests = [each.item for each in ordered]
    ends = list(accumulate(map(len, requests)))
    count, at_rest = max(1, bisect_right(ends, most)), situation.all_groups_wait and not situation.jobs_open
    first_group = sum(request.group == requests[0].group for request in requests)
    if (left := situation.copies_left) is not None:
        affordable = _whole_groups(requests, bisect_right(ends, left / shots / _ROOM_FOR_RETRIES))
        if not affordable and at_rest:
            if ends[first_group - 1] * shots > left:
                return Decision(needed_copies=ends[first_group - 1] * shots)
            affordable = first_group
        count = min(count, affordable)
    if count and (budget := situation.budget) and not budget.ample(ends[count - 1]):
        # What open jobs have set aside mostly comes back, so they are waited for.
        count = 0 if situation.jobs_open else min(count, budget.last_resort(requests, situation.job_entries))
        if not count and at_rest:
            return Decision(needed_seconds=budget.ceiling(ends[first_group - 1]) + budget.ceiling(1))
    return Decision(ordered[:count])


def _overdue(waiting: Waiting, situation: Situation) -> bool:
    share = 1.0 if situation.patient else RETRY_SHARE if waiting.item.round else JOB_SHARE
    return situation.now - waiting.since >= share * situation.age_s


def _whole_groups(requests: list[Request], count: int) -> int:
    """How many of the first `count` requests can be taken without leaving a group half measured."""
    return count if count == len(requests) else [request.group for request in requests].index(requests[count].group)
