"""A Kafka topic as a feed.

Partitions are assigned, not subscribed to: a member of a group that does not poll for hours would be thrown out.
The cursor decides where reading resumes.
"""

import logging
import math
import threading
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from qstream.errors import InputError, QstreamError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.feeds.base import Chunk, Cursor, Feed
from qstream.feeds.kafka.broker import CONNECT_S, Broker
from qstream.feeds.kafka.commits import Commits
from qstream.feeds.kafka.places import (
    NO_CHECKSUM,
    Comparison,
    LastMessages,
    Place,
    another_topic,
    checksum,
    cursor_of,
    places_of,
)
from qstream.feeds.pump import HEARTBEAT_S
from qstream.formats import MessageReader, ReadOptions, Record, assemble, extent
from qstream.formats.folders.repeats import Twins
from qstream.formats.keys import fingerprints

TIMEOUT_S = 60.0
_LIST_EVERY_S, _COMPARE_EVERY_S, _CLOSE_S = 5.0, 2.0, 5.0


class KafkaFeed(Feed):
    """The events in a topic's messages.

    Args:
        address: As kafka://host:port/topic.
        options: How messages are read. Its notices become the feed's.
        settings: librdkafka's.
        shard: K and N. The feed reads partition K - 1 and every Nth after it.
        timeout_s: How long a broker that was there may give no answer.
    """

    live = True

    def __init__(
        self,
        address: str,
        options: ReadOptions,
        settings: Mapping[str, Any],
        shard: tuple[int, int] = (1, 1),
        timeout_s: float = TIMEOUT_S,
    ) -> None:
        super().__init__(options.notices)
        self._shard = shard
        self._broker, self._options, self._timeout_s = Broker(address, settings), options, timeout_s
        self.name, self._kafka = self._broker.name, self._broker.kafka
        self._commits = Commits(self._broker, self.notices)
        self._consumer = self._broker.consumer({"enable.partition.eof": False, "on_commit": self._commits.answered})
        self._last_messages = LastMessages(self._broker)
        self._in_use, self._next_in_line = threading.Lock(), threading.Lock()
        self._closed = False
        self._places: dict[int, Place] = {}
        self._assigned: set[int] = set()
        self._oldest: dict[int, int] = {}  # each partition's first offset, when it was assigned
        self._messages = MessageReader(options)
        try:
            self._partitions = self._own(self._broker.connect(self._consumer, min(timeout_s, CONNECT_S)))
        except BaseException:
            self.close()
            raise
        if not self._partitions:
            logging.getLogger("qstream").warning("%s has no such topic yet: waiting for it", self.name)

    def identity(self) -> dict[str, Any]:
        return {"feed": self.name, "options": self._options.identity()}

    def read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        try:
            yield from self._read(cursor)
        except self._kafka.KafkaException as error:
            raise QstreamError(f"{self.name}: {self._broker.describe(error)}. Check the broker and the topic") from None

    def acknowledge(self, cursor: Cursor) -> None:
        with self._turn():
            if not self._closed:
                self._commits.send(self._consumer, places_of(cursor))

    def confirm(self) -> None:
        self.close()

    def close(self) -> None:
        confirmed = threading.Event()

        def finish() -> None:
            with self._turn(), suppress(self._kafka.KafkaException):
                self._commits.confirm(self._consumer)
                confirmed.set()
                self._consumer.close()
                self._last_messages.close()

        if not self._closed:
            self._closed = True
            closing = threading.Thread(target=finish, name="qstream-kafka-close", daemon=True)
            closing.start()
            closing.join(_CLOSE_S)  # with the broker gone, the client would wait far longer
            if not confirmed.is_set():
                self._commits.failed(f"The broker gave no answer within {_CLOSE_S:g} s of the run's end")

    def _read(self, cursor: Cursor | None) -> Iterator[Chunk | None]:
        self._places, fresh = places_of(cursor), cursor is None
        trusted, compared_at = dict(self._places), -math.inf
        silence, listed_at = 0.0, time.monotonic()
        twins, events_read = Twins(self._options), 0
        while True:
            began = time.monotonic()  # time in `yield` is the stream's, and does not count against the broker
            with self._turn():
                if self._closed:
                    return
                if began - listed_at > min(_LIST_EVERY_S if self._partitions else 0.5, self._timeout_s / 4):
                    found, listed_at = self._broker.partitions(self._consumer, 1.0), time.monotonic()
                    if found or (found is not None and not self._partitions):
                        silence = 0.0 if self._assigned >= set(self._partitions) else silence
                        fresh &= bool(self._partitions)  # all of a new topic is new
                        self._partitions = self._own(found)
                fresh = not self._assign(fresh) and fresh
                before = dict(self._places)
                items, after = self._fetch()
            silence = 0.0 if items else silence + time.monotonic() - began
            if silence > self._timeout_s:
                raise self._broker.lost(self._timeout_s)
            # Before the events go on. `trusted` is older than they are, so a new topic cannot vouch for itself.
            resuming, moved = compared_at == -math.inf, trusted != self._places
            if self._assigned and (resuming or moved) and time.monotonic() - compared_at > _COMPARE_EVERY_S:
                if not (yield from self._recognise(trusted, every_partition=resuming)) and resuming:
                    self._warn_unless_at_oldest(trusted)
                trusted, compared_at = dict(self._places), time.monotonic()
            events = assemble(items) if items else None
            if events and events.ok.any():
                self._options.warn_unheeded("the first messages")
                twins.add(self.name, events_read, fingerprints(events))
                events_read += len(events)
            yield from [None] if events is None else _chunks(events, before, np.array(after))

    def _recognise(self, places: dict[int, Place], every_partition: bool) -> Generator[None, None, bool]:
        """Whether a message read earlier is still there. Raises if another is in its place."""
        recognised = False
        for number, place in places.items():
            if place.checksum == NO_CHECKSUM or (recognised and not every_partition):
                continue
            waited = 0.0
            while True:
                began = time.monotonic()
                with self._turn():
                    if self._closed:
                        return True
                    if (found := self._last_messages.compare(number, place, HEARTBEAT_S)) != Comparison.NO_ANSWER_YET:
                        break
                if (waited := waited + time.monotonic() - began) > self._timeout_s:
                    raise self._broker.lost(self._timeout_s)
                yield None
            recognised |= found == Comparison.SAME
        return recognised

    def _warn_unless_at_oldest(self, places: dict[int, Place]) -> None:
        if any(place.offset > self._oldest.get(number, 0) for number, place in places.items()):
            self.notices.add(
                "kafka topic",
                f"{self.name}: the run resumes at its stored offsets, but has no message by which to recognise the "
                "topic. If the topic has been made again since, its first events are skipped: choose another --out.",
            )

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """The consumer takes one call at a time, and without a queue the polling would starve a commit."""
        with self._next_in_line:
            self._in_use.acquire()
        try:
            yield
        finally:
            self._in_use.release()

    def _own(self, partitions: list[int]) -> list[int]:
        """This shard's share of the topic's `partitions`. Adding partitions later moves none to another shard."""
        number, shards = self._shard
        own = [partition for partition in partitions if partition % shards == number - 1]
        if partitions and not own:
            raise InputError(
                f"{self.name} has {len(partitions)} partition(s), so --shard {number}/{shards} would never get an "
                "event. Use no more shards than there are partitions, or add partitions to the topic"
            )
        return own

    def _assign(self, fresh: bool) -> bool:
        """Start on the partitions that are not being read. False if the broker cannot yet say where they end."""
        if self._partitions and (lacking := set(self._places) - set(self._partitions)):
            raise another_topic(self._broker, f"there is no partition {min(lacking)} any more")
        for number in sorted(set(self._partitions) - self._assigned):
            if (ends := self._broker.ends(self._consumer, number)) is None:
                return False
            oldest, newest = ends
            if (place := self._places.get(number)) is None:
                start = self._first_offset(number, oldest, newest) if fresh else oldest
                place = Place(start, 0, start)
            if place.last_offset >= newest:
                evidence = f"partition {number} ends at offset {newest}, and the run has read up to {place.offset}"
                raise another_topic(self._broker, evidence)
            if place.offset < oldest:
                gone = f"offsets {place.offset} to {oldest - 1} of partition {number}"
                self.unreadable.append(f"{self.name}: the broker deleted {gone} unread")
                place = Place(oldest, 0, place.position + oldest - place.offset)
            self._places[number], self._oldest[number] = place, oldest
            self._consumer.incremental_assign([self._broker.at(number, place.offset)])
            self._assigned.add(number)
        return bool(self._partitions)

    def _first_offset(self, partition: int, oldest: int, newest: int) -> int:
        """A new run starts at the oldest message, unless the settings name a group that is further, or `latest`."""
        start = newest if self._broker.settings.get("auto.offset.reset") in ("latest", "largest", "end") else oldest
        if "group.id" not in self._broker.settings:
            return start
        group = self._broker.committed(self._consumer, partition)
        if oldest <= group.offset <= newest:
            return group.offset
        if group.offset >= 0:
            start = oldest if group.offset < oldest else start
            self.notices.add(
                f"kafka group {partition}",
                f"{self.name}: group {self._broker.group} stands at offset {group.offset} of partition {partition}, "
                f"which holds only {oldest} to {newest}. The run starts at {start}.",
            )
        return start

    def _fetch(self) -> tuple[list[Record | EventBatch], list[tuple[int, ...]]]:
        """What arrives within a beat, and for each event its partition and the place after it."""
        items, after, hits = list[Record | EventBatch](), list[tuple[int, ...]](), 0
        deadline = time.monotonic() + HEARTBEAT_S
        while (
            len(after) < limits.BATCH_EVENTS and hits < limits.BATCH_HITS and (left := deadline - time.monotonic()) > 0
        ):
            if (message := self._consumer.poll(left)) is None:
                break
            if message.error():
                self._handle(message)
                continue
            number, offset = message.partition(), message.offset()
            expected, done, position, _ = self._places[number]
            if offset < expected:
                continue
            done, count, mark = done if offset == expected else 0, 0, checksum(message)
            if message.value() is not None:  # else a tombstone
                item = self._events(message.value(), f"{self._broker.topic}/{number}", position - done, offset)
                item = item.slice(min(done, len(item)), len(item)) if isinstance(item, EventBatch) else item
                count, size = extent(item)
                hits += size
                items += [item] if count else []
            self._places[number] = Place(offset + 1, 0, position + count, mark)
            after += [(number, offset, done + event, position + event, mark) for event in range(1, count)]
            after += [(number, *self._places[number])] if count else []
        self._broker.refuse_oversized_reply()
        return items, after

    def _events(self, value: bytes, source: str, position: int, offset: int) -> Record | EventBatch:
        if len(value) > limits.MAX_MESSAGE_BYTES:
            fault = limits.too_long("the message", limits.MAX_MESSAGE_BYTES)
            return Record(source, position, fault=f"offset {offset}: {fault}")
        return self._messages.read(value, source, position, f"offset {offset}")

    def _handle(self, message: Any) -> None:
        if self._broker.is_out_of_range(message.error()):  # retention overtook us, or the topic was made again
            self._consumer.incremental_unassign([self._broker.at(message.partition())])
            self._assigned.discard(message.partition())
        elif self._broker.refuses_group(message.error()):  # reading needs no group
            self._commits.failed(message.error())
        elif not self._broker.is_passing(message.error()):
            raise self._kafka.KafkaException(message.error())


def _chunks(events: EventBatch, before: dict[int, Place], after: np.ndarray) -> Iterator[Chunk]:
    def chunk(piece: EventBatch, start: int) -> Chunk:
        def cursor_after(count: int) -> Cursor:
            reached = after[: start + count][::-1]
            numbers, last = np.unique(reached[:, 0], return_index=True)
            return cursor_of(before | dict(zip(numbers.tolist(), reached[last, 1:].tolist())))

        return Chunk(piece, cursor_after)

    start = 0
    for piece in limits.bounded(events):
        yield chunk(piece, start)
        start += len(piece)
