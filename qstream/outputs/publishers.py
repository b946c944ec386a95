"""`--publish`: stored rows go on as JSON, to standard output or to a Kafka topic."""

import os
import select
import stat
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from qstream.errors import InputError, QstreamError
from qstream.feeds.kafka.broker import Broker
from qstream.feeds.kafka.producer import Producer
from qstream.outputs.json_rows import json_rows

# Without idempotence, which not every broker has, a request can overtake one that is being retried, even with one in
# flight. So rows linger until they are flushed as a single request, and the next ones wait for its answer.
_ONE_REQUEST = {"linger.ms": 500, "max.in.flight.requests.per.connection": 1, "compression.type": "lz4"}
_REQUEST_BYTES, _MESSAGE_OVERHEAD = 900_000, 40  # librdkafka starts another request at 10^6 bytes
_RETRY_FOR_S = 30.0


class Publisher(ABC):
    """Where stored rows go. One thread calls `send`; `close` may come from another."""

    @abstractmethod
    def send(self, rows: pa.Table, first_row: int) -> None:
        """Deliver rows in order, and return once they have all arrived.

        Args:
            rows: Rows of the run's `events` table.
            first_row: The number of the first of them in that table, from 0. A row's `key` is `RUN_ID/NUMBER`.

        Raises:
            QstreamError: The pipe is closed, or the broker refused a row or gave no answer for 30 s.
        """

    def close(self) -> None:  # noqa: B027
        """Release the target, within seconds."""


def check_target(target: str) -> None:
    """Refuse a target that cannot work, without contacting it.

    Args:
        target: What `--publish` was given.

    Raises:
        InputError: It is neither `-` nor a Kafka address, or the Kafka client is not installed.
    """
    if target == "-":
        if sys.stdout is None:
            raise InputError("--publish - needs a standard output, and it is closed")
    elif isinstance(target, str) and target.lower().startswith("kafka:"):
        Broker(target, {})
    else:  # not repeated, since it may hold a password
        raise InputError("--publish takes - or kafka://host:port/topic. For a file, use: --publish - >> rows.jsonl")


def open_publisher(target: str, kafka: Mapping[str, Any] | None, run_id: str) -> Publisher:
    """Connect to a target. Waits up to 15 s for a broker.

    Args:
        target: `-` for JSON Lines on standard output, or kafka://host:port/topic.
        kafka: librdkafka's settings.
        run_id: The first part of each row's key. It must stay the same when the run resumes.

    Returns:
        The publisher, which the caller closes.
    """
    check_target(target)
    return _StdoutPublisher(run_id) if target == "-" else _KafkaPublisher(Broker(target, kafka or {}), run_id)


class _StdoutPublisher(Publisher):
    def __init__(self, run_id: str) -> None:
        self._run_id, self._stream = run_id, sys.stdout
        self._is_real = sys.stdout is sys.__stdout__  # a notebook has one of its own
        self._line_break = b"\n" if self._is_real and _ends_in_mid_line(self._stream.fileno()) else b""

    def send(self, rows: pa.Table, first_row: int) -> None:
        try:
            self._stream.flush()
            for _, row in json_rows(rows, self._run_id, first_row):
                self._write(self._line_break + row + b"\n")
                self._line_break = b""
            self._stream.flush()
        except BrokenPipeError:
            raise QstreamError("--publish -: the reader of standard output has closed it. Give it a reader") from None
        except (OSError, ValueError) as error:
            raise QstreamError(f"--publish -: cannot write to standard output ({error}). Check where it goes") from None

    def _write(self, line: bytes) -> None:
        if not self._is_real:
            self._stream.write(line.decode())
            return
        # Unbuffered and a line at a time: a kill leaves whole lines, and a stalled reader holds no lock at exit.
        descriptor, rest = self._stream.fileno(), memoryview(line)
        while rest:
            try:
                rest = rest[os.write(descriptor, rest) :]
            except BlockingIOError:
                select.select([], [descriptor], [])


def _ends_in_mid_line(descriptor: int) -> bool:
    """Whether this is a file that a kill or a full disk left with half a row, which must not swallow the next one."""
    with suppress(OSError):
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode) and status.st_size:
            with Path(f"/dev/fd/{descriptor}").open("rb") as file:  # the descriptor itself is write-only
                return os.pread(file.fileno(), 1, status.st_size - 1) != b"\n"
    return False


class _KafkaPublisher(Publisher):
    def __init__(self, broker: Broker, run_id: str) -> None:
        self._run_id, self._producer = run_id, Producer(broker, _ONE_REQUEST)

    def send(self, rows: pa.Table, first_row: int) -> None:
        request, size = list[tuple[str, bytes]](), 0
        for key, row in json_rows(rows, self._run_id, first_row):
            needed = len(key) + len(row) + _MESSAGE_OVERHEAD
            if size + needed > _REQUEST_BYTES:
                self._deliver(request)
                request, size = [], 0
            request.append((key, row))
            size += needed
        self._deliver(request)

    def close(self) -> None:
        self._producer.close()

    def _deliver(self, request: list[tuple[str, bytes]]) -> None:
        deadline = time.monotonic() + _RETRY_FOR_S
        while True:
            try:
                for key, row in request:
                    self._producer.send(row, key.encode(), partition=0)  # Kafka keeps order only within a partition
                return self._producer.flush()
            except QstreamError:
                if time.monotonic() > deadline or not self._producer.recover():
                    raise
