"""The real IBM client against the loopback server."""

import dataclasses
import json
import logging
import subprocess
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit_ibm_runtime import QiskitRuntimeService

from qstream.errors import InputError, QstreamError
from qstream.quantum.backend import Hardware
from qstream.quantum.backends import open_backend
from qstream.quantum.ibm import limits
from qstream.quantum.layout import Experiment, StalePlanError
from qstream.quantum.measuring import measure_in_context
from tests.quantum.chips import random_job, random_states, right_share
from tests.quantum.ibm_server import CRN, TOKEN, IbmServer
from tests.quantum.loopback.confinement import is_loopback

TAG = "qstream-run-0"


@pytest.fixture
def server(tmp_path, monkeypatch):
    with IbmServer(tmp_path) as server:
        server.attach(monkeypatch)
        server.noise = 0
        yield server
    assert not server.refusals


@pytest.fixture
def hardware(server):
    return open_backend("ibm:ibm_hanoi", 8, shots=3)


@pytest.fixture
def job(hardware):
    return random_job(hardware, 20, tag=TAG)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(limits, "PATIENCE_S", 0.5)


def submit(hardware, job, limit_s=3):
    return hardware.submit(job, limit_s, hardware.modelled_seconds(job))


def finish(hardware, job, job_id=None):
    job_id = job_id or submit(hardware, job)
    while (report := hardware.poll(job_id, job)).state in ("queued", "running"):
        time.sleep(0.02)
    return report


def retagged(job, number):
    return dataclasses.replace(job, tag=f"qstream-run-{number}")


def test_a_tiled_job_is_one_capped_pub_in_a_batch_and_is_as_noisy_as_calibrated(server):
    server.noise = 1
    hardware = open_backend("ibm:ibm_fez", 8)
    assert isinstance(hardware, Hardware) and hardware.name == "ibm:ibm_fez"
    assert hardware.instance == f"telescope (standard plan, {CRN})"
    job = random_job(hardware, 1000, tag=TAG)
    report = finish(hardware, job)
    assert right_share(job, report.outcomes) == pytest.approx(hardware.health.expected.mean(), abs=0.02)
    (stored,) = server.jobs
    assert len(stored.request["params"]["quantum_program"]["items"]) == 1
    assert (stored.request["tags"], stored.request["session_id"]) == ([TAG], "batch0")
    assert stored.request["cost"] == 3
    assert report.usage.seconds == stored.seconds == pytest.approx(hardware.modelled_seconds(job), rel=0.01)


@pytest.mark.parametrize(("device", "qubits"), [("ibm_cairo", 8), ("ibm_hanoi", 4), ("ibm_hanoi", 12)])
def test_without_noise_every_shot_is_right(server, device, qubits):
    hardware = open_backend(f"ibm:{device}", qubits, shots=2)
    for count in (1, 101):
        job = random_job(hardware, count, tag=f"qstream-run-{count}")
        assert right_share(job, finish(hardware, job).outcomes) == 1


def test_a_job_is_read_in_other_contexts_with_its_own_shots_and_pause(server):
    hardware = open_backend("ibm:ibm_hanoi", 4, rep_delay=120)
    context, value = random_states(12, 4)
    read_in = np.roll(context, 1)
    job = hardware.plan(context, value, np.full(12, -1), tag=TAG, seed=0, shots=400, read_in=read_in)
    possible = measure_in_context(context, value, read_in, 4, shots=400)
    assert list(map(set, finish(hardware, job).outcomes)) == list(map(set, possible))
    assert server.jobs[0].request["params"]["options"]["rep_delay"] == pytest.approx(120e-6)


def test_full_jobs_keep_to_the_execution_limit(server):
    hardware = open_backend("ibm:ibm_hanoi", 8, shots=5000)
    assert hardware.most_entries(hardware.shots) * hardware.shots == limits.EXECUTIONS_PER_JOB


def test_a_tag_is_submitted_once_even_from_several_threads_and_before_it_is_listed(server, hardware, job):
    server.listing_lag = True
    assert hardware.find(TAG) is None
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(submit, [hardware] * 3, [job] * 3)) == {"job00000"}
    assert len(server.jobs) == 1


@pytest.mark.parametrize(
    "fault", ["502 after", "drop after", "hang after", "garble after", "502", "drop", "hang", "429"]
)
def test_a_spoiled_submission_makes_exactly_one_job(server, hardware, job, fault):
    server.fail("submit", fault)
    assert right_share(job, finish(hardware, job).outcomes) == 1
    assert len(server.jobs) == 1
    assert server.requests.count("submit") == (1 if "after" in fault else 2)


@pytest.mark.parametrize(("fault", "posts"), [(500, 3), (400, 1), (401, 1)])
def test_a_submission_that_keeps_failing_ends_with_a_message(server, hardware, job, fault, posts):
    server.fail("submit", fault, times=99)
    with pytest.raises(QstreamError, match=f"submit job {TAG} .*HTTP {fault}.*Check"):
        submit(hardware, job)
    assert server.requests.count("submit") == posts


def test_nothing_is_sent_again_while_the_listing_is_down(server, hardware, job, impatient):
    server.fail("submit", "502 after")
    server.fail("list", "")  # the look before sending still works
    server.fail("list", 503, times=99)
    with pytest.raises(QstreamError, match="list the jobs"):
        submit(hardware, job)
    server.heal()
    assert submit(hardware, job) == "job00000" and len(server.jobs) == 1


def test_a_twin_that_is_listed_late_is_cancelled(server, hardware, job):
    server.hold = server.listing_lag = True
    server.fail("submit", "502 after")
    job_id = submit(hardware, job)
    for stored in server.jobs:
        stored.listed = True
    assert hardware.poll(job_id, job).state == "queued"
    server.hold = False
    assert right_share(job, finish(hardware, job, job_id).outcomes) == 1
    assert [stored.status for stored in server.jobs] == ["Completed", "Cancelled"]


@pytest.mark.parametrize("overcount", [0, 7])
def test_twins_on_every_page_are_cancelled_but_no_other_job(server, hardware, job, overcount):
    server.hold, server.page_size, server.overcount = True, 2, overcount
    submit(hardware, job)
    submit(hardware, retagged(job, 1))
    for _ in range(4):
        server.add_twin(server.jobs[0])
    server.jobs[3].status = "Running"
    assert hardware.find(TAG) == server.jobs[3].id
    assert [stored.status[0] for stored in server.jobs] == list("CQCRCC")


def test_a_twin_that_ran_is_on_the_bill(server, hardware, job):
    alone = finish(hardware, job).usage.seconds
    twin = server.add_twin(server.jobs[0])
    while twin.status != "Completed":
        time.sleep(0.02)
    assert hardware.poll("job00000", job).usage.seconds == 2 * alone == server.billed_seconds


def test_unsettled_usage_is_not_taken_for_zero(server, hardware, job):
    server.usage_pending = True
    assert finish(hardware, job).usage is None
    server.usage_pending = False
    server.fail("metrics", 500)
    report = finish(hardware, job)
    assert (report.state, report.usage) == ("done", None)
    assert finish(hardware, job).usage.seconds > 2


@pytest.mark.parametrize(
    ("route", "fault"),
    [("status", "hang"), ("status", 429), ("list", "drop"), ("results", 502), ("results", "garble")],
)
def test_passing_trouble_while_polling_is_waited_out(server, hardware, job, route, fault):
    job_id = submit(hardware, job)
    server.fail(route, fault)
    report = finish(hardware, job, job_id)
    assert right_share(job, report.outcomes) == 1 and report.usage.seconds == server.billed_seconds


@pytest.mark.parametrize("fault", ["hang", 503, 401])
def test_lasting_trouble_ends_with_a_message_that_holds_no_credentials(server, hardware, job, impatient, caplog, fault):
    caplog.set_level(logging.INFO)
    job_id = submit(hardware, job)
    server.fail("status", fault, times=99)
    with pytest.raises(QstreamError, match=f"Could not read job {job_id}") as caught:
        finish(hardware, job, job_id)
    shown = "".join(traceback.format_exception(caught.value)) + caplog.text
    assert TOKEN not in shown and "eyJ" not in shown


@pytest.mark.parametrize(
    ("fate", "state", "detail"),
    [("failed", "failed", "by the test"), ("cancelled", "cancelled", "by the test"), ("empty", "failed", "empty")],
)
def test_a_job_without_outcomes_says_why_and_what_it_cost(server, hardware, job, fate, state, detail):
    server.fates.append(fate)
    report = finish(hardware, job)
    assert (report.state, report.outcomes, report.usage.seconds) == (state, None, server.billed_seconds)
    assert detail in report.detail
    assert right_share(job, finish(hardware, retagged(job, 1)).outcomes) == 1


def test_a_result_with_too_few_shots_is_a_failure(hardware, job):
    assert finish(hardware, dataclasses.replace(job, shots=4), submit(hardware, job)).state == "failed"


def test_a_job_that_the_service_stops_says_so(server, hardware, job):
    server.fates.append("slow")
    report = finish(hardware, job)
    assert (report.state, report.usage.seconds, report.overran) == ("failed", 3, True)


@pytest.mark.parametrize("units", [{"ru": 60}, {"seconds": 1, "ru": 50}])
def test_usage_and_its_limit_may_come_in_resource_units(server, hardware, job, units):
    server.units, server.usage_limit = units, 3
    usage = finish(hardware, job).usage
    assert usage.resource_units == pytest.approx(server.billed_seconds / units["ru"])
    assert (usage.seconds, hardware.unit_seconds()) == ((server.billed_seconds, 50) if len(units) > 1 else (None, None))
    with pytest.raises(QstreamError, match=r"usage limit.* of (3 s|0.05 resource units) used"):
        submit(hardware, retagged(job, 1))


def test_the_seconds_are_read_from_the_details_of_a_bill_in_resource_units(server, hardware, job):
    server.units, server.usage_details = {"ru": 37}, True
    assert finish(hardware, job).usage.seconds == server.billed_seconds > 2


def test_an_allocation_stops_nothing_and_max_shots_may_be_missing(server):
    server.usage_limit, server.allocation, server.left_out = None, 1, {"max_shots"}
    server.units = {"seconds": 1, "ru": 60}
    hardware = open_backend("ibm:ibm_hanoi", 4, shots=3)
    assert not hasattr(hardware._account.backend.configuration(), "max_shots")
    for number in range(2):
        assert finish(hardware, random_job(hardware, 5, tag=f"qstream-run-{number}")).state == "done"


def test_expired_batches_are_renewed_and_then_given_up(server, hardware, job):
    server.hold = True
    for number in range(2):
        job_id = submit(hardware, retagged(job, number))
        server.expire_batches()
        assert "closed" in finish(hardware, retagged(job, number), job_id).detail
    server.hold = False
    assert finish(hardware, retagged(job, 2)).state == "done"
    assert [stored.request.get("session_id") for stored in server.jobs] == ["batch0", "batch1", None]


def test_a_batch_that_expires_under_a_submission_is_renewed(server, hardware, job):
    def expire_once(request):
        del server._submit
        server.expire_batches()
        return server._submit(request)

    server._submit = expire_once
    assert finish(hardware, job).state == "done"
    assert [stored.request["session_id"] for stored in server.jobs] == ["batch1"]


def test_a_plan_without_batches_gets_single_jobs(server, hardware, job):
    server.allow_batches = False
    assert [finish(hardware, retagged(job, number)).state for number in range(2)] == ["done", "done"]
    assert server.requests.count("open_batch") == 1


def test_the_sixth_submission_in_a_minute_must_wait(server, hardware, job, monkeypatch):
    monkeypatch.setattr(limits, "SUBMISSION_WINDOW_S", 600)
    server.hold = True
    for number in range(5):
        assert hardware.submit_delay() == 0
        submit(hardware, retagged(job, number))
    assert 500 < hardware.submit_delay() <= 600
    with ThreadPoolExecutor(1) as pool:
        sixth = pool.submit(submit, hardware, retagged(job, 5))
        time.sleep(0.3)
        hardware.close()
        assert "closed" in str(sixth.exception())
    assert len(server.jobs) == 5


@pytest.mark.parametrize("limit", [2, 3])
def test_at_the_usage_limit_nothing_is_submitted_but_results_are_collected(server, hardware, job, limit):
    finish(hardware, job)
    server.usage_limit = limit
    with pytest.raises(QstreamError, match=r"usage limit of the instance telescope.*not submitted"):
        submit(hardware, retagged(job, 1))
    assert len(server.jobs) == 1
    assert finish(open_backend("ibm:ibm_hanoi", 8), job).state == "done"


def test_a_job_held_by_the_usage_limit_is_not_waited_for(server, hardware, job):
    server.hold = True
    job_id = submit(hardware, job)
    server.usage_limit = 0
    with pytest.raises(QstreamError, match=r"usage limit.*stays queued"):
        hardware.poll(job_id, job)


def test_closing_leaves_a_job_to_be_collected_after_a_recalibration(server, hardware, job):
    server.hold = True
    submit(hardware, job)
    hardware.close()
    assert not server.batches["batch0"]["accepting_jobs"] and server.jobs[0].status == "Queued"
    server.hold, server.dead_qubits = False, {hardware.device.patches[0].qubits[0]}
    restarted = open_backend("ibm:ibm_hanoi", 8)
    assert restarted.device.patches != hardware.device.patches
    job = dataclasses.replace(job, layout=json.loads(json.dumps(job.layout)))
    report = finish(restarted, job)
    restarted.observe(job, report.outcomes)
    assert right_share(job, report.outcomes) == 1 and len(server.jobs) == 1
    for backend in (restarted, open_backend("ibm:ibm_cairo", 8)):
        with pytest.raises(StalePlanError):
            submit(backend, retagged(job, 1))


def test_cancelling_takes_the_twins_too_and_may_be_repeated(server, hardware, job):
    server.hold = True
    job_id = submit(hardware, job)
    server.add_twin(server.jobs[0])
    hardware.cancel(job_id)
    assert [stored.status for stored in server.jobs] == ["Cancelled", "Cancelled"]
    hardware.cancel(job_id)
    with pytest.raises(QstreamError, match="no job unheard-of"):
        hardware.cancel("unheard-of")


def test_least_busy_passes_over_expensive_chips_and_unknown_devices_are_listed(server):
    with pytest.raises(InputError, match="ibm_cairo, ibm_fez, ibm_hanoi"):
        open_backend("ibm:fez", 8)
    server.devices["ibm_miami"] = {}  # It has the shortest queue.
    assert open_backend("ibm:least-busy", 8).name == "ibm:ibm_fez"
    server.devices["ibm_fez"] = {"status": {"name": "paused"}}
    with pytest.raises(QstreamError, match=r"none of ibm_fez online.*ibm_miami \(20 times\).*ibm:NAME"):
        open_backend("ibm:least-busy", 8)
    server.devices = {"ibm_cairo": {}, "ibm_hanoi": {}}
    assert open_backend("ibm:least-busy", 8).name == "ibm:ibm_hanoi"


def test_simulated_outcomes_never_pass_for_the_chips(server, hardware, tmp_path):
    assert (hardware.simulated, hardware.billed) == (False, True)
    for device in (hardware.device, hardware.variant(Experiment("basis")).device):
        with pytest.raises(InputError, match="only simulates, so it cannot measure on ibm:ibm_hanoi"):
            measure_in_context(0, 0, 0, device=device)
    hardware.device.calibration.save(tmp_path / "chip.json")  # as the message advises
    simulator = open_backend(f"sim:{tmp_path / 'chip.json'}", 8)
    assert (simulator.simulated, simulator.billed, simulator.device.patches) == (True, False, hardware.device.patches)
    assert measure_in_context(0, 5, 0, shots=9, device=simulator.device).tolist().count(5) > 4
    server.devices["ibm_hanoi"] = {"class": "mock"}
    assert open_backend("ibm:ibm_hanoi", 8).simulated


def test_held_states_of_both_kinds_and_any_size_run_over_one_login(server, hardware):
    server.noise, logins = 1, server.requests.count("login")
    modelled = open_backend("sim:fake_hanoi:no-idle", 8)  # The loopback service lets qubits decay only in a delay.
    trials = [(Experiment("ghz", 20.0), 8), (Experiment("ghz", 5.0, "xy4"), 16), (Experiment("basis", 30.0, "xx"), 4)]
    for number, trial in enumerate(trials):
        variant = hardware.variant(*trial)
        job = random_job(variant, 300, tag=f"qstream-run-{number}")
        report = finish(hardware, job)
        assert right_share(job, report.outcomes) == pytest.approx(
            modelled.variant(*trial).health.expected.mean(), abs=0.05
        )
    assert server.requests.count("login") == logins


def test_a_finished_job_tells_its_times_and_the_calibration_that_it_ran_on(server, hardware, job):
    server.dead_qubits = {26}
    report = finish(hardware, job)
    assert (
        report.times["running"] == "2026-09-12T10:00:05+00:00" and report.calibration.gates["measure"][26,].error == 1
    )
    assert hardware.device.calibration.gates["measure"][26,].error < 0.1


@pytest.mark.parametrize(("fault", "too_large"), [(413, True), (400, False)])
def test_only_a_refusal_for_its_size_asks_for_a_smaller_job(server, hardware, job, fault, too_large):
    server.fail("submit", fault)
    with pytest.raises(QstreamError) as caught:
        submit(hardware, job)
    assert getattr(caught.value, "too_large", False) == too_large and not server.jobs


def test_a_saved_account_without_an_instance_works_and_none_is_explained(server, monkeypatch):
    monkeypatch.delenv("QISKIT_IBM_TOKEN")
    with pytest.raises(InputError, match=r"No IBM Quantum account.*QISKIT_IBM_TOKEN"):
        open_backend("ibm:ibm_hanoi", 8)
    QiskitRuntimeService.save_account(token=TOKEN, url=server.url)
    hardware = open_backend("ibm:ibm_hanoi", 8)
    server.fail("submit", "502 after")
    assert finish(hardware, random_job(hardware, 5, tag=TAG)).state == "done"
    assert CRN in hardware.instance and len(server.jobs) == 1


def test_a_bad_token_or_instance_is_named_as_such(server, monkeypatch, caplog):
    monkeypatch.setenv("QISKIT_IBM_INSTANCE", "another")
    with pytest.raises(InputError, match="another"):
        open_backend("ibm:ibm_hanoi", 8)
    server.token = "a newer key"
    with pytest.raises(InputError, match="token was not accepted") as caught:
        open_backend("ibm:ibm_hanoi", 8)
    assert TOKEN not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_an_outage_at_login_is_not_blamed_on_the_token(server, impatient):
    server.fail("login", "drop", times=99)
    with pytest.raises(QstreamError, match=r"Could not log in.*network"):
        open_backend("ibm:ibm_hanoi", 8)


def test_a_request_that_hangs_at_login_is_repeated_and_does_not_block_the_exit(server):
    server.fail("devices", "hang")
    script = (
        "from qstream.quantum.ibm import limits; limits.OPENING_S = 2; limits.PATIENCE_S = 60;"
        "from qstream.quantum.backends import open_backend; print(open_backend('ibm:ibm_hanoi', 8).name)"
    )
    done = subprocess.run([sys.executable, "-c", script], env=server.env, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, "ibm:ibm_hanoi\n"), done.stderr


def test_a_scrambled_qubit_retires_its_patch(server, hardware):
    server.scrambled = set(hardware.device.patches[1].qubits[:2])
    job = random_job(hardware, 450, tag=TAG)
    hardware.observe(job, finish(hardware, job).outcomes)
    assert [patch["retired"] for patch in hardware.chip()["patches"]] == [False, True, False]
    assert np.unique(random_job(hardware, 50).patch).tolist() == [0, 2]


def test_the_guard_counts_only_loopback_as_loopback():
    assert all(map(is_loopback, ["127.0.0.1", "::1", "localhost", b"localhost"]))
    assert not any(map(is_loopback, ["", "0.0.0.0", "localhost.invalid"]))
