"""Real runs in a real browser."""

# ruff: noqa: F811
import json
import re
import signal

import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest

import qstream
from tests.dashboard.browser import chromium, tab  # noqa: F401
from tests.harness import call, random_events, snapshot, start, stored


def test_the_dashboard_moves_on_loopback_and_the_report_tells_the_same(tmp_path, tab):
    flags = ("--selection=paper", "--rate=40", "--workers=1", "--batch-age=2", "--dashboard-port=0", "--out", tmp_path)
    with start("run", *flags) as stream:
        stream.until(lambda: stored(tmp_path))
        ours, dasks = (re.search(rf"^{name}: (\S+)", stream.err, re.M)[1] for name in ("Dashboard", "Dask dashboard"))
        processes = [psutil.Process(stream.popen.pid), *stream.children()]
        listening = {c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"}
        assert listening == {"127.0.0.1"}
        tab.open(ours)
        tab.wait_for_change("events")
        assert tab.page.locator(f"a[href='{dasks}']").count() == 1
        assert tab.page.request.get(dasks).ok
        assert tab.page.request.get(ours.rstrip("/") + "/health").ok
        tab.page.goto("about:blank")
        stream.signal(signal.SIGINT)
        stream.wait(130)


def test_a_watched_folder_names_its_troubles_and_a_resumed_run_reports_the_whole(tmp_path, tab, scheduler):
    folder, out = tmp_path / "in", tmp_path / "out"
    folder.mkdir()
    events = [*random_events(30), {"event_id": 30, "x": ["far"], "y": [0], "z": [0], "time": [0]}]
    (folder / "a.json").write_text(json.dumps(events)[:-50])
    flags = (folder, "--scheduler", scheduler, "--batch-age=0.5", "--out", out)
    with start("run", *flags, "--dashboard-port=0") as stream:
        tab.open(stream.until(lambda: re.search(r"^Dashboard: (\S+)", stream.err, re.M))[1])
        tab.wait_for("warnings", "Awaited: a.json")
        assert "1 awaited file" in tab.text("health") and "Awaiting a.json" in stream.err
        (folder / "a.json").write_text(json.dumps(events))
        tab.page.get_by_role("link", name="1 rejected", exact=True).click()
        assert re.match("Rejected: a.json, event 30: .*'far'", tab.text("reasons"))
        assert "Awaited" not in tab.text("warnings")
        (folder / "b\nEvents 9 ok.json").write_text("[{")
        tab.wait_for("warnings", "Awaited: b")
        tab.page.goto("about:blank")
        stream.signal(signal.SIGINT)
        stream.wait(130)
    assert (
        re.search(r"^Awaited +b\\nEvents 9 ok.json", stream.out, re.M) and "\nEvents 9" not in stream.out + stream.err
    )

    before = snapshot(out)
    with start("run", *flags, "--no-dashboard") as stream:  # Nothing new comes, so all figures must be carried on.
        stream.until(lambda: snapshot(out)["state"] == "running" and snapshot(out)["awaited"])
        stream.signal(signal.SIGINT)
        stream.wait(130)
    after = snapshot(out)
    assert all(after[name] == before[name] for name in ("event", "chip", "whole_run_latency", "lost_events"))
    assert all(new["busy_s"] >= old["busy_s"] for new, old in zip(after["stages"], before["stages"]))

    tab.open(qstream.report(out).as_uri())
    assert "no. 29" in tab.text("event") and "of all events" in tab.text("latency") and "'far'" in tab.text("reasons")
    states = pq.read_table(out / "states").to_pylist()
    shots = [
        (count, count * (outcome == prepared))
        for row in states
        for kind in ("", "parity_")
        for prepared, outcomes, counts in zip(*(row[kind + name] for name in ("prepared", "outcomes", "counts")))
        for outcome, count in zip(outcomes, counts)
    ]
    every, right = np.sum(shots, axis=0)
    assert f"{right / every:.1%} of the shots were right" in tab.text("patches")


def test_two_calls_plot_the_weighted_efficiency_of_a_km3net_file(shared, tmp_path, tab, scheduler):
    run = qstream.replay(shared / "data/km3net/orca6_numu_cc.root", keep="truth", scheduler=scheduler, out=tmp_path)
    call("report", tmp_path, "--by", "true_energy", "--weight", "weight")
    tab.open((tmp_path / "report.html").as_uri())
    energy, weight, score = map(np.array, qstream.open_run(run).events(["true_energy", "weight", "frozen_score"]))
    ranges = zip(*(tab.column("efficiency_0_model_1", side) for side in ("left", "right")))
    expected = [np.average(score >= 0.5, weights=weight * (energy >= low) * (energy < high)) for low, high in ranges]
    assert len(expected) > 2 and tab.column("efficiency_0_model_1", "y") == pytest.approx(expected)
    assert "tracks called right" in tab.text("scores") and "–" not in tab.text("scores")


def test_a_run_that_its_budget_stops_still_shows_its_recorded_shots(tmp_path, tab, scheduler):
    options = {"events": 10, "selection": "paper", "readout": "vote", "shots": 1, "max_copies": 700}
    with pytest.raises(qstream.QstreamError, match="max-copies"):
        qstream.run(record=True, scheduler=scheduler, out=tmp_path, **options)
    tab.open(qstream.report(tmp_path).as_uri())
    assert "no events, but its shots are recorded" in tab.text("scored")
    patches = qstream.open_run(tmp_path).patches()
    assert tab.column("patches", "y") == pytest.approx(patches["share"].to_pylist())
