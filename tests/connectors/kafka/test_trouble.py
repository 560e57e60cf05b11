"""A worker in trouble says why, shows it in its health, and recovers or exits."""

import ssl
import threading
import time
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import pytest
import trustme
from kafka import KafkaProducer, TopicPartition, errors
from kafka.coordinator.consumer import ConsumerProtocolAssignment

from examples.local_broker import create_topics, free_port
from streamdpc_connectors.kafka import (
    Worker,
    WorkerError,
    membership,
    spell,
    watchdog,
    worker,
)
from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.membership import Membership
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.kafka.topics import Topics
from streamdpc_connectors.live import health
from streamdpc_connectors.streams import notices
from tests.connectors.kafka.proxy import SlowLink
from tests.connectors.kafka.rig import feeds, http_get, job_for, needs_apache, wait_for


@pytest.fixture
def impatient(monkeypatch):
    for module in (health, watchdog):
        monkeypatch.setattr(module, "UNREADY_SECONDS", 1)
    monkeypatch.setattr(health, "UNHEALTHY_SECONDS", 2)
    monkeypatch.setattr(watchdog, "_REPEAT_SECONDS", 2)
    monkeypatch.setattr("streamdpc_connectors.kafka.membership._PROBE_SECONDS", 0.5)


def test_a_partition_is_added_on_a_slow_link(make_rig, broker, caplog):
    rig, data = make_rig(partitions=1, address=broker.address), feeds(2, 100)
    options = {"metadata_max_age_ms": 1000, "heartbeat_interval_ms": 3000}
    caplog.set_level("INFO", "streamdpc")
    with SlowLink(rig.address, 0) as link, rig.running(link.address, client_options=options):
        wait_for(lambda: "partition 0: 0 streams" in caplog.text)
        link.delay = 0.25
        with rig.admin() as admin:
            admin.create_partitions({rig.input: 2, rig.output: 2})
        rig.partitions, rig.producer = 2, type(rig.producer)(bootstrap_servers=rig.address)
        rig.send_feeds(data)
        wait_for(lambda: "partition 1: 0 streams" in caplog.text, 45)
        link.delay = 0
        rig.check(data)
    assert "going back" not in caplog.text


def test_health_follows_a_link_that_freezes(make_rig, broker, caplog, impatient):
    rig, data, port = make_rig(partitions=1, address=broker.address), feeds(1, 100), free_port()
    with SlowLink(rig.address, 0) as link, rig.running(link.address, metrics_port=port):
        wait_for(lambda: http_get(port, "/readyz") == http_get(port, "/healthz") == (200, "ok\n"))
        link.is_open.clear()
        wait_for(lambda: http_get(port, "/healthz")[0] == http_get(port, "/readyz")[0] == 503)
        wait_for(lambda: "no progress for" in caplog.text)
        link.is_open.set()
        rig.send_feeds(data)
        rig.check(data)
        wait_for(lambda: http_get(port, "/readyz")[0] == http_get(port, "/healthz")[0] == 200)


def test_a_deleted_output_topic_is_named_and_nothing_is_lost(make_rig, caplog, impatient):
    rig, data = make_rig(partitions=1), feeds(1, 100)
    with rig.running(client_options={"metadata_max_age_ms": 500}):
        rig.send_feeds(data, 0, 50)
        rig.records(50)
        with rig.admin() as admin:
            admin.delete_topics([rig.output])
        rig.send_feeds(data, 50)
        wait_for(lambda: f"the output topic {rig.output!r} does not exist" in caplog.text, 30)
        create_topics(rig.address, rig.output)
        wait_for(lambda: len(rig.read()) >= 50)
        assert {record["offset"] for record in rig.records(50)} >= set(range(50, 100))


def test_a_worker_that_stays_out_of_its_group_starts_again(make_rig, caplog, monkeypatch):
    rig, data, join = make_rig(partitions=1), feeds(1, 20), Membership.join
    monkeypatch.setattr(spell, "_PATIENCE_SECONDS", 4)
    monkeypatch.setattr(Membership, "join", lambda _: setattr(Membership, "join", join))
    rig.send_feeds(data)
    with rig.running():
        rig.check(data)
    assert f"not in the group {rig.group!r}; going back" in caplog.text


def test_a_worker_that_hangs_exits(rig, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(watchdog, "_HUNG_SECONDS", 1)
    monkeypatch.setattr(Membership, "poll", lambda *_: release.wait() and {})
    with pytest.raises(WorkerError, match="has hung"):
        Worker(rig.address, rig.input, rig.output, rig.group).run()
    release.set()


def test_an_untrusted_certificate_is_named(serve):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    address = serve(lambda request: (200, {}), context).address
    options = {"security_protocol": "SSL", "bootstrap_timeout_ms": 1000}
    with pytest.raises(WorkerError, match=f"{address}.*certificate is not trusted"):
        Worker(address, "in", "out", "g", client_options=options).run()


def test_a_message_that_is_too_large_names_its_topic_and_the_cure(rig):
    rig.send({"a": 1, "time": "x" * 9000}, "k")
    rig.producer.flush()
    options = {"max_request_size": 8000, "batch_size": 1000}
    with (
        pytest.raises(WorkerError, match=f"{rig.output}.*max.message.bytes"),
        rig.running(client_options=options) as outcome,
    ):
        outcome.result(60)


def test_a_refused_timestamp_gives_way_to_the_time_of_writing(make_rig, monkeypatch, caplog):
    rig, send = make_rig(partitions=1), Sender.send
    old = 1000 * round(time.time() - 3600)

    def strict(self, topic, value, key, partition=None, timestamp_ms=None, **more):
        if timestamp_ms == old:
            raise errors.InvalidRecordError(f"Timestamp {old} of message 0 is out of range")
        send(self, topic, value, key, partition, timestamp_ms, **more)

    monkeypatch.setattr(Sender, "send", strict)
    rig.send({"a": 1}, "k", timestamp_ms=old)
    rig.producer.flush()
    with rig.running():
        rig.records(1)
    assert rig.read()[0].timestamp > old and "a timestamp was refused" in caplog.text


def test_the_state_topic_gets_replicas_and_does_without_a_refused_setting():
    created = {"in": {}, "out": {}}

    def create(topics):
        if any("segment.bytes" in it.get("configs", ()) for it in topics.values()):
            raise errors.PolicyViolationError("segment.bytes")
        created.update(topics)

    admin = SimpleNamespace(
        list_topics=lambda: list(created),
        create_topics=create,
        wait_for_topics=lambda names: None,
        _manager=SimpleNamespace(cluster=SimpleNamespace(brokers=lambda: range(5))),
        describe_topics=lambda names: [{"partitions": [{"replica_nodes": [0]}] * 2}],
        describe_configs=lambda *_, **__: {},
    )
    Topics(admin).prepare(job_for())
    compact = {"cleanup.policy": "compact"}
    assert created["g-in-state"] == {
        "num_partitions": 2,
        "replication_factor": 3,
        "configs": compact,
    }


def test_a_new_topic_that_a_broker_does_not_know_yet_is_waited_for():
    known = {"error_code": 0, "partitions": [{"replica_nodes": [0, 1]}]}
    lists, replies = iter([[], ["t"]]), iter([{"error_code": 3, "partitions": []}, known])
    admin = SimpleNamespace(list_topics=lists.__next__, describe_topics=lambda _: [next(replies)])
    Topics(admin).require({"output": "t"})
    assert Topics(admin).replicas("t") == 2


def test_spells_that_fail_at_once_come_ever_less_often(rig, monkeypatch):
    pauses, now = [], [0.0]

    def sleep(seconds):
        now[0] += seconds

    def fail(around):
        pauses.append(now[0])
        if len(pauses) == 8:
            around.monitor.health.stopped_at = 1.0
        return "trouble"

    clock = SimpleNamespace(time=time.time, monotonic=lambda: now[0], sleep=sleep)
    monkeypatch.setattr(worker, "time", clock)
    monkeypatch.setattr("streamdpc_connectors.live.monitor.time", clock)
    monkeypatch.setattr(worker, "_spell", fail)
    monkeypatch.setattr(worker, "watch", lambda _, outcome: outcome.result())
    Worker(rig.address, rig.input, rig.output, rig.group).run()
    assert [round(b - a) for a, b in pairwise(pauses)] == [1, 2, 4, 8, 16, 30, 30]


@needs_apache
def test_a_slow_transaction_holds_up_no_other_partition(rig, monkeypatch):
    data, go, commit = feeds(2, 80), threading.Event(), KafkaProducer.commit_transaction

    def slow(producer):
        if producer.config["transactional_id"].endswith("-0"):
            go.wait(15)
        commit(producer)

    monkeypatch.setattr(KafkaProducer, "commit_transaction", slow)
    with rig.running(exactly_once=True), rig.admin() as admin:
        for stop in (20, 40, 80):
            rig.send_feeds(data, stop // 2 * (stop > 20), stop)

            def committed():
                offsets = admin.list_group_offsets(rig.group)[rig.group]
                return {p.partition: it.offset for p, it in offsets.items() if it.offset > 0}

            wait_for(lambda: committed() == {1: stop}, 14)  # noqa: B023
        go.set()
        rig.check(data, once=True)


@needs_apache
def test_a_transaction_that_a_rebalance_undoes_is_done_again(rig, monkeypatch, caplog):
    data, send = feeds(2, 100), KafkaProducer.send_offsets_to_transaction
    stale = iter([False, False, True])

    def spoilt(producer, offsets, group):
        send(producer, offsets, group._replace(generation_id=99) if next(stale, False) else group)

    monkeypatch.setattr(KafkaProducer, "send_offsets_to_transaction", spoilt)
    caplog.set_level("INFO", "streamdpc")
    with rig.running(exactly_once=True):
        rig.send_feeds(data, 0, 70)
        rig.records(140)
        rig.send_feeds(data, 70)
        rig.check(data, once=True)
    assert caplog.text.count("writing from offset") == 3 and "going back" not in caplog.text


def test_notices_come_at_a_bounded_rate_and_are_all_counted(monkeypatch):
    lines, now = [], 0.0
    monkeypatch.setattr(notices, "monotonic", lambda: now)
    log = notices.Notices(SimpleNamespace(warning=lambda form, *args: lines.append(form % args)))
    for i in range(3000):
        log.warn("kind", f"bad {i}")
    log.flush()
    assert lines == ["bad 0"]
    now = 31.0
    log.flush()
    assert lines == ["bad 0", "bad 2999 (and 2998 more like it)"]


def test_a_partition_that_waits_its_turn_is_no_stall(make_rig, monkeypatch):
    monkeypatch.setattr(membership, "_PROBE_SECONDS", 0)
    rig = make_rig(2)
    rig.send_feeds(feeds(2, 50))
    job = replace(job_for(), input_topic=rig.input, group_id=rig.group)
    with closing(Membership(job, Clients(rig.address, {"max_poll_records": 10}))) as it:
        it.join()
        wait_for(lambda: it.poll(100) or any(places for _, places in list(it.changes)))
        it.changes.clear()
        it.read_from(place := TopicPartition(rig.input, 0), it.offsets(place).first)
        obstacles = []
        for _ in range(5):
            wait_for(lambda: it.poll(100))
            obstacles.append(it.obstacle({TopicPartition(rig.input, 1): 0}, is_busy=True))
        assert obstacles == [None] * 5
        assert not it.poll(100)
        assert "do not come" in it.obstacle({TopicPartition(rig.input, 1): 0}, is_busy=True)


def test_an_empty_assignment_makes_the_worker_join_again(rig, monkeypatch, caplog):
    decode, replies, data = ConsumerProtocolAssignment.decode, [b""], feeds(2, 80)
    spoilt = staticmethod(lambda reply: decode(replies.pop() if replies else reply))
    monkeypatch.setattr(ConsumerProtocolAssignment, "decode", spoilt)
    rig.send_feeds(data)
    with rig.running():
        rig.check(data)
    assert "a reply was cut short" in caplog.text


def test_a_worker_that_is_fenced_twice_has_a_rival(rig, monkeypatch):
    data, poll, fences = feeds(2, 50), Membership.poll, [True]

    def fenced(self, timeout_ms):
        if fences and fences.pop():
            raise errors.FencedInstanceIdError
        return poll(self, timeout_ms)

    monkeypatch.setattr(Membership, "poll", fenced)
    rig.send_feeds(data)
    with pytest.raises(WorkerError, match="same group_instance_id"), rig.running() as outcome:
        rig.check(data)
        assert not outcome.done()
        fences.append(True)
        outcome.result(30)
