"""The host of one input partition, and its place in that partition."""

import time
from typing import Any

from streamdpc_connectors.kafka.job import Job
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.limits import MAX_LABEL
from streamdpc_connectors.streams.records import Record
from streamdpc_connectors.streams.saved import Saved
from streamdpc_connectors.streams.snapshot import Snapshot


class Partition(Host):
    def __init__(self, number: int, offset: int, job: Job) -> None:
        super().__init__(job.plan, f"partition {number}: ")
        self.number, self.job = number, job
        self.offset = offset  # of the next message
        self.born = time.time()

    def take(
        self, key: bytes | None, value: bytes, timestamp_ms: int, headers: Any = ()
    ) -> list[Record]:
        """Return the records that a message completes, or raise `BadRecord`."""
        if key and len(key) > MAX_LABEL:
            raise BadRecord(f"its key is longer than the limit of {MAX_LABEL} bytes")
        self.origin, fields = (
            f"{self.number}/{self.offset}",
            self.job.decoder.decode(value, headers),
        )
        return self.receive(control.key_text(key), fields, timestamp_ms)

    def begin_snapshot(self, **values: Any) -> Snapshot:
        return super().begin_snapshot(offset=self.offset, born=self.born, **values)

    @classmethod
    def from_saved(cls, head: Saved, number: int, job: Job) -> "Partition":
        partition = cls(number, head.values["offset"], job)
        partition.born = head.values["born"]
        partition.restore(head)
        return partition
