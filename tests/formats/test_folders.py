"""Datasets of many files, and what a search finds."""

import numpy as np
import pyarrow.dataset
import pytest

from qstream.errors import InputError
from qstream.feeds import open_files
from qstream.formats import ReadOptions
from tests.events.samples import save
from tests.feeds.reading import take
from tests.formats.reading import WHOLE, hits, read, shape, write


def write_parts(folder, names, tables):
    for name, table in zip(names, tables, strict=True):
        write(folder / name, table)
    return folder


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("key", "values", "warns"),
    [
        ("event_id", [1, 2, 3], False),
        ("label", ["track", "cascade", "track"], False),
        ("string", np.arange(18) % 3, False),
        ("part", np.arange(18) // 7, False),
        ("pulse_map", np.arange(18) % 2, True),
    ],
)
def test_hive_partitions(tmp_path, kind, key, values, warns):
    table = hits(**{key: values})
    pyarrow.dataset.write_dataset(table, tmp_path, format=kind, partitioning=[key], partitioning_flavor="hive")
    batch, warnings = read(tmp_path)
    assert (sorted(shape(batch)), len(warnings)) == (WHOLE, warns)
    if key == "label":
        assert dict(zip(batch.event_id, batch.label)) == {1: 1, 2: 0, 3: 1}


@pytest.mark.parametrize("kind", ["parquet", "nested", "jsonl"])
def test_a_run_in_the_folders_name_is_part_of_the_key(tmp_path, kind):
    batch, warnings = read(write_parts(tmp_path, [f"run={run}/a.{kind}" for run in (7, 8)], [hits([0, 1])] * 2))
    assert (list(batch.source_id), warnings) == (["7/0", "7/1", "8/0", "8/1"], [])


@pytest.mark.parametrize("ids", [[0], [0, 1], [0, 1, 2]])
@pytest.mark.parametrize("names", [("a.csv", "b.csv"), ("flavor=e/part-0.csv", "flavor=mu/part-0.csv")])
def test_separate_files_that_count_from_zero_stay_separate(tmp_path, names, ids):
    batch, warnings = read(write_parts(tmp_path, names, [hits(ids), hits(ids, charge=[2] * len(ids))]))
    assert (shape(batch), warnings) == ([(number, 6) for number in ids] * 2, [])


def test_what_the_files_leave_open_is_warned_of_and_settled_by_the_flag(tmp_path):
    table, rows = hits(), np.arange(18) * 7 % 18
    cases = {
        "restart": (["part-0.csv", "part-1.csv"], [table.take(np.arange(side, 18, 2)) for side in (0, 1)]),
        "shuffled": (["a.csv", "b.csv"], [table.take(rows[:9]), table.take(rows[9:])]),
        "disordered": (["a.csv", "b.csv", "c.csv"], [table[:9], hits([8, 9]), table[9:]]),
    }
    for name, parts in cases.items():
        folder = write_parts(tmp_path / name, *parts)
        (warning,) = read(folder)[1]
        assert "--same-id join" in warning
        batch, warnings = read(folder, same_id="join")
        assert (shape(batch)[:3], warnings) == (WHOLE, [])
        assert read(folder, same_id="separate")[1] == []


@pytest.mark.parametrize(("stem", "first", "events", "warns"), [("part.", 0, 3, 0), ("a", 1, 3, 1), ("a", 0, 4, 1)])
def test_a_first_file_that_ends_within_the_first_event(tmp_path, stem, first, events, warns):
    table = hits(range(first, first + 3))
    batch, warnings = read(write_parts(tmp_path, [f"{stem}{n}.csv" for n in range(2)], [table[:3], table[3:]]))
    assert (len(batch), len(warnings)) == (events, warns)


def test_parts_in_any_order(tmp_path):
    names = [f"{digit * 32}-0.parquet" for digit in "c0a"]
    batch, warnings = read(write_parts(tmp_path, names, [hits()[:4], hits()[4:14], hits()[14:]]))
    assert (shape(batch), warnings) == (WHOLE, [])


def test_linked_folders_are_read_once(tmp_path):
    write_parts(tmp_path, ["in/real/a.csv", "elsewhere/b.csv"], [hits([1]), hits([2, 3])])
    for link, target in {"alias": "real", "more": "../elsewhere", "real/loop": "..", "more/back": "../in"}.items():
        (tmp_path / "in" / link).symlink_to(target)
    batch, warnings = read(tmp_path / "in")
    assert (list(batch.source), warnings) == (["more/b.csv", "more/b.csv", "real/a.csv"], [])
    (tmp_path / "in" / "up").symlink_to("..")
    assert "1 link(s) to a folder above" in read(tmp_path / "in")[1][0]


def test_skipped_files_that_look_like_events_are_named(tmp_path):
    write_parts(tmp_path, ["a.parquet", "_b.parquet", ".old/c.csv"], [hits()] * 3)
    save(tmp_path / "d.parquet.tmp", (tmp_path / "a.parquet").read_bytes())
    for name in ("_SUCCESS", "README.md", ".a.parquet.crc", "._a.parquet", ".notes"):
        save(tmp_path / name, "x y z")
    (warning,) = open_files([tmp_path]).notices.sentences()
    assert "3 file(s)" in warning
    assert "'.old/c.csv', '_b.parquet', 'd.parquet.tmp'" in warning
    named = [tmp_path / name for name in ("", "_b.parquet", ".old", "d.parquet.tmp")]
    assert open_files(named).notices.sentences() == []


def test_a_fault_in_many_files_leaves_room_for_other_warnings(tmp_path):
    for number in range(7):
        write(tmp_path / f"{number}.jsonl", hits(label=["noise"] * 3, charge=[number] * 3))
    feed = open_files([tmp_path])
    _, cursors = take(feed.read(None))
    first = feed.notices.sentences()
    take(feed.read(cursors[1]))
    assert feed.notices.sentences() == first
    assert (len(first), sum(": 3 event(s)" in sentence for sentence in first)) == (5, 5)


@pytest.mark.parametrize(
    ("tables", "cursor"),
    [
        ([hits(event_id=None, Event=[5, 5, 6], SubEvent=[0, 1, 0])], {"file": 0, "events": 1}),
        ([hits((1, 2, 3, 1, 2, 3))], {"file": 0, "events": 2}),
        ([hits()[:9], hits()[9:]], {"file": 0, "events": 2}),
        ([hits().take(np.arange(side, 18, 2) * 7 % 18) for side in (0, 1)], {"file": 1, "events": 1}),
    ],
)
def test_a_released_cursor_in_events_that_are_now_cut_differently_is_refused(tmp_path, tables, cursor):
    write_parts(tmp_path, [f"part.{number}.csv" for number in range(len(tables))], tables)
    with pytest.raises(InputError, match=r"earlier qstream.*another --out"):
        take(open_files([tmp_path]).read(cursor))


def test_released_cursors_and_identities_hold(tmp_path):
    feed = open_files([write(tmp_path / "a.csv", hits(run=[4, 4, 5]))], ReadOptions(table=("hits",)))
    batch, cursors = take(feed.read({"file": 0, "events": 1}))
    assert (shape(batch), cursors) == (WHOLE[1:], [{"file": 0, "events": 2}, {"file": 0, "events": 3}])
    released = {"geometry": None, "table": "hits", "columns": {}, "encoding": None, "decimal": None}
    assert feed.identity()["options"] == released
    assert ReadOptions(hits="triggered").identity()["hits"] == "triggered"
