"""`qstream verify RUN INPUT`: the input is changed in one way at a time, and each change must be named."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qstream
from qstream.verification import compare_with_input
from tests.harness import call

EVENTS, HITS = 30, 6


def table_of_hits():
    rng = np.random.default_rng(0)
    event, sensor = np.repeat(np.arange(EVENTS), HITS), np.tile([0, 0, 0, 1, 2, 3], EVENTS)
    return {
        "event_id": event,
        **{"x": 100.003 + event % 3, "y": 0.0 * event, "z": 17.0211 * sensor, "string": event % 3, "om": sensor},
        "time": np.tile([0, 40, 900, 7, 8, 9], EVENTS) + rng.uniform(0, 1, len(event)),
        "charge": np.where(event % 2, rng.uniform(0.3, 3, len(event)), 1),
        "label": np.where(event % 2, "track", "cascade").astype(object),
        "depth": 1.5 * event,
    }


def saved(path, columns):
    pq.write_table(pa.table(columns), path)
    return [str(path)]


@pytest.fixture(scope="module")
def runs(tmp_path_factory, scheduler):
    folder = tmp_path_factory.mktemp("runs")
    paths = saved(folder / "hits.parquet", table_of_hits())
    for payload in ("pulses", "compact"):
        qstream.replay(
            paths, out=folder / payload, payload=payload, keep="depth", select="depth < 40", scheduler=scheduler
        )
    return folder


def test_the_command_prints_the_worst_errors_or_the_first_events_that_differ(runs, tmp_path):
    printed = call("verify", runs / "pulses", runs / "hits.parquet").out
    assert "all of its 30 events" in printed and "worst errors are 0 m, 0.4" in printed and "3 filtered" in printed
    columns = table_of_hits()
    columns["time"][5 * HITS + 1] += 1.1
    printed = call("verify", runs / "pulses", *saved(tmp_path / "hits.parquet", columns), expect=1).out
    assert "in 1 of 30 events" in printed and "Row 5, event 5 of hits.parquet: hit 1 has the time" in printed


@pytest.mark.parametrize("payload", ["pulses", "compact"])
def test_its_errors_are_those_that_the_run_reported(runs, payload):
    found, summary = qstream.verify(runs / payload, runs / "hits.parquet"), qstream.open_run(runs / payload).summary
    assert found and found.comparison["hits"] == summary["hits_in"] == 27 * HITS
    footer = pq.read_metadata(runs / payload / "events/part-00000000.parquet").row_group(0).to_dict()["columns"]
    sizes = [own["total_compressed_size"] for own in footer if own["path_in_schema"].startswith("pulse_")]
    assert payload == "compact" or summary["parquet_bits"] == 8 * sum(sizes)
    for name in ("max_position_error_m", "max_time_error_ns", "max_charge_error"):
        assert found.comparison[name] == pytest.approx(summary[name], abs=1e-9)


@pytest.mark.parametrize(
    ("column", "rows", "change", "of_pulses", "of_sums"),
    [
        ("x", slice(6), 1e-9, "hit 0 has the position", None),
        ("z", 5, 0.02, "hit 5 has the position", "sensor 3 has the position"),
        ("z", 1, 5, "hit 2 has the position", "it has 4 sensors, and the input has 5"),
        ("time", 0, -1.1, "hit 0 has the time", "time"),
        ("time", [1, 2], [5, -5], "hit 1 has the time", None),
        ("charge", 4, 0.001, None, None),
        ("charge", 4, 1, "hit 4 has the charge 1.0, and the input gives 2.0", "sensor 2 has the charge"),
        ("om", 3, 7, "hit 3 has the module 1.0, and the input gives 8.0", None),
        ("time", 2, np.nan, "it is ok, and should be rejected", "should be rejected"),
        ("depth", slice(6), 1, "its depth is 6.0, and the input's is 7.0", "its depth"),
        ("event_id", slice(6), 100, "the input has event 104 here", "event 104"),
    ],
)
def test_each_change_is_found(runs, tmp_path, column, rows, change, of_pulses, of_sums):
    columns = table_of_hits()
    columns[column][4 * HITS :][rows] += change
    paths = saved(tmp_path / "moved.parquet", columns)
    for payload, wanted in (("pulses", of_pulses), ("compact", of_sums)):
        found = compare_with_input(runs / payload, paths).as_dict()
        assert [one["row"] for one in found["first_differing"]] == ([4] if wanted else [])
        assert found["same"] if wanted is None else wanted in found["first_differing"][0]["difference"]


def test_labels_and_missing_or_further_events_are_found(runs, tmp_path):
    def lines(columns):
        found = compare_with_input(runs / "pulses", saved(tmp_path / "other.parquet", columns))
        assert not found.same
        return " ".join(found.lines())

    columns = table_of_hits()
    assert "the run has 2 events more" in lines({name: values[: -2 * HITS] for name, values in columns.items()})
    assert "it has 6 hits, and the input has 5" in lines({name: values[1:] for name, values in columns.items()})
    longer = {name: np.append(values, 99 if name == "event_id" else values[0]) for name, values in columns.items()}
    assert "lacks the input's last 1 event." in lines(longer)
    assert "its label is cascade, and the input's is track" in lines(columns | {"label": ["track"] * EVENTS * HITS})


def test_a_run_of_the_simulator_has_the_hits_ids_and_truth_of_its_file(tmp_path, scheduler):
    qstream.simulate(12, seed=3, selection="paper", out=tmp_path / "sim.parquet")
    given = {"seed": 3, "selection": "paper", "events": 12, "payload": "pulses", "keep": "truth,bjorken_y"}
    run = qstream.run("sim", out=tmp_path / "run", dashboard=False, scheduler=scheduler, **given)
    assert qstream.verify(run, tmp_path / "sim.parquet").comparison["hits"] >= 12 * 20
    events = qstream.open_run(run).events()
    assert events["true_zenith"].null_count == events["pulse_string"].combine_chunks().flatten().null_count == 0


def test_single_events_and_shards_of_an_archive_are_compared_with_their_own(runs, tmp_path, scheduler):
    qstream.encode(runs / "hits.parquet", out=tmp_path / "archive", payload="pulses", scheduler=scheduler)
    for number, (part, count) in enumerate((({"event": [17, "@3"]}, 2), ({"shard": "2/3"}, 10))):
        run = qstream.replay(tmp_path / "archive", out=tmp_path / str(number), scheduler=scheduler, **part)
        found = qstream.verify(run, runs / "hits.parquet")
        assert found and found.comparison["events"] == {"ok": count}


def test_the_input_is_read_again_with_the_run_s_padding(tmp_path, scheduler):
    lists = {name: [[1.0, 2.0, 3.0, -999.0]] * 2 for name in ("x", "y", "z", "time")}
    paths = saved(tmp_path / "padded.parquet", lists)
    qstream.replay(paths, out=tmp_path / "run", padding=-999, scheduler=scheduler)
    found = qstream.verify(tmp_path / "run", paths)
    assert found and found.comparison["hits"] == 6
