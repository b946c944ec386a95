"""Run folders that earlier releases wrote. Add an archive for each new format version, and never remake an old one."""

import json
import shutil
import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import qstream
from qstream.pipeline.inputs import open_input
from qstream.settings import Settings
from tests.harness import assert_same_sensors, rows
from tests.quantum.ibm_server import IbmServer, StoredJob


@pytest.fixture(params=sorted((Path(__file__).parent / "data").glob("run-format-*")), ids=lambda path: path.name)
def old_run(request, tmp_path):
    """A run of the first five events in events.json."""
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "run", json.loads((tmp_path / "events.json").read_text())


def test_an_old_run_reports_replays_and_resumes(old_run, scheduler, tmp_path):
    run, events = old_run
    before = rows(run)
    assert "Finished" in qstream.report(run).read_text()
    assert qstream.replay(run, out=tmp_path / "again", scheduler=scheduler)["events"]["ok"] == 5
    summary = qstream.run(events, out=run, scheduler=scheduler)
    assert summary["classifiers"]["model"]["events"] == 8
    assert rows(run)[:5] == before
    for row, event in zip(rows(run), events, strict=True):
        assert_same_sensors(row, event)


def test_a_newer_format_is_refused(old_run):
    run, events = old_run
    (run / "settings.json").write_text('{"format_version": 99}')
    with pytest.raises(qstream.InputError, match=r"format version 99.*upgrade"):
        qstream.run(events, out=run)


@pytest.fixture(params=[1, 2])
def released(request, shared, tmp_path):
    copy = shutil.copytree(shared / "released" / f"format-{request.param}", tmp_path / "released")
    for path in [copy, *copy.rglob("*")]:
        path.chmod(path.stat().st_mode | 0o200)
    return copy, (request.param, "vote" if request.param == 1 else "coded", 300)


def facts(summary):
    return summary["format_version"], summary["readout"], summary["events"]["ok"]


def test_the_released_killed_run_resumes_to_the_finished_one_and_that_stays_as_it_is(released, scheduler):
    root, expected = released
    finished = (root / "finished/events/part-00000000.parquet").read_bytes()
    assert "Finished" in qstream.report(root / "finished", root / "report.html").read_text()
    assert facts(qstream.replay(root / "in.parquet", out=root / "finished")) == expected
    assert (root / "finished/events/part-00000000.parquet").read_bytes() == finished

    run = root / "killed"
    before = {name: pq.read_table(run / name) for name in ("events", "states")}
    with pytest.raises(qstream.InputError, match=f"--readout was {expected[1]} and is now blind"):
        qstream.replay(root / "in.parquet", out=run, readout="blind")
    summary = qstream.replay(root / "in.parquet", out=run, scheduler=scheduler)
    assert facts(summary) == expected and summary["classifiers"]["model"]["events"] == 300
    for name, table in before.items():
        assert 0 < len(table) < 300 and pq.read_table(run / name).slice(0, len(table)).equals(table)
    decoded = ["event_id", "x", "y", "z", "charge", "time", "label", "payload_bits"]
    assert pq.read_table(run / "events", columns=decoded).equals(
        pq.read_table(root / "finished/events", columns=decoded)
    )
    assert qstream.verify(run).finished and "no checksums" in repr(qstream.verify(run))
    with pytest.raises(qstream.InputError, match="twice"):
        qstream.merge(run, root / "finished", out=root / "merged")
    alone = qstream.merge(run, out=root / "merged")
    assert alone["classifiers"]["model"]["confusion"] == summary["classifiers"]["model"]["confusion"]


@pytest.mark.filterwarnings("ignore::qstream.QstreamWarning")
@pytest.mark.parametrize("name", ["journal.sqlite", "settings.json", "events/part-00000000.parquet"])
@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"")], ids=["missing", "empty"])
def test_a_damaged_run_of_an_earlier_format_is_refused_with_advice_that_works(released, name, harm):
    root, _ = released
    run = root / "finished"
    harm(run / name)
    with pytest.raises(qstream.InputError, match=name) as refusal:
        qstream.replay(root / "in.parquet", out=run)
    assert not qstream.verify(run) and "--repair" not in str(refusal.value)
    assert (f"qstream replay {run}/events" in str(refusal.value)) == (not name.startswith("events"))
    if not name.startswith("events"):
        assert open_input(run / "events", Settings(), named=None)[0].total == 300


def test_a_job_that_format_2_left_queued_is_collected(scheduler, tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).parent / "data" / "queued-format-2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    (tmp_path / "home").mkdir()
    with IbmServer(tmp_path / "home") as server:
        server.attach(monkeypatch)
        server.jobs.append(StoredJob("job00000", json.loads((tmp_path / "queued.json").read_text())[0], "done"))
        settings = {"backend": "ibm:ibm_hanoi", "effort": "fast", "max_qpu_seconds": 60, "scheduler": scheduler}
        summary = qstream.replay(tmp_path / "events.jsonl", out=tmp_path / "run", **settings)
    assert not server.refusals and len(server.jobs) == summary["jobs"] and summary["format_version"] == 2
    assert summary["shots"] < 1.5 * (summary["states"] + summary["parity_states"]), "no state was measured twice"
    assert summary["qpu_seconds"] == pytest.approx(server.billed_seconds)
    events = map(json.loads, (tmp_path / "events.jsonl").read_text().splitlines())
    for row, event in zip(rows(tmp_path / "run"), events, strict=True):
        assert_same_sensors(row, event)
    assert qstream.verify(tmp_path / "run").finished


def test_an_archive_of_format_3_gives_its_events(scheduler, tmp_path):
    with tarfile.open(Path(__file__).parent / "data" / "run-format-3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert qstream.verify(tmp_path / "archive").finished and qstream.verify(tmp_path / "run").finished
    qstream.replay(tmp_path / "archive", out=tmp_path / "measured", scheduler=scheduler)
    for row, event in zip(rows(tmp_path / "measured"), json.loads((tmp_path / "events.json").read_text()), strict=True):
        assert_same_sensors(row, event)
