"""Start a broker, three pumps' feed and a worker, and print incidents as they come."""

import json
import logging
import signal
import tempfile
import threading
import time
from contextlib import closing
from itertools import count

from kafka import KafkaConsumer, KafkaProducer
from local_broker import create_topics, local_broker
from sensor_feed import pump

from streamdpc_connectors.kafka import Worker

ROWS_A_SECOND = 100
stopping = threading.Event()


def feed(address: str) -> None:
    """Each pump's pressure line blocks once in 1200 rows, and they take turns."""
    with closing(KafkaProducer(bootstrap_servers=address)) as producer:
        for t in count():
            if t % 1200 == 0:
                pumps = [pump(seed=t + k) for k in range(3)]
            for k, rows in enumerate(pumps):
                row = rows[(t + 200 * k) % 1200] | {"time": round(time.time(), 3)}
                producer.send("pumps", json.dumps(row).encode(), f"pump-{k}".encode())
            if stopping.wait(1 / ROWS_A_SECOND):
                return


def show(event: dict) -> None:
    top = event["channels"][0]
    words = f"{top['name']} read {top['observed']:.3g}, expected {top['expected']:.3g}"
    print(f"{event['key']}: {event['state']}, {event['severity']}: {words}", flush=True)


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    logging.getLogger("streamdpc").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, local_broker(folder) as broker:
        create_topics(broker.address, "pumps", "scores", "incidents")
        print(f"{broker.name} is at {broker.address}. Ctrl-C stops it all.", flush=True)
        print("The first run compiles for a minute or so.", flush=True)
        worker = Worker(broker.address, "pumps", "scores", "demo", incident_topic="incidents")
        threads = (
            threading.Thread(target=worker.run),
            threading.Thread(target=feed, args=(broker.address,)),
        )
        for thread in threads:
            thread.start()
        options = {"bootstrap_servers": broker.address, "auto_offset_reset": "earliest"}
        try:
            with closing(KafkaConsumer("incidents", **options)) as consumer:
                while all(map(threading.Thread.is_alive, threads)):
                    for batch in consumer.poll(timeout_ms=200).values():
                        for message in batch:
                            show(json.loads(message.value))
        finally:
            stopping.set()
            worker.stop()
            for thread in threads:
                thread.join()


if __name__ == "__main__":
    main()
