"""Start a local broker, publish a feed, run the worker and print its alarms."""

import json
import tempfile
import threading

from kafka import KafkaConsumer, KafkaProducer
from local_broker import LocalBroker, create_topics
from sensor_feed import pump

from streamdpc_connectors.kafka import Worker

rows = pump()
with tempfile.TemporaryDirectory() as folder, LocalBroker(folder) as broker:
    create_topics(broker.address, "pumps", "scores")
    producer = KafkaProducer(bootstrap_servers=broker.address)
    for row in rows:
        producer.send("pumps", json.dumps(row).encode(), key=b"pump-7")
    producer.close()

    worker = Worker(broker.address, "pumps", "scores", group_id="example")
    thread = threading.Thread(target=worker.run)
    thread.start()
    consumer = KafkaConsumer(
        "scores",
        bootstrap_servers=broker.address,
        auto_offset_reset="earliest",
        consumer_timeout_ms=90_000,
    )
    try:
        for _ in rows:
            record = json.loads(next(consumer).value)
            if record["is_anomaly"]:
                blamed = record["top_channels"][0]["name"]
                print(f"{record['key']} offset {record['offset']}: {record['status']}, {blamed}")
    finally:
        consumer.close()
        worker.stop()
        thread.join()
