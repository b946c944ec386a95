import io
import pickle
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qstream.events.batch import EventBatch, Status
from qstream.events.rows import event_columns, events_of


def decoded():
    ones = np.arange(6.0)
    hits = EventBatch.build(
        ["a", "b\udcff", "a"], [7, 8, 9], [2, 1, 3], ones, -ones, ones + 1, ones / 2, ones * 9, [1, -1, 0]
    )
    hits = replace(hits, string=np.array([1, 2, np.nan, 4, 5, 6]), source_id=np.array([None, "é", None]))
    sums = hits.with_entries([1, 1, 1], np.arange(18.0).reshape(6, 3))
    return replace(sums, pulses=hits, extra=pa.table({"energy": pa.array([1, None, 3], pa.float32())}))


def test_rows_hold_the_events_and_survive_parquet():
    table = event_columns(decoded().mark([True, False, False], Status.CORRUPT, "lost"))
    table.validate(full=True)
    rows = table.to_pydict()
    assert rows["source"] == ["a", "b\\udcff", "a"] and rows["source_id"] == [None, "é", None]
    assert rows["status"] == ["corrupt", "ok", "ok"] and rows["reason"] == ["lost", None, None]
    assert rows["label"] == ["track", None, "cascade"] and rows["first_time"] == [[], [16], [17]]
    assert rows["pulse_string"] == [[], [None], [4, 5, 6]] and rows["pulse_time"] == [[], [18], [27, 36, 45]]
    assert table.schema.field("energy").type == pa.float32()
    file = io.BytesIO()
    pq.write_table(table, file, row_group_size=2)
    assert event_columns(events_of(pq.read_table(file).slice(1))).to_pydict() == table.slice(1).to_pydict()
    assert event_columns(events_of(table.slice(0, 0))).schema == table.schema


def test_rows_without_sensors():
    events = events_of(event_columns(decoded(), sensors=False))
    assert events.sizes.tolist() == [0, 0, 0] and events.pulses is None and events.extra.equals(decoded().extra)


def test_pieces_carry_kept_columns_ids_and_pulses():
    events = decoded()
    parts = [events.slice(2, 9), EventBatch.rejected("c", 1, "bad"), events.take([]), events.take([True, False, False])]
    rows = event_columns(EventBatch.concat(parts)).to_pydict()
    assert rows["energy"] == [3, None, 1] and rows["pulse_string"] == [[4, 5, 6], [], [1, 2]]
    assert events.without_extra().extra is None and events.without_entries().extra is events.extra


def test_a_slice_does_not_take_the_whole_table_along():
    count = 50_000
    events = EventBatch.build("a", np.arange(count), np.zeros(count), [], [], [], None, [])
    assert len(pickle.dumps(replace(events, extra=pa.table({"n": np.arange(count)})).slice(5, 7))) < 5000


@pytest.mark.parametrize(
    ("first", "second", "joined"),
    [(1, 2.5, [1.0, 2.5]), (None, "a", [None, "a"]), (1, "a", ["1", "a"]), (2**53 + 1, 0.5, [str(2**53 + 1), "0.5"])],
)
def test_joining_kept_columns_of_two_types_loses_no_value(first, second, joined):
    parts = [replace(decoded().slice(0, 1), extra=pa.table({"v": [value]})) for value in (first, second)]
    assert EventBatch.concat(parts).extra["v"].to_pylist() == joined
