"""librdkafka's mock broker on loopback, in a process of its own so that a test can stall or kill it.

Import the fixture: `from tests.feeds.kafka_broker import broker`. Topics appear on first use, with 4 partitions.
"""

import signal
import subprocess
import sys

import pytest

from qstream.feeds.opening import open_stream
from qstream.settings import Settings

_SERVE = """
import sys, confluent_kafka
host = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
(node,) = host.list_topics(timeout=20).brokers.values()
print(f"{node.host}:{node.port}", flush=True)
sys.stdin.read()
"""


def open_topic(address, **settings):
    """The feed, opened as a run opens it."""
    return open_stream(address, Settings.of(settings))[0]


class MockBroker:
    def __init__(self, process):
        self._kafka, self._process = pytest.importorskip("confluent_kafka"), process
        self.servers = process.stdout.readline().strip()
        assert self.servers.startswith("127.0.0.1:")

    def address(self, topic="events"):
        return f"kafka://{self.servers}/{topic}"

    def send(self, topic, messages, partition=0):
        producer = self._kafka.Producer({"bootstrap.servers": self.servers, "log_level": 0})
        producer.list_topics(topic, timeout=20)
        for message in messages:
            producer.produce(topic, message, partition=partition)
        assert producer.flush(20) == 0

    def receive(self, topic, count):
        """The first messages of partition 0."""
        consumer = self._kafka.Consumer({"bootstrap.servers": self.servers, "group.id": "check", "log_level": 0})
        try:
            consumer.assign([self._kafka.TopicPartition(topic, 0, 0)])
            return consumer.consume(count, 20)
        finally:
            consumer.close()

    def committed(self, topic="events", group="qstream"):
        """The group's offset in each partition that has one above 0."""
        consumer = self._kafka.Consumer({"bootstrap.servers": self.servers, "group.id": group, "log_level": 0})
        try:
            places = consumer.committed([self._kafka.TopicPartition(topic, number) for number in range(4)], timeout=20)
            return {place.partition: place.offset for place in places if place.offset > 0}
        finally:
            consumer.close()

    def pause(self):
        self._process.send_signal(signal.SIGSTOP)

    def resume(self):
        self._process.send_signal(signal.SIGCONT)

    def kill(self):
        self._process.kill()


@pytest.fixture
def broker():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _SERVE], **pipes) as process:
        try:
            yield MockBroker(process)
        finally:
            process.kill()
