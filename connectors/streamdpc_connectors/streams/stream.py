"""One stream: its detector, and what stands between the records and the detector."""

from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from streamdpc import DPCDetector
from streamdpc.hosting import (
    CHANGEABLE,
    Array,
    Judgement,
    Repairs,
    clean_next,
    detector_from_bytes,
    detector_to_bytes,
    pack,
    score_and_learn,
    standing_of,
    tracker_of,
    understood,
    unpack,
)
from streamdpc_connectors.streams.counters import CounterWatch
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.gather import Gathered, carried_on
from streamdpc_connectors.streams.history import History
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.records import Event, Record, record
from streamdpc_connectors.streams.rounds import Rounds, gatherer_for
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.times import format_time, parse_time

_KIND = "stream"
_WARMING_UP = Judgement(0.0, 0.0, "warming_up")


def _time_of(row: Row, timestamp_ms: int | None) -> Any:
    if row.time is None and timestamp_ms is not None and 0 <= timestamp_ms < 1e14:
        return format_time(1000 * timestamp_ms)
    return row.time


def unscored(key: str | None, row: Row, timestamp_ms: int | None, cleaned: bool) -> Record:
    """Return the record of a row whose stream has no detector."""
    more = {"cleaned": row.readings} if cleaned else {}
    return record(key, _time_of(row, timestamp_ms), {}, _WARMING_UP) | more


class Stream:
    def __init__(
        self, key: str | None, detector: DPCDetector, layout: Layout, origin: str = ""
    ) -> None:
        """``origin`` says where a new stream begins, which keeps its incidents' ids apart."""
        tracker = tracker_of(detector)
        tracker.key, tracker.origin = key, tracker.origin or origin
        self.key = key
        self.detector = detector
        self.layout = layout
        self.gatherer = gatherer_for(layout) if layout.interval else None
        self.history: History | None = None
        self.repairs: Repairs | None = None  # if its records are to have the cleaned row
        self.counters = CounterWatch()
        self.has_own_times = False  # or else a record's time is its message's timestamp
        self.events: list[Event] = []  # incidents that have opened, turned major or closed

    @property
    def late(self) -> int:
        return self.gatherer.late if self.gatherer else 0

    def take(self, row: Row, timestamp_ms: int | None) -> list[Record]:
        """Take in one message's row, and return the records that it completes."""
        time = _time_of(row, timestamp_ms)
        self.has_own_times = row.time is not None
        if self.gatherer:
            self.gatherer.heard = 1000 * (timestamp_ms or 0)
            return [self._score(*r) for r in self.gather(time, row.readings, self.has_own_times)]
        return [self._score(time, row.readings)]

    def recall(self, row: Row, timestamp_ms: int | None) -> list[Record]:
        """Take in what some channels read at an unknown time. A known value beats it."""
        if self.gatherer and self.gatherer.carry:
            self.gatherer.carried = carried_on(row.readings, self.gatherer.carried)
        return []

    @property
    def awaits_tick(self) -> bool:
        """Whether it has a row that the passing of time would close."""
        gatherer = self.gatherer
        return bool(
            gatherer and gatherer.open and (not self.has_own_times or isinstance(gatherer, Rounds))
        )

    def tick(self, timestamp_ms: int) -> list[Record]:
        assert self.gatherer
        return [self._score(*row) for row in self.gatherer.advance(1000 * timestamp_ms)]

    def begin(self, channels: Collection[str]) -> None:
        """Learn any history, if no row has been scored yet."""
        if self.history and not tracker_of(self.detector).n_rows:
            self.history.teach(self.detector, self.key, channels)
        self.history = None

    def gather(self, time: Any, readings: Mapping[str, float], is_own: bool = True) -> Gathered:
        assert self.gatherer
        try:
            moment = parse_time(time, self.layout.day_first)
        except ValueError as error:
            raise BadRecord(str(error)) from None
        return self.gatherer.add(moment, readings, is_own)

    def finish(self) -> list[Record]:
        """Score the intervals that are still open, and close any incident."""
        records = [self._score(*row) for row in self.gatherer.flush()] if self.gatherer else []
        self.events += [Event(incident) for incident in tracker_of(self.detector).close()]
        return records

    def take_events(self) -> list[Event]:
        events, self.events = self.events, []
        return events

    def standing(self) -> tuple[int, bool]:
        """Return how many channels it has, and whether it is warm."""
        return standing_of(self.detector)

    def follow(self, template: DPCDetector) -> None:
        """Take another detector's values for the settings that may change."""
        for name in CHANGEABLE:
            if getattr(self.detector, name) != (value := getattr(template, name)):
                setattr(self.detector, name, value)

    def _score(self, time: Any, readings: dict[str, float]) -> Record:
        if self.history:
            self.begin(readings)
        if found := self.counters.found:
            readings = {name: value for name, value in readings.items() if name not in found}
        elif self.counters.rows_left:
            self.counters.see(readings, self.layout.columns)
        dated = self.has_own_times or self.layout.message_time
        t = seconds_of(time, self.layout.day_first) if dated else None
        cleaned = self.repairs and clean_next(self.detector, self.repairs, readings, t)
        judged, incidents = score_and_learn(self.detector, readings, t, time)
        if incidents:
            self.events += [Event(incident) for incident in incidents]
        made = record(self.key, time, readings, judged)
        return made if cleaned is None else made | {"cleaned": cleaned}

    def clean_many(self, values: Array, names: list[str], seconds: Array) -> list[dict[str, float]]:
        """Return rows cleaned, just before the detector is given them as a block."""
        assert self.repairs
        twin, rows = detector_from_bytes(detector_to_bytes(self.detector)), []
        for row, t in zip(values.tolist(), seconds.tolist(), strict=True):
            rows.append(clean_next(twin, self.repairs, x := dict(zip(names, row, strict=True)), t))
            twin.learn_one(x, t)
        return rows

    def obey(self, command: str) -> str:
        """Carry out what `control.command_in` gave, and say what was done. See also `accept`."""
        name, _, wanted = command.partition(" ")
        if name == "rebaseline":
            self.detector.rebaseline()
            return "has a new baseline"
        tracker = tracker_of(self.detector)
        before, incident = tracker.open, self.detector.accept(wanted or None)
        self.events += [Event(incident)] if tracker.open is not before else []
        return f"accepts the incident {incident.id} of {incident.start}: {incident}"

    def without_counters(self, values: Array, names: list[str], trusted: Collection[str]) -> Array:
        """Blank the counters in whole rows, as `take` would one row at a time."""
        watched = min(self.counters.rows_left, len(values))
        for row in values[:watched].tolist():
            self.counters.see(dict(zip(names, row, strict=True)), trusted)
        if found := [j for j, name in enumerate(names) if name in self.counters.found]:
            values = values.copy()
            values[watched:, found] = np.nan
        return values

    def to_bytes(self) -> bytes:
        values: dict[str, Any] = {
            "key": self.key,
            "has_own_times": self.has_own_times,
            "counters": asdict(self.counters),
            "gatherer": self.gatherer and self.gatherer.state(),
        }
        arrays: dict[str, Any] = {
            "detector": np.frombuffer(detector_to_bytes(self.detector), np.uint8)
        }
        if self.repairs:
            values["repairs"], more = self.repairs.capture()
            arrays |= more
        return pack(_KIND, values, arrays)

    @classmethod
    @understood()
    def from_bytes(cls, data: bytes, layout: Layout) -> "Stream":
        values, arrays = unpack(_KIND, data)
        stream = cls(values["key"], detector_from_bytes(arrays["detector"].tobytes()), layout)
        stream.has_own_times = values.get("has_own_times", False)
        stream.counters = CounterWatch(**values["counters"])
        stream.repairs = Repairs.restore(values["repairs"], arrays) if "repairs" in values else None
        if stream.gatherer:
            stream.gatherer.restore(values["gatherer"])
        return stream
