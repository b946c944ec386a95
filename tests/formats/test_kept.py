"""`--keep` and the sensors' ids, through every format, against each project's own files and definitions."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import CASCADE, EventBatch
from qstream.feeds import IterableFeed
from qstream.formats import MessageReader, ReadOptions, assemble, read_geometry
from tests.formats.reading import FLAT, NESTED, by_event, hits, read, write, write_hdf5, write_sqlite

VALUES = {"quality": [0.5, 1.5, 2.25], "count": [3, 2**60, -1], "site": ["north", "007", "west"]}
IDS = {"string": np.arange(18) // 4, "om": np.arange(18) + 1, "pmt": np.arange(18) % 3}


def streamed(events, **options):
    feed = IterableFeed(events, ReadOptions(**options))
    return EventBatch.concat([chunk.events for chunk in feed.read(None) if chunk])


def direction(extra):
    """The unit vector along which the particle travels."""
    zenith, azimuth = extra["true_zenith"].to_numpy(), extra["true_azimuth"].to_numpy()
    assert ((zenith >= 0) & (zenith <= np.pi) & (azimuth >= 0) & (azimuth < 2 * np.pi)).all()
    return -np.array([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)])


def assert_values_and_ids(batch):
    assert batch.extra.to_pydict() == VALUES
    assert batch.extra.schema.types[:2] == [pa.float64(), pa.int64()]
    order = np.argsort(batch.module)
    assert [batch.ids(name)[order].tolist() for name in ("string", "module", "pmt")] == [*map(list, IDS.values())]
    assert batch.x[order].tolist() == hits()["x"].to_pylist()


@pytest.mark.parametrize("kind", [*FLAT, *NESTED])
def test_values_keep_their_types_and_hits_their_ids(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "BATCH_HITS", 8)
    monkeypatch.setattr(limits, "SPOOL_BYTES", 100)
    table = hits(**VALUES, **IDS)
    for rows in (table, table.take(np.random.default_rng(0).permutation(18)))[: 1 + (kind in FLAT)]:
        path = write(tmp_path / f"{rows['x'][1]}.{kind}", rows)
        batch, warnings = read(path, keep=list(VALUES), sensor_ids=True)
        assert_values_and_ids(batch)
        assert not warnings
    assert (read(path)[0].extra, read(path)[0].string) == (None, None)
    with pytest.raises(InputError, match=r"--keep qualty: .*'quality'"):
        read(path, keep=["qualty"])
    with pytest.raises(InputError, match="om' varies within an event"):
        read(path, keep=["om"])
    assert read(path, keep=["n=count", "event=event_id"])[0].extra.to_pydict() == {
        "n": VALUES["count"],
        "event": [1, 2, 3],
    }


def test_tables_in_memory_and_live_events():
    table, options = hits(**VALUES, **IDS), {"keep": list(VALUES), "sensor_ids": True}
    events = [facts | lists | {name: lists[name][0] for name in VALUES} for facts, lists in by_event(table)]
    whole = streamed(table, **options)
    objects = [SimpleNamespace(**event) for event in events]
    for feed in (table.to_pandas(), iter([table[:8], table[8:]]), iter(events), objects, [whole]):
        assert_values_and_ids(streamed(feed, **options))
    reader = MessageReader(ReadOptions(**options))
    assert_values_and_ids(assemble([reader.read(json.dumps(event).encode(), "topic", 0, "") for event in events]))
    for feed in (table, iter(events), [whole]):
        with pytest.raises(InputError, match=r"--keep qualty: .*'quality'"):
            streamed(feed, keep=["qualty"])
    del events[1]["quality"]
    assert streamed(events, keep=["quality"]).extra["quality"].to_pylist() == [0.5, None, 2.25]
    other = hits(**VALUES | {"quality": [0.5, 1.5, 9.0]}, **IDS)
    assert (
        IterableFeed(table, ReadOptions(**options)).identity() != IterableFeed(other, ReadOptions(**options)).identity()
    )
    assert streamed([replace(whole, extra=whole.extra[:2])], **options).reason[0].endswith("one row per event")


def test_a_value_that_differs_between_the_parts_of_an_event_is_refused(tmp_path):
    table = hits(quality=[1.0] * 8 + [2.0] * 10)
    write(tmp_path / "year=2020/part-0.parquet", table[:8])
    write(tmp_path / "year=2020/part-1.parquet", table[8:])
    assert read(tmp_path, keep=["year"])[0].extra.to_pydict() == {"year": [2020] * 3}
    with pytest.raises(InputError, match="'quality' varies within an event"):
        read(tmp_path, keep=["quality"])


@pytest.mark.parametrize("keep", [["label"], ["Charge"], ["truth", "weight=w"], ["a=b", "a=c"]])
def test_a_name_that_collides_is_refused(keep):
    with pytest.raises(InputError, match=r"already\. .* --keep input_\w+="):
        ReadOptions(keep=keep)


def test_prometheus_angles_are_turned_round(shared):
    path = shared / "data/graphnet/22980001_photons.parquet"
    rows, (batch, warnings) = (
        pa.Table.from_pylist(pq.read_table(path).to_pylist()).flatten(),
        read(path, keep=["truth", "bjorken_y"], sensor_ids=True),
    )
    assert batch.extra.column_names == ["true_energy", "true_zenith", "true_azimuth", "true_pid", "bjorken_y"]
    assert batch.extra["true_energy"].to_pylist() == rows["mc_truth.initial_state_energy"].to_pylist()
    assert (batch.extra["true_pid"].to_pylist(), warnings) == ([14] * 10, [])
    # The light itself says which way is which: most of it lies ahead of the vertex.
    vertex = np.array([rows[f"mc_truth.initial_state_{axis}"] for axis in "xyz"])[:, batch.owner]
    assert (
        np.mean(((np.array([batch.x, batch.y, batch.z]) - vertex) * direction(batch.extra)[:, batch.owner]).sum(0) > 0)
        > 0.9
    )
    assert batch.string.tolist() == [
        own for event in rows["photons.string_id"].to_pylist() for own in event if own >= 0
    ]
    with pytest.raises(InputError, match="final_state_energy' varies"):
        read(path, keep=["final_state_energy"])


def test_graphnet_truth(shared):
    root = shared / "data/graphnet"
    batch, warnings = read(root / "icecube_merged", keep=["truth", "event_time"], sensor_ids=True)
    truth, pulses = (pq.read_table(root / "icecube_merged" / name) for name in ("truth", "SRTInIcePulses"))
    given = truth.select(["energy", "zenith", "azimuth", "pid", "event_time"])
    assert ([own.to_pylist() for own in batch.extra], warnings) == ([own.to_pylist() for own in given], [])
    assert [*map(list, (batch.string, batch.module, batch.pmt))] == [
        pulses[name].to_pylist() for name in ("string", "dom_number", "pmt_number")
    ]
    path = root / "prometheus-events.db"
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
        rows = np.array(
            database.execute("SELECT injection_energy, injection_zenith FROM mc_truth ORDER BY event_no").fetchall()
        )
    extra = read(path, keep=["truth"])[0].extra
    assert np.allclose([extra["true_energy"], np.arccos(direction(extra)[2])], rows.T)


def test_km3net_truth(shared):
    path = shared / "data/km3net/orca6_numu_cc.root"
    batch, warnings = read(path, keep=["truth", "run_id", "weight_w3"], sensor_ids=True)
    with uproot.open(path) as file:
        tree = file["E"]
        first = {
            name: tree[f"mc_trks.{name}"].array()[:, 0].tolist() for name in ("E", "type", "dir.x", "dir.y", "dir.z")
        }
        weights, modules = tree["w"].array().to_numpy(), tree["hits.dom_id"].array().tolist()
    assert [batch.extra[name].to_pylist() for name in ("true_energy", "true_pid")] == [first["E"], first["type"]]
    assert np.allclose(direction(batch.extra), [first[f"dir.{axis}"] for axis in "xyz"])
    assert np.array_equal([batch.extra["weight"], batch.extra["weight_w3"]], weights.T[1:])
    assert (batch.extra["run_id"].type, batch.module.tolist(), warnings) == (
        pa.int32(),
        [own for event in modules for own in event],
        [],
    )
    geometry = read_geometry(shared / "data/km3net/detx_v4.detx")
    muons = read(shared / "data/km3net/mupage.h5", keep=["truth"], geometry=geometry)[0].extra
    assert (muons["true_zenith"].to_numpy() < np.pi / 2).all()  # Atmospheric muons come from above.
    assert (muons["true_energy"][0].as_py(), muons["true_pid"][0].as_py(), muons["weight"].null_count) == (
        984.341,
        -13,
        10,
    )
    geometry = read_geometry(shared / "data/km3net/km3net_offline.detx")
    assert "--keep truth found no energy" in str(
        read(shared / "data/km3net/km3net_offline.root", keep=["truth"], geometry=geometry)[1]
    )


def test_icetray_truth_is_that_of_the_neutrino_that_interacted(tmp_path):
    key = {"Run": [1, 1], "Event": [1, 2], "exists": [1, 1]}
    weights = {"PrimaryNeutrinoType": [14.0, 16.0], "InIceNeutrinoType": [12.0, 12.0], "InteractionType": [1.0, 1.0]}
    weights |= {"PrimaryNeutrinoEnergy": [9.0, 8.0], "InIceNeutrinoEnergy": [5.0, 4.0], "OneWeight": [0.1, 0.2]}
    weights |= {"PrimaryNeutrinoZenith": [0.5, 2.0], "PrimaryNeutrinoAzimuth": [6.0, 1.0]}
    tables = {
        "Pulses": hits([1, 2], event_id=None, Run=[1, 1], Event=[1, 2]),
        "I3MCWeightDict": pa.table(key | weights),
    }
    write_hdf5(
        tmp_path / "a.h5",
        tables | dict.fromkeys(("Fit", "Other"), pa.table(key | {"exists": [0, 1], "zenith": [0.0, 2.5]})),
    )
    batch, warnings = read(tmp_path / "a.h5", keep=["fit=Fit.zenith", "truth"])
    assert (batch.label.tolist(), warnings) == ([CASCADE] * 2, [])
    assert [list(row.values()) for row in batch.extra.to_pylist()] == [
        [None, 5.0, 0.5, 6.0, 12, 0.1],
        [2.5, 4.0, 2.0, 1.0, 12, 0.2],
    ]
    with pytest.raises(InputError, match=r"could be any of 'Fit\.zenith', 'Other\.zenith'"):
        read(tmp_path / "a.h5", keep=["zenith"])


def test_truth_that_is_padded_doubtful_or_in_degrees(tmp_path):
    truth = pa.table({"event_no": [1, 2, 4], "energy": [5.0, -1, 7], "zenith": [1.0, -1, 2], "azimuth": [2.0, -1, -1]})
    write_sqlite(tmp_path / "a.db", pulses=hits(), truth=truth)
    batch, warnings = read(tmp_path / "a.db", keep=["truth"])
    assert batch.event_id.tolist() == [1, 2, 3, 4]
    assert batch.extra["true_azimuth"].to_pylist() == [2.0, None, None, 2 * np.pi - 1]
    assert batch.extra["true_energy"].to_pylist() == [5.0, None, None, 7.0]
    warnings = read(write(tmp_path / "a.csv", hits(energy=[1, 2, 3])), keep=["truth"])[1]
    assert "took 'energy' as the simulation's truth" in warnings[0]
    with pytest.raises(InputError, match="not in radians"):
        read(write(tmp_path / "b.csv", hits(true_zenith=[10, 90, 170])), keep=["truth"])
