"""Score one poll's messages from a partition, and send what comes of them."""

from dataclasses import dataclass, field
from typing import Any

import orjson

from streamdpc_connectors.kafka.job import Job
from streamdpc_connectors.kafka.output import Sender
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.records import Record, origin_of


@dataclass
class Batch:
    """Records and the reasons for dead letters, each beside the message that it came from."""

    scored: list[tuple[Any, Record]] = field(default_factory=list)
    dead: list[tuple[Any, str]] = field(default_factory=list)

    @classmethod
    def score(cls, messages: list[Any], partition: Partition, committed: int) -> "Batch":
        """Messages before the offset ``committed`` are a replay, and give no output."""
        batch = cls()
        for message in messages:
            if message.offset < partition.offset:
                continue
            partition.offset = message.offset + 1
            if message.value is None:  # a tombstone
                continue
            news = message.offset >= committed
            try:
                records = partition.take(message.key, message.value, message.timestamp)
                batch.scored += [(message, record) for record in records if news]
            except BadRecord as error:
                if news:
                    batch.dead.append((message, str(error)))
        return batch

    def alarms(self) -> list[tuple[Any, Record]]:
        return [(message, record) for message, record in self.scored if record["is_anomaly"]]

    def send(self, sender: Sender, job: Job, n_outputs: int) -> None:
        for message, record in self.alarms() if job.alarms_only else self.scored:
            key = message.key
            if job.recipe.layout.interval:  # a gathered row comes from many messages
                key = None if record["key"] is None else record["key"].encode()
            # Records with no key would be scattered, and lose their order.
            partition = message.partition % n_outputs if key is None else None
            value = orjson.dumps(origin_of(message) | record)
            sender.send(job.output_topic, value, key, partition)
        for message, reason in self.dead:
            sender.send_dead_letter(job.dead_letter_topic, message, reason)
