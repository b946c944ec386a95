"""Committing a group's offsets, for the broker's lag figures and for later runs, and warning when that fails."""

from collections.abc import Mapping
from typing import Any

from qstream.feeds.kafka.broker import Broker
from qstream.feeds.kafka.places import Place
from qstream.notices import Notices


class Commits:
    def __init__(self, broker: Broker, notices: Notices) -> None:
        self._broker, self._notices = broker, notices
        self._offsets: list[Any] = []
        self._failures = 0

    def send(self, consumer: Any, places: Mapping[int, Place]) -> None:
        """Does not wait: the consumer's polling brings the answer to `answered`."""
        self._offsets = [self._broker.at(number, place.offset) for number, place in places.items()]
        try:
            consumer.commit(offsets=self._offsets, asynchronous=True)
        except self._broker.kafka.KafkaException as error:
            self.failed(error)

    def confirm(self, consumer: Any) -> None:
        """Commit the latest offsets once more, and wait for the answer."""
        try:
            if self._offsets:
                self.answered(None, consumer.commit(offsets=self._offsets, asynchronous=False))
        except self._broker.kafka.KafkaException as error:
            self.failed(error)

    def answered(self, error: Any, partitions: list[Any]) -> None:
        if error := error or next((partition.error for partition in partitions if partition.error), None):
            self.failed(error)
        elif self._failures:
            self._warn("A later commit went through, so the group's offsets are right again.")

    def failed(self, cause: Any) -> None:
        if self._offsets:
            self._failures += 1
            self._warn(
                f"{self._broker.describe(cause)}. This run resumes from its folder all the same, but a new run of the "
                "group would start in the wrong place. Check the broker, that this user may use the group, and that no "
                "other program subscribes with this group.id."
            )

    def _warn(self, outcome: str) -> None:
        commits = f"{self._failures:,} offset commit{'s' * (self._failures > 1)}"
        self._notices.add(
            "kafka commits", f"{self._broker.name}: {commits} of group {self._broker.group} failed. {outcome}"
        )
