import asyncio
import json
import threading
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from qstream.dashboard import routes, server
from qstream.dashboard.server import Dashboard
from qstream.errors import InputError
from tests.dashboard.snapshots import running, starting


def get(port, path, method="GET", **headers):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def metrics(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


def test_takes_the_default_port_or_else_a_free_one(served, monkeypatch):
    taken = served.port
    monkeypatch.setattr(server, "DEFAULT_PORT", taken)
    first = served.dashboard
    served.start(port=None)
    first.stop()
    assert served.port != taken
    assert get(served.port, "/health")[0] == 200
    served.dashboard.stop()
    served.start(port=None)
    assert served.url == f"http://127.0.0.1:{taken}/"


def test_a_named_port_that_cannot_be_had_is_refused(served):
    with pytest.raises(InputError, match=f"port {served.port} on 127.0.0.1 is in use.*--dashboard-port"):
        Dashboard(starting, port=served.port).start()
    with pytest.raises(InputError, match="port 70000"):
        Dashboard(starting, port=70_000).start()


def test_stop_ends_open_connections_and_the_thread(served):
    with closing(HTTPConnection("127.0.0.1", served.port, timeout=60)) as idle:
        idle.request("GET", "/health")
        idle.getresponse().read()
        served.dashboard.stop()
        assert idle.sock.recv(1) == b""
    assert "qstream-dashboard" not in [thread.name for thread in threading.enumerate()]


def test_answers_while_the_callers_event_loop_is_blocked(served):
    async def blocked():
        served.start(port=0)
        return get(served.port, "/health")[0]

    served.dashboard.stop()
    assert asyncio.run(blocked()) == 200


@pytest.mark.parametrize("path", ["/", "/view.json", "/health", "/metrics"])
def test_on_loopback_only_loopback_names_are_served_but_on_any_port(served, path):
    for host in ("localhost:9999", "LOCALHOST", "127.0.0.1:80", "[::1]:8080"):
        assert get(served.port, path, Host=host)[0] == 200
    for host in ("example.test", "localhost.example.test", "127.0.0.1.example.test", "notlocalhost"):
        status, text = get(served.port, path, Host=host)
        assert status == 403
        assert "--dashboard-host" in text


def test_beyond_loopback_any_name_is_served(served):
    served.dashboard.stop()
    served.start(port=0, host="0.0.0.0")
    assert served.url.startswith("http://127.0.0.1:")
    assert get(served.port, "/health", Host="stream.example.test")[0] == 200


def test_only_reads_and_logs_nothing(served, caplog):
    assert get(served.port, "/health", "HEAD") == (200, "")
    assert get(served.port, "/health", "POST")[0] == 405
    assert get(served.port, "/settings.json")[0] == 404
    served.dashboard.stop()
    assert caplog.records == []


def test_health_is_503_only_when_the_run_failed(served):
    for snapshot, code, status in [
        (starting(), 200, "starting"),
        (running(), 200, "healthy"),
        (running(warnings=["a.csv has no charge"]), 200, "degraded"),
        (running(stalled_s=99.0), 200, "stalled"),
        (running(state="failed", waiting_for="the disk is full"), 503, "failed"),
    ]:
        served.snapshot = snapshot
        found, text = get(served.port, "/health")
        assert (found, json.loads(text)["status"]) == (code, status)
    assert json.loads(text)["reason"] == "the disk is full"


def test_a_warning_is_told_and_fails_nothing(served):
    served.snapshot = running(warnings=["a.csv has no charge"])
    assert "a.csv has no charge" in json.loads(get(served.port, "/health")[1])["warnings"]
    assert {("qstream_healthy",): 1, ("qstream_warnings",): 1}.items() <= metrics(served.port).items()


def test_metrics_follow_the_run(served):
    assert ("qstream_latency_median_seconds",) not in metrics(served.port)
    served.snapshot = running(60, billed=True, max_qpu_seconds=600)
    expected = {
        ("qstream_state", "running"): 1,
        ("qstream_state", "failed"): 0,
        ("qstream_healthy",): 1,
        ("qstream_events_total", "ok"): 2400,
        ("qstream_payload_bits_total",): 1_200_000,
        ("qstream_qpu_seconds", "billed"): 90,
        ("qstream_qpu_budget_seconds",): 600,
        ("qstream_stage_backlog_events", "measure"): 20,
        ("qstream_latency_median_seconds",): 3.2,
        ("qstream_balanced_accuracy_ratio", "ks"): 0.85,
        ("qstream_auc_ratio", "model"): 0.912,
        ("qstream_parity_states_total",): 54_000,
        ("qstream_count_bits_total",): 36_000,
        ("qstream_geometry_bits_total",): 8000,
        ("qstream_encoded_frames_total",): 360,
        ("qstream_readout", "coded"): 1,
        ("qstream_busy_qpus",): 1.5,
        ("qstream_patches", "retired"): 1,
    }
    assert expected.items() <= metrics(served.port).items()
    served.snapshot = running(stalled_s=99.0)
    assert metrics(served.port)["qstream_healthy",] == 0


def test_the_manual_lists_every_metric(served):
    served.snapshot = running(max_qpu_seconds=600, max_copies=10**9, expected_events=5000)
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "dashboard.md").read_text("utf-8")
    rows = [line.split("|")[1] for line in manual.partition("## Metrics")[2].splitlines() if line.startswith("| `")]
    listed = {f"qstream_{name.strip(' `')}" for row in rows for name in row.split(",")}
    assert listed == {name for name, *_ in metrics(served.port)}


def test_a_stream_that_stops_reporting_is_noticed(monkeypatch):
    now, snapshot = 0.0, running()
    monkeypatch.setattr(routes, "monotonic", lambda: now)
    watcher = routes.Watcher(lambda: snapshot)
    first = watcher.view()
    now = 5.0
    assert watcher.view() is first
    now = 20.0
    assert json.loads(watcher.view())["title"] == "Unresponsive · qstream"
    snapshot = running(61)
    assert watcher.look()[1].status == "healthy"
