"""Gather single readings into one row for each interval of event time."""

import logging
from collections.abc import Collection, Mapping
from heapq import heapify, heappop, heappush
from typing import Any, cast

from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.times import duration_text, format_time

logger = logging.getLogger("streamdpc")

# A reading more than this many intervals ahead of the clock is a leap. The clock follows only
# when several readings in a row agree, so one wrong stamp cannot make the rest late.
_LEAP = 5
_WITNESSES = 3
# If this many readings in a row then belong before the leap, it was wrong all the same.
_RECANT = 20
# Open intervals that may lie beyond the clock.
_MOST_AHEAD = 1000

Gathered = list[tuple[str, dict[str, float]]]


def carried_on(carried: Mapping[str, float], readings: Mapping[str, float]) -> dict[str, float]:
    """Add the last values of the silent channels. Past the limit, the longest silent give way."""
    silent = [item for item in carried.items() if item[0] not in readings]
    return dict([*silent, *sorted(readings.items())][-MAX_FIELDS:])


class Gatherer:
    """An interval closes once the stream's clock is a grace period past its end.

    A channel's value in an interval is its latest reading by event time. An interval with no
    readings gives no row.
    """

    def __init__(self, layout: Layout) -> None:
        self.interval = round(cast(float, layout.interval) * 1e6)
        self.grace = round(cast(float, layout.grace) * 1e6)
        self.carry = layout.fill == "carry"
        self.open: dict[int, dict[str, tuple[int, float]]] = {}
        self.carried: dict[str, float] = {}
        # For each channel that has held only 0 and 1: its last value, and whether it has changed.
        self.states: dict[str, tuple[float, bool] | None] = {}
        self.worded: Collection[str] = ()  # these are known for states before they change
        self.clock: int | None = None
        self.leaps: list[int] = []  # the times of the latest readings, while all are leaps
        self.before_leap: int | None = None
        self.doubts = 0
        self.late = self.heard = 0
        self.grace_needed = 0.0  # seconds, to keep all that came late in this process
        self._starts: list[int] = []

    def add(self, time: int, readings: Mapping[str, float], is_own: bool = True) -> Gathered:
        """Take in readings, and return the rows that they close."""
        start = time - time % self.interval
        if self._closed(start) and not self._recant(time):
            needed = (cast(int, self.clock) - start) // self.interval * self.interval
            self.grace_needed = max(self.grace_needed, needed / 1e6)
            grace = duration_text(self.grace_needed)
            self._drop(time, f"came after its interval had closed; --grace {grace} would keep it")
            return []
        self.doubts = 0
        if start not in self.open:
            self.open[start] = {}
            heappush(self._starts, start)
        row = self.open[start]
        if len(row) + len(readings) > MAX_FIELDS and len(row.keys() | readings) > MAX_FIELDS:
            raise BadRecord(f"its interval has more channels than the limit of {MAX_FIELDS}")
        for name, value in readings.items():
            if value == value and (name not in row or time >= row[name][0]):
                row[name] = time, value
        self._tick(time)
        rows = []
        while self._starts and self._closed(self._starts[0]):
            rows.append(self._close())
        if len(self.open) > self.grace // self.interval + _MOST_AHEAD:
            furthest = max(self._starts)
            del self.open[furthest]
            self._starts.remove(furthest)
            heapify(self._starts)
            self._drop(furthest, "is too far ahead of the rest to be kept")
        return rows

    def advance(self, now: int) -> Gathered:
        """Close what is due, by a clock that is trusted even if it goes back."""
        self.clock, self.before_leap, self.leaps, rows = now, None, [], []
        while self._starts and (self._closed(self._starts[0]) or max(self._starts) > now):
            rows.append(self._close())
        self.clock = None
        return rows

    def flush(self) -> Gathered:
        """Close every open interval."""
        return [self._close() for _ in range(len(self._starts))]

    def turn_back(self) -> Gathered:
        """Close every open interval, and take the next reading's time as it comes."""
        self.clock, self.before_leap, self.leaps = None, None, []
        return self.flush()

    def _closed(self, start: int) -> bool:
        return self.clock is not None and start + self.interval + self.grace <= self.clock

    def _tick(self, time: int) -> None:
        if self.clock is not None and time <= self.clock + self.grace + _LEAP * self.interval:
            self.clock, self.leaps = max(self.clock, time), []
            return
        self.leaps.append(time)
        if len(self.leaps) == _WITNESSES:
            self.before_leap, self.clock, self.leaps = self.clock, min(self.leaps), []

    def _recant(self, time: int) -> bool:
        self.leaps = []
        self.doubts = self.doubts + 1 if self.before_leap and time > self.before_leap else 0
        if self.doubts < _RECANT:
            return False
        self.clock, self.before_leap = time, None
        return True

    def _close(self) -> tuple[str, dict[str, float]]:
        start = heappop(self._starts)
        readings = {name: value for name, (_, value) in self.open.pop(start).items()}
        if self.carry:
            self.carried = readings = carried_on(self.carried, readings)
        else:
            readings = self._with_states(readings)
        return format_time(start), readings

    def _with_states(self, readings: dict[str, float]) -> dict[str, float]:
        """A state is often sent only when it changes, so it keeps its last value."""
        states = self.states
        for name, value in readings.items():
            known = states.get(name, (value, name in self.worded))
            if known and (name in states or len(states) < MAX_FIELDS):
                states[name] = (value, known[1] or value != known[0]) if value in (0, 1) else None
        held = {name: known[0] for name, known in states.items() if known and known[1]}
        return held | readings if len(held) + len(readings) <= MAX_FIELDS else readings

    def _drop(self, time: int, why: str) -> None:
        self.late += 1
        if str(self.late).strip("0") == "1":  # the 1st, 10th, 100th and so on
            logger.warning("a reading at %s %s (%d dropped)", format_time(time), why, self.late)

    def state(self) -> dict[str, Any]:
        names = ("carried", "states", "clock", "leaps", "before_leap", "doubts", "late")
        return {"open": list(self.open.items()), **{name: getattr(self, name) for name in names}}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state, open=dict(state["open"]))
        self._starts = sorted(self.open)
