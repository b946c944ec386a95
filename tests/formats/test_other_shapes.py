"""The kinds of misreading in further shapes, as pandas, h5py, SQLite and NumPy write them."""

import json
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from qstream.feeds import open_live
from qstream.formats import ReadOptions
from tests.formats.reading import LAYOUTS, WHOLE, arrays, hits, read, shape, write, write_hdf5, write_npz, write_sqlite
from tests.formats.test_misreads import FRAME, LISTS, assert_whole, first_flag, refusal, streamed


def test_ids_under_another_name_or_none(tmp_path):
    unnamed = LISTS.rename_axis(None)
    frames = [unnamed, unnamed.set_axis(pd.Index([1, 2, 3])), LISTS.rename_axis("entry").reset_index()]
    for number, frame in enumerate(frames):
        frame.to_parquet(path := tmp_path / f"{number}.parquet")
        assert_whole(path, **first_flag(read(path)[1][0]))
        assert shape(streamed(frame, **first_flag(streamed(frame)[1][0]))[0]) == WHOLE
        assert read(path, columns={"event_id": ""})[1] == []
    frames[2].to_json(path := tmp_path / "a.jsonl", orient="records", lines=True)
    assert_whole(path, **first_flag(read(path)[1][0]))
    unnamed.reset_index(drop=True).to_parquet(path := tmp_path / "counted.parquet")
    assert read(path)[1] == read(path, columns={"event_id": "__index_level_0__"})[1] == []


def test_an_id_in_a_name_or_an_attribute(tmp_path):
    lists = LISTS.to_dict("index")
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({f"event_{own}": lists[own]}) + "\n" for own in lists))
    one = arrays(hits([7], event_id=None))
    write_hdf5(tmp_path / "group.h5", {f"events/7/{name}": values for name, values in one.items()})
    write_hdf5(tmp_path / "attribute.h5", one)
    with h5py.File(tmp_path / "attribute.h5", "a") as file:
        file.attrs["EventNo"] = 7
    write_npz(tmp_path / "scalar.npz", event_id=7, **one)
    for path in tmp_path.iterdir():
        (warning,) = read(path)[1]
        assert "may give an id" in warning
        assert read(path, **first_flag(warning))[1] == []
    write_hdf5(tmp_path / "clean.h5", {f"7/{name}": values for name, values in arrays(hits()).items()})
    assert_whole(tmp_path / "clean.h5")


@pytest.mark.parametrize("kind", ["parquet", "nested"])
def test_ids_as_the_bytes_of_integers(tmp_path, kind):
    for size, order in [(8, "little"), (8, "big"), (4, "little")]:
        path = write(tmp_path / f"a.{kind}", hits([own.to_bytes(size, order) for own in (1, 2, 3)]))
        assert "the bytes of an integer" in refusal(path)
    batch, warnings = read(write(tmp_path / f"a.{kind}", hits([bytes([200 + own] * 8) for own in range(3)])))
    assert (batch.source_id.tolist(), warnings) == (["c8" * 8, "c9" * 8, "ca" * 8], [])


def test_many_events_in_one_json_object(tmp_path):
    lists = FRAME.drop(columns="event_id").to_dict("list")
    ids = FRAME["event_id"].tolist()
    for event in ({"event_id": ids, "hits": lists}, {"id": ids} | lists, {"offsets": [0, 6, 12, 18]} | lists):
        (tmp_path / "a.json").write_text(json.dumps(event))
        assert "several events" in refusal(tmp_path / "a.json")


def test_column_vectors_and_a_charge_that_lies_apart(tmp_path):
    write_npz(tmp_path / "a.npz", **{name: own[:, None] for name, own in arrays(hits()).items()})
    assert_whole(tmp_path / "a.npz")
    kinds = [(name, "f8", (1,) if name in ("event_id", "charge") else ()) for name in FRAME]
    np.save(tmp_path / "a.npy", FRAME.to_numpy().copy(order="C").view(kinds).ravel())
    assert_whole(tmp_path / "a.npy")
    write_hdf5(tmp_path / "a.h5", {"hits": hits(charge=None), "charge": np.ones(18)})
    assert read(tmp_path / "a.h5", **first_flag(refusal(tmp_path / "a.h5")))[1] == []


@pytest.mark.parametrize("kind", LAYOUTS)
def test_events_and_hits_that_are_there_twice(tmp_path, kind):
    write(tmp_path / f"stale/a.{kind}", hits([1, 2, 3, 4]))
    write(tmp_path / f"stale/b.{kind}", hits([1, 2, 3])[6:])
    assert f"the same id and hits as others in a.{kind}" in read(tmp_path / "stale")[1][0]
    assert read(tmp_path / "stale", same_id="separate")[1] == []
    many = hits(range(400))
    path = write(tmp_path / f"again.{kind}", pa.concat_tables([many[:2280], many[2274:]]))
    assert "in 1 event(s), such as event 379, every hit is there twice" in read(path)[1][0]


def test_events_that_are_there_twice_in_memory_or_in_a_stream():
    twice = pd.concat([LISTS, LISTS]).reset_index()
    for events in (twice, twice.to_dict("records")):
        assert "the same id and hits" in streamed(events)[1][0]
        assert streamed(events[:3])[1] == streamed(events, same_id="separate")[1] == []


@pytest.mark.parametrize("filler", [0.0, -999.0, 1e20])
def test_padding_within_an_event(tmp_path, filler):
    rows = FRAME.to_dict("records")
    rows.insert(8, dict.fromkeys(FRAME, filler) | {"event_id": 2, "charge": 1.0})
    for kind in ("parquet", "jsonl"):
        path = write(tmp_path / f"a.{kind}", pa.Table.from_pylist(rows))
        assert_whole(path, padding=read(path)[1][0].rpartition("=")[2])


def test_copies_as_padding_and_values_that_were_never_set(tmp_path):
    LISTS.map(lambda own: own + own[:2]).assign(size=6).to_parquet(tmp_path / "a.parquet")
    assert "--column n_hits=NAME" in read(tmp_path / "a.parquet")[1][0]
    assert_whole(tmp_path / "a.parquet", columns={"n_hits": "size"})
    unset = hits(time=np.where(np.arange(18) == 8, -999, FRAME["time"]))
    assert "1 hit(s) have the time -999" in read(write(tmp_path / "a.csv", unset))[1][0]
    assert "have the charge 0" in read(write(tmp_path / "b.csv", hits(charge=[1, 1, 0])))[1][0]
    toy = hits([1], x=np.arange(6.0), y=[0], z=[0], time=30.0 * np.arange(6))
    assert read(write(tmp_path / "toy.csv", toy))[1] == []


@pytest.mark.parametrize("kind", [*LAYOUTS, "db"])
def test_units_in_a_column(tmp_path, kind):
    for number, column in enumerate([{"unit": ["m", "m", "cm"]}, {"time_unit": ["us"] * 3}]):
        path = write(tmp_path / f"{number}.{kind}", hits(**column))
        assert "convert it first" in (read(path)[0].reason[-1] if (kind, number) == ("jsonl", 0) else refusal(path))
    assert_whole(write(tmp_path / f"ours.{kind}", hits(unit=[1, 2, 3], x_unit=["m"] * 3, y_unit=[0.6] * 3)))


def test_units_and_scales_in_other_places(tmp_path):
    write_sqlite(tmp_path / "a.db", pulses=hits(), metadata=pa.table({"key": ["length_unit"], "value": ["cm"]}))
    write_sqlite(tmp_path / "b.db", pulses=hits(), units=pa.table({"name": ["x"], "unit": ["cm"], "note": [""]}))
    write_hdf5(tmp_path / "a.h5", arrays(hits()) | {"units/x": "cm"})
    write_npz(tmp_path / "a.npz", **arrays(hits()), charge_scale=0.01)
    (tmp_path / "a.csv").write_text("# x, y, z [cm]\n" + FRAME.to_csv(index=False))
    scales = [{name: 0.01, "units": "m"} for name in ("scale_factor", "unitSI", "BSCALE", "multiplier", "intercept")]
    for number, attributes in enumerate([*scales, {"description": "Position in cm"}]):
        write_hdf5(tmp_path / f"{number}.h5", arrays(hits()))
        with h5py.File(tmp_path / f"{number}.h5", "a") as file:
            file["x"].attrs.update(attributes)
    for path in tmp_path.iterdir():
        assert "convert it first" in refusal(path), path
    write_hdf5(tmp_path / "ours.h5", arrays(hits()) | {"units/x": "m", "time_scale": "TAI"})
    with h5py.File(tmp_path / "ours.h5", "a") as file:
        file["x"].attrs["unitSI"], file["time"].attrs["unitSI"] = 1.0, 1e-9
    assert_whole(tmp_path / "ours.h5")


@pytest.mark.parametrize("kind", LAYOUTS)
def test_truth_under_another_name(tmp_path, kind):
    path = write(tmp_path / f"a.{kind}", hits(topology=["track", "cascade", "track"]))
    assert "'topology' may hold it" in read(path)[1][0]
    assert_whole(path, columns={"label": ""})
    if kind not in ("nested", "jsonl"):  # Their writers here make a list of each unknown column.
        assert assert_whole(path, columns={"label": "topology"}).label.tolist() == [1, 0, 1]


def test_a_flag_without_effect_on_a_live_feed_or_a_table(tmp_path):
    assert streamed(FRAME, decimal="comma", columns={"x": "x"})[1][0].startswith("--decimal: no effect")
    events = LISTS.to_dict("records")
    assert streamed(events, columns={"pid": "kind"})[1][0].startswith("--column pid=kind: no effect")
    assert streamed(events, columns={"time": "time"}, padding="0")[1] == []
    write(tmp_path / "in/a.csv", hits())
    with closing(open_live(str(tmp_path / "in"), ReadOptions(table="hits", decimal="point"))) as feed:
        feed.state_folder = tmp_path / "state"
        next(filter(None, feed.read(None)))
        assert feed.notices.sentences()[0].startswith("--table: no effect on the first file")


def test_kept_text_with_stray_spaces_or_in_a_code_page(tmp_path):
    (tmp_path / "a.csv").write_text(FRAME.assign(site=[" Pôle ", "Pôle"] * 9).to_csv(index=False), "cp1252")
    (tmp_path / "b.csv").write_text(FRAME.assign(site=[" Pôle ", "Pôle"] * 9).to_csv(index=False), "utf-8")
    lines = LISTS.assign(site="Pôle").reset_index().to_json(orient="records", lines=True, force_ascii=False)
    (tmp_path / "a.jsonl").write_text(lines, "cp1252")
    for name, encoding in {"a.csv": "cp1252", "a.jsonl": "cp1252", "b.csv": None}.items():
        assert ("--encoding" in "".join(read(tmp_path / name, keep="site")[1])) == bool(encoding)
        assert assert_whole(tmp_path / name, keep="site", encoding=encoding).extra["site"].to_pylist() == ["Pôle"] * 3
