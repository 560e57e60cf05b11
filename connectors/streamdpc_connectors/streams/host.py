"""The host: messages in, records and incidents out.

It owns a source's streams, their limit, control messages and snapshots. Its state depends on the
messages and on nothing else: not on the clock, nor on how they were batched. That is why a replay
from a snapshot gives the same scores.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from streamdpc.hosting import Repairs, detector_with, refit_seconds, tracker_of, understood
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.idleness import Idleness
from streamdpc_connectors.streams.plan import Plan, lasting, require_same
from streamdpc_connectors.streams.records import Event, Record
from streamdpc_connectors.streams.roster import Roster
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.saved import Saved, pack_streams
from streamdpc_connectors.streams.snapshot import Snapshot
from streamdpc_connectors.streams.stream import Stream, unscored

logger = logging.getLogger("streamdpc.live")


class TooManyStreams(ValueError):
    """A source that must score every row has met more keys than its limit."""


@dataclass
class News:
    """What has happened in a host besides its records, for the source to take and report."""

    incidents: list[Event] = field(default_factory=list)
    newcomers: list[str] = field(default_factory=list)
    evictions: list[tuple[str | None, str]] = field(default_factory=list)  # and the reason
    refused_rows: int = 0
    late_readings: int = 0
    refit_seconds: float = 0.0


class Host:
    """``plan`` is the one in force. After `restore` it is the saved one, until `take_new_plan`.

    ``origin`` says where the source is, and keeps apart the incidents' ids of streams that begin
    at different places. ``where`` is put before the lines that it logs.
    """

    def __init__(self, plan: Plan, where: str = "") -> None:
        self.wanted, self.where, self.origin = plan, where, ""
        self.streams: dict[str | None, Stream] = {}
        self.roster: Roster[str | None] = Roster(
            None, plan.settings["warmup"], plan.settings["window_size"]
        )
        self.idleness = Idleness(inf)
        self.news = News()
        self.snapshot: Snapshot | None = None  # the one being written
        self._gathering: dict[str | None, None] = {}  # those with a row that `tick` may close
        self._use(plan)

    def _use(self, plan: Plan) -> None:
        self.plan, self._evicts = plan, plan.idle_timeout is not None
        self.roster.max_streams = plan.max_streams
        self.idleness.timeout = inf if plan.idle_timeout is None else plan.idle_timeout

    # Messages

    def receive(
        self, key: str | None, fields: dict[str, Any], timestamp_ms: int, is_old: bool = False
    ) -> list[Record]:
        """Return the records that a message completes, or raise `BadRecord`."""
        if command := control.command_in(fields):
            if not is_old:
                self.order(command, control.target(fields, key))
            return []
        layout, row = self.plan.layout, self.plan.reader.read(fields)
        if layout.key_field or layout.name_field:  # a lone reading's message key names its sensor
            key = row.key
        return self.take_row(key, row, timestamp_ms, is_old)

    def take_row(
        self, key: str | None, row: Row, timestamp_ms: int, is_old: bool = False
    ) -> list[Record]:
        """A row that ``is_old`` is not scored: it only says what its channels last read."""
        stream, displaced = self.streams.get(key), []
        if stream is None:
            admitted = self.roster.admit(key, len(row.readings)) if self._evicts else []
            if admitted is None:
                self.news.refused_rows += 1
                return (
                    []
                    if self.plan.layout.interval
                    else [unscored(key, row, timestamp_ms, self.plan.cleaned)]
                )
            stream, displaced = self._new_stream(key), admitted
        records = self._change(stream, stream.recall if is_old else stream.take, row, timestamp_ms)
        if key not in self.streams:  # only now, so that a bad record leaves no stream
            self.streams[key] = stream
            self.news.newcomers += [] if key is None else [key]
        if stream.awaits_tick:
            self._gathering[key] = None
        if self._evicts:
            self.hear(stream, (timestamp_ms,))
            if displaced:
                records += self._evict(displaced, "it has gone quiet, and another needs its place")
            records += self.make_room()
        return records

    def tick(self, timestamp_ms: int) -> list[Record]:
        """Say what time it is, for rows that are gathered by their messages' timestamps."""
        records = []
        for key in sorted(self._gathering, key=str):
            stream = self.streams[key]
            if stream.awaits_tick:
                records += self._change(stream, stream.tick, timestamp_ms)
            if not stream.awaits_tick:
                del self._gathering[key]
        return records

    @property
    def awaits_tick(self) -> bool:
        return bool(self._gathering)

    def obey(self, command: str, key: str | None) -> str:
        """Carry out a control message and say what was done, or raise `ValueError`."""
        return self._change(self.streams[key], self.streams[key].obey, command)

    def order(self, command: str, key: str | None) -> None:
        """Like `obey`, for a sender who can only look in the log."""
        if key not in self.streams:  # every Kafka partition is told, so this is usual there
            logger.info("%sno stream %.80r here to %.80s", self.where, key, command)
            return
        try:
            done = self.obey(command, key)
        except ValueError as error:
            done = f"accepts nothing: {error}"
        logger.info("%sstream %.80r %s", self.where, key, done)

    def _change(self, stream: Stream, call: Any, *arguments: Any) -> Any:
        if self.snapshot:
            self.snapshot.secure(stream)
        news, seconds, late = self.news, refit_seconds(stream.detector), stream.late
        result = call(*arguments)
        news.refit_seconds += refit_seconds(stream.detector) - seconds
        news.late_readings += stream.late - late
        if stream.events:
            news.incidents += stream.take_events()
        return result

    def take_news(self) -> News:
        news, self.news = self.news, News()
        return news

    # Streams

    def open(self, key: str | None) -> Stream:
        """Return a key's stream, which is made if need be. Past the limit, raise an error."""
        if key not in self.streams:
            if len(self.streams) >= (self.plan.max_streams or inf):
                raise TooManyStreams(f"more than {self.plan.max_streams} values")
            self.streams[key] = self._new_stream(key)
        return self.streams[key]

    def _new_stream(self, key: str | None) -> Stream:
        return self._equipped(self.plan.new_stream(key, self.origin))

    def _equipped(self, stream: Stream) -> Stream:
        stream.history = self.plan.history
        stream.repairs = (stream.repairs or Repairs()) if self.plan.cleaned else None
        return stream

    def hear(self, stream: Stream, timestamps_ms: Iterable[int]) -> None:
        self.roster.hear(stream.key, *stream.standing())
        for stamp in timestamps_ms:
            self.idleness.hear(stream.key, stamp)

    def make_room(self) -> list[Record]:
        """Evict the streams that are past the limit or idle, and return their last records."""
        records = []
        while keys := self.roster.surplus():
            records += self._evict(keys, f"there is no room past {self.roster.limit}")
        while keys := self.idleness.expired():
            records += self._evict(keys, f"it has been idle for over {self.idleness.timeout:g} s")
        return records

    def _evict(self, keys: list[str | None], why: str) -> list[Record]:
        records: list[Record] = []
        for key in keys:
            stream = self.streams.pop(key)
            self.roster.remove(key)
            self.idleness.remove(key)
            self._gathering.pop(key, None)
            records += self._change(stream, stream.finish)
            self.news.evictions.append((key, why))
        return records

    def open_incidents(self) -> int:
        return sum(tracker_of(s.detector).open is not None for s in self.streams.values())

    def warm_silences(self) -> Iterable[tuple[str | None, float, bool]]:
        """The pace of a stream that is still warming up is not yet known."""
        return (s for s in self.idleness.silences() if self.streams[s[0]].standing()[1])

    # Saved state

    def to_bytes(self, more: Mapping[str, np.ndarray] | None = None, **values: Any) -> bytes:
        """Save a host that evicts nothing, at once. `Saved` gives the ``values`` back."""
        return pack_streams(self.streams.values(), self.plan.settings, more, **values)

    def begin_snapshot(self, **values: Any) -> Snapshot:
        """Save it as it is now, while it goes on. Set `snapshot` to None at the end."""
        values |= {"roster": self.roster.capture(), "idleness": self.idleness.capture()}
        self.snapshot = Snapshot(pack_streams((), self.plan.settings, **values), self.streams)
        return self.snapshot

    @understood()
    def restore(self, head: Saved) -> None:
        """Open what `to_bytes` gave, or a snapshot's head, whose streams follow through `add`."""
        require_same(head.settings, lasting(self.wanted.settings))
        self._use(self.wanted.as_saved(head.settings))
        streams = head.streams(self.plan.layout)
        if "roster" in head.values:
            self.roster.restore(head.values["roster"])
            self.idleness.restore(head.values["idleness"])
        for stream in streams if self._evicts else ():  # format 1 had them here, and no roster
            self.hear(stream, [head.values["previous_timestamp"]])
        self.add(streams)

    def add(self, streams: Iterable[Stream]) -> None:
        for stream in streams:
            self.wanted.require_fit(stream)
            self.streams[stream.key] = self._equipped(stream)
            if stream.awaits_tick:
                self._gathering[stream.key] = None

    @property
    def has_old_plan(self) -> bool:
        return self.plan is not self.wanted and self.plan.settings != self.wanted.settings

    def take_new_plan(self) -> str:
        """Leave the saved plan, under which a replay has to run. Say what has changed."""
        old, new = self.plan.settings, self.wanted.settings
        self._use(self.wanted)
        for stream in self.streams.values():
            self._equipped(stream)
            if old != new:
                stream.follow(detector_with(self.plan.arguments_for(stream.key)))
        return ", ".join(f"{name} is {value}" for name, value in new.items() if old[name] != value)
