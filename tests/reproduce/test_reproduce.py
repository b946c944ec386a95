# ruff: noqa: F811
import json

from tests.dashboard.browser import chromium, tab  # noqa: F401
from tests.harness import call


def test_qstream_loses_nothing_where_the_papers_encoder_does(tmp_path, tab):
    done = call("reproduce", "--events=40", "--paper-events=1", "--effort=fast", "--out", tmp_path)
    arms = json.loads((tmp_path / "results.json").read_text())["arms"]
    ours, theirs = arms["qstream"], arms["paper"]
    assert ours["exact_events"] == ours["events"] == 20
    assert ours["stages"]["decoded"] == ours["stages"]["original"]
    assert theirs["exact_events"] == 0 and 0.6 < theirs["bit_accuracy"][0] < 1
    assert theirs["stages"]["decoded"]["angle_cdf"] != theirs["stages"]["original"]["angle_cdf"]
    assert "84.32%" in done.out
    tab.page.set_viewport_size({"width": 360, "height": 700})
    tab.page.goto((tmp_path / "report.html").as_uri())
    tab.page.locator("canvas").first.wait_for()
    assert tab.page.locator("table").count() == 7
    assert tab.page.evaluate("document.documentElement.scrollWidth") <= 360
    assert all(250 < plot.bounding_box()["width"] <= 360 for plot in tab.page.locator(".bk-Figure").all())
    for text in (tab.page.inner_text("main"), " ".join(done.out.split())):
        assert "New Pathways in Neutrino Physics" in text and f"take {theirs['shots_a_state']:.0f} shots each" in text
    assert "nothing is overwritten" in call("reproduce", "--out", tmp_path, expect=2).err
