"""The streams of one input partition.

Their state depends on the partition's messages and on nothing else: not on the clock, nor on how
messages were batched. That is why a replay from a checkpoint gives the same scores.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from streamdpc.hosting import arguments_of, detector_with, refit_seconds, tracker_of
from streamdpc_connectors.kafka.idleness import Idleness
from streamdpc_connectors.kafka.job import Job, logger
from streamdpc_connectors.kafka.snapshot import Snapshot
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.limits import MAX_LABEL
from streamdpc_connectors.streams.records import Event, Record
from streamdpc_connectors.streams.roster import Roster
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.saved import Saved, lasting, pack_streams
from streamdpc_connectors.streams.stream import Stream, unscored


@dataclass
class News:
    """What has happened in a partition besides its records, for the worker to take and report."""

    incidents: list[Event] = field(default_factory=list)
    newcomers: list[str] = field(default_factory=list)
    evictions: list[tuple[str | None, str]] = field(default_factory=list)  # and the reason
    refused_rows: int = 0
    late_readings: int = 0
    refit_seconds: float = 0.0


class Partition:
    def __init__(self, number: int, offset: int, job: Job) -> None:
        self.number, self.job = number, job
        self.offset = offset  # of the next message
        self.born = time.time()
        self.streams: dict[str | None, Stream] = {}
        self.roster: Roster[str | None] = Roster(
            job.max_streams, job.settings["warmup"], job.settings["window_size"]
        )
        self.idleness = Idleness(job.idle_timeout)
        self.news = News()
        self.snapshot: Snapshot | None = None  # the one being written
        self._use(job.settings)

    def _use(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        self._template = detector_with({n: settings[n] for n in arguments_of(self.job.detector)})
        self.roster.max_streams = settings["max_streams"]
        self.idleness.timeout = settings["idle_timeout"]

    def take_new_settings(self) -> None:
        """Leave the checkpoint's settings, under which a replay has to run, for the job's."""
        self._use(self.job.settings)
        for stream in self.streams.values():
            stream.follow(self.job.detector)

    def take(
        self, key: bytes | None, value: bytes, timestamp_ms: int, headers: Any = ()
    ) -> list[Record]:
        """Return the records that a message completes, or raise `BadRecord`."""
        job, layout = self.job, self.job.layout
        if key and len(key) > MAX_LABEL:
            raise BadRecord(f"its key is longer than the limit of {MAX_LABEL} bytes")
        fields = job.decoder.decode(value, headers)
        name = control.key_text(key)
        if command := control.command_in(fields):
            self._obey(command, control.target(fields, name))
            return []
        row = job.reader.read(fields)
        if layout.key_field or layout.name_field:  # a lone reading's message key names its sensor
            name = row.key
        if stream := self.streams.get(name):
            records = self._score(stream, row, timestamp_ms)
        else:
            records = self._welcome(name, row, timestamp_ms)
        while keys := self.roster.surplus():
            records += self._evict(keys, f"the partition is past {self.roster.limit}")
        while keys := self.idleness.expired():
            records += self._evict(keys, f"it has been idle for over {self.idleness.timeout:g} s")
        return records

    def _welcome(self, name: str | None, row: Row, timestamp_ms: int) -> list[Record]:
        layout = self.job.layout
        if (displaced := self.roster.admit(name, len(row.readings))) is None:
            self.news.refused_rows += 1
            return [] if layout.interval else [unscored(name, row, timestamp_ms)]
        stream = Stream(name, self._template.clone(), layout, f"{self.number}/{self.offset}")
        records = self._score(stream, row, timestamp_ms)
        self.streams[name] = stream
        self.news.newcomers += [] if name is None else [name]
        return records + self._evict(displaced, "it has gone quiet, and another needs its place")

    def _score(self, stream: Stream, row: Row, timestamp_ms: int) -> list[Record]:
        if self.snapshot:
            self.snapshot.secure(stream)
        news, seconds, late = self.news, refit_seconds(stream.detector), stream.late
        records = stream.take(row, timestamp_ms)
        news.refit_seconds += refit_seconds(stream.detector) - seconds
        news.late_readings += stream.late - late
        if stream.events:
            news.incidents += stream.take_events()
        self._hear(stream, timestamp_ms)
        return records

    def _hear(self, stream: Stream, timestamp_ms: int) -> None:
        self.roster.hear(stream.key, *stream.standing())
        self.idleness.hear(stream.key, timestamp_ms)

    def _obey(self, command: str, name: str | None) -> None:
        if stream := self.streams.get(name):
            if self.snapshot:
                self.snapshot.secure(stream)
            try:
                done = stream.obey(command)
            except ValueError as error:
                done = f"accepts nothing: {error}"
            self.news.incidents += stream.take_events()
            logger.info("partition %d: stream %.80r %s", self.number, name, done)
        else:  # every partition is told, so this is usual in all but one
            logger.info("partition %d: no stream %.80r here to %.80s", self.number, name, command)

    def _evict(self, keys: list[str | None], why: str) -> list[Record]:
        records: list[Record] = []
        for key in keys:
            stream = self.streams.pop(key)
            if self.snapshot:
                self.snapshot.secure(stream)
            self.roster.remove(key)
            self.idleness.remove(key)
            records += stream.finish()
            self.news.incidents += stream.take_events()
            self.news.evictions.append((key, why))
        return records

    def open_incidents(self) -> int:
        return sum(tracker_of(s.detector).open is not None for s in self.streams.values())

    def warm_silences(self) -> Iterable[tuple[str | None, float, bool]]:
        """The pace of a stream that is still warming up is not yet known."""
        return (s for s in self.idleness.silences() if self.streams[s[0]].standing()[1])

    def begin_snapshot(self) -> Snapshot:
        values = {"roster": self.roster.capture(), "idleness": self.idleness.capture()}
        head = pack_streams((), self.settings, None, offset=self.offset, born=self.born, **values)
        self.snapshot = Snapshot(head, self.streams)
        return self.snapshot

    @classmethod
    def from_saved(cls, head: Saved, number: int, job: Job) -> "Partition":
        """Open a snapshot's head. Its streams follow through `add`."""
        inline = head.streams(lasting(job.settings), job.layout)
        partition = cls(number, head.values["offset"], job)
        partition.born = head.values["born"]
        partition._use({name: head.settings[name] for name in job.settings})
        if "roster" in head.values:
            partition.roster.restore(head.values["roster"])
            partition.idleness.restore(head.values["idleness"])
        for stream in inline:  # format 1 had its streams in the head, and no roster
            partition._hear(stream, head.values["previous_timestamp"])
        partition.add(inline)
        return partition

    def add(self, streams: Iterable[Stream]) -> None:
        self.streams.update((stream.key, stream) for stream in streams)
