"""Score three pumps with Quix Streams, on a local broker."""

import tempfile

from local_broker import local_broker
from quixstreams import Application
from sensor_feed import pump

from streamdpc_connectors.quix import score

with tempfile.TemporaryDirectory() as folder, local_broker(folder) as broker:
    app = Application(
        broker.address,
        consumer_group="example",
        auto_offset_reset="earliest",
        state_dir=f"{folder}/state",
        loglevel="ERROR",
    )
    pumps = app.topic("pumps")
    with app.get_producer() as producer:
        for seed in range(3):
            for row in pump(seed=seed):
                message = pumps.serialize(f"pump-{seed}", row)
                producer.produce(pumps.name, message.value, message.key)

    records = score(app.dataframe(pumps))
    alarms = records.filter(lambda record: record["status"] == "anomaly")
    alarms.update(lambda record: print(record["key"], record["offset"], record["top_channels"][0]))
    app.run(timeout=3, collect=False)
