"""Where a run stands in each partition, and whether the topic is still the one that it read.

A topic that is deleted and made again keeps its name, and its offsets start over. Old brokers have no topic ids, so a
place remembers a checksum of the last message read, and that message is fetched again.
"""

import time
import zlib
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

from qstream.errors import InputError
from qstream.feeds.base import Cursor
from qstream.feeds.kafka.broker import Broker

NO_CHECKSUM = -1
_ONE_MESSAGE = {"enable.partition.eof": True, "queued.min.messages": 1, "fetch.wait.max.ms": 10}


class Place(NamedTuple):
    offset: int  # of the next message
    done: int  # how many of that message's events have been read
    position: int  # the next event's number in the partition
    checksum: int = NO_CHECKSUM  # of the message at `last_offset`; a cursor of format 1 has none

    @property
    def last_offset(self) -> int:
        return self.offset if self.done else self.offset - 1


class Comparison(Enum):
    SAME = auto()
    GONE = auto()  # retention or compaction has removed the message
    NO_ANSWER_YET = auto()


def places_of(cursor: Cursor | None) -> dict[int, Place]:
    return {int(number): Place(*place) for number, place in (cursor or {}).get("partitions", {}).items()}


def cursor_of(places: Mapping[int, Any]) -> Cursor:
    return {"partitions": {str(number): list(place) for number, place in places.items()}}


def checksum(message: Any) -> int:
    heading = b"%d %b" % (message.timestamp()[1], message.key() or b"")
    return zlib.crc32(message.value() or b"", zlib.crc32(heading))


def another_topic(broker: Broker, evidence: str) -> InputError:
    return InputError(
        f"{broker.name}: {evidence}. The topic is not the one it was: it has been made again, or has lost messages. "
        "What the run has stored is kept; choose another --out to read the topic as it is now"
    )


class LastMessages:
    """Fetches single messages again, on a consumer of its own."""

    def __init__(self, broker: Broker) -> None:
        self._broker, self._asked = broker, False
        self._consumer = broker.consumer(_ONE_MESSAGE)

    def compare(self, partition: int, place: Place, timeout_s: float) -> Comparison:
        """Call again with the same place until there is an answer. Raises if another message lies there."""
        if not self._asked:
            self._consumer.assign([self._broker.at(partition, place.last_offset)])
            self._asked = True
        message, codes = self._consumer.poll(timeout_s), self._broker.kafka.KafkaError
        error = None if message is None else message.error()
        if message is None or (error and (self._broker.is_passing(error) or self._broker.refuses_group(error))):
            return Comparison.NO_ANSWER_YET
        self._consumer.unassign()
        self._asked = False
        if error:
            if error.code() != codes._PARTITION_EOF and not self._broker.is_out_of_range(error):
                raise self._broker.kafka.KafkaException(error)
            if (ends := self._broker.ends(self._consumer, partition)) is None:
                time.sleep(timeout_s)
                return Comparison.NO_ANSWER_YET
            if place.last_offset >= ends[1]:
                raise another_topic(self._broker, f"partition {partition} no longer reaches offset {place.last_offset}")
            return Comparison.GONE
        if message.offset() != place.last_offset:
            return Comparison.GONE
        if checksum(message) != place.checksum:
            raise another_topic(
                self._broker, f"offset {place.last_offset} of partition {partition} is not the message that was read"
            )
        return Comparison.SAME

    def close(self) -> None:
        self._consumer.close()
