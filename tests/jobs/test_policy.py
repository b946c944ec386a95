"""The choice of the next job, with a clock that the test sets."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from qstream.concurrency import Waiting
from qstream.jobs.policy import Situation, next_job
from qstream.jobs.requests import Request

USUAL = Situation(now=100.0, shots=1, job_entries=1000, age_s=10.0)


def waiting(group, entries, round=0, since=100.0, **spare):
    return Waiting(Request(group, round, None, 0, entries, answer=None, **spare), since)


def taken(requests, **changes):
    return [requests.index(each) for each in next_job(requests, replace(USUAL, **changes)).taken]


def test_a_job_is_cut_when_it_is_full_or_old_or_nothing_more_can_come():
    fresh, retry = [waiting(0, 400)], [waiting(0, 4, round=1)]
    assert taken(fresh, now=102.4) == taken(retry, now=100.6) == taken(fresh, now=109.9, patient=True) == []
    assert taken(fresh, now=102.5) == taken(retry, now=100.8) == taken(fresh, now=110, patient=True) == [0]
    assert taken(fresh, more_can_come=False) == [0]
    assert taken([waiting(7, 600), waiting(3, 600), waiting(1, 10, round=1)]) == [2, 1]


def test_a_trial_job_goes_alone_and_stretches_rather_than_leave_a_remainder():
    requests = [waiting(0, 100) for _ in range(5)]
    assert taken(requests, trial_entries=200, jobs_open=True) == []
    assert taken(requests, trial_entries=200) == [0, 1]
    assert taken(requests[:4], trial_entries=200) == [0, 1, 2, 3]


def test_parity_that_more_shots_make_needless_is_let_go_first():
    requests = [waiting(0, 1000), waiting(0, 300, spare=300, spare_at=3)]
    assert (taken(requests, shots=2), taken(requests, shots=3)) == ([0], [1])


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(1, 400)), min_size=1, max_size=12),
    st.integers(1, 3),
    st.integers(0, 4000),
)
def test_at_rest_a_job_fits_its_size_and_the_copies_or_the_shortfall_is_named(sizes, shots, left):
    situation = replace(USUAL, shots=shots, copies_left=left, more_can_come=False, all_groups_wait=True)
    decision = next_job([waiting(*size) for size in sizes], situation)
    entries = sum(len(each.item) for each in decision.taken)
    oldest = sum(size for group, size in sizes if group == min(sizes)[0]) * shots
    assert entries <= 1000 and entries * shots <= left
    assert (decision.needed_copies, bool(entries)) == ((oldest, False) if oldest > left else (None, True))
