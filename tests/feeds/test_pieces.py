"""Workers that read their own pieces get what reading the whole file gives."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qstream.errors import InputError
from qstream.events import limits
from qstream.feeds import open_files
from qstream.feeds.base import UnreadChunk
from qstream.formats import ReadOptions, read_events
from qstream.formats.pieces import Unseen
from tests.events.samples import joined, plain, spoil
from tests.feeds.reading import take


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Forty events in four row groups of several batches each, with two kinds of warning and one damaged group."""
    monkeypatch.setattr(limits, "BATCH_EVENTS", 4)
    random = np.random.default_rng(0)
    sizes = random.integers(0, 6, 40)
    lists = {name: [random.uniform(1, 9, size).tolist() for size in sizes] for name in ("x", "y", "z", "time")}
    lists["charge"] = [random.choice([1, -0.25], size).tolist() for size in sizes]
    table = pa.table({"event_id": range(100, 140), "label": ["track", "muon"] * 20, **lists})
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=10, write_page_checksum=True)
    spoil(tmp_path / "a.parquet", 2, 2)
    return tmp_path / "a.parquet"


def whole(path):
    options, batches = ReadOptions(), []
    with pytest.raises(InputError) as error:
        batches.extend(read_events(path, options))
    return joined(batches), options.notices.sentences(), [str(error.value)]


def test_pieces_cut_anywhere_and_read_in_any_order_give_the_whole_file(path):
    expected, warnings, unreadable = whole(path)
    assert len(warnings) == 2
    assert len(expected) == 40
    for seed in range(5):
        random, feed = np.random.default_rng(seed), open_files([path])
        chunks = list(feed.pieces(None))
        assert all(isinstance(chunk, UnreadChunk) for chunk in chunks)
        cuts = [(chunk.events, int(random.integers(1, 10))) for chunk in chunks]
        pieces = [part for piece, cut in cuts for part in (piece.slice(0, cut), piece.slice(cut, 10))]
        assert max(len(pickle.dumps(piece)) for piece in pieces) < 1000
        read = {at: pickle.loads(pickle.dumps(pieces[at])).read() for at in random.permutation(len(pieces))}
        for _, findings in [*read.values(), *read.values()]:
            feed.note(findings)
        batch = joined(read[at][0] for at in range(len(pieces)))
        assert (plain(batch), list(batch.reason)) == (plain(expected), list(expected.reason))
        assert (sorted(feed.notices.sentences()), feed.unreadable) == (sorted(warnings), unreadable)
    cursors = [chunk.cursor_after(count + 1) for chunk in chunks for count in range(10)]
    assert cursors == take(open_files([path]).read(None))[1] == [{"file": 0, "events": n + 1} for n in range(40)]


def test_a_resumed_file_warns_of_all_its_events(path):
    expected, warnings, _ = whole(path)
    first, options = open_files([path]), ReadOptions()
    take(first.read(None), 13)
    options.notices.restore(first.notices.by_key())
    rest, _ = take(open_files([path], options).read({"file": 0, "events": 13}))
    assert (plain(rest), options.notices.sentences()) == (plain(expected)[13:], warnings)


def test_another_file_under_the_same_name_is_unseen(path):
    piece, status = next(open_files([path]).pieces(None)).events, path.stat()
    piece.read()
    path.write_bytes(path.read_bytes().replace(b"muon", b"nuon"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(Unseen, match="changed or removed"):
        piece.read()
    path.unlink()
    with pytest.raises(Unseen):
        piece.read()


def test_reading_parquet_loads_no_other_reader(shared):
    code = "import sys, qstream.feeds as f; list(f.open_files(sys.argv[1]).read(None)); print(*sys.modules)"
    file = shared / "data/graphnet/22980001_photons.parquet"
    loaded = subprocess.run([sys.executable, "-c", code, file], capture_output=True, text=True, check=True).stdout
    assert {"uproot", "h5py", "awkward", "scipy", "numba"}.isdisjoint(loaded.split())
