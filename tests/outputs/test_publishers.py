import json
import os
import sys
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.errors import InputError, QstreamError
from qstream.outputs.json_rows import json_rows
from qstream.outputs.publishers import check_target, open_publisher
from tests.feeds.kafka_broker import broker  # noqa: F401

SCHEMA = pa.schema({"source": pa.string(), "event_id": pa.int64(), "time": pa.list_(pa.float64())})
ROWS = pa.table([['a"\n', "é", None] * 10, range(2**62, 2**62 + 30), [[0.1, 1e300], [], [-2.5]] * 10], schema=SCHEMA)


def keyed(rows, first_row=0):
    return [{"key": f"run/{number}"} | row for number, row in enumerate(rows.to_pylist(), first_row)]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(
        st.fixed_dictionaries(
            {
                "source": st.none() | st.text(),
                "event_id": st.integers(-(2**63), 2**63 - 1),
                "time": st.none() | st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=4),
            }
        ),
        max_size=6,
    ),
    st.integers(0, 3),
)
def test_json_holds_exactly_the_rows_of_any_slice(rows, start):
    table = pa.concat_tables([pa.Table.from_pylist(rows, SCHEMA)] * 2).slice(start)
    assert [json.loads(row) for _, row in json_rows(table, "run", 7)] == keyed(table, 7)


def test_numbers_that_json_lacks_are_null():
    ((_, row),) = json_rows(pa.table({"score": [np.nan], "time": [[np.inf, None, 1.0]]}), "run", 0)
    assert json.loads(row) == {"key": "run/0", "score": None, "time": [None, None, 1.0]}


@pytest.mark.parametrize(
    ("value", "kind", "text"),
    [
        (2**64 - 1, pa.uint64(), "18446744073709551615"),
        (0.5, pa.float16(), "0.5"),
        (2.0, pa.float32(), "2.0"),
        (Decimal("0.1234567890123456789012"), pa.decimal128(30, 22), "0.1234567890123456789012"),
        (86_400 * 10**9 + 1, pa.timestamp("ns"), '"1970-01-02T00:00:00.000000001"'),
        (0, pa.timestamp("s", "Asia/Tokyo"), '"1970-01-01T00:00:00Z"'),
        (1, pa.date32(), '"1970-01-02"'),
        (1, pa.time64("ns"), '"00:00:00.000000001"'),
        (1_500_000_001, pa.duration("ns"), "1.500000001"),
        (b"\xff\x00", pa.binary(), '"/wA="'),
        ("up", pa.dictionary(pa.int8(), pa.string()), '"up"'),
        ([1, 2], pa.list_(pa.int8(), 2), "[1,2]"),
    ],
)
def test_a_kept_value_of_any_type_keeps_every_digit(value, kind, text):
    rows = [row.decode() for _, row in json_rows(pa.table({"v": pa.array([value, None], kind)}), "run", 0)]
    assert rows == [f'{{"key":"run/0","v":{text}}}', '{"key":"run/1","v":null}']


@pytest.mark.parametrize("target", ["", "rows.jsonl", "kafka://host", "kafka://me:secret@host/a", "s3://me:secret@b"])
def test_a_bad_target_is_refused_without_its_password(target):
    with pytest.raises(InputError) as caught:
        check_target(target)
    assert "secret" not in str(caught.value)


def test_a_replaced_standard_output_gets_the_lines(capsys):
    open_publisher("-", None, "run").send(ROWS, 5)
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == keyed(ROWS, 5)


def publish_to(stream, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "__stdout__", stream)
        open_publisher("-", None, "run").send(ROWS, 0)


def test_a_closed_pipe_is_a_message(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as stream, pytest.raises(QstreamError, match="reader of standard output has closed"):
        publish_to(stream, monkeypatch)


@pytest.mark.parametrize("earlier", ['{"key":"ru', "{}\n"])
def test_rows_start_on_a_line_of_their_own_in_a_file(tmp_path, monkeypatch, earlier):
    (tmp_path / "rows").write_text(earlier)
    with (tmp_path / "rows").open("a") as stream:
        publish_to(stream, monkeypatch)
    assert list(map(json.loads, (tmp_path / "rows").read_text().splitlines()[1:])) == keyed(ROWS)


def test_kafka_gets_keyed_rows_in_order_and_its_loss_is_a_message(broker):  # noqa: F811
    publisher = open_publisher(broker.address("rows"), {"message.timeout.ms": 2000}, "run")
    publisher.send(ROWS[:20], 0)
    publisher.send(ROWS[20:], 20)
    messages = broker.receive("rows", 30)
    assert [json.loads(message.value()) for message in messages] == keyed(ROWS)
    assert [message.key() for message in messages] == [b"run/%d" % number for number in range(30)]
    broker.kill()
    with pytest.raises(QstreamError, match=r"rows did not take every message .* Check the broker"):
        publisher.send(ROWS, 30)
    publisher.close()
