"""The report's section on the stored events, against scikit-learn, SciPy and plain sorting."""

import re
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.stats import binomtest, norm
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_auc_score, roc_curve

import qstream
from qstream.dashboard.results import performance, reasons
from qstream.dashboard.results.performance import TRACK, Performance
from qstream.dashboard.results.rows import Request, read_results
from qstream.dashboard.results.section import section_of
from qstream.errors import InputError
from qstream.snapshot import SHOWN_SENSORS
from qstream.storage.reading import StoredFolder
from tests.dashboard.snapshots import event_rows, lost_rows, run_folder, running

ALWAYS = {"distribution", "efficiency-0", "example-xz", "example-yz", "example-xy"}


def results_of(path, rows, parts=3, **request):
    return read_results([StoredFolder(run_folder(path / "run", rows=rows, parts=parts))], Request(**request))[0]


def tallied(labels, scores, pieces=5):
    tally = Performance()
    for piece in np.array_split(np.arange(len(labels)), pieces):
        tally.add(labels[piece], scores[piece])
    return tally


def sample(count, seed=0):
    random = np.random.default_rng(seed)
    scores = random.random(count)
    return (random.random(count) < scores).astype(int), scores


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "shape",
    [np.asarray, np.round, np.ones_like, lambda s: s**40, lambda s: 1 - s**9, lambda s: 0.7 + 1e-9 * s],
    ids=["even", "0 or 1", "constant", "tiny", "near 1", "narrow"],
)
def test_the_roc_curve_is_scikit_learns_whatever_the_scores_look_like(shape, seed):
    labels, scores = sample(1500, seed)
    scores = shape(scores)
    roc = tallied(labels, scores).ranking.roc()
    assert roc.auc == pytest.approx(roc_auc_score(labels, scores), abs=1e-9)
    points = set(zip(*(shares.round(9) for shares in roc_curve(labels, scores, drop_intermediate=False)[:2])))
    assert {(0, 0), (1, 1)} <= set(zip(roc.cascades.round(9), roc.tracks.round(9))) <= points
    assert np.trapezoid(roc.tracks, roc.cascades) == pytest.approx(roc.auc, abs=1e-3)


@pytest.mark.parametrize("width", [1, 1e-9])
def test_a_long_run_keeps_its_auc_in_bounded_memory(width):
    labels, scores = sample(5 * performance.MOST_LEVELS)
    scores = 1 - width * scores
    ranking = tallied(labels, scores).ranking
    assert len(ranking._levels) <= performance.MOST_LEVELS
    assert ranking.roc().auc == pytest.approx(roc_auc_score(labels, scores), abs=1e-4)
    assert len(ranking.roc().tracks) <= 400


def test_the_error_of_the_auc_is_its_scatter_between_samples():
    rocs = [tallied(*sample(400, seed), pieces=1).ranking.roc() for seed in range(200)]
    assert np.mean([roc.uncertainty for roc in rocs]) == pytest.approx(np.std([roc.auc for roc in rocs]), rel=0.15)


def test_the_reliability_curve_is_scikit_learns_and_can_weigh_the_classes_equally():
    labels, scores = sample(20_000)
    kept = (labels == TRACK) | (np.arange(len(labels)) % 4 == 0)
    at, shares, balanced = tallied(labels[kept], scores[kept]).reliability()
    np.testing.assert_allclose([shares.value, at], calibration_curve(labels[kept], scores[kept], n_bins=10))
    np.testing.assert_allclose(balanced, at, atol=0.05)
    assert np.abs(shares.value - at).max() > 0.2
    lowest = labels[kept][scores[kept] < 0.1]
    wilson = binomtest(lowest.sum(), len(lowest)).proportion_ci(2 * norm.cdf(1) - 1, "wilson")
    assert (shares.low[0], shares.high[0]) == pytest.approx(wilson)


@pytest.mark.parametrize("larger", ["track", "cascade"])
def test_the_sensor_count_is_scored_from_the_rows_in_its_better_direction(tmp_path, larger):
    rows = event_rows(300, classes=("cascade", "track") if larger == "track" else ("track", "cascade"))
    facts = section_of(results_of(tmp_path, rows), running(), Request()).facts
    labels, sizes = np.array(rows["label"].to_pylist()), list(map(len, rows["z"].to_pylist()))
    assert facts["more_is_track"] == (larger == "track")
    assert facts["aucs"]["sensor_count"]["auc"] == pytest.approx(roc_auc_score(labels == larger, sizes))
    assert facts["aucs"]["model"]["auc"] == pytest.approx(roc_auc_score(labels == "track", rows["track_score"]))
    assert facts["aucs"]["ks"]["auc"] == 0.606


@pytest.mark.parametrize("parts", [1, 7])
def test_the_lists_hold_the_extremes_of_the_whole_run(tmp_path, parts):
    rows = pa.concat_tables([lost_rows(["bad"] * 30), event_rows(300), event_rows(50, 1, classes=(None, None))])
    events = [row for row in rows.to_pylist() if row["status"] == "ok"]
    wrong = [row for row in events if row["label"] == ("cascade" if row["track_score"] >= 0.5 else "track")]
    expected = {
        "Most track-like": sorted(events, key=lambda row: -row["track_score"]),
        "Most cascade-like": sorted(events, key=lambda row: row["track_score"]),
        "Confidently wrong": sorted(wrong, key=lambda row: -abs(row["track_score"] - 0.5)),
    }
    found = results_of(tmp_path, rows, parts).examples
    for title, listed in expected.items():
        shown = [(event.name, event.label, sorted(event.hits["z"])) for event in found[title]]
        assert shown == [(str(row["event_id"]), row["label"], row["z"]) for row in listed[:8]]


def test_a_list_holds_only_events_that_deserve_its_title(tmp_path):
    rows = event_rows(3, track_score=[1.0, 0.79, 0.5], label=["track", "cascade", "cascade"])
    assert list(results_of(tmp_path, rows).examples) == ["Most track-like"]


def test_any_stored_event_can_be_asked_for_by_either_id(tmp_path):
    named = event_rows(3, source=["b.csv"] * 3, source_id=["7/0", "7/1", "007"])
    rows = pa.concat_tables([event_rows(50), named, lost_rows(["bad"], event_id=[99], source=["c.csv"])])
    asked = results_of(tmp_path, rows, events=("7/1", "2", "99", "49")).examples["Asked for"]
    assert [(event.source, event.name, event.status) for event in asked] == [
        ("b.csv", "7/1", "ok"),
        ("a.csv", "2", "ok"),
        ("b.csv", "007", "ok"),
        ("c.csv", "99", "rejected"),
        ("a.csv", "49", "ok"),
    ]
    assert "is rejected: bad" in qstream.report(tmp_path / "run", event=99).read_text("utf-8")
    with pytest.raises(InputError, match="--event 50: no stored event"):
        qstream.report(tmp_path / "run", event=[3, 50])


def test_a_large_event_is_cut_to_its_brightest_sensors(tmp_path):
    (event,) = results_of(tmp_path, event_rows(1, sizes=[3000], track_score=[0.9]), parts=1).examples["Most track-like"]
    assert (event.sensors, len(event.hits["x"]), min(event.hits["charge"])) == (3000, SHOWN_SENSORS, 2501)


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        (
            ["line 7: x is 'a', expected a number", 'line 1,204: x is "it\'s", expected a number'],
            "x is …, expected a number",
        ),
        (["row 3: hit 0: charge is -1.5e+30, too low", "hit 12: charge is -inf, too low"], "charge is …, too low"),
        (["a sensor's pos_x2 is [1, 'b']", "a sensor's pos_x2 is {'a': 2}"], "a sensor's pos_x2 is …"),
        ([f"z is '{'a b ' * 14}..., not a list", "z is 3, not a list"], "z is …, not a list"),
        (
            ["21 sensors, and the paper's most is 20", "1,500 sensors, and the paper's most is 20"],
            "… sensors, and the paper's most is …",
        ),
    ],
)
def test_reasons_that_differ_only_in_place_and_value_are_one_kind(tmp_path, given, kind):
    found = results_of(tmp_path, lost_rows([*given, "x is missing", *given]), parts=2).reasons.kinds()
    assert [(each.text, each.events, each.reason) for each in found] == [
        (kind, 4, given[0]),
        ("x is missing", 1, "x is missing"),
    ]


def test_any_number_of_kinds_makes_a_short_list_that_adds_up(tmp_path):
    rows = [lost_rows([f"fault_{number} " * 50 for number in range(1500)]), lost_rows([None] * 5, "empty")]
    found = results_of(tmp_path, pa.concat_tables(rows)).reasons.kinds()
    assert [kind.status for kind in found] == ["rejected"] * (reasons.SHOWN_KINDS + 1) + ["empty"]
    assert sum(kind.events for kind in found) == 1505


@pytest.mark.parametrize(
    ("rows", "plots", "sentence"),
    [
        (event_rows(40), {"roc", "reliability", "auc-0", *ALWAYS}, "before its label was learnt"),
        (event_rows(40, classes=(None, None)), ALWAYS, "None has a label"),
        (event_rows(1, classes=("track", "track")), ALWAYS, "Every label says track"),
        (lost_rows(["bad"] * 3), set(), "No event is ok"),
        (event_rows(1).slice(0, 0), set(), "The run has no events"),
    ],
    ids=["labelled", "unlabelled", "one class", "none ok", "no events"],
)
def test_a_report_has_only_the_plots_that_apply(tmp_path, rows, plots, sentence):
    html = qstream.report(run_folder(tmp_path / "run", rows=rows)).read_text("utf-8")
    assert set(re.findall(r'<div id="plot-([\w-]+)"', html)) == set(re.findall(r'"target_id": "plot-([\w-]+)"', html))
    assert set(re.findall(r'<div id="plot-([\w-]+)"', html)) == plots
    assert sentence in html


def test_a_damaged_or_missing_part_is_refused_by_name(tmp_path):
    run = run_folder(tmp_path / "run", running(3), rows=event_rows(120), parts=3)
    (run / "events" / "part-00000002.parquet").unlink()
    with pytest.raises(InputError, match=r"events is not as qstream left it: it holds 80 of the run's 120"):
        qstream.report(run)
    (run / "events" / "part-00000001.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"part-00000001\.parquet"):
        qstream.report(run)
    assert not (run / "report.html").exists()


@pytest.mark.parametrize("name", ["format-1/finished", "format-1/killed", "format-2/finished", "format-2/killed"])
def test_released_folders_have_results(shared, tmp_path, name):
    run = shutil.copytree(shared / "released" / name, tmp_path / name)
    rows = pq.read_table(run / "events").to_pylist()
    labels, scores = zip(*((row["label"] == "track", row["track_score"]) for row in rows if row["status"] == "ok"))
    html = qstream.report(run, tmp_path / "report.html").read_text("utf-8")
    assert re.search(rf"AUC\s+{roc_auc_score(labels, scores):.3f}", html)
    if name == "format-1/killed":  # Its snapshot is from before its first commit.
        assert f"do not count the last {len(rows)} stored events" in html
    elif name.endswith("finished"):
        assert "about twice the bits" in html and ("the numbers of states" in html) == ("format-2" in name)
