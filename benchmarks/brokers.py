"""The Kafka worker and the Quix step beside a bare consume-and-produce loop, at 16 channels."""

import argparse
import json
import logging
import multiprocessing
import tempfile
import threading
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from benchmarks.common import as_dicts, table
from examples.local_broker import create_topics, local_broker
from streamdpc import DPCDetector
from streamdpc_connectors.kafka import Worker
from tests.connectors.kafka.proxy import SlowLink

MESSAGES, KEYS = 100_000, 10
Job = Callable[[str, str, str], None]


def bare(address: str, source: str, sink: str) -> None:
    consumer = KafkaConsumer(
        source,
        bootstrap_servers=address,
        group_id=sink,
        auto_offset_reset="earliest",
        max_poll_records=2000,
    )
    producer = KafkaProducer(bootstrap_servers=address, batch_size=128 * 1024, linger_ms=5)
    for message in consumer:
        producer.send(sink, message.value, message.key)


def worker(address: str, source: str, sink: str) -> None:
    Worker(address, source, sink, sink, checkpoint_interval="5s").run()


def exactly_once(address: str, source: str, sink: str) -> None:
    Worker(address, source, sink, sink, checkpoint_interval="5s", exactly_once=True).run()


def quix(address: str, source: str, sink: str) -> None:
    from quixstreams import Application

    from streamdpc_connectors.quix import score

    with tempfile.TemporaryDirectory() as folder:
        app = Application(
            address,
            consumer_group=sink,
            auto_offset_reset="earliest",
            state_dir=folder,
            loglevel="ERROR",
        )
        score(app.dataframe(app.topic(source, value_deserializer="bytes"))).to_topic(
            app.topic(sink)
        )
        app.run()


def rows(n: int) -> list[bytes]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2)) @ rng.normal(size=(2, 16)) + rng.normal(size=(n, 16))
    DPCDetector().process_many(X[:1000])  # compile now, if need be
    return [json.dumps(x).encode() for x in as_dicts(X.round(4))]


@contextmanager
def running(
    job: Job, address: str, source: str, link: str = ""
) -> Iterator[tuple[KafkaConsumer, TopicPartition]]:
    sink = TopicPartition(f"out-{uuid.uuid4().hex}", 0)
    create_topics(address, sink.topic)
    process = multiprocessing.get_context("spawn").Process(
        target=job, args=(link or address, source, sink.topic)
    )
    process.start()
    reader = KafkaConsumer(
        bootstrap_servers=address, auto_offset_reset="earliest", isolation_level="read_committed"
    )
    try:
        yield reader, sink
    finally:
        process.terminate()
        process.join()
        reader.close()


def throughput(job: Job, address: str, source: str) -> float:
    """Messages a second, once the first twentieth is out."""
    with running(job, address, source) as (reader, sink):
        marks = []
        for goal in (MESSAGES // 20, MESSAGES):
            while (end := reader.end_offsets([sink])[sink]) < goal:
                time.sleep(0.05)
            marks.append((end, time.perf_counter()))
    count, seconds = np.subtract(marks[1], marks[0])
    return count / seconds


def latency(
    job: Job, address: str, producer: KafkaProducer, n_partitions: int = 1, link: str = ""
) -> str:
    """From sending a row to reading its committed record, at 500 messages a second.

    The job connects through ``link``, if there is one.
    """
    source, values, sent, delays = f"in-{uuid.uuid4().hex}", rows(4000), defaultdict(deque), []
    create_topics(address, source, partitions=n_partitions)

    def send(values: list[bytes]) -> None:
        began = time.perf_counter()
        for i, value in enumerate(values):
            time.sleep(max(began + i / 500 - time.perf_counter(), 0))
            sent[key := b"%d" % (i % n_partitions)].append(time.perf_counter())
            producer.send(source, value, key, partition=i % n_partitions)

    with running(job, address, source, link) as (reader, sink):
        reader.assign([sink])
        for part in (values[:n_partitions], values):  # the first shows that it has started
            threading.Thread(target=send, args=(part,)).start()
            for _ in part:
                key = next(reader).key
                delays.append(time.perf_counter() - sent[key].popleft())
    median, tail = 1e3 * np.quantile(delays[1000:], [0.5, 0.99])
    return f"{median:.0f} ms, {tail:.0f} ms"


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--bootstrap-servers", help="by default a local test broker is started")
    address = options.parse_args().bootstrap_servers
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        if not address:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            address = stack.enter_context(local_broker(folder)).address
        source = f"in-{uuid.uuid4().hex}"
        create_topics(address, source)
        producer = KafkaProducer(bootstrap_servers=address, batch_size=128 * 1024)
        stack.callback(producer.close)
        for i, value in enumerate(rows(MESSAGES)):
            producer.send(source, value, b"%d" % (i % KEYS))
        producer.flush()
        jobs = {
            "bare loop": bare,
            "worker": worker,
            "`--exactly-once`": exactly_once,
            "Quix step": quix,
        }
        rounds = [[throughput(job, address, source) for job in jobs.values()] for _ in range(3)]
        rates = dict(zip(jobs, np.median(rounds, axis=0), strict=True))
        table(
            ["", "messages a second", "of the bare loop", "latency: median, 99th percentile"],
            (
                [
                    name,
                    f"{rate:,.0f}",
                    f"{rate / rates['bare loop']:.0%}",
                    latency(jobs[name], address, producer),
                ]
                for name, rate in rates.items()
            ),
        )
        if address.startswith("127.0.0.1:"):
            link = stack.enter_context(SlowLink(address, 0.01)).address
            table(
                ["Twelve partitions, 10 ms away", "latency: median, 99th percentile"],
                (
                    [name, latency(jobs[name], address, producer, 12, link)]
                    for name in list(jobs)[1:3]
                ),
            )


if __name__ == "__main__":
    main()
