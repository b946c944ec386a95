import json

import pytest

import qstream
from qstream.dashboard.report import write_report
from qstream.errors import InputError
from tests.dashboard.snapshots import event_rows, run_folder, running, starting


@pytest.fixture
def run(tmp_path):
    return run_folder(tmp_path / "run", running(3, source="caf\udce9.csv"))


def test_a_killed_run_has_a_report_that_says_so(run):
    assert write_report(run) == run / "report.html"
    html = (run / "report.html").read_text("utf-8")
    for text in ("Unfinished", "60,000", "1.16.0", "caf\\udce9.csv"):
        assert text in html
    assert "127.0.0.1:8787" not in html


def test_time_spent_waiting_after_the_last_stored_event_counts_in_the_clock_and_the_mean_rates(tmp_path):
    snapshot = running(seconds=10, run_s=50.0)
    snapshot["stages"][0]["done"] = 6150
    html = write_report(run_folder(tmp_path / "run", snapshot)).read_text("utf-8")
    assert "<dt>Run time</dt><dd>50.0 s</dd>" in html
    assert "<td>123</td>" in html


def test_input_that_was_skipped_is_named(run):
    saved = json.loads((run / "snapshot.json").read_text())
    saved["snapshot"]["unreadable"] = ["cut.parquet is truncated"]
    (run / "snapshot.json").write_text(json.dumps(saved))
    html = write_report(run).read_text("utf-8")
    assert ">1 unreadable input</mark>" in html
    assert "</b> cut.parquet is truncated" in html


def test_a_run_with_no_events_has_a_report_where_it_is_asked_for(tmp_path):
    out = tmp_path / "new" / "empty.html"
    assert write_report(run_folder(tmp_path / "run", starting(state="finished")), out) == out
    assert "The run has no events" in out.read_text("utf-8")


def test_what_is_not_a_run_is_refused(tmp_path, run):
    with pytest.raises(InputError, match="nowhere is not a folder"):
        write_report(tmp_path / "nowhere")
    with pytest.raises(InputError, match="is not a run folder"):
        write_report(tmp_path)
    (run / "snapshot.json").unlink()
    with pytest.raises(InputError, match=r"has no snapshot\.json yet"):
        write_report(run)


@pytest.mark.parametrize("name", ["settings.json", "snapshot.json"])
@pytest.mark.parametrize("content", ['{"format_version": 1, "snap', "[]", '{"format_version": 1, "snapshot": {}}'])
def test_a_damaged_file_is_named(run, name, content):
    (run / name).write_text(content)
    with pytest.raises(InputError, match=f"{name} is not as qstream left it"):
        write_report(run)
    assert not (run / "report.html").exists()


def test_only_html_is_overwritten(run):
    before = (run / "settings.json").read_bytes()
    for out in (run / "settings.json", run):
        with pytest.raises(InputError, match="exists and is not an HTML file"):
            write_report(run, out)
    with pytest.raises(InputError, match="cannot write"):
        write_report(run, run / "settings.json" / "report.html")
    assert (run / "settings.json").read_bytes() == before


def test_what_a_comparison_cannot_show_is_refused(run, tmp_path):
    other = run_folder(tmp_path / "other")
    with pytest.raises(InputError, match="named twice"):
        qstream.report([run, other, other / ".." / "run"])
    with pytest.raises(InputError, match="--event needs the report of one run"):
        qstream.report([run, other], event=1)


@pytest.mark.parametrize(("seed", "sentence"), [(0, "All of them have scored"), (1, "have not all scored")])
def test_a_comparison_says_whether_its_runs_hold_the_same_events(tmp_path, monkeypatch, seed, sentence):
    monkeypatch.chdir(tmp_path)
    runs = [
        run_folder(tmp_path / "a", rows=event_rows(9), parts=2),
        run_folder(tmp_path / "b", rows=event_rows(9, seed)),
    ]
    assert qstream.report(runs).resolve() == tmp_path / "comparison.html"
    assert sentence in (tmp_path / "comparison.html").read_text("utf-8")
