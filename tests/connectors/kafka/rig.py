"""Topics, real worker processes and a reader, on a real broker."""

import json
import signal
import subprocess
import sys
import time
import uuid
from collections import defaultdict

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from examples.local_broker import create_topics
from streamdpc import DPCDetector
from tests import synthetic

COMMAND = [sys.executable, "-m", "streamdpc_connectors"]
SMALL = {"warmup": 60, "window_size": 200}


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def feeds(n_keys, n_rows, m=4):
    out = {}
    for k in range(n_keys):
        X = synthetic.panel(k, n_rows, m)
        X[n_rows // 2 : n_rows // 2 + 30, 1] += 10
        out[f"pump-{k}"] = synthetic.rows(X, [f"c{j}" for j in range(m)])
    return out


def expected_scores(data, settings=SMALL):
    return {key: synthetic.scores(DPCDetector(**settings), feed) for key, feed in data.items()}


class Rig:
    def __init__(self, address, partitions, folder):
        self.address, self.partitions, self.folder = address, partitions, folder
        name = uuid.uuid4().hex[:8]
        self.input, self.output, self.group = f"in-{name}", f"out-{name}", f"g-{name}"
        create_topics(address, self.input, self.output, partitions=partitions)
        self.producer = KafkaProducer(bootstrap_servers=address)
        self.processes = []

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        self.producer.close(timeout=5)
        print(self.log())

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

    def stop(self, process):
        process.send_signal(signal.SIGTERM)
        assert process.wait(40) == 0

    def log(self):
        return (self.folder / "log").read_text() if self.processes else ""

    def read(self, topic=None, partitions=None):
        """Read all that is committed, in one large fetch: noida-db errs on later ones."""
        consumer = KafkaConsumer(
            bootstrap_servers=self.address,
            isolation_level="read_committed",
            max_partition_fetch_bytes=40_000_000,
            fetch_max_wait_ms=50,
        )
        places = [
            TopicPartition(topic or self.output, p) for p in range(partitions or self.partitions)
        ]
        consumer.assign(places)
        for place in places:
            consumer.seek(place, 0)
        messages = []
        while batches := consumer.poll(timeout_ms=400, max_records=10**6):
            messages += [message for batch in batches.values() for message in batch]
        consumer.close()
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
