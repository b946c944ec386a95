"""The progress line and the closing summary."""

import logging

import pytest

from qstream.api.text import progress_line, summary_text
from qstream.cli.console import Console
from qstream.snapshot import summary_of
from tests.dashboard.snapshots import running, score, starting

SNAPSHOT = {
    "stages": [{"backlog": 120_000}, {"done": 1_234_567, "rate": 2500.0, "backlog": 0}],
    "run_s": 500.0,
    "expected_events": 20_000_000,
    "progress": {"frames": 250_000, "encoded_frames": 240_000, "measured_copies": 150_000_000},
    "max_qpu_seconds": 600.0,
    "totals": {"qpu_seconds": 12.0},
}


@pytest.mark.parametrize("cause", ["the feed", "the encoders; the feed is paused"])
def test_the_cause_of_waiting_shows_in_80_columns(cause):
    line = progress_line(SNAPSHOT | {"waiting_for": cause}, 79)
    assert len(line) <= 79 and line.startswith("1,234,567/20,000,000 events") and line.endswith(cause)


def test_the_frames_show_while_no_event_is_stored():
    stages = [{"done": 0, "rate": 0.0, "backlog": 1}]
    snapshot = SNAPSHOT | {"stages": stages, "expected_events": 1, "max_qpu_seconds": None, "waiting_for": "the chip"}
    assert "240,000/250,000 frames" in progress_line(snapshot, 79)


def closing(**changes):
    """The closing summary, as a dict from each title to its text."""
    rows, title = {}, None
    for line in filter(None, summary_text(summary_of(running(10, **changes))).split("\n")):
        title = line[:14].strip() or title
        rows[title] = f"{rows.get(title, '')} {line[14:]}".strip()
    return rows


def test_the_summary_leads_with_what_was_asked_and_keeps_the_accounts_below():
    rows = closing(warnings=["First.", "Second."])
    assert list(rows)[:7] == ["Events", "Hits", "Worst errors", "AUC", "Model", "Cost", "Machine"]
    assert rows["Events"].startswith("400 in, 400 out")
    assert rows["Hits"].startswith("40,000 in, 4,800 out: hits are summed by sensor (--payload pulses")
    assert rows["Worst errors"] == "0.4 cm in position, 0.25 ns in time, 0% in charge"
    assert rows["AUC"] == "0.901 ± 0.009 frozen, 0.912 ± 0.009 rolling, on 1,000 labelled events"
    assert rows["Model"] == "shipped (digest 0123456789ab)"
    assert rows["Cost"] == "255,000 copies of states and 15.0 QPU seconds (modelled), in 3 jobs"
    assert "9,000 of parity; coded readout, 8.50 copies per state" in rows["States"]
    assert rows["Side data"].startswith("208,000 classical bits") and "earlier release" not in rows["Side data"]
    assert rows["Warning"] == "First. Second."


ARCHIVE = {"name": "states", "events": 6000, "frames": 500, "states": 240_000}
ONE_CLASS = starting()["scores"] | {"overall": {"model": score(None, [[0, 0], [3, 9]])}}


@pytest.mark.parametrize(
    ("changes", "title", "text"),
    [
        ({"payload": "pulses", "totals": {"hits_out": 40_000}}, "Hits", "40,000 in, 40,000 out as pulses"),
        ({}, "Machine", "Every outcome is simulated"),
        ({"simulated": False, "billed": True}, "Machine", "measured on a real chip"),
        ({"simulated": None}, "Machine", "cannot tell whether they were measured or simulated"),
        ({"simulated": None, "totals": {"qpu_seconds": 0}}, "Cost", "copies of states, in 3 jobs"),
        ({"totals": {"jobs": 0}}, "Cost", "none. Nothing was measured anew"),
        ({"hold_us": 10.0, "decoupling": "xy4"}, "Hold", "10 µs with xy4 decoupling"),
        ({"contexts": "fixed", "totals": {"context_bits": 0}}, "Side data", "the contexts are fixed"),
        ({"totals": {"hits_out": 0}}, "Side data", "about twice the bits that the contexts need"),
        ({"scores": ONE_CLASS}, "AUC", "every label says track"),
        ({"scores": starting()["scores"]}, "AUC", "no scored event has a label"),
        (
            {"archive": ARCHIVE | {"copies_for_all": 310_000, "qpu_seconds_for_all": 48.0}},
            "Cost",
            "Reading all 6,000 events takes about 310,000 copies and 48.0 QPU seconds",
        ),
        (
            {"unreadable": [f"{n}.csv" for n in range(12)]},
            "Unreadable",
            "12 inputs, of which these 10 are the newest: 11",
        ),
        ({"awaited": ["a.csv: not whole"]}, "Awaited", "a.csv"),
    ],
)
def test_the_summary_says_what_applies(changes, title, text):
    assert text in closing(**changes)[title]


def test_the_summary_of_an_archive_speaks_of_no_measurement():
    rows = closing(backend=None, readout=None, simulated=None, totals={"parity_states": 0})
    assert not {"AUC", "Cost", "Machine"} & set(rows) and rows["States"] == "30,000 (240,000 qubits)"
    assert "Parquet" not in rows["Payload"]


@pytest.mark.parametrize("end", ["\n", "\r", "\x0b", "\x85", "\u2028"])
def test_a_name_cannot_forge_a_line_of_the_summary_or_the_log(end, capsys):
    def line_count(name):
        facts = {"unreadable": [name], "awaited": [name], "warnings": [name], "backend": name}
        summary = summary_of(running(10, model={"name": name, "digest": None}, **facts)) | {"out": name}
        record = logging.makeLogRecord({"levelno": logging.ERROR, "msg": "%s", "args": (name,), "notes": [name]})
        Console(as_json=False).emit(record)
        return len(summary_text(summary).splitlines()), len(capsys.readouterr().err.splitlines())

    assert line_count(f"a{end}Events  9 ok{end}.csv") == line_count("a.csv")
