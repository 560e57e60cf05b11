"""Gather single readings into rows when no interval is known."""

from collections.abc import Collection, Mapping
from typing import Any

from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.gather import Gathered, Gatherer, carried_on
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.times import format_time

# Microseconds. The readings of one poll come closer together than this.
_PAUSE = 10**6


class Rounds:
    """A row ends when one of its channels is read again, or at a pause.

    So no reading is dropped, even from a backlog whose messages all arrive at once. It stands in
    for a `Gatherer`.
    """

    late, grace_needed = 0, 0.0
    worded: Collection[str] = ()

    def __init__(self, layout: Layout) -> None:
        self.carry = layout.fill == "carry"
        self.open: dict[str, float] = {}
        self.carried: dict[str, float] = {}
        self.first = self.last = 0  # the times of the open row's readings
        self.heard = 0  # when the last of them arrived

    def add(self, time: int, readings: Mapping[str, float], is_own: bool = True) -> Gathered:
        """Between times of arrival only `advance` finds a pause, since a restart is none."""
        is_over = (is_own and abs(time - self.last) > _PAUSE) or not self.open.keys().isdisjoint(
            readings
        )
        if not is_over and len(self.open) + len(readings) > MAX_FIELDS:
            raise BadRecord(f"its row has more channels than the limit of {MAX_FIELDS}")
        rows = self.flush() if is_over else []
        self.first, self.last = self.first if self.open else time, time
        self.open.update(readings)
        return rows

    def advance(self, now: int) -> Gathered:
        return self.flush() if abs(now - self.heard) > _PAUSE else []

    def flush(self) -> Gathered:
        readings, self.open = self.open, {}
        if readings and self.carry:
            self.carried = readings = carried_on(self.carried, readings)
        return [(format_time(self.first), readings)] if readings else []

    turn_back = flush

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("open", "carried", "first", "last", "heard")}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def gatherer_for(layout: Layout) -> Gatherer | Rounds:
    return Rounds(layout) if layout.interval == "auto" else Gatherer(layout)
