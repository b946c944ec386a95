"""What reading and writing Kafka share: the address, the client's settings, and messages that hold no secret."""

import logging
import re
import time
from collections.abc import Iterator, Mapping
from typing import Any

from qstream.errors import InputError, QstreamError, import_extra

_HOST = r"(?:[\w.-]+|\[[0-9a-f:]+\])(?::\d{1,5})?"
_ADDRESS = re.compile(rf"kafka://({_HOST}(?:,{_HOST})*)/([\w.-]{{1,249}})/?", re.ASCII | re.IGNORECASE)
_SECRET = re.compile(r"password|secret|passphrase|username|token|\.key|\.pem|jaas|oauthbearer\.config")
CONNECT_S = 15.0
_ASK_S = 3.0
NO_SUCH_TOPIC = {"UNKNOWN_TOPIC_OR_PART", "_UNKNOWN_TOPIC", "_UNKNOWN_PARTITION"}  # also a restarting broker's answer
# An oversized reply gives _BAD_MSG to whatever shares its connection, and has a message of its own.
_PASSING = {"_BAD_MSG", "_TRANSPORT", "_TIMED_OUT", "_ALL_BROKERS_DOWN", *NO_SUCH_TOPIC}
_CONSUMER = {
    "group.id": "qstream",
    "queued.max.messages.kbytes": 16_384,
    "fetch.queue.backoff.ms": 50,
    # A message must arrive even to be rejected, and no producer of librdkafka's sends one above 10^9 bytes.
    "receive.message.max.bytes": 2**30,
}


class Broker:
    def __init__(self, address: str, settings: Mapping[str, Any]) -> None:
        # The address is not repeated in these messages, since it may hold a password.
        if "@" in address:
            raise InputError(
                "a Kafka address takes no user or password: put sasl.username and sasl.password in the config"
            )
        if (match := _ADDRESS.fullmatch(address)) is None:
            raise InputError("the address is not of the form kafka://host:port/topic")
        self.servers, self.topic = match.groups()
        self.name = f"kafka://{self.servers}/{self.topic}"
        self.settings = dict(_flattened(settings))
        self.kafka: Any = import_extra("confluent_kafka", "kafka", "Kafka")
        self.group = self.settings.get("group.id", _CONSUMER["group.id"])
        self._trouble: Any = None
        self._oversized: Any = None

    def consumer(self, fixed: Mapping[str, Any]) -> Any:
        """One that commits and moves only when it is told to."""
        return self.client("Consumer", _CONSUMER, {"enable.auto.commit": False, "auto.offset.reset": "error", **fixed})

    def client(self, kind: str, defaults: Mapping[str, Any], fixed: Mapping[str, Any]) -> Any:
        """A Consumer or a Producer. The user's settings come over `defaults`, and under `fixed`."""
        silent = logging.Logger("kafka", logging.CRITICAL + 1)  # its lines may quote settings; errors come by callback
        own = {"bootstrap.servers": self.servers, "error_cb": self._note, "logger": silent}
        try:
            return getattr(self.kafka, kind)(
                {"reconnect.backoff.max.ms": 2000, **defaults, **self.settings, **fixed, **own}
            )
        except (self.kafka.KafkaException, TypeError, ValueError) as error:
            raise InputError(f"the Kafka settings are refused: {self.describe(error)}") from None

    def partitions(self, client: Any, timeout_s: float) -> list[int] | None:
        """The topic's partitions: none while it does not exist, and None if no broker can tell."""
        try:
            topic = client.list_topics(self.topic, timeout=timeout_s).topics[self.topic]
        except self.kafka.KafkaException as error:
            self._trouble = self._trouble or error
            return None
        self._trouble = topic.error
        if topic.error and topic.error.code() != self.kafka.KafkaError.UNKNOWN_TOPIC_OR_PART:
            return None
        return sorted(topic.partitions)

    def at(self, partition: int, *offset: int) -> Any:
        return self.kafka.TopicPartition(self.topic, partition, *offset)

    def ends(self, consumer: Any, partition: int) -> tuple[int, int] | None:
        """A partition's oldest offset and its next one, or None while it has no leader that answers."""
        try:
            return consumer.get_watermark_offsets(self.at(partition), timeout=_ASK_S)
        except self.kafka.KafkaException as error:
            self._trouble = error
            return None

    def is_out_of_range(self, error: Any) -> bool:
        return error.code() in (self.kafka.KafkaError._AUTO_OFFSET_RESET, self.kafka.KafkaError.OFFSET_OUT_OF_RANGE)

    def refuses_group(self, error: Any) -> bool:
        return error.code() == self.kafka.KafkaError.GROUP_AUTHORIZATION_FAILED

    def committed(self, consumer: Any, partition: int) -> Any:
        """The group's place in a partition."""
        try:
            (group,) = consumer.committed([self.at(partition)], timeout=CONNECT_S)
            if group.error:
                raise self.kafka.KafkaException(group.error)
        except self.kafka.KafkaException as error:
            raise QstreamError(
                f"{self.name}: cannot learn where group {self.group} stands ({self.describe(error)}). Check that this "
                "user may use the group, or leave group.id out of the Kafka settings to start at the oldest message"
            ) from None
        return group

    def is_passing(self, error: Any) -> bool:
        """Whether the client gets over this error by itself."""
        return error.retriable() or error.name() in _PASSING

    def refuse_oversized_reply(self) -> None:
        """The client would ask for the same message for ever, and cannot learn where the next one starts."""
        if self._oversized:
            raise InputError(
                f"{self.name} holds a message that is too large to fetch ({self.describe(self._oversized)}). "
                "Raise receive.message.max.bytes in the Kafka settings, and run the same command again"
            )

    def connect(self, client: Any, timeout_s: float = CONNECT_S) -> list[int]:
        """For a client that has no messages to fetch yet."""
        began, codes = time.monotonic(), self.kafka.KafkaError
        while (partitions := self.partitions(client, min(_ASK_S, timeout_s))) is None:
            client.poll(0.1)  # delivers the errors
            code = self._trouble.code() if isinstance(self._trouble, codes) else None
            if code in (codes._AUTHENTICATION, codes.TOPIC_AUTHORIZATION_FAILED):
                raise InputError(
                    f"{self.name} refuses access ({self.describe(self._trouble)}). Check the Kafka settings"
                )
            if time.monotonic() - began > timeout_s:
                raise self.lost(timeout_s)
        return partitions

    def lost(self, seconds: float) -> QstreamError:
        cause = f" ({self.describe(self._trouble)})" if self._trouble else ""
        return QstreamError(
            f"{self.name} gave no answer for {seconds:g} s{cause}. Check the broker, its address and settings"
        )

    def describe(self, error: Any) -> str:
        if isinstance(error, self.kafka.KafkaException) and error.args:
            error = error.args[0]
        text = error.str() if isinstance(error, self.kafka.KafkaError) else str(error)
        secrets = [str(value) for name, value in self.settings.items() if _SECRET.search(name.lower())]
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    def _note(self, error: Any) -> None:
        if "receive.message.max.bytes" in error.str():
            self._oversized = error
        if error.code() != self.kafka.KafkaError._ALL_BROKERS_DOWN:  # which only follows the error that tells why
            self._trouble = error


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `sasl.username = ...` as a table within a table."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", ",".join(map(str, value)) if isinstance(value, list) else value
