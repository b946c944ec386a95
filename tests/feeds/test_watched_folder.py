import gzip
import json
import os
from pathlib import Path

import pytest

from qstream.errors import QstreamError
from qstream.feeds import watched
from qstream.formats import ReadOptions
from qstream.formats.detect import looks_whole
from qstream.formats.writers import write_events
from tests.events.samples import random_events, save
from tests.feeds.reading import is_quiet, line, lines, take
from tests.formats.reading import hits, write


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def watch(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(watched, "HEARTBEAT_S", 0.01)

    def start(cursor=None, ledger=True, give_up_s=600):
        feed = watched.WatchedFolder(folder, ReadOptions(), settle_s=0, give_up_s=give_up_s)
        feed.state_folder = tmp_path / "run" / "feed" if ledger else None
        return feed, feed.read(cursor)

    return start


def ids(chunks, count):
    """Exactly these come, and then nothing."""
    found = take(chunks, count)[0].event_id.tolist()
    assert is_quiet(chunks, 8)
    return found


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "a.jsonl", "a.csv.gz"])
def test_a_half_written_file_waits(watch, folder, tmp_path, name):
    write_events([random_events(5, whole_charges=True)], tmp_path / name)
    data = (tmp_path / name).read_bytes()
    feed, chunks = watch()
    for part in (b"", data[:3], data[: len(data) // 2].rstrip()):
        save(folder / name, part)
        assert is_quiet(chunks, 5)
    save(folder / name, data)
    assert ids(chunks, 5) == [0, 1, 2, 3, 4]
    assert feed.unreadable == []


def test_documents_and_databases_look_whole_only_when_they_are(tmp_path, shared):
    event = json.loads(line(1))
    wholes = [json.dumps(event).encode(), json.dumps([event] * 2, indent=1).encode(), gzip.compress(lines(1), mtime=0)]
    for data in [*wholes, (shared / "data/graphnet/prometheus-events.db").read_bytes()]:
        assert looks_whole(save(tmp_path / "a", data), ReadOptions())
        for cut in range(1, len(data), 1 + len(data) // 200):
            assert not looks_whole(save(tmp_path / "a", data[:cut]), ReadOptions()), data[:cut][-40:]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs /proc")
def test_a_file_that_is_open_for_writing_waits(watch, folder):
    feed, chunks = watch()
    with (folder / "a.csv").open("w") as file:
        print("event_id,x,y,z,t\n1,0,0,0,0", file=file, flush=True)
        assert is_quiet(chunks, 5) and "open for writing" in feed.awaited[0]
        print("1,1,0,0,0", file=file)
    assert take(chunks, 1)[0].sizes.tolist() == [2]


def names(messages):
    return [message.split(":")[0] for message in messages]


def test_a_broken_file_is_awaited_at_once_and_until_it_is_whole(watch, folder, caplog):
    caplog.set_level("INFO", "qstream")
    feed, chunks = watch()
    for data in (b"PAR1", b"PAR1 and no more"):
        save(folder / "a.parquet", data)
        assert is_quiet(chunks, 8)
        assert (names(feed.awaited), feed.broken) == (["a.parquet"], [])
    assert names(caplog.messages) == ["Awaiting a.parquet"]
    write_events([random_events(2)], folder / "a.parquet", "flat", overwrite=True)
    assert ids(chunks, 2) == [0, 1]
    assert feed.awaited == feed.broken == feed.unreadable == []


def test_a_file_that_stays_broken_is_named_until_it_is_mended_or_removed(watch, folder, caplog):
    for name in ("a.parquet", "c.parquet"):
        save(folder / name, b"PAR1 and no more")
    save(folder / "b.jsonl", lines(9))
    feed, chunks = watch(give_up_s=0)
    assert ids(chunks, 1) == [9]
    assert names(feed.broken) == names(caplog.messages) == ["a.parquet", "c.parquet"]
    write_events([random_events(2)], folder / "a.parquet", "flat", overwrite=True)
    assert ids(chunks, 2) == [0, 1]
    assert names(feed.broken) == ["c.parquet"]
    (folder / "c.parquet").unlink()
    assert any(is_quiet(chunks, 1) and not feed.broken for _ in range(200))  # A busy machine looks less often.
    assert feed.awaited == feed.broken == feed.unreadable == []


@pytest.mark.parametrize("name", ["a.parquet", "z.parquet"], ids=["before the last commit", "after it"])
@pytest.mark.parametrize("stored", [True, False])
def test_a_resumed_run_names_a_file_that_is_still_broken_without_waiting_again(watch, folder, name, stored):
    save(folder / name, b"PAR1 and no more")
    save(folder / "m.jsonl", lines(9))
    _, chunks = watch(give_up_s=0)
    cursor = take(chunks, 1)[1][-1] if stored else take(chunks, 1) and None
    assert is_quiet(chunks, 8)
    for _ in range(2):
        feed, chunks = watch(cursor)
        assert is_quiet(chunks, 8) if stored else ids(chunks, 1) == [9]
        assert (names(feed.broken), feed.awaited) == ([name], [])
    write_events([random_events(2)], folder / name, "flat", overwrite=True)
    feed, chunks = watch(cursor)
    assert len(ids(chunks, 3 - stored)) == 3 - stored and feed.broken == []


def test_a_copy_of_an_earlier_file_is_warned_of_also_after_a_resume(watch, folder, caplog):
    save(folder / "a.jsonl", lines(0, 1))
    save(folder / "b.jsonl", lines(2, 3))
    feed, chunks = watch()
    cursor = take(chunks, 4)[1][-1]
    assert is_quiet(chunks) and not feed.notices.sentences()
    feed, chunks = watch(cursor)
    for name, data in (("c.jsonl.gz", gzip.compress(lines(0, 1))), ("d.jsonl", lines(2, 3))):
        save(folder / name, data)
        take(chunks, 2)
    assert [message.split(",")[0] for message in caplog.messages] == [
        "c.jsonl.gz is a copy of a.jsonl",
        "d.jsonl is a copy of b.jsonl",
    ]
    (warning,) = feed.notices.sentences()
    assert "its 2 events twice" in warning and "1 other file" in warning


@pytest.mark.parametrize("ledger", [True, False])
@pytest.mark.parametrize("done", [1, 2, 3, 4])
def test_resuming_loses_and_doubles_nothing(watch, folder, ledger, done):
    save(folder / "m.jsonl", lines(0, 1))
    save(folder / "n.jsonl", lines(2, 3))
    _, chunks = watch(ledger=ledger)
    _, cursors = take(chunks, 4)
    assert is_quiet(chunks)
    os.utime(save(folder / "a.jsonl", lines(4)), (0, 0))  # came while stopped, with an early name and an old date
    (folder / "m.jsonl").chmod(0o600)
    for _ in range(2):  # the first attempt stores nothing
        feed, chunks = watch(cursors[done - 1], ledger)
        batch, later = take(chunks, 5 - done)
        assert sorted(batch.event_id) == list(range(done, 5))
    assert is_quiet(watch(later[-1], ledger)[1], 5)
    assert feed.unreadable == []


def test_the_cursor_stays_small_and_read_files_may_be_removed(watch, folder):
    for number in range(60):
        save(folder / f"{number}.jsonl", lines(number, number + 100))
    _, chunks = watch()
    _, cursors = take(chunks, 120)
    assert len(json.dumps(cursors[-1])) < 250
    assert is_quiet(chunks)
    for path in folder.iterdir():
        path.unlink()
    for cursor, faults in ((cursors[-1], []), (cursors[-2], ["59.jsonl"])):
        feed, chunks = watch(cursor)
        assert is_quiet(chunks)
        assert names(feed.broken) == faults


def test_a_file_that_grows_gives_its_new_events_and_one_that_is_replaced_is_a_new_version(watch, folder):
    feed, chunks = watch()
    save(folder / "a.jsonl", lines(0, 1))
    assert ids(chunks, 2) == [0, 1]
    save(folder / "a.jsonl", lines(0, 1, 2))
    assert ids(chunks, 1) == [2]
    assert feed.unreadable == []
    save(folder / "a.jsonl", lines(7))
    assert list(take(chunks, 1)[0].source) == ["a.jsonl (version 2)"]
    assert "changed after it was read" in feed.unreadable[0]


def test_hits_added_to_an_event_that_was_read_are_reported(watch, folder):
    feed, chunks = watch()
    table = "event_id,x,y,z,t\n1,0,0,0,0\n2,0,0,0,0\n"
    save(folder / "a.csv", table)
    assert ids(chunks, 2) == [1, 2]
    save(folder / "a.csv", table + "2,1,0,0,0\n3,0,0,0,0\n")
    assert ids(chunks, 1) == [3]
    assert feed.unreadable[0].startswith("a.csv: event 2 changed")


def test_a_folder_that_vanishes_stops_the_run(watch, folder):
    _, chunks = watch()
    assert is_quiet(chunks)
    folder.rmdir()
    with pytest.raises(QstreamError, match="is gone"):
        take(chunks)


def test_an_event_that_goes_on_in_a_later_file_is_warned_of(watch, folder):
    feed, chunks = watch()
    write(folder / "a.csv", hits()[:9])
    assert ids(chunks, 2) == [1, 2]
    write(folder / "b.csv", hits()[9:])
    assert ids(chunks, 2) == [2, 3]
    assert feed.notices.sentences()[0].startswith("b.csv: 1 of its event id(s) are also in another file")


def test_a_last_event_does_not_wait_for_ever_for_a_file_that_stays_broken(watch, folder, monkeypatch):
    monkeypatch.setattr(watched, "HOLD_S", 0.05)
    write(folder / "a.csv", hits())
    save(folder / "b.csv", "event_id,x")
    assert ids(watch()[1], 3) == [1, 2, 3]


def test_a_draft_that_stays_is_warned_of(watch, folder):
    save(folder / "a.jsonl.tmp", lines(1))
    feed, chunks = watch(give_up_s=0)
    assert is_quiet(chunks)
    assert "'a.jsonl.tmp'" in feed.notices.sentences()[0]


def test_a_released_ledger_resumes_unless_its_events_are_now_cut_differently(watch, folder):
    def released(digest):
        current = {"name": "a.csv", "version": 1, "events": 1, "digest": digest, "digest_before": "", "stamp": ""}
        return {"entries": 0, "ledger": [], "current": current}

    save(folder / "a.csv", "event_id,x,y,z,t\n1,5,0,0,0\n1,5,0,0,2\n2,5,0,0,0\n")
    feed, chunks = watch(released("2f2628f994037a7fe33b22a8bb6b6d2b"))
    assert (ids(chunks, 1), feed.unreadable) == ([2], [])
    save(folder / "a.csv", "event_id,subevent,x,y,z,t\n1,0,5,0,0,0\n1,1,5,0,0,2\n2,0,5,0,0,0\n")
    with pytest.raises(QstreamError, match="earlier qstream"):
        take(watch(released("2f2628f994037a7fe33b22a8bb6b6d2b"))[1], 1)
