"""A real run in a real browser."""

# ruff: noqa: F811
import re
import signal

import psutil

from tests.dashboard.browser import chromium, tab  # noqa: F401
from tests.harness import call, start, stored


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
    call("report", tmp_path)
    tab.open((tmp_path / "report.html").as_uri())
    tab.wait_for("events", f"{stored(tmp_path):,}")
