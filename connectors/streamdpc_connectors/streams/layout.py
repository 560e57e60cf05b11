"""What each field of a record is for."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from streamdpc_connectors.streams.times import parse_duration


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How records become rows. Each argument has a flag of the same name.

    Parameters
    ----------
    time_column
        The field that holds the time, or a date field and a clock field. By default it is found.
    ignore, columns
        Fields to leave out, or the only ones to score. A name covers the fields nested under it.
    key_field
        The field that names the stream. Each stream has its own detector.
    name_field, value_field
        For one reading a record: the fields that hold the channel's name and its value.
    interval
        Gather readings into one row for each span of event time: seconds, or text such as "1s".
        With "auto", a row ends when a channel is read again, or after a second's pause.
    grace
        How long after its end an interval still takes readings. By default, one interval.
    fill
        What a channel that is silent for an interval holds: "missing", or "carry" for its last
        reading.
    day_first
        Whether 01/02/2024 is the first of February.
    message_time
        Give the detector a Kafka message's timestamp when the row has no time. Leave it off if
        messages may be replayed or delayed, or the seasons would be wrong.
    """

    time_column: str | Sequence[str] = ()
    ignore: str | Sequence[str] = ()
    columns: str | Sequence[str] = ()
    key_field: str | None = None
    name_field: str | None = None
    value_field: str = "value"
    interval: str | float | timedelta | None = None
    grace: str | float | timedelta | None = None
    fill: Literal["missing", "carry"] = "missing"
    day_first: bool | None = None
    message_time: bool = False

    def __post_init__(self) -> None:
        for name in ("time_column", "ignore", "columns"):
            names = getattr(self, name) or ()
            object.__setattr__(self, name, (names,) if isinstance(names, str) else tuple(names))
        if self.fill not in ("missing", "carry"):
            raise ValueError(f"fill must be 'missing' or 'carry', not {self.fill!r}")
        if self.interval is None:
            for name in ("name_field", "grace", "fill", "value_field"):
                if getattr(self, name) != getattr(Layout, name):
                    raise ValueError(f"{name} needs an interval, such as --interval 1s")
            return
        if self.interval == "auto":
            if self.grace is not None:
                raise ValueError("grace needs an interval, such as --interval 1s")
            return
        interval = parse_duration("interval", self.interval)
        grace = interval if self.grace is None else parse_duration("grace", self.grace)
        if interval < 1e-6 or grace > 100_000 * interval:
            raise ValueError("interval must be above 0, and grace at most 100,000 intervals")
        object.__setattr__(self, "interval", interval)
        object.__setattr__(self, "grace", grace)


def wanted(layout: Layout, name: str) -> bool:
    """Whether ``ignore`` and ``columns`` let a channel through."""
    return not covers(layout.ignore, name) and (not layout.columns or covers(layout.columns, name))


def covers(names: Sequence[str], name: str) -> bool:
    return any(name == other or name.startswith(f"{other}.") for other in names)
