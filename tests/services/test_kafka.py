import json
from contextlib import closing

import confluent_kafka
import pytest

from qstream.errors import InputError, QstreamError
from qstream.feeds import publish
from qstream.feeds.kafka.feed import KafkaFeed
from qstream.formats import ReadOptions
from qstream.outputs.publishers import open_publisher
from tests.events.samples import plain, statuses
from tests.events.samples import random_events as random_batch
from tests.feeds.kafka_broker import open_topic
from tests.feeds.reading import is_quiet, line, take
from tests.harness import assert_same_sensors, call, random_events, rows, start, stored, summary, until
from tests.services.brokers import ApacheKafka, Tansu

NOT_IDEMPOTENT = {"enable.idempotence": False}


@pytest.fixture(scope="module")
def apache(tmp_path_factory):
    with ApacheKafka(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture
def tansu():
    with Tansu() as broker:
        yield broker


def messages(events):
    return [json.dumps(event).encode() for event in events]


def assert_published(broker, topic, run):
    """Every stored row, and in order once repeats are dropped."""
    first_copies = {}
    for message in broker.receive(topic):
        row = json.loads(message.value())
        assert row.pop("key") == message.key().decode()
        assert first_copies.setdefault(message.key(), row) == row
    assert list(first_copies.values()) == rows(run)


def test_a_stream_loses_nothing_when_its_broker_and_then_itself_are_killed(apache, scheduler, tmp_path):
    events, run = list(random_events(600)), tmp_path / "run"
    apache.create("killed", 3)
    apache.create("results")
    command = ("run", apache.address("killed"), apache.config(tmp_path), f"--scheduler={scheduler}", "--no-dashboard")
    command += ("--events=600", "--rate=100", f"--publish={apache.address('results')}", f"--out={run}")
    apache.send("killed", messages(events[:300]), 3)
    with start(*command) as stream:
        stream.until(lambda: stored(run), "the first rows")
        apache.kill()
        apache.start()
        apache.send("killed", messages(events[300:500]), 3)
        stream.until(lambda: stored(run) > 300, "rows from the restarted broker")
    apache.send("killed", messages(events[500:]), 3)
    call(*command)
    assert sorted(row["event_id"] for row in rows(run)) == list(range(600))
    for row in rows(run):
        assert_same_sensors(row, events[row["event_id"]])
    assert_published(apache, "results", run)


def test_a_lost_target_stops_the_run_and_the_next_attempt_sends_what_is_owed(apache, scheduler, tmp_path):
    run = tmp_path / "run"
    apache.create("owed")
    command = ("run", "--events=300", "--rate=50", "--selection=paper", f"--scheduler={scheduler}", "--no-dashboard")
    command += (f"--publish={apache.address('owed')}", f"--out={run}")
    with start(*command, apache.config(tmp_path, {"message.timeout.ms": 2000})) as stream:
        stream.until(lambda: stored(run), "the first rows")
        apache.kill()
        try:
            stream.wait(1)
        finally:
            apache.start()
    assert "did not take every message" in stream.err and "Traceback" not in stream.err
    call(*command, apache.config(tmp_path))
    assert stored(run) == 300
    assert_published(apache, "owed", run)


def test_a_topic_that_was_made_again_and_has_grown_is_refused(tansu, scheduler, tmp_path):
    events, run = list(random_events(100)), tmp_path / "run"
    tansu.create("events", 2)
    tansu.create("results")
    tansu.send("events", messages(events[:20]), 2)
    command = ("run", tansu.address("events"), f"--scheduler={scheduler}", "--no-dashboard", f"--out={run}")
    command += (f"--publish={tansu.address('results')}",)
    for count in (10, 20):
        tansu.send("events", messages(events[20 + count : 25 + count]), 2)
        with start(*command) as stream:
            stream.until(lambda count=count: stored(run) == 20 + count // 2, "the rows")
            stream.popen.terminate()
            stream.wait(130)
    assert [warning for warning in summary(run)["warnings"] if "qstream train" not in warning] == []  # random hits
    assert_published(tansu, "results", run)
    tansu.delete("events")
    tansu.create("events", 2)
    tansu.send("events", messages(events[50:]), 2)
    assert "not the one it was" in call(*command, expect=2).err
    assert stored(run) == 30


def test_a_topic_that_is_made_again_under_a_paused_feed_is_refused(apache):
    apache.create("remade")
    apache.send("remade", map(line, range(5)))
    with closing(open_topic(apache.address("remade"), kafka=apache.settings)) as feed:
        chunks = feed.read(None)
        take(chunks, 5)
        assert is_quiet(chunks, 25)
        apache.delete("remade")
        apache.create("remade")
        apache.send("remade", map(line, range(10, 20)))
        with pytest.raises(QstreamError, match="not the one it was"):
            take(chunks)


def test_a_message_above_100_mb_is_read_and_one_above_the_limit_is_rejected(apache):
    apache.create("large")
    apache.send("large", [line(0), line(1) + b" " * 110_000_000, line(2) + b" " * 270_000_000, line(3)])
    with closing(open_topic(apache.address("large"), kafka=apache.settings)) as feed:
        batch, _ = take(feed.read(None), 4)
    assert statuses(batch) == ["ok", "ok", "rejected", "ok"]
    assert batch.reason[2] == "offset 2: the message is longer than the limit of 256 MiB"


def test_a_commit_that_the_broker_refuses_is_a_warning_in_the_summary(apache, scheduler, tmp_path):
    apache.create("shared")
    apache.send("shared", map(line, range(3)))
    group = {"group.id": "taken"}
    with closing(apache.client(confluent_kafka.Consumer, group | {"session.timeout.ms": 30_000})) as member:
        member.subscribe(["shared"])
        until(lambda: (member.poll(0.1), member.assignment())[1], "another consumer to hold the group")
        command = ("run", apache.address("shared"), apache.config(tmp_path, group), f"--scheduler={scheduler}")
        call(*command, "--events=3", "--no-dashboard", f"--out={tmp_path / 'run'}")
    (warning,) = summary(tmp_path / "run")["warnings"]
    assert "of group taken failed" in warning and "would start in the wrong place" in warning


def test_a_user_who_may_not_use_the_group_reads_and_resumes_with_a_warning(apache, scheduler, tmp_path):
    apache.create("readable")
    run = tmp_path / "run"
    command = ("run", apache.address("readable"), f"--scheduler={scheduler}", "--no-dashboard", "--batch-age=0.5")
    with apache.group_denied("qstream"):
        for count in (3, 6):
            apache.send("readable", map(line, range(count - 3, count)))
            with start(*command, apache.config(tmp_path), f"--out={run}") as stream:
                stream.until(lambda count=count: stored(run) == count, "the rows")
                stream.popen.terminate()
                stream.wait(130)
            assert "may use the group" in summary(run)["warnings"][0]
        named = apache.config(tmp_path, {"group.id": "qstream"})
        assert "leave group.id out" in call(*command, named, f"--out={tmp_path / 'named'}", expect=1).err


def test_two_shards_read_a_topic_at_once(tansu, scheduler, tmp_path):
    events, runs = list(random_events(60)), [tmp_path / "1", tmp_path / "2"]
    tansu.create("events", 3)
    tansu.send("events", messages(events), 3)
    command = ("run", tansu.address("events"), f"--scheduler={scheduler}", "--no-dashboard")
    with (
        start(*command, "--shard=1/2", f"--out={runs[0]}") as first,
        start(*command, "--shard=2/2", f"--out={runs[1]}") as second,
    ):
        for stream, run, count in [(first, runs[0], 40), (second, runs[1], 20)]:
            stream.until(lambda run=run, count=count: stored(run) == count, "the rows")
            stream.popen.terminate()
            stream.wait(130)
    assert [{row["source"] for row in rows(run)} for run in runs] == [{"events/0", "events/2"}, {"events/1"}]
    assert sorted(row["event_id"] for run in runs for row in rows(run)) == list(range(60))


def test_a_broker_without_idempotent_producers_gets_a_message_whose_fix_works(apache, tmp_path):
    apache.create("old")
    command = ("simulate", "--events=40", "--rate=200", "--selection=paper", f"--out={apache.address('old')}")
    assert '"enable.idempotence" = false' in call(*command, apache.config(tmp_path), expect=1).err
    call(*command, apache.config(tmp_path, NOT_IDEMPOTENT))
    assert [json.loads(message.value())["event_id"] for message in apache.receive("old")] == list(range(40))


def test_a_missing_topic_is_named_as_the_fix(tansu):
    settings = {"allow.auto.create.topics": False, "message.timeout.ms": 1000}
    with pytest.raises(QstreamError, match="Create the topic"):
        publish([random_batch(3)], tansu.address("missing"), kafka=settings)


def test_the_default_producer_works_on_todays_protocol(tansu):
    events = random_batch(30, whole_charges=True)
    tansu.create("events")
    publish([events], tansu.address("events"))
    with closing(open_topic(tansu.address("events"))) as feed:
        assert plain(take(feed.read(None), 30)[0]) == plain(events)


def test_tls_with_a_client_certificate_works_and_an_unknown_authority_is_named(apache):
    events, address = random_batch(30, whole_charges=True), f"kafka://127.0.0.1:{apache.tls_port}/secure"
    apache.create("secure")
    publish([events], address, kafka=apache.tls_settings | NOT_IDEMPOTENT)
    with closing(open_topic(address, kafka=apache.tls_settings)) as feed:
        assert plain(take(feed.read(None), 30)[0]) == plain(events)
    with pytest.raises(QstreamError, match="certificate verify failed"):
        KafkaFeed(address, ReadOptions(), apache.settings | {"security.protocol": "SSL"}, timeout_s=2)


def test_a_refused_sasl_login_ends_at_once_without_the_password():
    login = {"sasl.mechanism": "SCRAM-SHA-512", "sasl.username": "ada", "sasl.password": "hunter2"}
    login["security.protocol"] = "SASL_PLAINTEXT"
    with Tansu("--authentication") as broker:
        address = broker.address("events")
        for connect in (lambda: open_topic(address, kafka=login), lambda: open_publisher(address, login, "run")):
            with pytest.raises(InputError, match=r"refuses access .*SCRAM") as error:
                connect()
            assert "hunter2" not in str(error.value)
