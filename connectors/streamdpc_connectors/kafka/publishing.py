"""Put rows and control messages on a topic."""

import json
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.kafka.topics import topics_of
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.times import Stamp, format_time


def publish(
    clients: Clients,
    topic: str,
    batches: Iterable[Iterable[Row]],
    layout: Layout,
    default_key: str | None,
    rate: float | None,
) -> int:
    """Send the rows, at most ``rate`` a second, and return their count."""
    sent = 0
    with topics_of(clients) as topics:
        topics.ensure(topic, 1)
        with closing(Sender(clients.producer())) as sender:
            began = time.monotonic()
            for rows in batches:
                for key, fields in _messages(rows, layout):
                    key = key or default_key
                    if rate:
                        time.sleep(max(began + sent / rate - time.monotonic(), 0))
                    value = json.dumps(fields).encode()  # orjson would turn infinity into null
                    # Rows with no key are one stream, which must stay in one partition.
                    sender.send(topic, value, key.encode() if key else None, None if key else 0)
                    sent += 1
                sender.flush()
    return sent


def _messages(rows: Iterable[Row], layout: Layout) -> Iterator[tuple[str | None, dict[str, Any]]]:
    for key, stamp, readings in rows:
        stamp = format_time(stamp.micros) if isinstance(stamp, Stamp) else stamp
        fields: dict[str, Any] = {} if stamp is None else {"time": stamp}
        if layout.key_field:
            fields[layout.key_field] = key
        for name, value in readings.items():
            if layout.name_field:
                fields[layout.name_field], name = name, layout.value_field
            fields[name] = value if value == value else None
        yield key, fields


def send_control(clients: Clients, topic: str, command: str, key: str | None) -> None:
    """Tell every partition: producers differ in which one they give a key."""
    with topics_of(clients) as topics:
        topics.require({"input": topic})
        n_partitions = len(topics.partitions(topic))
        with closing(Sender(clients.producer())) as sender:
            for partition in range(n_partitions):
                sender.send(
                    topic, control.message(command, key), key.encode() if key else None, partition
                )
            sender.flush()
