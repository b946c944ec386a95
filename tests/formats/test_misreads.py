"""Files that could give wrong events in silence. Where a message offers a fix, the test follows it."""

import json
import re
import shutil

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from qstream.errors import InputError
from qstream.events.batch import CASCADE, TRACK, EventBatch
from qstream.feeds import IterableFeed, open_files
from qstream.feeds.opening import open_replay, open_stream
from qstream.formats import ReadOptions, read_geometry
from qstream.notices import Notices
from qstream.settings import Settings
from tests.events.samples import plain
from tests.formats.reading import (
    LAYOUTS,
    WHOLE,
    arrays,
    by_event,
    hits,
    read,
    records,
    shape,
    write,
    write_hdf5,
    write_npz,
    write_sqlite,
)

FRAME = hits().to_pandas()
LISTS = FRAME.groupby("event_id").agg(list).set_axis(pd.RangeIndex(1, 4, name="event_id"))


def refusal(path, **options):
    with pytest.raises(InputError) as failure:
        read(path, **options)
    return str(failure.value)


def first_flag(message):
    """The options for the first flag that a message offers."""
    flag, name, value = re.search(r"--(column|padding) ?(\w*)=([\w.-]*\w|)", message).groups()
    return {"padding": value} if flag == "padding" else {"columns": {name: value}}


def assert_whole(path, **options):
    batch, warnings = read(path, **options)
    assert (shape(batch), batch.charge.sum(), warnings) == (WHOLE, 63, [])
    return batch


def streamed(events, **options):
    feed = IterableFeed(events, ReadOptions(**options))
    return EventBatch.concat([chunk.events for chunk in feed.read(None) if chunk]), feed.notices.sentences()


def padded(filler, width=9, left=False, **others):
    """The usual hits, with each event filled up to `width` rows."""
    rows = []
    for facts, lists in by_event(hits()):
        real = [facts | dict(zip(lists, values)) for values in zip(*lists.values())]
        fill = [facts | dict.fromkeys(lists, filler) | {"charge": max(filler, 0.0)}] * (width - 6)
        rows += fill + real if left else real + fill
    table = pa.Table.from_pylist(rows)
    for name, values in others.items():
        table = table.append_column(name, pa.array(values))
    return table


def test_ids_that_pandas_keeps_in_the_metadata(tmp_path):
    LISTS.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    LISTS.set_axis(pd.RangeIndex(30, 0, -10, name="Event")).to_parquet(tmp_path / "b.parquet")
    pyarrow.feather.write_feather(LISTS, tmp_path / "a.feather", chunksize=2)
    assert_whole(tmp_path / "a.parquet")
    assert_whole(tmp_path / "a.feather")
    assert [chunk.events.event_id.tolist() for chunk in open_files(tmp_path / "b.parquet").read(None)] == [[30, 20, 10]]
    assert shape(streamed(pq.read_table(tmp_path / "a.parquet"))[0]) == WHOLE
    pq.write_table(pa.Table.from_pandas(LISTS)[1:], tmp_path / "cut.parquet")
    assert shape(read(tmp_path / "cut.parquet", **first_flag(refusal(tmp_path / "cut.parquet")))[0]) == [(0, 6), (1, 6)]

    for name in ("pulses", "truth"):
        (tmp_path / "graphnet" / name).mkdir(parents=True)
    FRAME.rename(columns={"event_id": "event_no"}).set_index("event_no").to_parquet(
        tmp_path / "graphnet/pulses/pulses_0.parquet"
    )
    truth = pd.DataFrame({"pid": [14, 12, 14], "interaction_type": 1}, index=pd.RangeIndex(1, 4, name="event_no"))
    truth.to_parquet(tmp_path / "graphnet/truth/truth_0.parquet")
    assert assert_whole(tmp_path / "graphnet").label.tolist() == [TRACK, CASCADE, TRACK]


@pytest.mark.parametrize("how", ["list", "lines", "records", "columns", "split", "table"])
def test_a_table_of_hits_in_json_is_refused_with_a_conversion_that_works(tmp_path, how):
    text = (
        json.dumps(FRAME.to_dict("list"))
        if how == "list"
        else FRAME.to_json(orient=how.replace("lines", "records"), lines=how == "lines")
    )
    (path := tmp_path / "a.json").write_text(text)
    code = re.search(r"pandas\.read_json.*", refusal(path))[0]
    eval(code, {"pandas": pd, "FILE": path, "NEW_FILE": tmp_path / "a.parquet"})
    assert_whole(tmp_path / "a.parquet")


def test_ids_for_each_hit_or_without_a_name(tmp_path):
    pq.write_table(pa.table({name: [list(FRAME[name])] for name in FRAME}), tmp_path / "one_row.parquet")
    assert "changes from hit to hit" in refusal(tmp_path / "one_row.parquet")
    pq.write_table(
        pa.table({"hits": [rows.to_dict("records") for _, rows in FRAME.groupby("event_id")]}), tmp_path / "a.parquet"
    )
    assert_whole(tmp_path / "a.parquet")
    assert "changes from hit to hit" in streamed([{"hits": FRAME.to_dict("records")}])[0].reason[0]
    assert shape(streamed({"hits": rows.to_dict("records")} for _, rows in FRAME.groupby("event_id"))[0]) == WHOLE
    unnamed = FRAME.set_index("event_id").rename_axis(None)
    unnamed.to_csv(tmp_path / "a.csv")
    assert_whole(tmp_path / "a.csv", **first_flag(refusal(tmp_path / "a.csv")))
    with pytest.raises(InputError, match="__index_level_0__"):
        streamed(unnamed)
    assert shape(streamed(unnamed, columns={"event_id": "__index_level_0__"})[0]) == WHOLE


def test_ids_as_bytes_in_group_names_or_unlike_the_truths(tmp_path):
    write_sqlite(tmp_path / "a.db", pulses=hits([np.int32(number).tobytes() for number in (1, 2, 3)]))
    assert "how sqlite3 stores a number of NumPy's" in refusal(tmp_path / "a.db")
    write_sqlite(tmp_path / "b.db", pulses=hits(["e1", "e2"]), truth=pa.table({"event_no": [5, 6], "label": [0, 1]}))
    assert "2 event(s) with hits are not in the truth table" in read(tmp_path / "b.db")[1][0]
    write_sqlite(tmp_path / "c.db", pulses=hits(), truth=pa.table({"row": [1, 2], "label": [0, 1]}))
    assert "its table truth has no event ids" in read(tmp_path / "c.db")[1][0]
    write_hdf5(tmp_path / "a.h5", {f"event_{number}/hits": hits([number], event_id=None) for number in (1, 2)})
    assert "may be repeated" not in refusal(tmp_path / "a.h5")
    assert "If each table is an event" in refusal(tmp_path / "a.h5", table=["event_1/hits", "event_2/hits"])
    write_hdf5(tmp_path / "b.h5", {f"run_{number}/hits": hits() for number in (1, 2)})
    assert (
        "3 event id(s) are in several of the tables"
        in read(tmp_path / "b.h5", table=["run_1/hits", "run_2/hits"])[1][0]
    )


def test_parts_that_are_there_twice(tmp_path):
    mixed = hits().take(np.random.default_rng(0).permutation(18))
    for number, part in enumerate([mixed[:9], mixed[9:]]):
        write(tmp_path / f"stale/part.{number}.parquet", part)
    assert_whole(tmp_path / "stale")
    write(tmp_path / "stale/part.2.parquet", mixed[6:12])
    assert "1 part(s) are in other parts too, and were added up: 'part.2.parquet'" in read(tmp_path / "stale")[1][0]

    write(tmp_path / "overlap/a.csv", hits([2, 3]))
    write(tmp_path / "overlap/b.csv", pa.concat_tables([hits([2, 3])[6:], hits([4])]))
    assert "are in other parts too" in read(tmp_path / "overlap")[1][-1]

    shutil.copy(write(tmp_path / "copies/a.nested", hits()), tmp_path / "copies/z.nested")
    write(tmp_path / "copies/b.nested", hits([4, 5, 6]))
    feed = open_files(tmp_path / "copies")
    list(feed.pieces(None))
    assert [sentence[:34] for sentence in feed.notices.sentences()] == ["z.nested: it is a copy of a.nested"]
    assert read(tmp_path / "copies", same_id="separate")[1] == []

    for name, codec in (("part-0", "zstd"), ("part-1", "none")):
        (tmp_path / "nested").mkdir(exist_ok=True)
        LISTS.reset_index().to_parquet(tmp_path / f"nested/{name}.parquet", compression=codec)
    for chunk in (feed := open_files(tmp_path / "nested")).pieces(None):
        feed.note(chunk.events.read()[1])
    assert feed.notices.sentences() == read(tmp_path / "nested")[1]
    assert "the same id and hits as others in part-0.parquet" in feed.notices.sentences()[0]
    assert "every hit is there twice" in read(write(tmp_path / "twice.csv", hits().take(np.arange(36) // 2)))[1][0]

    footers = []
    (tmp_path / "listed").mkdir()
    for number in range(3):
        pq.write_table(hits([number + 2]), tmp_path / f"listed/part.{number}.parquet", metadata_collector=footers)
        footers[-1].set_file_path(f"part.{number}.parquet")
    pq.write_metadata(hits().schema, tmp_path / "listed/_metadata", metadata_collector=footers[:2])
    (tmp_path / "listed/part.0.parquet").unlink()
    unlisted, lost = read(tmp_path / "listed")[1]
    assert "'part.2.parquet'" in unlisted and "'part.0.parquet'" in lost


@pytest.mark.parametrize("kind", LAYOUTS)
def test_padding_is_warned_of_and_can_be_left_out(tmp_path, kind):
    for number, table in enumerate([padded(0.0), padded(-999.0, left=True), padded(9999.0, 7)]):
        path = write(tmp_path / f"{number}.{kind}", table)
        (warning,) = read(path)[1]
        assert plain(assert_whole(path, **first_flag(warning))) == plain(read(write(tmp_path / "whole.csv", hits()))[0])
    assert_whole(write(tmp_path / f"nan.{kind}", padded(np.nan)), padding="nan")
    real = [True] * 6 + [False] * 3
    for name, marks in {"is_valid": real, "masked": [not mark for mark in real], "mask": real}.items():
        table = padded(5.5, **{name: marks * 3})
        path = write(tmp_path / f"{name}.{kind}", table.set_column(1, "x", pa.array(np.arange(27.0))))
        assert_whole(path, **first_flag(read(path)[1][0]))


def test_counted_masked_and_unwritten_rows(tmp_path):
    lists = {name: [own + own[:2] for own in LISTS[name]] for name in LISTS}
    pq.write_table(pa.table({"event_id": [1, 2, 3], "n_hits": [6] * 3} | lists), tmp_path / "a.parquet")
    assert_whole(tmp_path / "a.parquet", **first_flag(read(tmp_path / "a.parquet")[1][0]))
    event = {name: np.ma.masked_array(own[0], [0] * 6 + [1] * 2) for name, own in lists.items()}
    assert "NaN or missing" in streamed([event])[0].reason[0]
    assert shape(streamed([event], padding="nan")[0]) == [(0, 6)]
    stopped = hits(time=np.where(np.arange(18) < 8, 5.0 + np.arange(18), 0))
    assert "have the time 0 exactly" in read(write(tmp_path / "a.npz", stopped))[1][0]
    for chunks in ((4,), None):
        write_hdf5(tmp_path / "a.h5", arrays(hits(charge=None)))
        with h5py.File(tmp_path / "a.h5", "a") as file:
            file.create_dataset("charge", (18,), "f8", chunks=chunks)[: 12 if chunks else 0] = 1
        assert "/charge has rows that were never written" in refusal(tmp_path / "a.h5")
    write_hdf5(tmp_path / "b.h5", arrays(hits(charge=[1.0, 1e36, 1.0])))
    with h5py.File(tmp_path / "b.h5", "a") as file:
        file["charge"].attrs["_FillValue"] = 1e36
    assert read(tmp_path / "b.h5")[0].ok.tolist() == [True, False, True]


def write_with_units(folder, length, time):
    """Files that state these units in each of the usual ways."""
    folder.mkdir()
    for number, (place, attributes) in enumerate(
        [
            ("x", {"units": length}),
            ("time", {"Unit": np.bytes_(time)}),
            ("/", {"length_unit": length}),
            ("/", {"units": f"{length}, ns"}),
        ]
    ):
        write_hdf5(folder / f"columns{number}.h5", arrays(hits()))
        with h5py.File(folder / f"columns{number}.h5", "a") as file:
            file[place].attrs.update(attributes | {"livetime_unit": "s"})
    for number, attributes in enumerate(
        [{"FIELD_4_NAME": "time", "FIELD_4_UNIT": time}, {"units": ["", *[length] * 3, "ns", "pe"]}]
    ):
        with h5py.File(folder / f"records{number}.h5", "w") as file:
            file.create_dataset("hits", data=records(hits())).attrs.update(attributes)
    fields = [field.with_metadata({"unit": length}) if field.name == "z" else field for field in hits().schema]
    write(folder / "fields.feather", hits().cast(pa.schema(fields)))
    lists = pa.Table.from_pandas(LISTS.reset_index())
    inner = pa.struct(
        [field.with_metadata({"units": time} if field.name == "time" else {}) for field in lists.schema][1:]
    )
    pq.write_table(
        pa.table({"event_id": [1, 2, 3], "hits": pa.array(lists.to_pylist(), inner)}), folder / "nested.parquet"
    )
    frame = FRAME.copy()
    frame.attrs["units"] = {"x": length}
    frame.to_parquet(folder / "attrs.parquet")
    write_npz(folder / "a.npz", **arrays(hits()), time_unit=np.array(time))
    (folder / "a.ecsv").write_text(f"# - {{name: x, unit: {length}, datatype: float64}}\n" + FRAME.to_csv(index=False))
    (folder / "a.csv").write_text(f"# Taken in May, with times in {time}\n" + FRAME.to_csv(index=False))
    events = [facts | lists for facts, lists in by_event(hits())]
    (folder / "a.jsonl").write_text("".join(json.dumps(event | {"units": {"time": time}}) + "\n" for event in events))
    (folder / "a.json").write_text(json.dumps({"meta": {"position_unit": length}, "events": events}))
    return sorted(folder.iterdir()), frame


def test_stated_units_are_checked(tmp_path):
    paths, frame = write_with_units(tmp_path / "ours", "m", "ns")
    for path in paths:
        assert_whole(path)
    assert shape(streamed(frame)[0]) == WHOLE
    paths, frame = write_with_units(tmp_path / "others", "cm", "us")
    for path in paths:
        assert re.search(r"is in '(cm|us)', expected (m|ns): convert it first$", refusal(path)), path
    with pytest.raises(InputError, match="is in 'cm'"):
        streamed(frame)
    path = write(tmp_path / "a.csv", hits().rename_columns({"time": "timeUs"}))
    assert "'timeUs' is in 'Us'" in refusal(path) == refusal(path, columns={"time": "timeUs"})
    assert_whole(write(tmp_path / "b.csv", hits(time_s=[1, 2, 3])))
    write_hdf5(tmp_path / "a.h5", arrays(hits()))
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["time"].attrs.update(scale_factor=1.0, add_offset=np.float32(500))
    assert "'time' is packed with the add_offset 500" in refusal(tmp_path / "a.h5")
    (tmp_path / "geometry.csv").write_text("x_cm,y_cm,z_cm\n1,2,3\n")
    with pytest.raises(InputError, match="is in 'cm'"):
        read_geometry(tmp_path / "geometry.csv")


@pytest.mark.parametrize("kind", ["csv", "nested", "jsonl"])
def test_truth_that_is_not_understood(tmp_path, kind):
    cases = {
        "the is_cc 7": ([14, 14, 12], [1, 7, 0]),
        "the is_cc 'charged'": ([14] * 3, ["charged"] * 3),
        "no known PDG code, such as 'numu'": (["numu"] * 3, [1] * 3),
        "no known PDG code": ([1, 2, 3], [1] * 3),
        "nothing says whether": ([14] * 3, None),
        "no column names the particle": (None, [1] * 3),
    }
    for number, (message, (pid, current)) in enumerate(cases.items()):
        path = write(tmp_path / f"{number}.{kind}", hits(true_pdgid=pid, is_cc_flag=current))
        (warning,) = read(path)[1]
        assert message in warning
        assert_whole(path, columns={"pid": ""})
    assert_whole(write(tmp_path / f"others.{kind}", hits(true_pdgid=[16, -13, -1], is_cc_flag=[1, 0, -1])))


def test_layouts_of_arrays(tmp_path):
    columns = arrays(hits(event_id=None))
    write_hdf5(tmp_path / "a.h5", columns | {"event_ids": [1, 2, 3], "event_hits_index": [0, 6, 12]})
    write_hdf5(tmp_path / "b.h5", columns | {"event_id": [1, 2, 3], "offsets": [0, 6, 12]})
    write_hdf5(tmp_path / "c.h5", columns | {"event_id": [1, 2, 3], "where": [0, 6, 12]})
    assert "--column first_hit=NAME" in refusal(tmp_path / "c.h5") and "one event" not in refusal(tmp_path / "c.h5")
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file["event_id"] = [1, 2, 3]
        for name in LISTS:
            column = file.create_dataset(name, (3,), h5py.vlen_dtype("f8"))
            for place, values in enumerate(LISTS[name]):
                column[place] = values
    for name, mapping in {"a": {}, "b": {}, "c": {"first_hit": "where"}, "d": {}}.items():
        assert_whole(tmp_path / f"{name}.h5", columns=mapping)
    events = pa.table({"event_id": [1], "group_id": [0]})
    write_hdf5(tmp_path / "e.h5", {"x": np.zeros((1, 4, 5)), "event_info": events, "group_info": events})
    assert "padded graphs" in refusal(tmp_path / "e.h5")
    write_hdf5(tmp_path / "f.h5", {"Fit": events, "__I3Index__/Fit": events})
    assert "no pulse map. Book one" in refusal(tmp_path / "f.h5")
    write_hdf5(tmp_path / "g.h5", {"few/block0_values": np.zeros((1, 5)), "many/block0_values": np.zeros((9, 5))})
    assert "pandas.read_hdf(FILE, 'many')" in refusal(tmp_path / "g.h5")


def test_a_flag_without_effect_says_so(tmp_path):
    def warnings(opener, feed, **settings):
        opener(feed, Settings.of(settings), notices := Notices())
        return " ".join(notices.sentences())

    nested, text = write(tmp_path / "a.nested", hits()), write(tmp_path / "b.csv", hits(mark=[1, 0, 1]))
    assert warnings(open_replay, nested, decimal="comma", same_id="join").startswith("--same-id, --decimal: no effect")
    assert warnings(open_replay, text, table="hits").startswith("--table: no effect")
    assert "without --hits triggered" in warnings(open_replay, text, columns={"triggered": "mark"})
    assert "--column pid=kind: no effect" in warnings(
        open_replay, write(tmp_path / "c.jsonl", hits()), columns={"pid": "kind"}
    )
    assert "--noise-hz has no effect" in warnings(open_replay, text, noise_hz=5)
    assert "no effect on the simulator" in warnings(open_stream, "sim", columns={"x": "east"})
    assert (
        warnings(open_replay, tmp_path, decimal="point", table="pulses", same_id="separate", columns={"x": "x"}) == ""
    )


def test_fields_by_their_formats_definitions(tmp_path):
    modules = "".join(f"{100 + n} 1 {n + 1} 1\n {n + 1} {n}.5 2 3 0 0 -1 200000.25\n" for n in range(6))
    (tmp_path / "a.detx").write_text("49 6\n" + modules)
    for shift, added in ((0, 200_000.25), (0.5, 0)):
        time = FRAME["time"].to_numpy() + shift
        pulses = {
            "dom_id": 100 + np.arange(18) % 6,
            "channel_id": [0] * 18,
            "time": time,
            "group_id": np.arange(18) // 6,
        }
        info = pa.table({"event_id": [1, 2, 3], "group_id": range(3), "W2LIST_GSEAGEN_CC": [2.0, 3.0, 0.0]})
        tracks = pa.table({"pdgid": [14] * 3, "cc": [0, 0, 2], "group_id": range(3)})
        write_hdf5(
            tmp_path / "a.h5",
            {f"hits/{name}": own for name, own in pulses.items()} | {"event_info": info, "mc_tracks": tracks},
        )
        batch, warnings = read(tmp_path / "a.h5", geometry=read_geometry(tmp_path / "a.detx"))
        assert (batch.time.tolist(), batch.label.tolist(), warnings) == (
            list(time + added),
            [TRACK, CASCADE, TRACK],
            [],
        )
    for kind in LAYOUTS:
        path = write(tmp_path / f"kaggle.{kind}", hits(auxiliary=np.arange(18) % 6 == 0))
        for mapping in ({}, {"triggered": "auxiliary"}):
            batch, warnings = read(path, hits="triggered", columns=mapping)
            assert (batch.charge.sum(), warnings) == (60, [])


def test_an_archive_among_files_is_passed_over(tmp_path):
    write(tmp_path / "a.parquet", hits())
    for table in ("index", "frames"):
        write(tmp_path / f"states/{table}/part-0.parquet", hits([7]))
    (tmp_path / "states/settings.json").write_text("{}")
    for given in (tmp_path, f"{tmp_path}/*", f"{tmp_path}/**/*.parquet"):
        feed = open_files(given)
        assert feed.paths == [tmp_path / "a.parquet"]
        assert "1 archive(s) of states were passed over: 'states'" in feed.notices.sentences()[0]
