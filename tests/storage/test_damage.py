"""A folder that was damaged or copied gives the whole run, or a refusal that names the file and the way on."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing, suppress

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import qstream
from qstream.api.verifying import verify_folder
from qstream.cli.flags import Exit
from qstream.storage import folder as folder_module
from qstream.storage.commits import Commits
from qstream.storage.damage import Damaged
from qstream.storage.folder import RunFolder
from qstream.storage.job_log import JobLog, JobRecord
from qstream.storage.journal import Journal
from qstream.storage.tables import EVENTS
from tests.harness import call, rows

pytestmark = pytest.mark.filterwarnings("ignore::qstream.QstreamWarning")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in files_in(folder)}


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")


def flip(path, bit):
    content = bytearray(path.read_bytes())
    if content:
        content[bit // 8 % len(content)] ^= 1 << bit % 8
        path.write_bytes(content)


def harm(folder, history, kind, first, second):
    files = files_in(folder)
    path, other = files[first % len(files)], files[second % len(files)]
    if kind == "flip":
        flip(path, second)
    elif kind == "cut":
        os.truncate(path, second % max(path.stat().st_size, 1))
    elif kind == "empty":
        path.write_bytes(b"")
    elif kind == "remove":
        path.unlink()
    elif kind == "swap":
        both = path.read_bytes(), other.read_bytes()
        other.write_bytes(both[0])
        path.write_bytes(both[1])
    else:
        donors = [history.other] if kind == "foreign" else [*history.killed, history.run]
        with suppress(FileNotFoundError):
            shutil.copy(donors[second % len(donors)] / path.relative_to(folder), path)


HARMS = st.tuples(
    st.sampled_from(["flip", "cut", "empty", "remove", "swap", "foreign", "other version"]),
    st.integers(0, 1000),
    st.integers(0, 2**20),
)


@settings(
    max_examples=60,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
@given(st.none() | st.integers(0, 100), st.lists(HARMS, min_size=1, max_size=3))
def test_any_damage_gives_the_whole_run_or_a_refusal_and_a_repair_keeps_what_is_whole(history, tmp_path, when, harms):
    folder = tmp_path / "run"
    shutil.rmtree(folder, ignore_errors=True)
    source = history.run if when is None else history.killed[when % len(history.killed)]
    shutil.copytree(source, folder)
    for each in harms:
        harm(folder, history, *each)
    before = contents(folder)

    with suppress(qstream.InputError):
        run = qstream.open_run(folder)
        summary, events = run.summary, run.events().to_pylist()
        assert events == history.rows[: len(events)] and len(events) >= sum(summary.get("events", {}).values())
        assert summary["state"] != "finished" or summary | {"out": history.summary["out"]} == history.summary
    try:
        with closing(RunFolder(folder)) as opened:
            stored, finished = opened.stored_events(), opened.finished_summary()
    except Damaged as damage:
        assert str(folder / damage.name) in str(damage)
        assert not verify_folder(folder, (), repair=False)
    else:
        assert stored >= len(rows(source)) or "other version" in [kind for kind, *_ in harms]
        assert not finished or (rows(folder) == history.rows and contents(folder).keys() >= contents(source).keys())
    assert contents(folder) == before, "looking changes nothing"

    assert verify_folder(folder, (), repair=True)
    kept = qstream.open_run(folder).events().to_pylist()
    assert kept == history.rows[: len(kept)]
    after = set(contents(folder).values())
    assert all(content in after for name, content in before.items() if name.suffix == ".parquet"), "nothing is deleted"
    if all(before.get(name) == content for name, content in contents(source).items() if len(name.parts) > 1):
        assert len(kept) >= len(rows(source)), "whole parts are all kept"


def follow(error, folder):
    """Do what the message says."""
    assert f"`qstream verify {folder} --repair`" in str(error.value)
    assert qstream.verify(folder, repair=True)


def last_part(folder):
    return max((folder / "events").glob("part-*"))


SITUATIONS = {
    "journal.sqlite": lambda folder: (folder / "journal.sqlite").write_bytes(b""),
    "settings.json": lambda folder: (folder / "settings.json").unlink(),
    "summary.json": lambda folder: flip(folder / "summary.json", 2000),
    "geometry.parquet": lambda folder: (folder / "geometry.parquet").unlink(),
    r"events/part-0+[1-9]\.parquet": lambda folder: last_part(folder).unlink(),
    "events/part-00000000.parquet": lambda folder: os.truncate(folder / "events/part-00000000.parquet", 500),
    "states/part-00000000.parquet": lambda folder: flip(folder / "states/part-00000000.parquet", 999),
}


@pytest.mark.parametrize("name", SITUATIONS)
def test_a_damaged_run_is_refused_by_name_and_the_advice_leads_to_the_whole_run(history, tmp_path, name):
    folder = shutil.copytree(history.run, tmp_path / "run")
    SITUATIONS[name](folder)
    before = contents(folder)
    with pytest.raises(qstream.InputError):
        history.replay(folder, "other.parquet")
    with pytest.raises(qstream.InputError, match=name) as refusal:
        history.replay(folder)
    if name.startswith("events"):
        for read in (lambda: qstream.open_run(folder).events(), lambda: qstream.estimate(folder)):
            with pytest.raises(qstream.InputError, match=name):
                read()
    assert contents(folder) == before
    follow(refusal, folder)
    summary = history.replay(folder)
    assert rows(folder) == history.rows and summary["classifiers"] == history.summary["classifiers"]
    assert qstream.verify(folder).finished


def test_a_killed_run_is_rebuilt_from_its_parts_alone_and_its_classifier_goes_on_as_before(history, tmp_path):
    folder = tmp_path / "run"
    for table in ("events", "states"):
        shutil.copytree(history.killed[-1] / table, folder / table)
    stored = len(rows(folder))
    with pytest.raises(qstream.InputError, match=r"settings\.json") as refusal:
        history.replay(folder)
    follow(refusal, folder)
    assert len(rows(folder)) >= stored > 0
    assert history.replay(folder)["classifiers"] == history.summary["classifiers"] and rows(folder) == history.rows


def test_copies_with_hard_links_each_resume_and_their_files_cannot_be_mixed(history, tmp_path):
    first = shutil.copytree(history.killed[0], tmp_path / "first")
    second = shutil.copytree(first, tmp_path / "second", copy_function=os.link)
    before = contents(second)
    with closing(RunFolder(second)):  # One may be in use while the other runs.
        history.replay(first)
    assert contents(second) == before
    history.replay(second)
    assert rows(first) == rows(second) == history.rows and qstream.verify(first) and qstream.verify(second)
    shutil.copy(last_part(first), last_part(second))
    assert not qstream.verify(second)


def test_a_copy_with_hard_links_that_is_made_during_a_run_stays_as_it_was(tmp_path):
    with closing(Journal.create(tmp_path / "journal.sqlite")) as journal:
        journal.set_published("target", 1)
        os.link(tmp_path / "journal.sqlite", tmp_path / "copy")
        journal.set_published("target", 2)
    for name, rows_sent in {"copy": 1, "journal.sqlite": 2}.items():
        with closing(Journal(tmp_path / name)) as journal:
            assert journal.published("target") == rows_sent


def test_a_journal_with_a_half_made_change_is_read_as_it_was_before(history, tmp_path):
    folder = shutil.copytree(history.killed[0], tmp_path / "run")
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db:
        db.execute("PRAGMA cache_size = 1")
        db.execute("UPDATE run SET checkpoint = zeroblob(3000000)")
        killed = shutil.copytree(folder, tmp_path / "killed")
    assert (killed / "journal.sqlite").stat().st_size > 1e6 and qstream.verify(killed)
    history.replay(killed)
    assert rows(killed) == history.rows


def test_a_start_reads_only_the_last_parts_and_the_end_reads_all(history, tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_PARTS_READ_AT_THE_START", 1)
    folder = shutil.copytree(history.killed[-1], tmp_path / "run")
    flip(folder / "events/part-00000000.parquet", 999)
    RunFolder(folder).close()
    with pytest.raises(qstream.InputError, match="part-00000000"):
        history.replay(folder)
    assert json.loads((folder / "summary.json").read_text())["state"] != "finished"


def test_a_rebuilt_journal_still_counts_the_bills(tmp_path):
    with closing(RunFolder(tmp_path)) as folder:
        folder.begin({"backend": "ibm:ibm_fez"}, {})
        log = JobLog(folder.journal)
        shutil.copy(tmp_path / "journal.sqlite", tmp_path / ".backup.tmp")
        log.add_job(JobRecord(f"qstream-{log.run_id}-0", "a", "done", 10, 9.0, 7.0))
        log.add_job(JobRecord(f"qstream-{log.run_id}-1", "b", "queued", 10, 9.0, None))
        folder.export_jobs()
        (tmp_path / ".backup.tmp").replace(tmp_path / "journal.sqlite")
    with pytest.raises(Damaged, match=r"knows 0 jobs, and jobs\.json lists 2"):
        RunFolder(tmp_path)
    assert "provider's list" in repr(qstream.verify(tmp_path, repair=True))
    with closing(RunFolder(tmp_path)) as folder:
        assert [(job.job_id, job.qpu_seconds) for job in JobLog(folder.journal).jobs()] == [("a", 7.0), ("b", None)]
        commits = Commits(folder, {"events": EVENTS})
        commits.add({"events": pa.Table.from_pylist([{"event_id": 0}], EVENTS)})
        commits.record({"totals": {"events": {"ok": 1}, "qpu_seconds": 12.0, "jobs": 2, "shots": 20}})
    for name in ("journal.sqlite", "jobs.json"):
        (tmp_path / name).unlink()
    assert qstream.verify(tmp_path, repair=True)
    with closing(RunFolder(tmp_path)) as folder:
        assert [(job.states, job.qpu_seconds) for job in JobLog(folder.journal).jobs()] == [(20, 12.0)]


def test_the_command_tells_by_its_exit_code_and_works_in_a_read_only_folder(history, tmp_path):
    folder = shutil.copytree(history.run, tmp_path / "run")
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)
    # Without this capability, the permissions hold for root too.
    inside = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    assert subprocess.run([*inside, "touch", folder / "new"], capture_output=True).returncode
    flags = ["--backend", "sim:ideal", "--effort", "fast", "--out", folder, "--publish", "-"]
    published = call("replay", history.root / "in.parquet", *flags, inside=inside).out
    assert len(published.splitlines()) == len(history.rows)
    assert "a finished run of format 3, with 90 rows of events" in call("verify", folder, inside=inside).out
    subprocess.run(["chmod", "-R", "u+w", folder], check=True)
    flip(last_part(folder), 999)
    shutil.copy(last_part(folder), folder / "states/copy\nof it.parquet")
    lines = call("verify", folder, expect=1).out.splitlines()
    assert len(lines) == 3 and re.search("events/part.* checksum", lines[0]) and r"copy\nof it" in lines[1]


def test_a_run_that_is_in_use_is_verified_but_not_repaired(history, tmp_path):
    folder = shutil.copytree(history.killed[0], tmp_path / "run")
    with closing(RunFolder(folder)):
        assert "Another process" in repr(qstream.verify(folder))
        (folder / "geometry.parquet").unlink()
        with pytest.raises(qstream.InputError, match="in use"):
            qstream.verify(folder, repair=True)


def test_an_archive_is_verified_and_rebuilt_in_the_same_way(history, tmp_path):
    archive, encode = tmp_path / "archive", {"scheduler": history.call["scheduler"], "effort": "fast"}
    qstream.encode(history.root / "in.parquet", out=archive, **encode)
    assert "a finished archive" in repr(qstream.verify(archive))
    with pytest.raises(qstream.InputError, match="holds an archive"):
        history.replay(archive)
    flip(archive / "keys/part-00000000.parquet", 999)
    with pytest.raises(qstream.InputError, match="keys/part-00000000") as refusal:
        qstream.encode(history.root / "in.parquet", out=archive, **encode)
    follow(refusal, archive)
    qstream.encode(history.root / "in.parquet", out=archive, **encode)
    qstream.replay(archive, event=7, out=tmp_path / "one", scheduler=encode["scheduler"], backend="sim:ideal")
    assert rows(tmp_path / "one")[0]["time"] == history.rows[7]["time"]


def test_a_changed_log_of_watched_files_is_noticed(history, tmp_path):
    (tmp_path / "incoming").mkdir()
    for name in ("in.parquet", "other.parquet"):
        shutil.copy(history.root / name, tmp_path / "incoming")
    qstream.run(tmp_path / "incoming", events=95, out=tmp_path / "run", **history.call)
    assert qstream.verify(tmp_path / "run")
    log = tmp_path / "run/feed/watched.jsonl"
    log.write_text(log.read_text().replace("in.parquet", "im.parquet"))
    assert "watched.jsonl" in qstream.verify(tmp_path / "run").problems[0]


@pytest.mark.parametrize("command", ["train", "geometry"])
def test_a_damaged_run_is_no_input(history, tmp_path, command):
    run = shutil.copytree(history.root / "run", tmp_path / "run")
    (part := max((run / "events").glob("part-*.parquet"))).unlink()
    assert part.name in call(command, run, "--out", tmp_path / "made", expect=Exit.BAD_INPUT).err
