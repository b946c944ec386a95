"""Waste, the budget and the number of jobs, under many ways of billing."""

import json
import math

import pytest

from qstream.jobs import hardware
from qstream.jobs.accounts import Accounts
from qstream.pricing.cost import estimate_cost
from qstream.quantum.backend import Tariff
from qstream.readout.vote import VoteReadout
from qstream.storage.job_log import SHOWN_WHILE_RUNNING, JobExport, JobLog, JobRecord
from qstream.storage.journal import Journal
from tests.jobs.paid_runs import Service, attempt
from tests.quantum.chips import simulator
from tests.quantum.ibm_server import Charges

GROUPS = [8000, 40_000, 40_000, 40_000]
CHARGES = {
    "as modelled": Charges(),
    "4.9 s a job": Charges(job_s=4.9),
    "10 s a job": Charges(job_s=10),
    "slow shots": Charges(job_s=3, slowdown=5),
    "dear rows": Charges(row_s=0.02),
    "sub-jobs": Charges(sub_job_shots=600),
    "whole seconds": Charges(job_s=1.7, whole_seconds=True),
    "all of them": Charges(4.9, 0.003, 2, 2500, True),
}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(hardware, "FIRST_POLL_S", 0.002)
    for module in ("jobs.queue", "jobs.hardware", "flow.nodes"):
        monkeypatch.setattr(f"qstream.{module}.TICK_S", 0.002)


@pytest.mark.parametrize("name", CHARGES)
def test_with_an_ample_budget_nothing_is_wasted_and_jobs_are_few(name, tmp_path):
    service = Service(CHARGES[name])
    result = attempt(service, tmp_path, 2000, GROUPS)
    jobs = list(service.jobs.values())
    assert not result.halted_by and not service.wasted and not result.notices.sentences()
    assert jobs[0].rows <= 500 and len(jobs) == (3 if jobs[0].seconds < 5.2 else 4)
    assert result.runner.qpu_seconds == pytest.approx(service.billed_s)
    assert result.runner.tariff.seconds(7000, 1) == pytest.approx(CHARGES[name].seconds(7000, 1), rel=0.15)


@pytest.mark.parametrize("name", CHARGES)
@pytest.mark.parametrize("share", [0.6, 0.9, 1.6])
def test_a_tight_budget_is_neither_passed_nor_wasted(name, share, tmp_path):
    charges, service = CHARGES[name], Service(CHARGES[name])
    budget = max(share * (charges.seconds(sum(GROUPS) / 17, 1) + 3 * charges.job_s), charges.seconds(500, 1) + 1, 8)
    result = attempt(service, tmp_path, budget, GROUPS)
    assert 0 < service.billed_s <= budget and not service.wasted
    assert share < 1 or not result.halted_by
    assert not result.halted_by or "Raise --max-qpu-seconds" in str(result.halted_by)


@pytest.mark.parametrize("name", CHARGES)
@pytest.mark.parametrize("groups", [[900], [8000, *[50_000] * 9]])
def test_the_suggested_budget_suffices(name, groups, tmp_path):
    """Without bills for the costs that users have reported, and else with those of an earlier run."""
    service, tariff = Service(CHARGES[name]), None
    if name not in ("as modelled", "4.9 s a job", "whole seconds"):
        (tmp_path / "earlier").mkdir()
        tariff = attempt(service, tmp_path / "earlier", 2000, GROUPS).runner.tariff
        service.jobs.clear()
    cost = estimate_cost(VoteReadout(1), simulator(noisy=False), sum(groups), tariff=tariff)
    assert not attempt(service, tmp_path, cost.budget_seconds, groups).halted_by and not service.wasted


@pytest.mark.parametrize("unit", [None, 60])
def test_late_bills_are_waited_for_in_any_unit(unit, tmp_path):
    service = Service(Charges(job_s=4.9), polls_to_bill=3, unit=unit)
    result = attempt(service, tmp_path, 70, GROUPS)
    assert not result.halted_by and len(service.jobs) <= 4
    assert result.runner.qpu_seconds == pytest.approx(service.billed_s)
    assert any("resource units" in sentence for sentence in result.notices.sentences()) == bool(unit)


def test_a_unit_of_unknown_length_is_booked_too_high_rather_than_too_low(tmp_path):
    service = Service(Charges(job_s=4.9), unit=1)
    result = attempt(service, tmp_path, 70, GROUPS)
    assert result.halted_by and 0 < service.billed_s < min(result.runner.qpu_seconds, 70)


def test_bills_that_do_not_come_stay_set_aside_until_a_later_attempt_gets_them(tmp_path, monkeypatch):
    monkeypatch.setattr(hardware, "BILL_WAIT_S", 0.05)
    service = Service(Charges(), polls_to_bill=math.inf)
    result = attempt(service, tmp_path, 100, GROUPS)
    assert "set aside for jobs whose bills have not come" in str(result.halted_by)
    assert sum(job.limit for job in service.jobs.values()) <= 100 and "not named" in result.notices.sentences()[0]
    monkeypatch.setattr(hardware, "BILL_WAIT_S", 30)
    for job in service.jobs.values():
        job.polls_to_bill = service.polls_to_bill = 0
    result = attempt(service, tmp_path, 100, GROUPS[:1])
    assert not result.halted_by and result.runner.qpu_seconds == pytest.approx(service.billed_s)


def test_jobs_do_not_stay_small_where_bills_tell_no_price(tmp_path):
    service = Service(Charges(job_s=0, slowdown=0))
    assert not attempt(service, tmp_path, 200, GROUPS).halted_by and len(service.jobs) == 3


def test_a_resumed_run_knows_its_prices_and_needs_no_small_job(tmp_path):
    service = Service(Charges(row_s=0.01))
    first = attempt(service, tmp_path, 2000, GROUPS)
    assert attempt(service, tmp_path, 2000, []).runner.tariff == first.runner.tariff != service.tariff
    attempt(service, tmp_path, 2000, GROUPS)
    assert len(service.jobs) == len(first.records) + 2


@pytest.mark.parametrize("budget", [8, 100, 2000])
def test_a_job_that_hit_its_limit_is_never_repeated_in_the_same_way(budget, tmp_path):
    service = Service(Charges(job_s=70))
    attempt(service, tmp_path, budget, GROUPS[:1])
    assert service.billed_s <= budget
    result = attempt(service, tmp_path, budget + 7, GROUPS[:1])
    first, *later = service.jobs.values()
    assert first.stopped and result.records[0].overran
    assert bool(later) == (budget == 2000) and not any(job.stopped for job in later)


def test_a_service_that_turns_slow_stops_one_job_at_most(tmp_path):
    service = Service(Charges())
    attempt(service, tmp_path, 5000, GROUPS)
    service.charges = Charges(slowdown=100)
    result = attempt(service, tmp_path, 5000, GROUPS)
    assert not result.halted_by and [job.stopped for job in service.jobs.values()].count(True) == 1
    assert "was stopped" in result.notices.sentences()[0]


def test_no_group_is_begun_that_the_budget_cannot_finish(tmp_path):
    service = Service(Charges())
    result = attempt(service, tmp_path, 12, [8000, 900_000])
    assert result.done == [0] and sum(job.rows for job in service.jobs.values()) < 500


@pytest.mark.parametrize(("most", "done"), [(8000, 0), (8080, 1), (60_000, 2), (129_279, 3), (129_280, 4)])
def test_a_budget_of_copies_is_never_passed_and_is_spent_on_whole_groups(most, done, tmp_path):
    result = attempt(Service(Charges()), tmp_path, 2000, GROUPS, max_copies=most)
    assert sum(record.states for record in result.records) == result.runner.copies <= most and len(result.done) == done
    assert ("Raise --max-copies" in str(result.halted_by)) == (done < 4)


def test_a_long_run_keeps_few_records_in_memory_and_in_the_file_until_it_ends(tmp_path):
    journal = Journal.create(tmp_path / "journal.sqlite")
    journal.query("PRAGMA synchronous = OFF")
    log, path = JobLog(journal), tmp_path / "jobs.json"
    for number in range(1100):
        log.add_job(JobRecord(f"tag{number}", "id", "done", 17, 9, 2.5, 1, 1, 1e-4), 0, b"")
    accounts, export = Accounts(Tariff(2, 0, 1e-4), log.jobs()), JobExport(path, log, 2)
    assert (accounts.sent, accounts.billed_s, accounts.unsettled, len(accounts._bills)) == (1100, 2750, {}, 32)
    export.refresh()
    shown = json.loads(path.read_text())
    assert (shown["earlier_jobs"], len(shown["jobs"]), shown["jobs"][-1]["tag"]) == (
        900,
        SHOWN_WHILE_RUNNING,
        "tag1099",
    )
    export.complete()
    assert [job["tag"] for job in json.loads(path.read_text())["jobs"]] == [f"tag{number}" for number in range(1100)]
    journal.close()
