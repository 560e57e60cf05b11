"""What comes of some of a partition's messages, and how it is sent."""

from dataclasses import dataclass, field
from typing import Any

import orjson

from streamdpc_connectors.kafka.job import Job
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.kafka.stamps import Stamps
from streamdpc_connectors.streams.host import News
from streamdpc_connectors.streams.records import Event, Record, origin_of


@dataclass
class Batch:
    """Records, incident events and the reasons for dead letters, each beside its message."""

    scored: list[tuple[Any, Record]] = field(default_factory=list)
    incidents: list[tuple[Any, Event]] = field(default_factory=list)
    dead: list[tuple[Any, str]] = field(default_factory=list)
    news: News = field(default_factory=News)

    def alarms(self) -> list[tuple[Any, Record]]:
        return [(message, record) for message, record in self.scored if record["is_anomaly"]]

    def send(self, sender: Sender, job: Job, stamps: Stamps) -> None:
        stamp = {t: stamps.now_for(t) for t in (job.output_topic, job.incident_topic) if t}

        def send(topic: str, message: Any, key: bytes | None, value: Record) -> None:
            # Records with no key would be scattered, and lose their order.
            partition = message.partition % sender.partitions_of(topic) if key is None else None
            sender.send(topic, orjson.dumps(value), key, partition, stamp[topic](message.timestamp))

        for message, record in self.alarms() if job.alarms_only else self.scored:
            # A gathered row comes from many messages.
            key = _key_of(record) if job.plan.layout.interval else message.key
            send(job.output_topic, message, key, origin_of(message) | record)
        if job.incident_topic:
            for message, event in self.incidents:
                send(job.incident_topic, message, _key_of(event), event)
        for message, reason in self.dead:
            sender.send_dead_letter(job.dead_letter_topic, message, reason)


def _key_of(record: Record) -> bytes | None:
    return None if record["key"] is None else record["key"].encode()
