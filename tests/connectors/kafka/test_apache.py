"""What only Apache Kafka shows: permissions, its own tools, compaction and retention."""

import json
import re
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest
from kafka import KafkaProducer, TopicPartition
from kafka.record import MemoryRecords

from examples.local_broker import java
from streamdpc_connectors.kafka import Worker, WorkerError
from tests.connectors.kafka.rig import feeds, login, needs_apache, wait_for

pytestmark = needs_apache
PAGE = Path(__file__).parents[3] / "docs/kafka.md"


def documented_permissions(rig, mode):
    """Read the table of the least permissions from the docs."""
    names = {
        "input": ("TOPIC", rig.input),
        "output": ("TOPIC", rig.output),
        "state": ("TOPIC", rig.state),
        "dead-letter": ("TOPIC", f"{rig.output}-dead-letters"),
        "incident": ("TOPIC", rig.incidents),
        "group": ("GROUP", rig.group),
        "transactional": ("TRANSACTIONAL_ID", f"streamdpc-{rig.group}-{rig.input}-*"),
    }
    table = PAGE.read_text().split("| On | The worker needs |")[1].split("\n\n")[0]
    found = {}
    for resource, needs in re.findall(r"^\| (.*) \| (.*) \|$", table, re.M):
        for word in set(re.findall(r"[\w-]+", resource)) & names.keys():
            if word != "transactional" or mode:
                kind, name = names[word]
                found.setdefault(kind, {})[name] = " ".join(re.findall(r"`(\w+)`", needs)).upper()
    return found


@pytest.mark.parametrize("exactly_once", [False, True])
def test_the_documented_permissions_are_enough(rig, broker, exactly_once, caplog):
    data = feeds(2, 200)
    rig.allow("scorer", **documented_permissions(rig, exactly_once))
    options = {"client_options": login(broker), "incident_topic": rig.incidents}
    for part, stop in ((slice(120), 240), (slice(120, None), 400)):
        rig.send_feeds(data, part.start or 0, part.stop)
        with rig.running(broker.secure, exactly_once=exactly_once, **options):
            rig.records(stop)
    rig.check(data, once=True)
    rig.send(b"no row", "pump-0")
    with rig.running(broker.secure, exactly_once=exactly_once, **options):
        wait_for(lambda: rig.read(f"{rig.output}-dead-letters", 1))
    assert rig.read(rig.incidents, 1)
    assert "going back" not in caplog.text and "grant DescribeConfigs" in caplog.text


def test_a_login_that_may_not_write_is_told_so_once(rig, broker, caplog):
    permissions = documented_permissions(rig, False)
    permissions["TOPIC"] = dict.fromkeys(permissions["TOPIC"], "READ CREATE")
    rig.allow("reader", **permissions)
    with (
        pytest.raises(WorkerError, match="needs Write on the topic"),
        rig.running(broker.secure, client_options=login(broker, "reader")) as outcome,
    ):
        outcome.result(30)
    assert "going back" not in caplog.text


@pytest.mark.parametrize("missing", ["output", "GROUP", "TRANSACTIONAL_ID"])
def test_any_missing_permission_ends_the_worker(rig, broker, missing):
    permissions = documented_permissions(rig, True)
    if not permissions.pop(missing, None):
        permissions["TOPIC"][rig.output] = "DESCRIBE"
    rig.allow("scorer", **permissions)
    rig.send_feeds(feeds(1, 5))
    with (
        pytest.raises(WorkerError, match="AuthorizationFailed"),
        rig.running(broker.secure, client_options=login(broker), exactly_once=True) as outcome,
    ):
        outcome.result(30)


def test_a_wrong_password_is_named(broker):
    options = login(broker, "scorer", "wrong-one") | {"bootstrap_timeout_ms": 6000}
    with pytest.raises(WorkerError, match="the login was refused") as caught:
        Worker(broker.secure, "in", "out", "g", client_options=options).run()
    assert "wrong-one" not in str(caught.value)


def test_kafkas_own_tools_write_the_input_and_read_the_output(make_rig):
    rig, data, codecs = make_rig(1), feeds(1, 100), ("none", "gzip", "snappy", "lz4", "zstd")
    place = "--bootstrap-server", rig.address, "--topic"
    for i, codec in enumerate(codecs):
        lines = "".join(f"pump-0\t{json.dumps(row)}\n" for row in data["pump-0"][20 * i :][:20])
        flags = "--compression-codec", codec, "--reader-property", "parse.key=true"
        command = java("org.apache.kafka.tools.ConsoleProducer", *place, rig.input, *flags)
        subprocess.run(command, input=lines, text=True, check=True, timeout=60)
        with rig.running(exactly_once=True, client_options={"compression_type": codec}):
            rig.records(20 * i + 20)
    flags = "--from-beginning", "--max-messages", 100, "--isolation-level", "read_committed"
    command = java("org.apache.kafka.tools.consumer.ConsoleConsumer", *place, rig.output, *flags)
    said = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    assert [json.loads(line) for line in said.splitlines()] == rig.records(100)
    rig.check(data, once=True)


_EAGER = {"segment.ms": 100, "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 100}


def test_state_is_restored_from_a_compacted_topic(make_rig):
    rig, data = make_rig(1), feeds(2, 300)
    rig.create(rig.state, **_EAGER, **{"cleanup.policy": "compact"})
    for stop in (50, 100, 170):  # the last is in mid-fault
        with rig.running():
            rig.send_feeds(data, {50: 0, 100: 50, 170: 100}[stop], stop)
            rig.records(2 * stop)

    def is_compacted():
        rig.producer.send(rig.state, b"", b"this rolls the segment").get(10)
        kept = [m for m in rig.read(rig.state) if m.key.startswith(rig.input.encode())]
        return all(m.value and m.key.split(b"/")[2] == b"340" for m in kept) and kept

    assert wait_for(is_compacted)[0].offset > 5
    with rig.admin() as admin:  # so that it cannot be rebuilt from the input
        admin.delete_records({TopicPartition(rig.input, 0): 340})
    rig.send_feeds(data, 170)
    with rig.running():
        rig.check(data, once=True)


def test_a_compacted_input_with_an_emptied_marker_is_read(make_rig, broker):
    rig = make_rig(1)
    rig.create(topic := f"{rig.input}-compacted", **_EAGER, **{"cleanup.policy": "compact"})
    first, second = (
        KafkaProducer(bootstrap_servers=rig.address, transactional_id=topic) for _ in "ab"
    )
    with closing(first), closing(second):
        first.init_transactions()
        first.begin_transaction()
        first.send(topic, b'{"a": 1}', b"k").get(10)
        second.init_transactions()  # the abort marker is the last of its producer, and so is kept

    def has_an_empty_batch():
        rig.producer.send(topic, b'{"a": 2}', b"k").get(10)
        time.sleep(0.3)
        with suppress(OSError):
            log = min((broker.folder / f"data-0/{topic}-0").glob("*.log")).read_bytes()
            return any(it.is_control_batch and not list(it) for it in MemoryRecords(log))

    wait_for(has_an_empty_batch)
    rig.input = topic
    with rig.running():
        assert rig.records(1)


def test_the_output_of_old_input_outlives_the_next_retention_check(make_rig, caplog):
    rig, now = make_rig(1), round(1000 * time.time())
    rig.create(topic := f"{rig.input}-kept", **{"retention.ms": -1})
    rig.input, year = topic, 365 * 86_400_000
    rig.send({"a": 1}, "k", timestamp_ms=now - year)
    with rig.running():
        rig.records(1)
        time.sleep(3)
        rig.send({"a": 1}, "k", timestamp_ms=now - 3_600_000)
        wait_for(lambda: any(m.timestamp == now - 3_600_000 for m in rig.read()))
    old, _ = rig.read()
    assert old.timestamp >= now and "older than half the retention" in caplog.text
