import json
import math
import re
from html import unescape
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qstream import wording
from qstream.dashboard import plot_data
from qstream.dashboard.health import health_of
from qstream.dashboard.plots import all_plots
from qstream.dashboard.view import view_of
from qstream.pipeline import monitor
from tests.dashboard.snapshots import CLASSIFIERS, HOSTILE, STAGES, running, score, starting


def view(snapshot):
    return view_of(snapshot, health_of(snapshot), live=True)


def text(snapshot, panel):
    return " ".join(unescape(re.sub("<[^>]*>", " ", str(view(snapshot)["panels"][panel]))).split())


@pytest.mark.parametrize(
    ("changes", "status", "warnings"),
    [
        ({}, "healthy", []),
        ({"state": "draining"}, "draining", []),
        ({"stalled_s": 61}, "stalled", []),
        ({"stalled_s": 61, "latency_median_s": 30}, "healthy", []),
        ({"stalled_s": 9000, "simulated": False}, "waiting", []),
        ({"stalled_s": 9000, "simulated": None}, "waiting", []),
        ({"workers": 0}, "degraded", ["no workers"]),
        ({"unreadable": ["a.csv"]}, "degraded", ["1 unreadable input"]),
        ({"awaited": ["a.csv", "b.csv"]}, "degraded", ["2 awaited files"]),
        ({"max_copies": 1_600_000}, "degraded", ["96% of the budget of copies used"]),
        ({"warnings": ["a.csv has no charge"]}, "degraded", ["1 warning"]),
        ({"stalled_s": 61, "compiling": True}, "compiling", []),
        ({"max_qpu_seconds": 101}, "healthy", []),
        ({"max_qpu_seconds": 100}, "degraded", ["90% of the QPU budget used"]),
        ({"totals": {"events": {"corrupt": 1, "rejected": 2}}}, "degraded", ["1 corrupt event", "2 rejected events"]),
        ({"state": "finished", "workers": 0}, "finished", []),
        ({"state": "interrupted"}, "interrupted", []),
    ],
)
def test_health(changes, status, warnings):
    health = health_of(running(60, **changes))
    assert (health.status, health.warnings) == (status, warnings)


def test_the_marked_stage_is_the_one_that_the_snapshot_names():
    def marked(**changes):
        return re.findall(r'class="holding".*?</svg>(\w+)', view(running(3, **changes))["panels"]["stages"], re.S)

    assert marked(waiting_for="--publish, or the feed", waiting_stage="store") == ["Store"]
    assert marked(waiting_for="the compiler", waiting_stage=None) == []


def test_the_accounts_set_every_cost_against_the_payload():
    shown = text(running(10), "accounts")
    for row in (
        "30,000 states of 8 qubits and 9,000 of parity: 8.50 copies per state",
        "Payload 200,000 bits 1.00",
        "One copy of each state 240,000 qubits 1.20",
        "with parity and retries 2,040,000 qubits 10.20",
        "contexts 190,000 bits 0.95",
        "lengths 4,000 bits 0.02",
        "numbers of states 6,000 bits 0.03",
        "the sensors 8,000 bits 0.04",
        "zstd Parquet 360,000 bits 1.80",
        "saving over Parquet is classical source coding",
    ):
        assert row in shown
    assert "saving" not in text(running(10, totals={"parquet_bits": 1000}), "accounts")


def test_the_rounds_of_a_blind_reading_are_not_called_retries():
    assert "20 needed more shots" in text(running(10), "frames")
    assert "more shots" not in text(running(10, readout="blind"), "frames")


def test_the_rate_is_counted_in_qpus():
    now = text(running(60), "jobs")
    assert "outruns the chip" in now and "This rate would keep 1.7 such QPUs busy" in now
    assert "The mean rate would keep 1.5 such" in text(running(60, state="finished"), "jobs")  # 90 s in 60
    slow = text(running(60, qpu_rate=0.11), "jobs")
    assert "keep 0.11 such" in slow and "outruns" not in slow
    assert "simulator" not in text(running(60, billed=True), "jobs")
    assert "busy" not in text(starting(), "jobs")


def test_the_qpu_rate_is_measured_also_while_nothing_is_stored(monkeypatch):
    now = 0.0
    monkeypatch.setattr(monitor, "time", SimpleNamespace(monotonic=lambda: now))
    credits = SimpleNamespace(done=dict.fromkeys(STAGES, 0), stage_of={})
    watching = monitor.Monitor(credits, [], 0.0, starting()["scores"])
    for now in range(30):
        facts = {"totals": {"qpu_seconds": 500 + 2.5 * now}}  # 500 s are an earlier attempt's
        rate = watching.snapshot(facts, 0, dict.fromkeys(STAGES, 0.0), now)["qpu_rate"]
        assert rate == pytest.approx(2.5 if now else 0)


def test_events_in_flight_do_not_make_the_stored_ones_look_expensive():
    snapshot = running(10)  # 15 s for 400 events
    snapshot["progress"]["measured_copies"] = 5 * snapshot["totals"]["shots"]
    assert "0.0075 s per event" in text(snapshot, "jobs")


def test_one_large_event_shows_progress_before_anything_is_stored():
    snapshot = starting(state="running", progress={"frames": 900, "encoded_frames": 310, "measured_copies": 12_000})
    assert "310 of 900 encoded · 12,000 copies measured" in text(snapshot, "frames")


def test_the_frozen_model_has_a_row_where_it_differs_from_the_rolling_one():
    assert "Rolling model 85.0 ± 1.1% 85.0 ± 1.1% 0.912 ± 0.009 Frozen model" in text(running(), "scores")
    same = running()
    same["scores"]["overall"]["frozen"] = same["scores"]["overall"]["model"]
    assert "Frozen" not in text(same, "scores") and not any(view(same)["models"]["accuracy"]["data"]["frozen"])


def test_labels_of_one_class_give_the_share_that_is_called_right():
    one_class = dict.fromkeys(CLASSIFIERS, score(None, [[0, 0], [3, 9]]))
    shown = text(running(scores={"rolling": one_class, "overall": one_class}), "scores")
    assert "tracks called right Model 75.0% 9 of 12" in shown and "every label says track" in shown
    assert wording.MISSING not in shown


ARCHIVE = {"name": "states", "events": 6000, "frames": 500, "states": 240_000, "copies_for_all": 310_000}


@pytest.mark.parametrize(
    ("changes", "panel", "shown"),
    [
        ({}, "run", "Backend sim:fake_fez simulated Payload compact Contexts chosen"),
        ({}, "run", "Model shipped digest 0123456789ab"),
        ({}, "events", "40,000 hits in, 4,800 sensor sums out"),
        ({"payload": "pulses", "totals": {"hits_out": 40_000}}, "events", "40,000 pulses out"),
        ({"expected_events": 900, "expected_is_estimate": True}, "events", "400 of about 900"),
        ({"contexts": "fixed", "totals": {"context_bits": 0}}, "accounts", "the contexts, which are fixed 0 bits"),
        ({"hold_us": 10.0, "decoupling": "xx"}, "run", "Hold 10 µs with xx decoupling"),
        ({"archive": ARCHIVE}, "run", "Archive states of 6,000 events"),
        ({"archive": ARCHIVE}, "jobs", "255,000 copies, against about 310,000 for the whole archive"),
        ({"event": running()["event"] | {"original": None}}, "original", "not in the archive"),
        ({"simulated": None, "totals": {"qpu_seconds": 0}}, "jobs", "Copies measured QPU time is not known 255,000"),
        ({"simulated": None}, "jobs", "cannot tell whether they were measured or simulated"),
        ({"totals": {"jobs": 0}}, "jobs", "255,000 Nothing was measured anew"),
        ({"max_copies": 300_000}, "jobs", "255,000 of 300,000 copies"),
    ],
)
def test_the_page_shows_what_applies(changes, panel, shown):
    assert shown in text(running(10, **changes), panel)


def test_cards_with_nothing_to_show_are_hidden():
    unlabelled = running(10, scores=starting()["scores"])
    for sample in unlabelled["history"]:
        sample["accuracy"] = {"model": None}
    assert view(running(10))["hidden"] == []
    assert view(starting())["hidden"] == ["chip"]
    assert view(unlabelled)["hidden"] == ["accuracy", "scores"]


def test_the_confusion_matrix_has_truth_in_rows():
    assert "true cascade 450 (90%) 50 (10%) true track 100 (20%) 400 (80%)" in text(running(), "scores")


def test_modelled_time_is_never_shown_as_billed():
    assert "modelled, not billed 90.0 s" in text(running(60), "jobs")
    assert "QPU time billed 90.0 s of 600 s" in text(running(60, billed=True, max_qpu_seconds=600), "jobs")


def test_one_lost_frame_in_a_million_shows():
    assert "99.9%" in text(running(totals={"frames": 10**6, "exact_frames": 10**6 - 1}), "frames")


@pytest.mark.parametrize("snapshot", [starting(), running()], ids=["starting", "running"])
def test_every_source_of_the_plots_is_filled_with_its_columns(snapshot):
    models = view(snapshot)["models"]
    named = [model for plot in all_plots().values() for model in plot.references() if model.name]
    assert set(models) <= {model.name for model in named}
    for source in (model for model in named if hasattr(model, "data")):
        data = models[source.name]["data"]
        assert set(data) == set(source.data)
        assert len({len(column) for column in data.values()}) == 1


def test_an_event_is_seen_from_its_wide_side_and_timed_from_its_first_hit():
    models = plot_data.event_models(running()["event"])
    assert models["across_axis"] == {"axis_label": "y (m)"}
    assert models["decoded"]["data"]["across"] == [0, 0, 0, 125, 125, 125]
    assert models["decoded"]["data"]["time"] == [0, 100, 200, 300, 400, 500]
    assert models["latest_colours"] == {"high": 500}


def test_patches_show_what_was_measured_else_the_calibration():
    models = plot_data.chip_models(running()["chip"])
    assert models["patch_qubits"]["data"]["quality"] == [0.78] * 8 + [0.85] * 8
    assert models["retired_qubits"]["data"]["qubit"] == list(range(8, 16))
    assert models["idle_qubits"]["data"]["y"] == [3] * 8
    assert models["quality_colours"] == {"low": 0.7, "high": 0.9}


def test_a_run_that_ended_between_samples_still_has_a_point_in_each_plot():
    snapshot = running(10, state="finished")
    del snapshot["history"][2:]
    models = view(snapshot)["models"]
    assert models["latency"]["data"] == {"time": [1, 2, 10], "value": [None, None, 3.2]}
    assert models["states_newest"]["data"] == {"time": [10], "value": [500]}


def test_the_closing_point_follows_a_long_wait_of_an_earlier_attempt():
    snapshot = running(10, state="finished", run_s=250.0)
    snapshot["history"] = [snapshot["history"][0] | {"time_s": 240.0}]
    assert view(snapshot)["models"]["latency"]["data"] == {"time": [240, 250], "value": [None, 3.2]}


def test_an_empty_accuracy_plot_says_why():
    assert "labelled events" in text(starting(), "unscored")
    assert text(running(), "unscored") == ""


def test_a_value_that_is_no_number_leaves_a_gap():
    snapshot = running(5)
    snapshot["history"][-1] |= {"latency_s": math.nan, "states_per_frame": math.inf}
    models = json.loads(json.dumps(view(snapshot)["models"], allow_nan=False))
    assert models["latency"]["data"]["value"] == [None, None, 3.2, 3.2, None]


def test_only_web_addresses_become_links():
    assert view(running(dask_url="javascript:alert(1)"))["panels"]["links"].strip() == ""


@given(st.text(st.characters(), max_size=20).map(lambda name: name + HOSTILE))
def test_no_name_changes_the_markup_or_reaches_a_plot(name):
    def shape(name):
        snapshot = running(3, source=name, feed=name, backend=name, waiting_for=name, unreadable=[name])
        snapshot["chip"]["name"] = snapshot["event"]["label"] = name
        snapshot["event"]["source_id"] = name
        lost = {"source": name, "name": name, "status": "rejected", "reason": name}
        snapshot |= {"model": {"name": name, "digest": None}}
        shown = view(
            snapshot
            | {
                "warnings": [name],
                "awaited": [name],
                "lost_events": [lost],
                "readout": name,
                "dask_url": f"http://{name}",
            }
        )
        return re.findall("[<>\"']", "".join(shown["panels"].values())), shown["models"]

    assert shape(name) == shape("plain")


@pytest.mark.parametrize(
    ("show", "value", "shown"),
    [
        (wording.count, 9_999_999, "9,999,999"),
        (wording.count, 12_345_678_901, "12.35 G"),
        (wording.measure, 0.0374, "0.037"),
        (wording.measure, 99.96, "100"),
        (wording.percent, 1e-9, "0.1%"),
        (wording.duration, 119.6, "2 min 00 s"),
        (wording.duration, 90_061, "25 h 01 min"),
        (wording.printable, "é\n\udce9\u202e", "é\\n\\udce9\\u202e"),
    ],
)
def test_formatting(show, value, shown):
    assert show(value) == shown
