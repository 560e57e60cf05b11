"""Topics, real worker processes and a reader, on a real broker."""

import json
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka import admin as acls

from examples.local_broker import create_topics, has_java
from streamdpc import DPCDetector
from streamdpc_connectors import Layout
from streamdpc_connectors.kafka import Worker
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.saved import Saved
from streamdpc_connectors.streams.snapshot import streams_in
from tests import synthetic

COMMAND = [sys.executable, "-m", "streamdpc_connectors"]
needs_apache = pytest.mark.skipif(not has_java(), reason="it needs Apache Kafka")
SMALL = {"warmup": 60, "window_size": 200, "incident_gap": 20}
QUIX_APP = f"""
import logging, sys
from quixstreams import Application
from streamdpc import DPCDetector
from streamdpc_connectors.quix import score

address, source, sink, incidents, group, name, folder, *once = sys.argv[1:]
app = Application(
    address, consumer_group=group, auto_offset_reset="earliest", state_dir=folder,
    commit_interval=0.5, loglevel="INFO",
    processing_guarantee="exactly-once" if once else "at-least-once",
    consumer_extra_config={{"group.instance.id": name, "heartbeat.interval.ms": 300}},
)
rows = app.dataframe(app.topic(source, value_deserializer="bytes"))
scored = score(rows, DPCDetector(**{SMALL}), incident_topic=app.topic(incidents))
scored.to_topic(app.topic(sink))
app.run()
"""


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def login(broker, user="scorer", password="hunter2"):
    """Return the client options for the broker's secure listener."""
    return {
        "security_protocol": "SASL_SSL",
        "ssl_cafile": str(broker.folder / "ca.pem"),
        "sasl_mechanism": "SCRAM-SHA-256",
        "sasl_plain_username": user,
        "sasl_plain_password": password,
    }


def feeds(n_keys, n_rows, m=4):
    out = {}
    for k in range(n_keys):
        X = synthetic.panel(k, n_rows, m)
        X[n_rows // 2 : n_rows // 2 + 30, 1] += 10
        out[f"pump-{k}"] = synthetic.rows(X, [f"c{j}" for j in range(m)])
    return out


def expected_scores(data, settings=SMALL):
    return {key: synthetic.scores(DPCDetector(**settings), feed) for key, feed in data.items()}


def job_for(settings=SMALL, layout=None, **arguments):
    detector = DPCDetector(**settings)
    return Worker(
        "", "in", "out", "g", detector=detector, layout=layout or Layout(), **arguments
    )._job


def parts_of(snapshot):
    return [snapshot.head, *iter(lambda: snapshot.read(50_000), b"")]


def reopened(parts, job):
    partition = Partition.from_saved(Saved(parts[0]), 0, job)
    partition.add(streams_in(parts[1:], job.plan.layout))
    return partition


def undisturbed(data, n_partitions):
    """Return the incident events of `Rig.send_feeds`, by key, with no broker in between."""
    partitions = [Partition(number, 0, job_for()) for number in range(n_partitions)]
    for rows in zip(*data.values(), strict=True):
        for i, (key, row) in enumerate(zip(data, rows, strict=True)):
            partitions[i % n_partitions].offset += 1
            partitions[i % n_partitions].take(key.encode(), json.dumps(row).encode(), 0)
    events = (event for partition in partitions for event in partition.news.incidents)
    return _untimed(events)


def _untimed(events):
    """Rows with no time of their own show their messages' timestamps."""
    return sorted(
        (e | {"start": 0, "end": 0, "raised": 0} for e in events), key=lambda event: event["key"]
    )


def http_get(port, path):
    """Return the status and the text, or 0 if nothing listens."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return 200, direct.open(f"http://127.0.0.1:{port}{path}").read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Rig:
    def __init__(self, address, partitions, folder):
        self.address, self.partitions, self.folder = address, partitions, folder
        name = uuid.uuid4().hex[:8]
        self.input, self.output, self.group = f"in-{name}", f"out-{name}", f"g-{name}"
        self.state, self.incidents = f"{self.group}-{self.input}-state", f"incidents-{name}"
        create_topics(address, self.input, self.output, partitions=partitions)
        self.producer = KafkaProducer(bootstrap_servers=address)
        self.processes = []

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        self.producer.close(timeout=5)

    def send(self, value, key=None, partition=0, **more):
        value = json.dumps(value).encode() if isinstance(value, dict) else value
        self.producer.send(
            self.input, value, None if key is None else key.encode(), partition=partition, **more
        )

    def send_feeds(self, data, start=0, stop=None):
        for rows in list(zip(*data.values(), strict=True))[start:stop]:
            for i, (key, row) in enumerate(zip(data, rows, strict=True)):
                self.send(row, key, i % self.partitions)
        self.producer.flush()

    def spawn(self, command):
        with open(self.folder / "log", "ab") as log:
            self.processes.append(subprocess.Popen(command, stderr=log))
        return self.processes[-1]

    def start(self, *flags, command=COMMAND, settings=SMALL):
        flags += tuple(f"--{name.replace('_', '-')}={value}" for name, value in settings.items())
        topics = ["--input-topic", self.input, "--output-topic", self.output]
        place = ["--bootstrap-servers", self.address, "--group-id", self.group, *topics]
        quick = ["--client-option=heartbeat_interval_ms=300"]
        return self.spawn([*command, "kafka", *place, *quick, *flags])

    @contextmanager
    def running(self, address=None, settings=SMALL, **arguments):
        """Run a worker in this process, which is quicker to start, and stop it cleanly."""
        arguments["client_options"] = {"heartbeat_interval_ms": 300} | arguments.get(
            "client_options", {}
        )
        place = address or self.address, self.input, self.output, self.group
        worker = Worker(*place, detector=DPCDetector(**settings), **arguments)
        with ThreadPoolExecutor(1) as pool:
            outcome = pool.submit(worker.run)
            try:
                yield outcome
            finally:
                worker.stop()
                outcome.result()

    @contextmanager
    def admin(self):
        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
            yield admin

    def create(self, topic, **configs):
        with self.admin() as admin:
            about = {"num_partitions": 1, "configs": {k: str(v) for k, v in configs.items()}}
            admin.create_topics({topic: about}, wait_for_metadata=True)

    def allow(self, user, **by_kind):
        """For each kind of resource, give {name: operations}. A name may end in a star."""
        entries = [
            acls.ACL(
                f"User:{user}",
                "*",
                acls.ACLOperation[operation],
                acls.ACLPermissionType.ALLOW,
                acls.ResourcePattern(
                    acls.ResourceType[kind],
                    name.rstrip("*"),
                    acls.ACLResourcePatternType["PREFIXED" if "*" in name else "LITERAL"],
                ),
            )
            for kind, resources in by_kind.items()
            for name, operations in resources.items()
            for operation in operations.split()
        ]
        with self.admin() as admin:
            assert not admin.create_acls(entries)["failed"]
        time.sleep(0.5)  # for the broker to hear of them from the controller

    def stop(self, process):
        process.send_signal(signal.SIGTERM)
        assert process.wait(40) == 0

    def log(self):
        return (self.folder / "log").read_text() if self.processes else ""

    def read(self, topic=None, partitions=None):
        """Read all that is committed, in large fetches: noida-db errs on later ones."""
        consumer = KafkaConsumer(
            bootstrap_servers=self.address,
            isolation_level="read_committed",
            max_partition_fetch_bytes=40_000_000,
            fetch_max_wait_ms=50,
        )
        places = [
            TopicPartition(topic or self.output, p) for p in range(partitions or self.partitions)
        ]
        messages = []
        with closing(consumer):
            present = consumer.partitions_for_topic(places[0].topic) or ()
            if not (places := [place for place in places if place.partition in present]):
                return []
            consumer.assign(places)
            for place, first in consumer.beginning_offsets(places).items():
                consumer.seek(place, first)
            ends, deadline = consumer.end_offsets(places), time.monotonic() + 60
            while any(consumer.position(place) < ends[place] for place in places):
                assert time.monotonic() < deadline, "the topic cannot be read to its end"
                batches = consumer.poll(timeout_ms=100, max_records=10**6)
                messages += [message for batch in batches.values() for message in batch]
        return messages

    def records(self, count):
        """Wait for the outputs of ``count`` different messages, and return them all."""

        def enough():
            records = [json.loads(message.value) for message in self.read()]
            return (
                len({(r["partition"], r["offset"], r["time"]) for r in records}) >= count
                and records
            )

        return wait_for(enough)

    def check(self, data, once=False, settings=SMALL):
        """Every row has its output, with an undisturbed score, and any repeat is identical."""
        total = sum(map(len, data.values()))
        records, first = self.records(total), {}
        for record in records:
            assert first.setdefault((record["partition"], record["offset"]), record) == record
        got = defaultdict(list)
        for place in sorted(first):
            got[first[place]["key"]].append(first[place]["score"])
        assert got == expected_scores(data, settings)
        assert not once or len(records) == total

    def check_incidents(self, data, once=False, partitions=1):
        """The events are those of an undisturbed run, in order, and any repeat is identical."""
        expected = undisturbed(data, self.partitions)

        def enough():
            values = [message.value for message in self.read(self.incidents, partitions)]
            return len(set(values)) >= len(expected) and values

        values = wait_for(enough)
        events = map(json.loads, values if once else dict.fromkeys(values))
        assert _untimed(events) == expected
        assert {event["state"] for event in expected} == {"open", "closed"}
