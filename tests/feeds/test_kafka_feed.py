import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from qstream.errors import InputError, QstreamError
from qstream.feeds import publish
from qstream.feeds.kafka import feed as kafka
from qstream.feeds.kafka.feed import KafkaFeed
from qstream.formats import ReadOptions
from tests.events.samples import plain, random_events, statuses
from tests.feeds.kafka_broker import broker, open_topic  # noqa: F401
from tests.feeds.reading import is_quiet, line, take

# ruff: noqa: F811


@pytest.mark.parametrize("form", ["json", "arrow"])
def test_published_events_arrive_and_resume_even_within_a_message(broker, form):
    events = random_events(40, whole_charges=True)
    assert publish([events.slice(0, 25), events.slice(25, 40)], broker.address(), message_format=form) == 40
    with closing(open_topic(broker.address())) as feed:
        batch, cursors = take(feed.read(None), 40)
    assert sorted(plain(batch)) == plain(events)
    with closing(open_topic(broker.address())) as feed:
        chunks = feed.read(cursors[6])
        assert sorted(plain(take(chunks, 33)[0])) == sorted(plain(batch)[7:])
        assert is_quiet(chunks)
    assert not feed.notices.sentences()


def test_events_that_a_producer_sends_again_get_a_warning(broker):
    publish([random_events(10, whole_charges=True)] * 2, broker.address())
    with closing(open_topic(broker.address())) as feed:
        take(feed.read(None), 20)
    assert "the same id and hits" in feed.notices.sentences()[0]


def test_only_what_is_acknowledged_is_committed_and_a_named_group_carries_on(broker):
    broker.send("events", [line(0), b"{broken", None, b"\xff\xff\xff\xff?", line(4)])
    settings = {"group": {"id": "night"}, "enable.auto.commit": True, "auto.commit.interval.ms": 10}
    with closing(open_topic(broker.address(), kafka=settings)) as feed:
        batch, cursors = take(feed.read(None), 4)
        assert statuses(batch) == ["ok", "rejected", "rejected", "ok"]
        assert (batch.source[1], batch.reason[1][:21]) == ("events/0", "offset 1: broken JSON")
        assert broker.committed(group="night") == {}
        feed.acknowledge(cursors[2])
    assert broker.committed(group="night") == {0: 4}
    with closing(open_topic(broker.address(), kafka=settings)) as feed:
        assert take(feed.read(None), 1)[0].event_id.tolist() == [4]


def test_shards_share_out_the_partitions_and_commit_only_their_own(broker):
    for partition in range(4):
        broker.send("events", map(line, range(10 * partition, 10 * partition + 2)), partition)
    for shard, ids, committed in [("2/3", [10, 11], [1]), ("1/3", [0, 1, 30, 31], [0, 1, 3])]:
        with closing(open_topic(broker.address(), shard=shard)) as feed:
            chunks = feed.read(None)
            batch, cursors = take(chunks, len(ids))
            assert sorted(batch.event_id) == ids and is_quiet(chunks)
            feed.acknowledge(cursors[-1])
        assert broker.committed() == dict.fromkeys(committed, 2)
    with pytest.raises(InputError, match=r"has 4 partition.* --shard 5/5 would never get an event"):
        open_topic(broker.address(), shard="5/5")


def test_polling_a_quiet_topic_does_not_hold_up_a_commit(broker):
    broker.send("events", map(line, range(5)))
    with ThreadPoolExecutor(1) as other, closing(open_topic(broker.address())) as feed:
        chunks = feed.read(None)
        for cursor in take(chunks, 5)[1]:
            done = other.submit(lambda c=cursor: (time.sleep(0.05), feed.acknowledge(c)))  # in the middle of a poll
            assert any(next(chunks) is None and done.done() for _ in range(15))
        assert any(is_quiet(chunks) and broker.committed() == {0: 5} for _ in range(15))


def test_backpressure_and_a_stalled_broker_lose_nothing(broker):
    broker.send("events", [line(0)])
    settings = {"session.timeout.ms": 500, "max.poll.interval.ms": 500, "heartbeat.interval.ms": 100}
    with closing(open_topic(broker.address(), kafka=settings)) as feed:
        chunks = feed.read(None)
        take(chunks, 1)
        broker.send("events", [line(1)], partition=2)
        time.sleep(1.5)
        assert take(chunks, 1)[0].event_id.tolist() == [1]
        broker.pause()
        assert is_quiet(chunks, 8)
        broker.resume()
        broker.send("events", [line(2)])
        assert take(chunks, 1)[0].event_id.tolist() == [2]


def test_a_topic_that_does_not_exist_yet_is_waited_for(broker, caplog):
    with closing(open_topic(broker.address())) as feed:
        chunks = feed.read(None)
        assert is_quiet(chunks)
        broker.send("events", [line(5)])
        assert take(chunks, 1)[0].event_id.tolist() == [5]
    assert "no such topic yet" in caplog.text


def test_a_lost_broker_ends_in_a_message(broker, monkeypatch):
    monkeypatch.setattr(kafka, "_CLOSE_S", 0.2)
    broker.send("events", [line(0)])
    with closing(KafkaFeed(broker.address(), ReadOptions(), {}, timeout_s=1.5)) as feed:
        chunks = feed.read(None)
        _, cursors = take(chunks, 1)
        assert is_quiet(chunks, 20)  # a quiet topic is no lost broker
        broker.kill()
        feed.acknowledge(cursors[0])
        with pytest.raises(QstreamError, match="gave no answer"):
            take(chunks)
    assert "would start in the wrong place" in feed.notices.sentences()[0]


def test_a_cursor_beyond_the_topic_is_refused_and_deleted_messages_are_reported(broker):
    padded = line(1) + b" " * 900_000
    broker.send("events", [padded] * 8)  # the mock keeps about 5 MB
    with closing(open_topic(broker.address())) as feed, pytest.raises(QstreamError, match="not the one it was"):
        take(feed.read({"partitions": {"0": [99, 0, 99]}}))
    with closing(open_topic(broker.address())) as feed:
        assert statuses(take(feed.read({"partitions": {"0": [1, 0, 1]}}), 1)[0])[0] == "ok"
        assert "deleted offsets 1 to" in feed.unreadable[0]


@pytest.mark.parametrize("cursor_of_format_1", [False, True])
def test_another_topic_is_refused_unless_an_old_cursor_cannot_tell(broker, cursor_of_format_1):
    broker.send("first", map(line, range(3)))
    broker.send("second", map(line, range(10, 15)))
    with closing(open_topic(broker.address("first"))) as feed:
        cursor = take(feed.read(None), 3)[1][-1]
    with closing(open_topic(broker.address("second"))) as feed:
        if cursor_of_format_1:
            assert take(feed.read({"partitions": {"0": [3, 0, 3]}}), 2)[0].event_id.tolist() == [13, 14]
            assert "no message by which to recognise" in feed.notices.sentences()[0]
        else:
            with pytest.raises(InputError, match="offset 2 of partition 0 is not the message"):
                take(feed.read(cursor), 1)


def test_a_message_that_cannot_be_fetched_stops_the_feed_with_the_setting_to_raise(broker):
    broker.send("events", [line(0) + b" " * 900_000])
    small = {"receive.message.max.bytes": 200_000, "fetch.max.bytes": 100_000, "message.max.bytes": 100_000}
    with closing(open_topic(broker.address(), kafka=small)) as feed, pytest.raises(InputError, match="Raise receive"):
        take(feed.read(None), 1)


def test_secrets_reach_no_name_identity_or_message(broker, capfd):
    secret = "hunter2-secret"
    credentials = {"sasl.mechanism": "PLAIN", "sasl.username": "ada", "sasl.password": secret}
    with closing(open_topic(broker.address(), kafka=credentials)) as feed:
        texts = [feed.name, str(feed.identity())]
    for address, settings in [
        (f"kafka://ada:{secret}@{broker.servers}/events", {}),
        (f"{broker.address()}?password={secret}", {}),
        (broker.address(), credentials | {"security.protocol": secret}),
        (broker.address(), credentials | {"security.protocol": "SASL_PLAINTEXT"}),  # the mock speaks no SASL
    ]:
        with pytest.raises(QstreamError) as error:
            KafkaFeed(address, ReadOptions(), settings, timeout_s=1)
        texts.append(str(error.value))
    assert "SASL" in texts[-1]
    assert secret not in "".join([*texts, *capfd.readouterr()])


def test_without_the_extra_the_install_line_is_given(broker, monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    for call in (lambda: open_topic(broker.address()), lambda: publish([], broker.address())):
        with pytest.raises(InputError, match=r"pip install.*kafka"):
            call()
