"""Sending events to each place that a feed can read, so that the feeds can be tried."""

import os
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, count
from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as pa

from qstream.errors import InputError, QstreamError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry
from qstream.feeds.kafka.broker import Broker
from qstream.feeds.kafka.producer import Producer
from qstream.formats.writers import Truth, Writable, arrow_table, check_layout, json_lines, with_truth, write_events

MESSAGE_FORMATS = ("json", "arrow")
FILE_EVERY_S, FILE_EVENTS = 2.0, 10_000
_MESSAGE_HITS = 15_000  # as Arrow, under the megabyte that brokers take by default
_TICK_S = 0.05
_EXACTLY_ONCE = {"enable.idempotence": True, "compression.type": "zstd"}
_LAST_WAIT_S = 2.0  # for what is queued at a Ctrl-C
_Piece = tuple[EventBatch, Truth | None]


def publish(
    batches: Iterable[Writable],
    target: str | PathLike[str],
    *,
    layout: str = "prometheus",
    rate: float | None = None,
    kafka: Mapping[str, Any] | None = None,
    message_format: str = "json",
    events: int | None = None,
    geometry: Geometry | None = None,
    overwrite: bool = False,
) -> int:
    """Send events for a feed to read.

    Args:
        batches: Events, each batch alone or with its truth. They may be endless.
        target: A file, a folder (one that exists, or a name with no suffix), `-` or kafka://host:port/topic.
        layout: Of Parquet files and Arrow messages: `prometheus` or `flat`.
        rate: The most events a second.
        kafka: librdkafka's settings.
        message_format: Of Kafka messages: `json`, one event each, or `arrow`, several.
        events: The most events to send.
        geometry: Gives the hits their string and sensor numbers, in the layouts that have them.
        overwrite: Whether a file may replace another.

    Returns:
        How many events were sent.
    """
    check_layout(layout)
    if message_format not in MESSAGE_FORMATS:
        raise InputError(f"unknown message format {message_format!r}: choose {' or '.join(MESSAGE_FORMATS)}")
    if rate is not None and not 0 < rate < float("inf"):
        raise InputError(f"the rate is {rate}, expected a positive number of events a second")
    if events is not None and events < 0:
        raise InputError(f"the number of events is {events}, expected 0 or more")
    target, pieces = os.fspath(target), _paced(batches, rate, events)
    if target == "-":
        return _to_stdout(pieces)
    if "://" in target:
        return _to_kafka(pieces, Broker(target, kafka or {}), message_format, layout, geometry)
    path = Path(target).expanduser()
    if path.is_dir() or target.endswith("/") or not (path.suffix or path.exists()):
        return _to_folder(pieces, path, layout, geometry)
    return write_events(pieces, path, layout, geometry=geometry, overwrite=overwrite)


def _cut(piece: _Piece, start: int, stop: int) -> _Piece:
    batch, truth = piece
    return batch.slice(start, stop), None if truth is None else truth[start:stop]


def _paced(batches: Iterable[Writable], rate: float | None, wanted: int | None) -> Iterator[_Piece]:
    sent, began = 0, None
    for piece in map(with_truth, batches) if wanted != 0 else ():
        began = began or time.monotonic()
        size = len(piece[0]) if wanted is None else min(len(piece[0]), wanted - sent)
        step = max(1, size if rate is None else int(rate * _TICK_S))
        for start in range(0, size, step):
            if rate is not None:
                time.sleep(max(0.0, began + (sent + start) / rate - time.monotonic()))
            yield _cut(piece, start, min(start + step, size))
        sent += size
        if sent == wanted:
            return


def _to_stdout(pieces: Iterator[_Piece]) -> int:
    sent = 0
    try:
        for batch, _ in pieces:
            sys.stdout.write("".join(line.decode() + "\n" for line in json_lines(batch)))
            sys.stdout.flush()
            sent += len(batch)
    except BrokenPipeError:  # the reader has had enough; Python's own flush at exit would fail once more
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
    except OSError as error:
        raise QstreamError(f"cannot write to standard output: {error.strerror}") from error
    return sent


def _to_folder(pieces: Iterator[_Piece], folder: Path, layout: str, geometry: Geometry | None) -> int:
    def one_file(first: _Piece) -> Iterator[_Piece]:
        deadline, held = time.monotonic() + FILE_EVERY_S, 0
        for piece in chain([first], pieces):
            yield piece
            held += len(piece[0])
            if held >= FILE_EVENTS or time.monotonic() >= deadline:
                return

    stem = f"events-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:6]}"
    return sum(
        write_events(one_file(first), folder / f"{stem}-{number:06}.parquet", layout, geometry=geometry)
        for number, first in zip(count(), pieces)
    )


def _to_kafka(pieces: Iterator[_Piece], broker: Broker, form: str, layout: str, geometry: Geometry | None) -> int:
    producer, sent = Producer(broker, _EXACTLY_ONCE), 0
    try:
        for piece in pieces:
            for message in json_lines(piece[0]) if form == "json" else _arrow_messages(piece, layout, geometry):
                producer.send(message)
            sent += len(piece[0])
        producer.flush()
    finally:
        producer.close(_LAST_WAIT_S)
    return sent


def _arrow_messages(piece: _Piece, layout: str, geometry: Geometry | None) -> Iterator[bytes]:
    start = 0
    for part in limits.bounded(piece[0], _MESSAGE_HITS):
        table, sink = arrow_table(*_cut(piece, start, start + len(part)), layout, geometry), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        yield sink.getvalue().to_pybytes()
        start += len(part)
