"""Shards of a replay, the count for its progress bar, and how a large input is known again."""

import os
import shutil
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qstream.errors import InputError
from qstream.events import limits
from qstream.feeds import IterableFeed, fingerprints, open_files
from qstream.feeds.opening import open_stream
from qstream.formats import ReadOptions, read_geometry
from qstream.formats.tables.hit_rows import PieceMaker
from qstream.legacy.inputs import earlier_digest
from qstream.settings import Settings
from tests.feeds.reading import take
from tests.formats.reading import FLAT, NESTED, hits, write, write_sqlite


def rows(chunks):
    """All that is known of each event, and the cursor after it."""
    found = []
    for chunk in filter(None, chunks):
        batch = chunk.events
        extra = [None] * len(batch) if batch.extra is None else batch.extra.to_pylist()
        times = [sorted(batch.time[start:stop]) for start, stop in pairwise(batch.offsets)]
        facts = zip(batch.source, batch.event_id, batch.source_id, batch.label, batch.status, times, extra)
        found += [(fact, chunk.cursor_after(count)) for count, fact in enumerate(facts, 1)]
    return [fact for fact, _ in found], [cursor for _, cursor in found]


def assert_shards_add_up(path, shards, slack=1, **options):
    whole = open_files([path], ReadOptions(**options))
    events, parts = rows(whole.read(None))[0], []
    for number in range(1, shards + 1):
        feed = open_files([path], ReadOptions(**options), (number, shards))
        own, cursors = rows(feed.read(None))
        assert (feed.identity(), feed.unreadable) == (whole.identity(), [])
        assert abs(feed.total - len(own)) < slack
        if own:
            assert rows(open_files([path], ReadOptions(**options), (number, shards)).read(cursors[0]))[0] == own[1:]
        parts.append(own)
    assert [event for part in parts for event in part] == events
    assert max(map(len, parts)) - min(map(len, parts)) <= slack


@pytest.mark.parametrize("kind", [*FLAT, *NESTED])
def test_one_file_in_even_shards(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "BATCH_HITS", 16)
    assert_shards_add_up(write(tmp_path / f"a.{kind}", hits([5, 3, 9, 10, 11, 12, 20])), 3)
    named = write(tmp_path / f"b.{kind}", hits([f"e{number}" for number in range(5)]))
    assert_shards_add_up(named, 2)


@pytest.mark.parametrize("kind", ["parquet", "feather", "csv", "db", "h5", "npz"])
def test_a_shard_of_a_table_converts_only_its_own_hits(tmp_path, monkeypatch, kind):
    feed, converted = open_files([write(tmp_path / f"a.{kind}", hits(range(40)))], None, (4, 4)), []
    make = PieceMaker.make
    monkeypatch.setattr(
        PieceMaker, "make", lambda self, cells: converted.append(len(cells.places)) or make(self, cells)
    )
    assert take(feed.read(None))[0].event_id.tolist() == list(range(30, 40))
    assert sum(converted) == 60


@pytest.mark.parametrize("seed", range(6))
def test_events_that_lie_in_several_files_stay_whole(tmp_path, seed):
    random = np.random.default_rng(seed)
    table = hits(range(2, 8))
    table = table.take(random.permutation(36)) if seed == 0 else table
    for part, (start, stop) in enumerate(pairwise([0, *sorted(random.choice(np.arange(1, 36), 9, False)), 36])):
        write(tmp_path / f"{'part-' if seed % 2 == 0 else ''}{part}.parquet", table[start:stop])
    assert_shards_add_up(tmp_path, 3 + seed)


def test_truth_only_events_restarted_ids_and_shuffled_rows(tmp_path):
    truth = pa.table({"event_no": range(8), "pid": [14, 12] * 4, "interaction_type": [1] * 8, "energy": range(8)})
    write_sqlite(tmp_path / "a.db", pulses=hits([1, 2, 5, 6]), truth=truth)
    write(tmp_path / "b.csv", hits([0, 1, 2, 0, 1, 2]))
    write(tmp_path / "c.parquet", hits(range(5)).take(np.random.default_rng(0).permutation(30)))
    assert_shards_add_up(tmp_path, 7, keep=["truth"])


def test_public_files_in_shards(shared):
    assert_shards_add_up(shared / "data/km3net/orca115_nue_cc.root", 2, keep=["truth"])
    assert_shards_add_up(
        shared / "data/km3net/mupage.h5", 3, geometry=read_geometry(shared / "data/km3net/detx_v4.detx")
    )
    assert_shards_add_up(shared / "data/graphnet/icecube_merged", 2, keep=["truth"])


def test_a_table_in_memory_has_shards_and_other_feeds_are_refused():
    feeds = [IterableFeed(hits(range(7)), None, (number, 3)) for number in (1, 2, 3)]
    assert [take(feed.read(None))[0].event_id.tolist() for feed in feeds] == [[0, 1], [2, 3], [4, 5, 6]]
    assert [(feed.identity(), feed.total) for feed in feeds] == [
        (IterableFeed(hits(range(7))).identity(), n) for n in (2, 2, 3)
    ]
    for feed in ("sim", "-", iter([])):
        with pytest.raises(InputError, match="--shard splits"):
            open_stream(feed, Settings.of({"shard": "1/2"}))


def test_tables_of_hits_know_their_total_after_the_first_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr("qstream.feeds.files._COUNTING_S", 60)
    table = hits(range(2, 12))
    for name, part in {"a.csv": table[:15], "b.csv": table[15:40], "c.jsonl": hits(), "d.h5": hits()}.items():
        write(tmp_path / name, part)
    feed = open_files([tmp_path])
    chunks = feed.pieces(None)
    count = len(next(chunks).events) + len(next(chunks).events)
    assert (feed.total, feed.total_is_estimate) == (13, False)
    assert count + len(take(chunks)[0]) == 13


def test_a_large_input_resumes_after_a_copy_and_not_after_a_change(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "HASHED_AT_ONCE", 1024)
    monkeypatch.setattr(fingerprints, "_BLOCK", 256)
    (tmp_path / "in").mkdir()
    for number in range(8):
        table = hits(range(50 * number, 50 * number + 50))
        pq.write_table(table, tmp_path / f"in/{number}.parquet", compression="none")
    feed = open_files([tmp_path / "in"])
    events, cursors = rows(feed.pieces(None))
    assert (cursors[0]["read"]["file"], cursors[-1]["read"]["file"]) == (0, 7)
    copy = shutil.copytree(tmp_path / "in", tmp_path / "copy", copy_function=shutil.copyfile)
    assert open_files([copy]).is_same(feed.identity())
    rest, later = rows(open_files([copy]).pieces(cursors[310]))
    assert (rest, later[-1]["read"]["digest"]) == (events[311:], cursors[-1]["read"]["digest"])

    path = tmp_path / "in/6.parquet"
    status = path.stat()
    path.write_bytes(path.read_bytes().replace(np.float64(10_007).tobytes(), np.float64(10_007.5).tobytes()))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    changed = open_files([tmp_path / "in"])
    assert changed.is_same(feed.identity())  # That file was not read before the first event.
    changed.check_unchanged(cursors[200])
    with pytest.raises(InputError, match="has changed since the run read it"):
        changed.check_unchanged(cursors[-1])
    earlier = earlier_digest((path.name, [path]) for path in changed.paths)
    assert changed.is_same(feed.identity() | {"digest": earlier})
    assert not open_files([copy]).is_same(feed.identity() | {"digest": earlier})
