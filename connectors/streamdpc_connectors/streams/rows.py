"""Split a record's fields into its stream, its time and its readings."""

from functools import lru_cache
from typing import Any, NamedTuple

from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.layout import Layout, wanted
from streamdpc_connectors.streams.limits import MAX_LABEL, check_name
from streamdpc_connectors.streams.times import CLOCK_ONLY, TIME_NAMES, looks_like_time
from streamdpc_connectors.streams.values import TextNotices, parse_number, to_number

_FLOATS = frozenset({float})


class Row(NamedTuple):
    key: str | None
    time: Any  # as the record gave it
    readings: dict[str, float]


class RowReader:
    """Reads records by a layout. Without ``time_column``, fields are times by their names."""

    def __init__(self, layout: Layout, decimal: str | None = None, find_time: bool = True) -> None:
        self.layout = layout
        self.decimal = decimal
        self.find_time = find_time and not layout.time_column
        self.notices = TextNotices()
        self.wordless: set[str] = (
            set()
        )  # fields in which a word such as Open is a fault, not a state
        self._roles = lru_cache(maxsize=64)(self._assign_roles)

    def _assign_roles(self, names: tuple[str, ...]) -> tuple[list[str], list[str]]:
        """Return the time fields and the channels among these names."""
        check_name(max(names, key=len, default=""))
        layout = self.layout
        times = [name for name in layout.time_column if name in names]
        if self.find_time:
            times = [n for n in names if n.lower() in TIME_NAMES and n not in layout.columns]
            times.sort(key=lambda name: TIME_NAMES.index(name.lower()))
        taken = {*times, layout.key_field}
        return times, [name for name in names if name not in taken and wanted(layout, name)]

    def read(self, fields: dict[str, Any], may_be_empty: bool = False) -> Row:
        layout = self.layout
        times, channels = self._roles(tuple(fields))
        key = label(fields, layout.key_field) if layout.key_field else None
        if layout.name_field:
            name = label(fields, layout.name_field)
            if layout.value_field not in fields:
                raise BadRecord(f"no {layout.value_field!r} field")
            readings = self._readings({name: fields[layout.value_field]}, [name])
            return Row(key, self._time(fields, times), readings if wanted(layout, name) else {})
        readings = self._readings(fields, channels)
        if not readings and not may_be_empty:
            raise BadRecord("no field holds a number or null")
        return Row(key, self._time(fields, times), readings)

    def _readings(self, fields: dict[str, Any], channels: list[str]) -> dict[str, float]:
        if len(channels) == len(fields) and _FLOATS.issuperset(map(type, fields.values())):
            return fields
        readings = {}
        for name in channels:
            value = fields[name]
            if type(value) is float:
                readings[name] = value
            elif (number := self._number(name, value)) is not None:
                readings[name] = number
            else:
                self.notices.tell(name, value)
        return readings

    def _number(self, name: str, value: Any) -> float | None:
        if type(value) is str and name in self.wordless:
            return parse_number(value, self.decimal)
        return to_number(value, self.decimal)

    def _time(self, fields: dict[str, Any], names: list[str]) -> Any:
        if len(names) < 2:
            time: Any = fields[names[0]] if names else None
            # JSON encoders take no whole number past 64 bits, and would turn NaN into null.
            return str(time) if type(time) in (int, float) and not abs(time) < 2**63 else time
        values = [fields[name] for name in names]
        if not self.find_time:
            return " ".join(map(str, values))
        first, last = values[0], values[-1]
        split = looks_like_time(last) and isinstance(first, str) and CLOCK_ONLY.fullmatch(first)
        return f"{last} {first}" if split else self._time(fields, names[:1])


def label(fields: dict[str, Any], name: str) -> str:
    """Return a field that names a stream or a channel."""
    value = fields.get(name)
    if value is None or not (text := str(value).strip()):
        raise BadRecord(f"no {name!r} field")
    if len(text) > MAX_LABEL:
        raise BadRecord(f"{name!r} is longer than the limit of {MAX_LABEL} characters")
    return text
