"""Whole runs in this process, with IBM's real client, on a loopback service that bills otherwise than modelled."""

import json
import tarfile
from pathlib import Path

import pytest

import qstream
from qstream.errors import InputError
from qstream.feeds.opening import open_archive
from qstream.jobs.accounts import Accounts
from qstream.jobs.cancel import cancel_jobs
from qstream.pipeline.estimate import estimate_run
from qstream.quantum.backend import Tariff, Usage
from qstream.settings import Settings
from qstream.storage.job_log import JobRecord
from tests.harness import assert_same_sensors, random_events, rows
from tests.quantum.ibm_server import Charges, IbmServer, StoredJob

HANOI = {"backend": "ibm:ibm_hanoi", "effort": "fast"}


@pytest.fixture
def server(tmp_path, monkeypatch):
    with IbmServer(tmp_path) as server:
        server.attach(monkeypatch)
        yield server
    assert not server.refusals


@pytest.fixture
def old_run(server, tmp_path):
    """Format 1, killed with one job queued at the service and another journalled but not sent."""
    with tarfile.open(Path(__file__).parent / "data" / "queued-format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    server.hold = True
    server.jobs.append(StoredJob("job00000", json.loads((tmp_path / "queued.json").read_text())[0], "done"))
    return tmp_path / "run"


def replay(folder, server, scheduler, **settings):
    summary = qstream.replay(folder / "events.jsonl", out=folder / "run", scheduler=scheduler, **HANOI | settings)
    events = map(json.loads, (folder / "events.jsonl").read_text().splitlines())
    for row, event in zip(rows(folder / "run"), events, strict=True):
        assert_same_sensors(row, event)
    assert summary["qpu_seconds"] == pytest.approx(server.billed_seconds) and summary["jobs"] == len(server.jobs)
    return summary


def estimate(folder, bills=None, **settings):
    settings = Settings.of(HANOI | settings)
    return estimate_run(*open_archive([str(folder / "events.jsonl")], settings), settings, bills=bills)


def test_format_1_jobs_are_collected_or_sent_and_their_bills_can_be_used(old_run, server, scheduler, tmp_path):
    server.hold = False
    summary = replay(tmp_path, server, scheduler, max_qpu_seconds=60)
    assert [job.tag[-2:] for job in server.jobs[:2]] == ["-0", "-1"] and server.jobs[1].request["cost"] > 10
    assert summary["shots"] < 1.5 * 9 * summary["states"] and not server.wasted_seconds

    jobs = json.loads((old_run / "jobs.json").read_text())["jobs"]
    detailed = estimate(tmp_path, old_run)["tariff"]
    (old_run / "jobs.json").write_text(json.dumps({"jobs": [dict(list(job.items())[:6]) for job in jobs]}))
    assert estimate(tmp_path, old_run)["tariff"] == pytest.approx(detailed, rel=0.05, abs=1e-6)


def test_jobs_that_are_refused_for_their_size_shrink_until_they_pass(server, scheduler, tmp_path):
    (tmp_path / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in random_events(12)))
    server.most_rows = 130
    server.fail("submit", 413)
    summary = replay(tmp_path, server, scheduler, max_qpu_seconds=300, hold=2, decoupling="xx")
    assert [job.status for job in server.jobs].count("Failed") >= 2  # With the refusal, that is three in a row.
    assert "Jobs are made smaller" in summary["warnings"][0] and summary["simulated"] is False


@pytest.mark.parametrize("seconds", [2, 59, 62, 120])
def test_a_bill_in_resource_units_alone_is_never_booked_at_a_sixtieth(seconds):
    record, accounts = JobRecord("tag", "id", "done", 1, 60, None), Accounts(Tariff(2, 0, 1e-4), [])
    assert accounts.with_usage(record, Usage(None, seconds / 60), None).qpu_seconds == pytest.approx(seconds)


def test_format_1_jobs_can_be_cancelled(old_run, server, scheduler, tmp_path):
    assert cancel_jobs(old_run) == ["cancelled", "unsent"] and server.jobs[0].status == "Cancelled"
    server.hold = False
    replay(tmp_path, server, scheduler, max_qpu_seconds=60)


def test_a_job_that_had_run_when_it_was_cancelled_is_collected_and_billed_once(old_run, server, scheduler, tmp_path):
    vars(server.jobs[0]).update(server._run(server.jobs[0]))
    assert cancel_jobs(old_run) == ["done", "unsent"]
    server.hold = False
    replay(tmp_path, server, scheduler, max_qpu_seconds=60)
    assert json.loads((old_run / "jobs.json").read_text())["jobs"][2]["states"] < 300


def test_a_worse_chip_with_dear_rows_loses_and_wastes_nothing_and_prices_the_next_run(server, scheduler, tmp_path):
    (tmp_path / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in random_events(50)))
    server.noise, server.charges = 2, Charges(job_s=3, row_s=0.02, whole_seconds=True)
    server.units, server.bill_delay = {"seconds": 1, "ru": 60}, 0.3
    modelled = estimate(tmp_path)
    summary = replay(tmp_path, server, scheduler, max_qpu_seconds=300)
    assert not server.wasted_seconds and summary["states"] == modelled["states"]
    jobs = json.loads((tmp_path / "run" / "jobs.json").read_text())["jobs"]
    assert jobs[0]["shots"] == 1 and jobs[1]["shots"] > 2
    assert sum(job["resource_units"] for job in jobs) == pytest.approx(server.billed_seconds / 60)

    billed = estimate(tmp_path, tmp_path / "run")
    assert billed["tariff"]["row_s"] == pytest.approx(0.02, rel=0.2) and billed["dear_rows"] is None
    assert modelled["qpu_seconds"] < modelled["dear_rows"]["qpu_seconds"] < billed["qpu_seconds"]
    assert billed["qpu_seconds"] == pytest.approx(server.billed_seconds, rel=0.3)
    assert server.billed_seconds < billed["budget_seconds"]
    fast, best = billed["efforts"]["fast"], billed["efforts"]["best"]
    assert fast["qpu_seconds"] == billed["qpu_seconds"] > best["qpu_seconds"]
    assert fast["cpu_seconds"] < best["cpu_seconds"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read .*jobs.json"),
        ("{", "not as qstream wrote it"),
        ('{"jobs": [7]}', "not as qstream wrote it"),
        ('{"jobs": []}', "none of its jobs"),
    ],
)
def test_a_folder_without_bills_is_explained(tmp_path, text, message):
    (tmp_path / "events.jsonl").write_text(json.dumps(next(random_events(1))))
    if text:
        (tmp_path / "jobs.json").write_text(text)
    with pytest.raises(InputError, match=f"--bills .*{message}.*--out folder"):
        estimate(tmp_path, tmp_path, backend="sim:fake_manila", qubits=4)
