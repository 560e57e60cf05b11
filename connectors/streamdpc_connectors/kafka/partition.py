"""The streams of one input partition.

Their state depends on the partition's messages and on nothing else: not on the clock, nor on how
messages were batched. That is why a replay from a checkpoint gives the same scores.
"""

import logging
import time
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

from streamdpc import DPCDetector
from streamdpc.hosting import refit_seconds
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.limits import MAX_LABEL
from streamdpc_connectors.streams.messages import decode
from streamdpc_connectors.streams.records import Record
from streamdpc_connectors.streams.rows import RowReader
from streamdpc_connectors.streams.saved import Saved, pack_streams, settings_of
from streamdpc_connectors.streams.stream import Stream

logger = logging.getLogger("streamdpc")


@dataclass(frozen=True)
class Recipe:
    """All that decides a partition's scores, besides its messages."""

    detector: DPCDetector
    layout: Layout
    max_streams: int
    idle_timeout: float

    @property
    def settings(self) -> dict[str, Any]:
        limits = {"max_streams": self.max_streams, "idle_timeout": self.idle_timeout}
        return settings_of(self.detector, self.layout, **limits)


class Partition:
    def __init__(self, number: int, offset: int, recipe: Recipe, reader: RowReader) -> None:
        self.number = number
        self.offset = offset  # of the next message
        self.recipe = recipe
        self.reader = reader
        self.streams: OrderedDict[str | None, Stream] = OrderedDict()  # least recently seen first
        self.previous_timestamp = 0
        self.born = time.time()
        # For the worker to report and clear.
        self.newcomers: list[str] = []
        self.refit_seconds = 0.0
        self.late_readings = 0

    def take(self, key: bytes | None, value: bytes, timestamp_ms: int) -> list[Record]:
        """Return the records that a message completes, or raise `BadRecord`."""
        layout = self.recipe.layout
        if key and len(key) > MAX_LABEL:
            raise BadRecord(f"its key is longer than the limit of {MAX_LABEL} bytes")
        fields = decode(value)
        name = control.key_text(key)
        if command := control.command_in(fields):
            self._obey(command, control.target(fields, name))
            return []
        row = self.reader.read(fields)
        if layout.key_field or layout.name_field:  # a lone reading's message key names its sensor
            name = row.key
        stream = self.streams.get(name) or Stream(
            name, self.recipe.detector.clone(), layout, f"{self.number}/{self.offset}"
        )
        seconds, late = refit_seconds(stream.detector), stream.late
        records = stream.take(row, timestamp_ms)
        self.refit_seconds += refit_seconds(stream.detector) - seconds
        self.late_readings += stream.late - late
        if name is not None and name not in self.streams:
            self.newcomers.append(name)
        self.streams[name] = stream
        self.streams.move_to_end(name)
        stream.last_seen = timestamp_ms
        # Two messages must agree that time has passed, so one wrong stamp evicts nothing.
        now, self.previous_timestamp = min(self.previous_timestamp, timestamp_ms), timestamp_ms
        return records + self._evict(now) if len(self.streams) > 1 else records

    def _obey(self, command: str, name: str | None) -> None:
        if stream := self.streams.get(name):
            stream.obey(command)
            done = "accepts its last incident" if command == "accept" else "has a new baseline"
            logger.info("partition %d: stream %.80r %s", self.number, name, done)
        else:  # every partition is told, so this is usual in all but one
            logger.info("partition %d: no stream %.80r here to %s", self.number, name, command)

    def _evict(self, now: int) -> list[Record]:
        records: list[Record] = []
        while True:
            oldest = next(iter(self.streams.values()))
            if len(self.streams) > self.recipe.max_streams:
                why = f"the partition is at its limit of {self.recipe.max_streams} streams"
            elif now - oldest.last_seen > 1000 * self.recipe.idle_timeout:
                why = f"it has been idle for over {self.recipe.idle_timeout:g} s"
            else:
                return records
            logger.warning("partition %d: evicted stream %.80r: %s", self.number, oldest.key, why)
            records += self.streams.pop(oldest.key).finish()

    def to_bytes(self) -> bytes:
        values = {name: getattr(self, name) for name in ("offset", "previous_timestamp", "born")}
        return pack_streams(self.streams.values(), self.recipe.settings, **values)

    @classmethod
    def from_saved(
        cls, saved: Saved, number: int, recipe: Recipe, reader: RowReader
    ) -> "Partition":
        streams, values = saved.streams(recipe.settings, recipe.layout), saved.values
        partition = cls(number, values["offset"], recipe, reader)
        partition.streams.update((stream.key, stream) for stream in streams)
        partition.previous_timestamp, partition.born = values["previous_timestamp"], values["born"]
        return partition
