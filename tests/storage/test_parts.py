import os
import pickle
import threading
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from qstream.errors import InputError, QstreamError
from qstream.notices import Notices
from qstream.storage import parts as parts_module
from qstream.storage import store as store_module
from qstream.storage.commits import Commits
from qstream.storage.drafts import drafted
from qstream.storage.folder import RunFolder
from qstream.storage.parts import Parts
from qstream.storage.seals import Extent
from qstream.storage.stored_table import StoredTable
from qstream.storage.tables import EVENTS

SCHEMA, OWNER = pa.schema({"n": pa.int64()}), "a run"


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts_module, "_FULL_PART_ROWS", 100)


def numbers(start, stop):
    return pa.table([list(range(start, stop))], schema=SCHEMA)


def append(parts, rows):
    parts.add(rows)
    parts.write()
    parts.publish()


def read(folder):
    return pq.read_table(folder)["n"].to_pylist()


def test_small_appends_make_few_files_that_are_readable_at_any_moment(tmp_path):
    parts, sizes, done = Parts(tmp_path, SCHEMA, Extent(), OWNER), [], threading.Event()

    def keep_reading():
        while not done.is_set():
            seen = read(tmp_path)
            assert seen == list(range(len(seen)))
            sizes.append(len(seen))

    reader = threading.Thread(target=keep_reading)
    reader.start()
    for start in range(0, 500, 2):
        append(parts, numbers(start, start + 2))
    done.set()
    reader.join()
    assert read(tmp_path) == list(range(500))
    parts.close()
    assert len(list(tmp_path.iterdir())) == 5
    assert len(set(sizes)) > 1


@pytest.mark.parametrize("committed", [0, 30, 100, 130])
@pytest.mark.parametrize("crash", ["in the draft", "before the journal", "before publishing"])
def test_a_crash_leaves_just_the_rows_that_the_journal_recorded(tmp_path, committed, crash):
    parts = Parts(tmp_path, SCHEMA, Extent(), OWNER)
    for start in range(0, committed, 10):
        append(parts, numbers(start, start + 10))
    position = parts.extent
    parts.add(numbers(committed, committed + 30))
    parts.write()
    assert read(tmp_path) == list(range(committed))
    if crash == "in the draft":
        next(tmp_path.glob(".draft*")).write_bytes(b"PAR1")
    if crash == "before publishing":
        position, committed = parts.extent, committed + 30
    resumed = Parts(tmp_path, SCHEMA, position, OWNER)
    assert read(tmp_path) == list(range(committed))
    append(resumed, numbers(committed, committed + 5))
    assert read(tmp_path) == list(range(committed + 5))
    resumed.close()
    assert not list(tmp_path.glob(".*"))


def test_a_lost_part_is_named(tmp_path):
    name = "part-00000001.parquet"
    parts = Parts(tmp_path, SCHEMA, Extent(), OWNER)
    append(parts, numbers(0, 100))
    append(parts, numbers(100, 105))
    (tmp_path / name).unlink()
    with pytest.raises(InputError, match=name):
        Parts(tmp_path, SCHEMA, parts.extent, OWNER)


def wide_rows(chance, count):
    return pa.table({"n": chance.integers(2**62, size=count)}, schema=SCHEMA)


@pytest.mark.parametrize("hard_links", [True, False])
def test_any_run_of_appends_and_restarts_reads_back_and_is_written_only_a_few_times(tmp_path, monkeypatch, hard_links):
    monkeypatch.setattr(parts_module, "_FULL_PART_ROWS", 400_000)
    written, honest = [], parts_module.write_lasting
    monkeypatch.setattr(
        parts_module, "write_lasting", lambda path, data, **how: written.append(len(data)) or honest(path, data, **how)
    )
    if not hard_links:
        monkeypatch.setattr(os, "link", lambda *_: os.stat(tmp_path / "no such thing"))  # noqa: PTH116
    chance, parts, sent = np.random.default_rng(1), Parts(tmp_path, SCHEMA, Extent(), OWNER), []
    for step in range(120 if hard_links else 20):
        sent.append(wide_rows(chance, chance.integers(3000)))
        append(parts, sent[-1])
        if step % 50 == 9:
            parts = Parts(tmp_path, SCHEMA, parts.extent, OWNER)
        assert pq.read_table(tmp_path).equals(pa.concat_tables(sent))
    parts.pack()
    append(parts, [])
    size = sum(path.stat().st_size for path in tmp_path.glob("part-*"))
    assert pq.read_table(tmp_path).equals(pa.concat_tables(sent))
    assert size < 1.3 * pa.concat_tables(sent).nbytes
    assert not hard_links or sum(written) < 12 * size, "writing the part anew at each commit would take 60 times"


def test_a_reader_that_holds_the_part_open_keeps_its_rows(tmp_path):
    parts = Parts(tmp_path, SCHEMA, Extent(), OWNER)
    append(parts, numbers(0, 3))
    with pq.ParquetFile(tmp_path / "part-00000000.parquet") as held:
        for start in range(3, 150, 3):
            append(parts, numbers(start, start + 3))
        assert held.read()["n"].to_pylist() == [0, 1, 2]


@pytest.mark.parametrize("first", [0, 7, 100, 129, 130])
def test_rows_are_found_from_any_number_on(tmp_path, first):
    parts = Parts(tmp_path, SCHEMA, Extent(), OWNER)
    append(parts, numbers(0, 100))
    append(parts, numbers(100, 130))
    found = list(StoredTable(tmp_path, OWNER, parts.extent).parts(first))
    assert [n for rows, _ in found for n in rows["n"].to_pylist()] == list(range(first, 130))
    assert all(rows["n"][0].as_py() == number for rows, number in found)


def test_drafts_from_a_worker_are_stored_byte_for_byte(tmp_path):
    chance, parts = np.random.default_rng(2), Parts(tmp_path, None, Extent(), OWNER)
    tables = [
        pa.table(
            {"a.b": chance.random(5000), "lists": [[[n], []] for n in range(5000)], "pair": [{"p": 1, "q": "r"}] * 5000}
        )
        for _ in range(17)
    ]
    drafts = [pickle.loads(pickle.dumps(drafted(table))) for table in tables]
    append(parts, drafts)
    assert pq.read_table(tmp_path, page_checksum_verification=True).equals(pa.concat_tables(tables))
    assert b"".join(draft.data for draft in drafts) in (tmp_path / "part-00000000.parquet").read_bytes()


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (None, 2.5, [None, 2.5]),
        (1, 2.5, [1.0, 2.5]),
        (2.5, 1, [2.5, 1.0]),
        (2**60 + 1, 2.5, [str(2**60 + 1), "2.5"]),
        (2.5, 2**60 + 1, ["2.5", str(2**60 + 1)]),
        (7, "seven", ["7", "seven"]),
        ([], [1.5], [[], [1.5]]),
    ],
)
def test_a_wider_schema_loses_nothing(tmp_path, first, second, expected):
    parts = Parts(tmp_path, None, Extent(), OWNER)
    for count in (100, 100, 10):
        append(parts, pa.table({"kept": [first] * count}))
    append(parts, drafted(pa.table({"kept": [second], "further": [True]})))
    parts = Parts(tmp_path, None, parts.extent, OWNER)
    append(parts, pa.table({"kept": [first]}))
    table = pq.read_table(tmp_path)
    assert table["kept"].to_pylist() == [expected[0]] * 210 + [expected[1], expected[0]]
    assert table["further"].to_pylist() == [None] * 210 + [True, None]
    assert all(pq.read_schema(path).equals(table.schema) for path in tmp_path.glob("part-*"))


def test_the_size_as_parquet_of_a_live_run_is_the_one_that_it_ends_with(tmp_path, monkeypatch):
    monkeypatch.setattr(parts_module, "_FULL_PART_ROWS", 10_000)
    monkeypatch.setattr(store_module, "_PAUSE_PER_WEIGHING_S", 0)
    chance = np.random.default_rng(3)
    with closing(RunFolder(tmp_path)) as folder:
        folder.begin({}, {})
        store = store_module.Store(folder, 0, Notices(), [])
        for _ in range(40):
            events = [{name: chance.integers(99, size=150) / 3 for name in ("x", "time")} for _ in range(4)]
            store.add_rows({"events": pa.Table.from_pylist(events, EVENTS)})
        live, as_stored = store.totals["parquet_bits"], folder.checkpoint()["totals"]["parquet_bits"]
        store.tidy()
    (group,) = pq.read_metadata(tmp_path / "events/part-00000000.parquet").to_dict()["row_groups"]
    sizes = [column["total_compressed_size"] for column in group["columns"] if "." in column["path_in_schema"]]
    assert live == store.totals["parquet_bits"] == 8 * sum(sizes) < as_stored


def test_a_dataset_that_is_used_again_keeps_working_while_large_commits_only_append(tmp_path, monkeypatch):
    monkeypatch.setattr(parts_module, "_FULL_PART_ROWS", 10**6)
    chance, parts = np.random.default_rng(4), Parts(tmp_path, SCHEMA, Extent(), OWNER)
    append(parts, first := wide_rows(chance, 20_000))
    dataset = ds.dataset(tmp_path)
    assert dataset.to_table().equals(first)
    for _ in range(3):
        append(parts, wide_rows(chance, 20_000))
    parts.pack()
    append(parts, [])
    assert dataset.to_table().slice(0, 20_000).equals(first)


def test_rows_of_a_commit_that_failed_are_never_recorded_by_a_later_one(tmp_path, monkeypatch):
    with closing(RunFolder(tmp_path)) as folder:
        folder.begin({}, {})
        commits = Commits(folder, {"numbers": SCHEMA})
        commits.add({"numbers": numbers(0, 5)})
        with monkeypatch.context() as patch, pytest.raises(QstreamError, match="cannot write"):
            patch.setattr(os, "fsync", lambda _: os.close(-1))
            commits.record({})
        with pytest.raises(QstreamError, match="earlier commit"):
            commits.record({})
        assert folder.checkpoint() is None and not read(tmp_path / "numbers")
