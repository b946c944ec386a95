"""Efficiency and AUC against a column, against scikit-learn, NumPy and repeated sampling."""

import datetime
import itertools
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

import qstream
from qstream.dashboard.results.columns import MOST_BINS, Column
from qstream.dashboard.results.performance import CASCADE, TRACK, Ranking, share_of
from qstream.errors import InputError
from tests.dashboard.snapshots import event_rows, run_folder
from tests.dashboard.test_dashboard_results import results_of


def bins_of(values, name="value"):
    column = Column(name)
    column.add(pa.array(values))
    return column.bins()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_each_bin_has_the_weighted_efficiency_and_auc_of_its_events(tmp_path, scale):
    random = np.random.default_rng(1)
    energy, weight, frozen = 10 ** random.uniform(1, 5, 3000), random.lognormal(0, 1, 3000), random.random(3000)
    lacking = np.arange(3000) % 100
    rows = event_rows(
        3000,
        true_energy=pa.array(energy, mask=lacking == 0),
        weight=np.where(lacking == 1, np.nan, scale * weight),
        frozen_score=frozen,
    )
    by = results_of(tmp_path, rows, weight="weight").breakdowns[0]
    assert (by.column.title, by.bins.logarithmic, by.left_out) == ("true_energy (GeV)", True, 60)
    is_track, edges = np.array(rows["label"].to_pylist()) == "track", by.bins.edges
    for place, (low, high) in enumerate([*itertools.pairwise(edges), (0, np.inf)]):
        inside = (energy >= low) & (energy < high) & (lacking > 1)
        for model, scores in (("frozen", frozen), ("model", rows["track_score"].to_numpy())):
            auc = roc_auc_score(is_track[inside], scores[inside], sample_weight=weight[inside])
            assert by.auc(model).value[place] == pytest.approx(auc)
            for label in (CASCADE, TRACK):
                own = inside & (is_track == label)
                right = np.average((scores[own] >= 0.5) == label, weights=weight[own])
                assert by.efficiency(model, label).value[place] == pytest.approx(right)


@pytest.mark.parametrize("heavy", ["any", "passing", "failing"])
def test_the_errors_cover_the_truth_whichever_events_are_heavy(heavy):
    def draw(count):
        scores = random.random(count)
        labels, passes = (random.random(count) < scores).astype(int), scores > 0.3
        factor = {"any": 1, "passing": 1 + 5 * passes, "failing": 6 - 5 * passes}[heavy]
        weights, ranking = factor * random.lognormal(0, 0.8, count), Ranking()
        ranking.add(labels, scores, weights)
        return share_of(*(np.bincount(passes, weights**power) for power in (1, 2))), ranking.roc()

    random = np.random.default_rng(0)
    true_share, true_roc = draw(200_000)
    shares, rocs = zip(*(draw(400) for _ in range(300)))
    assert 0.62 < np.mean([share.low < true_share.value < share.high for share in shares]) < 0.97
    assert 0.6 < np.mean([abs(roc.auc - true_roc.auc) < roc.uncertainty for roc in rocs]) < 0.8


def test_one_heavy_event_that_passes_claims_no_precision():
    sums = np.array([[1e-6, 1.0], [0, 1.0]])
    assert share_of(sums, sums**2).low == pytest.approx(0.5, abs=1e-3)


@given(
    st.lists(st.floats(-1e150, 1e150), min_size=1, max_size=40)
    | st.lists(st.integers(-(2**62), 2**62), min_size=1, max_size=40)
    | st.lists(st.floats(1e-30, 1e30), min_size=1, max_size=400)
    | st.lists(st.floats(58_000, 58_000.001), min_size=1, max_size=40),
    st.sampled_from(["value", "true_energy", "n_sensors"]),
)
def test_every_number_has_one_of_a_few_bins_with_distinct_titles(values, name):
    bins = bins_of(values, name)
    places = bins.place(pa.array(values))[0]
    assert len(set(bins.titles)) == len(bins.titles) <= MOST_BINS
    assert all(place >= 0 or (bins.logarithmic and value <= 0) for place, value in zip(places, values))


def test_the_bins_suit_the_kind_of_column():
    even = np.linspace(0.01, 3.1, 500)
    assert bins_of(even).edges == [0, 0.5, 1, 1.5, 2, 2.5, 3.2]
    assert bins_of([*even, -9999]).edges[1:] == [0.5, 1, 1.5, 2, 2.5, 3.2]
    assert bins_of(10 ** (1 + even)).edges == [10, 30, 100, 300, 1000, 3000, 10_000, 30_000]
    assert bins_of([14, -14, 12, None, 14]).titles == ["-14", "12", "14"]
    assert bins_of([True, False]).titles == ["false", "true"]
    assert len(bins_of([f"file {number % 50}" for number in range(500)]).titles) == MOST_BINS


def test_a_column_of_any_type_is_shown_and_the_simple_ones_can_be_plotted(tmp_path):
    days = [datetime.datetime(2020, 1, 1) + datetime.timedelta(days=day) for day in range(40)]
    simple = {
        "time_of_day": days,
        "day": [day.date() for day in days],
        "wait": [day - days[0] for day in days],
        "exact": [Decimal(number) / 4 for number in range(40)],
        "kind": pa.array(["a", "b", None, "$$c$$"] * 10).dictionary_encode(),
        "half": np.arange(40, dtype=np.float32) / 2,
    }
    run = run_folder(tmp_path, rows=event_rows(40, **simple, way=[[0.0, 1.0]] * 40, nothing=pa.nulls(40)), parts=2)
    html = qstream.report(run, by=[",".join(simple), "charge", "source"]).read_text("utf-8")
    assert len(re.findall('<div id="plot-efficiency', html)) == len(simple) + 3
    assert "way [0, 1]" in html and "10 events left out" in html


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "energi"}, "--by energi: .* has no such column: did you mean energy"),
        ({"by": "way"}, "--by way: this column holds list"),
        ({"by": "nothing"}, "no scored event .* has a value"),
        ({"weight": "w"}, "--weight w: .* the columns are energy, way"),
        ({"weight": "energy"}, "holds numbers from -1 to 2"),
        ({"weight": "source"}, "holds no kept numbers"),
        ({"weight": "zero"}, "holds numbers from 0 to 0"),
        ({"weight": True}, "must be the name of a column"),
    ],
)
def test_a_column_that_cannot_serve_is_refused(tmp_path, options, message):
    rows = event_rows(2, energy=[-1.0, 2.0], way=[[0.0]] * 2, nothing=[np.nan] * 2, zero=[0, 0])
    with pytest.raises(InputError, match=message):
        qstream.report(run_folder(tmp_path, rows=rows), **options)
