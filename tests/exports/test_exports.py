"""`qstream export`, read back by qstream and as the other projects' loaders read."""

import csv
import shutil
import sqlite3
import warnings
from contextlib import closing

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qstream
from qstream.events import limits
from qstream.events.batch import HIT_FIELDS, ID_FIELDS, EventBatch
from qstream.events.rows import events_of
from qstream.exports import export_run, graphnet
from qstream.feeds.opening import open_replay
from qstream.formats.text.spreadsheets import guarded, unguarded
from qstream.settings import Settings
from tests.harness import call

FORMATS = {"a.parquet": "hits", "a.csv": "hits", "a.db": "graphnet-sqlite", "a": "graphnet-parquet"}
FORMATS |= {"p.parquet": "prometheus"}
NOTES = ["=1+1", "007", 'a "b", c', "'@d", "-2"]


@pytest.fixture(scope="module")
def icecube(tmp_path_factory, shared, scheduler):
    """Five IceCube events that went through noisy qubits as pulses, by way of an archive."""
    folder, source = tmp_path_factory.mktemp("icecube"), shared / "data/graphnet/icecube_merged"
    qstream.encode(source, out=folder / "archive", payload="pulses", keep="truth", scheduler=scheduler)
    qstream.replay(folder / "archive", out=folder / "run", backend="sim:fake_fez", scheduler=scheduler)
    return folder / "run", source


@pytest.fixture(scope="module")
def awkward_run(tmp_path_factory, scheduler):
    """Sums of two files with the same ids, with an empty and a filtered event, and with names and text that mislead."""
    folder, sizes = tmp_path_factory.mktemp("sums"), [3, 0, 1, 2, 4]
    lists = {
        name: [[0.3 * step + hit for hit in range(size)] for size in sizes] for step, name in enumerate(HIT_FIELDS)
    }
    facts = {"event_id": range(5), "label": ["track", None, None, "cascade", None], "note": NOTES, "n": [2**40] * 5}
    for name in "ab":
        lists["time"] = [[time + 100 for time in times] for times in lists["time"]]  # They are not copies.
        pq.write_table(pa.table(lists | facts | {"run": [7, 7, 7, 7, None]}), folder / f"{name}.parquet")
    qstream.replay(folder / "?.parquet", out=folder / "run", keep="note,t=n", select="n_hits > 1", scheduler=scheduler)
    return folder / "run"


def read(path, **given):
    feed, _ = open_replay(path, Settings.of(given))
    events = EventBatch.concat([chunk.events for chunk in feed.read(None) if chunk])
    assert not feed.unreadable and not feed.notices.sentences()
    return events


def stored(run):
    return events_of(pq.read_table(run / "events"))


def test_icecube_pulses_come_out_as_a_graphnet_database(icecube, shared, tmp_path):
    run, source = icecube
    done = call("export", run, "--format", "graphnet-sqlite", "--out", tmp_path / "out.db")
    assert "Wrote 5 events with 56 hits" in done.err
    with closing(sqlite3.connect(tmp_path / "out.db")) as database:
        pulses, truth = (pd.read_sql(f"SELECT * FROM {name}", database) for name in ("pulses", "truth"))
        plan = database.execute("EXPLAIN QUERY PLAN SELECT dom_x FROM pulses WHERE event_no = 3 and 1=1").fetchone()
        keys = database.execute("SELECT name FROM pragma_table_info('truth') WHERE pk = 1").fetchall()
    assert "USING INDEX" in plan[-1] and keys == [("event_no",)]

    exact = ["event_no", "dom_x", "dom_y", "dom_z", "dom_time", "string", "dom_number", "pmt_number"]
    given = pq.read_table(source / "SRTInIcePulses").to_pandas(ignore_metadata=True).sort_values(exact)
    pulses = pulses.sort_values(exact)
    assert len(pulses) == 56 and np.array_equal(pulses[exact], given[exact])
    assert np.allclose(pulses.charge, given.charge, rtol=0.005, atol=0)
    names = ["event_no", "energy", "zenith", "azimuth", "pid", "interaction_type"]
    given = pq.read_table(source / "truth").to_pandas(ignore_metadata=True).sort_values("event_no")
    assert np.array_equal(truth.sort_values("event_no")[names], given[names]) and truth.track_score.notna().all()
    # GraphNeT looks each sensor up in its own table, by its exact position.
    table = pd.read_parquet(shared / "data/graphnet/icecube86.parquet").reset_index(drop=True)
    assert len(pulses.merge(table[["dom_x", "dom_y", "dom_z"]].drop_duplicates())) == 56


@pytest.mark.parametrize("name", FORMATS)
def test_pulses_are_read_again_as_the_same_events(icecube, tmp_path, name):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        done = qstream.export(qstream.open_run(icecube[0]), tmp_path / name, FORMATS[name])
    assert (done["events"], done["hits"], done["summed"], len(told)) == (5, 56, False, name == "p.parquet")
    before, after = stored(icecube[0]), read(tmp_path / name, payload="pulses", keep="truth")
    after = after.take([after.event_id.tolist().index(number) for number in before.event_id])
    assert np.array_equal(after.label, before.label) and after.extra.to_pydict() == before.extra.to_pydict()
    for field in ("offsets", *HIT_FIELDS, *ID_FIELDS):
        assert np.array_equal(getattr(after, field), getattr(before.pulses, field))


@pytest.mark.parametrize("name", FORMATS)
def test_sums_say_so_and_events_with_one_id_stay_apart(awkward_run, tmp_path, name, monkeypatch):
    monkeypatch.setattr(limits, "BATCH_HITS", 4)
    done, with_empty = export_run(awkward_run, tmp_path / name, FORMATS[name]), name == "p.parquet"
    monkeypatch.undo()
    assert "holds sums" in done["warnings"][0] and "t is exported as input_t" in done["warnings"][1]
    assert done["left_out"] == {"filtered": 2} | ({} if with_empty else {"empty": 2})
    before, after = stored(awkward_run), read(tmp_path / name, keep="note,input_t,summed")
    before = before.take((before.status == 1) & with_empty | before.ok)
    for field in ("offsets", "label", "first_time", *HIT_FIELDS):
        assert np.array_equal(getattr(after, field), getattr(before, field))
    assert after.extra["note"] == before.extra["note"] and after.extra["input_t"] == before.extra["t"]
    assert all(after.extra["summed"].to_pylist()) and after.source_id[0] == ("7/0" if with_empty else "7/0#0")


def test_text_in_a_csv_stays_text(awkward_run, tmp_path):
    export_run(awkward_run, tmp_path / "hits.csv", "hits")
    with (tmp_path / "hits.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:6] == ["event_id", "x", "y", "z", "time", "charge"]
    assert {row["note"] for row in rows} == {"'=1+1", "''@d", "'-2"}
    texts = ["007", "1/2", "TRUE", "\t=1", " +1", "1e5", "run 7", "'quoted'", None]
    assert guarded(pa.array(texts)).to_pylist() == [*(f"'{text}" for text in texts[:6]), *texts[6:]]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.text("'=-1/ a\n", max_size=5), st.booleans())
def test_guarded_text_is_read_back_as_it_was(text, values):
    assert unguarded(guarded(pa.array([text]), values)).to_pylist() == [text]


def test_graphnets_parquet_files_pair_up_by_position(tmp_path, monkeypatch, awkward_run):
    pieces = graphnet.RunEvents.pieces
    monkeypatch.setattr(graphnet, "_FILE_HITS", 1)
    monkeypatch.setattr(graphnet.RunEvents, "pieces", lambda run: iter([*pieces(run)] * 2))
    export_run(awkward_run, tmp_path / "out", "graphnet-parquet")
    for number in range(2):
        truth, pulses = (
            pd.read_parquet(tmp_path / f"out/{name}/{name}_{number}.parquet") for name in ("truth", "pulses")
        )
        assert truth.event_no.is_unique and sorted(truth.event_no) == sorted(set(pulses.event_no))
    assert pq.read_schema(tmp_path / "out/pulses/pulses_0.parquet").metadata[b"qstream_content"] == b"sums"


def test_prometheus_gets_its_own_names_and_angles_back(shared, scheduler, tmp_path):
    source = shared / "data/graphnet/22980001_photons.parquet"
    run = qstream.replay(source, out=tmp_path / "run", payload="pulses", keep="truth,bjorken_y", scheduler=scheduler)
    assert qstream.export(run, tmp_path / "out.parquet", "prometheus")["warnings"] == []
    given, found = ak.from_parquet(source), ak.from_parquet(tmp_path / "out.parquet")
    for name in (
        "interaction",
        "bjorken_y",
        *(f"initial_state_{own}" for own in ("energy", "type", "zenith", "azimuth")),
    ):
        turns = (found.mc_truth[name] - given.mc_truth[name]).to_numpy() / (2 * np.pi)
        assert np.allclose(turns, np.rint(turns) * ("azimuth" in name), atol=1e-7)
    for name in ("sensor_pos_x", "sensor_pos_y", "sensor_pos_z", "string_id", "sensor_id"):
        assert ak.sort(found.photons[name]).tolist() == ak.sort(given.photons[name]).tolist()


@pytest.mark.parametrize("version", [1, 2])
def test_released_run_folders_are_exported(shared, tmp_path, version):
    folder = next(path.parent for path in sorted((shared / "released").glob(f"*{version}*/**/settings.json")))
    run = shutil.copytree(folder, tmp_path / "run")
    done = export_run(run, tmp_path / "hits.parquet", "hits")
    assert np.array_equal(read(tmp_path / "hits.parquet").time, stored(run).time) and done["hits"] > 0


def test_refusals_name_the_fix_and_leave_nothing_behind(icecube, tmp_path):
    run = shutil.copytree(icecube[0], tmp_path / "run")
    (tmp_path / "taken.db").write_text("mine")
    cases = [
        (run, "taken.db", "graphnet-sqlite", "exists already"),
        (run, "out.txt", "hits", "must end in .parquet, .csv"),
        (run, "out.csv", "prometheus", "must end in .parquet"),
        (run, "out.csv", "root", "choose one of hits"),
        (run, "run/events/out.parquet", "hits", "among the run's own parts"),
        (icecube[0].with_name("archive"), "out.csv", "hits", "replay it"),
    ]
    for folder, name, form, advice in cases:
        with pytest.raises(qstream.InputError, match=advice):
            qstream.export(folder, tmp_path / name, form)
    part = run / "events/part-00000000.parquet"
    part.write_bytes(part.read_bytes().replace(b"track", b"tracK", 1))
    with pytest.raises(qstream.InputError, match=part.name):
        qstream.export(run, tmp_path / "out", "graphnet-parquet")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "taken.db"]
    assert (tmp_path / "taken.db").read_text() == "mine"
