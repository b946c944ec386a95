"""The dashboard and the report in a real browser."""

import math
import re

import pyarrow as pa
import pytest

import qstream
from qstream.dashboard import routes, server
from tests.dashboard.browser import OTHER_NAME, chromium, tab  # noqa: F401
from tests.dashboard.snapshots import HOSTILE, event_rows, lost_rows, run_folder, running, starting

# ruff: noqa: F811

COLOURED_PLOTS = """() => Bokeh.index.roots.filter((view) => view.model.type == "Figure").filter((view) => {
    const canvas = view.export().canvas;
    if (!canvas.width || !canvas.height) return false;
    const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
    return pixels.some((red, at) => at % 4 == 0 && Math.abs(red - pixels[at + 2]) > 60);
}).length"""
IN_VIEW = """(selector) => {
    const line = document.querySelector(selector), box = line.getBoundingClientRect();
    return line.contains(document.elementFromPoint(box.x + 5, box.y + box.height / 2));
}"""
SETTLED = "async () => { for (let frame = 0; frame < 4; frame++) await new Promise(requestAnimationFrame) }"
SPILLING = """() => [document.documentElement, ...document.querySelectorAll("header, .card, h2, footer > span")]
    .filter((box) => box.scrollWidth > box.clientWidth + 1 || box.scrollHeight > box.clientHeight + 1)
    .map((box) => box.tagName + " " + box.innerText.slice(0, 40))"""


def assert_all_plots_are_drawn(tab, plots=8):
    for _ in range(40):
        if (drawn := tab.page.evaluate(COLOURED_PLOTS)) == plots:
            break
        tab.page.wait_for_timeout(250)
    assert drawn == plots


def assert_stays_text(tab, *panels):
    for panel in panels:
        assert HOSTILE in tab.text(panel)
    assert tab.page.locator("img").count() == 0
    assert tab.page.evaluate("window.hacked") is None


def test_the_page_follows_a_run_from_its_start(tab, served):
    tab.open(served.url.replace("127.0.0.1", "localhost"))
    assert tab.text("health") == "Starting Waiting for Dask workers"
    assert not {"None", "NaN", "nan", "null"} & set(tab.page.inner_text("body").split())

    served.snapshot = running(60)
    tab.wait_for_change("events")
    assert tab.text("health") == "Healthy Waiting for the encoders"
    assert tab.page.inner_text(".holding th").strip() == "Encode"
    assert tab.page.get_attribute("#links a", "href") == "http://127.0.0.1:8787/status"
    assert len(tab.column("rate", "store")) == 60
    assert math.isnan(tab.column("latency", "value")[0])
    assert tab.column("decoded", "z")[1] == -16.996
    assert_all_plots_are_drawn(tab)

    chip = tab.page.locator("#plot-chip").bounding_box()
    tab.page.mouse.move(chip["x"] + chip["width"] / 16 + 4, chip["y"] + chip["height"] / 8 + 3, steps=3)
    tab.page.get_by_text("78.0%").wait_for()

    served.snapshot = running(
        7200, source=HOSTILE, feed=HOSTILE, state="failed", waiting_for=HOSTILE, warnings=[HOSTILE]
    )
    tab.wait_for("events", "288,000")
    assert tab.column("rate", "time")[-1] == 120  # minutes
    assert len(tab.column("rate", "store")) == 300
    assert_stays_text(tab, "health", "run", "event", "warnings")

    served.snapshot = running(30, scores=starting()["scores"])
    tab.page.wait_for_selector("#scores", state="hidden")
    assert tab.page.is_hidden("#warnings")


def test_the_page_says_when_its_server_is_gone_and_finds_the_next(tab, served, monkeypatch):
    served.snapshot = running(60)
    tab.open(served.url)
    assert tab.page.is_hidden("#connection")
    served.dashboard.stop()
    tab.wait_for("connection", "Connection lost")
    assert tab.page.is_hidden("#health")
    assert "2,400" in tab.text("events")

    served.snapshot = running(10)
    served.start(served.port)
    tab.page.wait_for_selector("#connection", state="hidden")
    assert tab.text("events") == "Events stored 400 400 ok 40,000 hits in, 4,800 sensor sums out"
    assert len(tab.column("rate", "store")) == 10

    with tab.page.expect_request(served.url):  # another qstream may have other panels
        monkeypatch.setattr(routes, "__version__", "999")
        served.snapshot = running(11)
    # Chromium can hang when a page is closed in mid-reload, so the reloading is ended first.
    monkeypatch.undo()
    served.snapshot = running(12)
    tab.wait_for("events", "480")


def test_an_open_page_learns_how_its_run_ended(tab, served, monkeypatch):
    monkeypatch.setattr(server, "_LAST_POLL_S", 4)  # also on a busy machine
    monkeypatch.setattr(routes, "_PAGE_OPEN_S", 60)
    served.snapshot = running(60)
    tab.open(served.url)
    served.snapshot = running(61, state="finished")
    served.dashboard.stop()
    for _ in range(2):
        tab.page.wait_for_event("requestfailed")
    assert tab.text("health") == "Finished 2,440 events stored in 61.0 s"
    assert tab.page.is_hidden("#connection")


def test_a_list_of_troubles_is_counted_and_keeps_its_scroll_and_focus(tab, served):
    def broken(count):
        lost = [{"source": "a.csv", "name": "7", "status": "rejected", "reason": "x is missing"}]
        events = {"ok": 40, "rejected": 1, "corrupt": 0}
        files = [f"{number}.csv is cut short" for number in range(count)]
        return running(count, {"events": events}, unreadable=files, lost_events=lost)

    served.snapshot = broken(9)
    tab.open(served.url)
    assert tab.text("warnings").startswith("9 unreadable · 1 lost event newest first Unreadable: 8.csv")
    listed = tab.page.locator("#warnings ul")
    listed.focus()
    listed.evaluate("(list) => (list.scrollTop = list.children[4].offsetTop - list.offsetTop)")
    served.snapshot = broken(14)
    tab.wait_for("warnings", "14 unreadable")
    assert tab.page.evaluate(IN_VIEW, "#warnings li:nth-child(10)")  # the same line as before
    assert listed.evaluate("(list) => list === document.activeElement && list.children[9].innerText.includes('4.csv')")
    assert tab.page.locator("#warnings li").count() == 15

    tab.page.get_by_role("link", name="1 rejected", exact=True).click()
    assert tab.page.evaluate(IN_VIEW, "#reasons") and tab.text("reasons") == "Rejected: a.csv, event 7: x is missing"
    served.snapshot = running(15)
    tab.page.wait_for_selector("#warnings", state="hidden")
    assert tab.text("health").startswith("Healthy")


def test_a_viewer_on_another_machine_is_told_how_to_reach_dask(tab, served, monkeypatch):
    monkeypatch.setattr(routes, "is_loopback", lambda host: True)  # as with --dashboard-host
    served.snapshot = running(10)
    tab.open(served.url.replace("127.0.0.1", OTHER_NAME))
    assert tab.page.is_hidden("#links a")
    tab.page.get_by_text("how to reach it").click()
    served.snapshot = running(11, dask_url="http://127.0.0.1:8790/status")
    tab.wait_for("links", "8790")
    assert f"ssh -L 8790:127.0.0.1:8790 {OTHER_NAME}" in tab.text("links")
    served.snapshot = running(12, dask_url="http://scheduler.test:8787/status")
    tab.page.wait_for_selector("#links a")
    assert tab.text("links") == "Dask dashboard"


def test_several_runs_stand_side_by_side(tab, tmp_path):
    def folder(chip, shots, **columns):
        rows = event_rows(400, seed=shots, true_energy=[10.0 + number**2 for number in range(400)], **columns)
        snapshot = running(10, {"shots": shots}, state="finished", backend=chip)
        return run_folder(tmp_path / chip / "run", snapshot, {"backend": chip, "seed": 7}, rows)

    runs = [
        folder("fez", 45_000),
        folder("<img src=x>", 90_000, classes=("track", "track")),
        run_folder(tmp_path / "none"),
    ]
    tab.open(qstream.report(runs, tmp_path / "all.html").as_uri())
    shown = tab.text("runs")
    assert shown.startswith("fez/run <img src=x>/run none Settings that differ backend fez <img src=x> – Outcome")
    assert "Copies per state 1.50 3.00 –" in shown and "400 ok 400 ok no events" in shown
    assert "every label says track" in shown and "seed" in tab.page.inner_text("aside")
    assert tab.column("efficiency-0-1-0", "left") == tab.column("efficiency-0-1-1", "left")
    assert tab.column("efficiency-0-1-0", "y") != tab.column("efficiency-0-1-1", "y")
    assert_all_plots_are_drawn(tab, 7)
    tab.page.set_viewport_size({"width": 390, "height": 800})
    tab.page.evaluate(SETTLED)
    assert tab.page.evaluate("document.documentElement.scrollWidth") == 390


def test_a_long_run_fits_one_screen(tab, served):
    served.snapshot = running(200_000, billed=True, max_qpu_seconds=400_000, expected_events=9_000_000)
    tab.open(served.url)
    for width, height in [(1440, 900), (1280, 720), (1920, 1080)]:
        tab.page.set_viewport_size({"width": width, "height": height})
        tab.page.evaluate(SETTLED)
        assert tab.page.evaluate(SPILLING) == [], f"at {width} x {height}"
    for width in (1160, 640):  # the narrowest of their layouts
        tab.page.set_viewport_size({"width": width, "height": 1000})
        tab.page.evaluate(SETTLED)
        assert tab.page.evaluate("document.documentElement.scrollWidth") == width


def test_the_report_is_one_file_that_tells_the_same(tab, tmp_path):
    snapshot = running(60, source=HOSTILE, feed=HOSTILE, state="finished", warnings=[HOSTILE])
    scored = event_rows(2399, source=[HOSTILE] * 2399, source_id=[f"7/{number}{HOSTILE}" for number in range(2399)])
    scored = scored.append_column(HOSTILE, pa.array([HOSTILE, "$$x$$", "plain"] * 800)[:2399])
    rows = pa.concat_tables([scored, lost_rows([HOSTILE])], promote_options="default")
    snapshot["totals"]["events"] |= {"ok": 2399, "rejected": 1}
    report = qstream.report(run_folder(tmp_path / "run", snapshot, {"geometry": HOSTILE}, rows, parts=3), by=HOSTILE)
    tab.open(report.as_uri())
    assert tab.text("health") == "Finished 2,400 events stored in 60.0 s 1 rejected event 1 warning"
    assert tab.column("accuracy", "ks")[-1] == pytest.approx(65)
    assert_all_plots_are_drawn(tab, 19)
    assert_stays_text(tab, "run", "event", "warnings", "examples", "reasons", "columns", "by-0")
    assert HOSTILE in tab.page.inner_text("aside")
    assert tab.requests == [report.as_uri()]

    # The snapshot's AUCs are made up, so these show that both places take those of the stored rows.
    aucs = [re.findall(r"0\.\d{3} ±", tab.text(panel)) for panel in ("scores", "roc")]
    assert len(aucs[1]) == 3 and set(aucs[1]) <= set(aucs[0])
    assert tab.column("patches", "y")[:2] == [0.702, 0.27] and tab.column("patches", "expected")[0] == 0.85
    tab.page.get_by_role("link", name="1 rejected event").click()
    assert tab.page.evaluate(IN_VIEW, "#reasons td")

    scores = scored["track_score"].to_numpy()
    assert min(tab.column("example", "z")) == scores.argmax()
    tab.page.get_by_role("group", name="Most cascade-like").get_by_role("button").first.click()
    assert min(tab.column("example", "z")) == scores.argmin()
    assert tab.page.inner_text(".example:visible").startswith(f"Event 7/{scores.argmin()}<")

    tab.page.set_viewport_size({"width": 390, "height": 800})
    tab.page.evaluate(SETTLED)
    assert tab.page.evaluate("document.documentElement.scrollWidth") == 390
