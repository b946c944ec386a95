"""A user's streamz graph, before the run and after it."""

import asyncio
import sys
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pyarrow as pa
import pytest
from streamz import Stream
from streamz.sinks import _global_sinks

import qstream
from qstream.feeds.objects.inlet import Inlet
from qstream.outputs.branch import Branch
from qstream.readout import scheme
from qstream.storage.seals import Extent
from qstream.storage.stored_table import StoredTable
from tests.harness import random_events, until


class Journal(list):
    def published(self, target):
        return 0

    def set_published(self, target, rows):
        self.append(rows)


def through(attach, tmp_path):
    """Five commits of two rows. Returns what the journal was told."""
    journal = Journal()
    with closing(Branch(attach)) as branch:
        branch.send_owed(
            SimpleNamespace(journal=journal, events=lambda: StoredTable(tmp_path, "", Extent())), False, bool
        )
        for first in range(0, 10, 2):
            branch.send(pa.table({"n": [first, first + 1]}), first)
        branch.finish()
    return journal


async def later(value):
    await asyncio.sleep(0.002)
    return value


NODES = {
    "plain": lambda s: s.filter(lambda n: n >= 0),
    "buffer": lambda s: s.buffer(100),
    "small buffers": lambda s: s.buffer(1).buffer(1),
    "partition": lambda s: s.partition(3).flatten(),
    "partitions": lambda s: s.partition(3).buffer(2).partition(3, timeout=600).flatten().flatten(),
    "timer": lambda s: s.partition(7, timeout=0.001).flatten(),
    "unique": lambda s: s.partition_unique(4).flatten(),
    "window": lambda s: s.timed_window(600).flatten(),
    "map_async": lambda s: s.map_async(later, parallelism=2),
    "delay": lambda s: s.delay(0.002),
    "rate_limit": lambda s: s.rate_limit(0.002),
    "slice": lambda s: s.slice(0),
}


def numbers(rows):
    return rows.map(lambda table: table["n"].to_pylist()).flatten()


@pytest.mark.parametrize("nodes", NODES)
@pytest.mark.parametrize("end", ["sink", "async sink", "unreferenced map"])
def test_no_row_is_lost_in_a_branch(nodes, end, tmp_path):
    got, sinks = [], len(_global_sinks)

    async def slowly(number):
        got.append(await later(number))

    def attach(rows):
        last = NODES[nodes](numbers(rows))
        last.map(got.append) if end == "unreferenced map" else last.sink(got.append if end == "sink" else slowly)

    assert through(attach, tmp_path)[-1] == 10
    assert sorted(got) == list(range(10))
    until(lambda: len(_global_sinks) == sinks)


@pytest.mark.parametrize("nodes", NODES)
@pytest.mark.parametrize("asynchronous", [False, True])
def test_no_error_is_hidden_in_a_branch(nodes, asynchronous, tmp_path):
    def fail(number):
        if number == 9:
            raise ValueError("the pager is off")

    async def fail_later(number):
        fail(await later(number))

    with pytest.raises(qstream.QstreamError, match="the pager is off"):
        through(lambda rows: NODES[nodes](numbers(rows)).sink(fail_later if asynchronous else fail), tmp_path)


@pytest.mark.parametrize(
    ("attach", "message"),
    [
        (lambda rows: rows.num_rows, "while it was built.*num_rows"),
        (lambda rows: rows.map_async(lambda table: asyncio.sleep("soon")), "TypeError"),
        (lambda rows: rows.buffer(1).sink(lambda table: sys.exit(3)), "SystemExit"),
        (lambda rows: rows.connect(Stream().buffer(1)), "another event loop"),
        ("print", "takes a function"),
    ],
)
def test_other_faults_of_a_branch_are_named(attach, message, tmp_path):
    with pytest.raises(qstream.QstreamError, match=message):
        through(attach, tmp_path)


def test_rows_count_as_delivered_only_once_no_node_holds_them(tmp_path):
    assert through(lambda rows: rows.partition(2).sink(len), tmp_path) == [4, 8, 10]


def test_a_branch_can_feed_the_users_own_stream(tmp_path):
    own = Stream()
    got = numbers(own).sink_to_list()
    through(lambda rows: rows.connect(own), tmp_path)
    through(lambda rows: rows.sink(own.emit), tmp_path)
    assert got == list(range(10)) * 2


@pytest.mark.parametrize("nodes", [name for name in NODES if name != "slice"])  # it deadlocks streamz's own loop
@pytest.mark.parametrize("pushed", [False, True])
def test_a_feeding_stream_ends_with_its_source_and_loses_nothing(nodes, pushed):
    source = Stream() if pushed else Stream.from_iterable(range(10))

    def push():
        for number in range(10):
            source.emit(number)
        source.stop()

    with closing(Inlet(NODES[nodes](source))) as inlet:
        threading.Thread(target=push if pushed else bool, daemon=True).start()
        assert list(inlet) == list(range(10))
    assert not {"stop", "update", "run"} & vars(source).keys()


def test_an_emit_waits_until_its_item_is_taken_or_the_run_has_ended():
    source, emitted = Stream(), []
    inlet = Inlet(source)
    producer = threading.Thread(
        target=lambda: [emitted.append(source.emit(number)) for number in range(9)], daemon=True
    )
    producer.start()
    items = iter(inlet)
    assert [next(items), next(items)] == [0, 1]
    time.sleep(0.1)
    assert len(emitted) == 1
    inlet.close()
    producer.join(60)
    assert len(emitted) == 9 and not source.downstreams


@pytest.mark.parametrize("inner", [False, True])
def test_an_error_in_a_feeding_stream_comes_after_its_items(inner):
    given = [1, 0] if inner else (1 // number for number in [1, 0])
    with closing(Inlet(Stream.from_iterable(given).map(lambda number: 1 // number))) as inlet:
        items = iter(inlet)
        assert next(items) == 1
        with pytest.raises(qstream.QstreamError, match="ZeroDivisionError"):
            next(items)


def test_a_stream_on_the_blocked_loop_is_refused():
    async def cell():
        qstream.run(Stream(asynchronous=True))

    with pytest.raises(qstream.InputError, match="to_thread"):
        asyncio.run(cell())


def test_a_stop_keeps_all_that_was_emitted_and_the_branch_gets_it(run):
    source, stop, got = Stream(), threading.Event(), []
    source.emit("too early")

    def produce():
        until(lambda: source.downstreams)
        for event in random_events(30):
            source.emit(event)
        stop.set()

    threading.Thread(target=produce, daemon=True).start()
    with pytest.warns(qstream.QstreamWarning, match="before this call"):
        summary = run(source, stop=stop, branch=lambda rows: rows.partition(99).flatten().sink(got.append))
    assert (summary["state"], summary["events"]["ok"]) == ("interrupted", 30)
    assert pa.concat_tables(got) == qstream.open_run(summary).events()


def test_a_failed_branch_ends_the_run_and_gets_its_rows_when_it_resumes(run):
    events, got = pa.Table.from_pylist(list(random_events(4))), []
    with pytest.raises(qstream.QstreamError, match="branch failed on the rows from 0: ZeroDivisionError"):
        run(events, branch=lambda rows: rows.buffer(5).sink(lambda _: 1 / 0))
    for _ in ("resumed", "finished"):
        run(events, branch=lambda rows: rows.sink(lambda table: got.extend(table["event_id"].to_pylist())))
    assert got == [0, 1, 2, 3] * 2


def test_a_slow_branch_pauses_the_feed(run, monkeypatch):
    monkeypatch.setitem(scheme._TASK_BITS, "fast", 10_000)
    free, stop, paused = threading.Event(), threading.Event(), []

    def watch(snapshot):
        if "branch" in snapshot["waiting_for"] and "paused" in snapshot["waiting_for"] and not free.is_set():
            paused.append(snapshot["stages"][0]["done"])
        if len(paused) > 2 and paused[-3] == paused[-1]:
            stop.set()
            free.set()

    def slow(rows):
        rows.buffer(1000).sink(lambda _: free.wait(120))

    summary = run("sim", selection="paper", batch_states=500, branch=slow, on_snapshot=watch, stop=stop)
    assert summary["events"]["ok"] == paused[-1]
