"""Read times and durations. Times are whole microseconds since 1970, in UTC unless they say."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from dateutil import parser

# Fields of these names hold the row's time, in order of preference.
TIME_NAMES = ("time", "timestamp", "datetime", "@timestamp", "_time", "event_time", "ts", "date")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)(?!\d)|\d{4}-\d\d$|\d{8}(?=T)"
    rf"|([a-z]+,? )?(\d\d?[- ]{_MONTH}[- ,]+\d+|{_MONTH} +\d\d?,? \d+))"
)
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|[+-]\d\d:?\d\d)?"
DATE_ONLY = re.compile(_DATE, re.IGNORECASE)
CLOCK_ONLY = re.compile(_CLOCK, re.IGNORECASE)
_TIME_TEXT = re.compile(rf"{_DATE}($|[T _,].{{0,40}}$)|{_CLOCK}$", re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d")
_DATE_AND_CLOCK = re.compile(
    r"(.*?\d)[ T,_]+([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:[.,](\d+))?)?"
    r" ?([ap]m)? ?([a-z]{1,5})?",
    re.IGNORECASE,
)
# Hours ahead of UTC. CST is taken as America's. Other names count as UTC, as no zone does.
_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONES |= {"JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "UTC": 0, "GMT": 0}
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)? ?(?:([+-])(\d\d):?(\d\d)|z)$", re.IGNORECASE)
_UNITS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604_800}


class Stamp(str):
    """A time as it was written, which knows the date or the year that it leaves out."""

    micros: int

    @classmethod
    def of(cls, text: str, micros: int) -> "Stamp":
        stamp = cls(text)
        stamp.micros = micros
        return stamp


def looks_like_time(value: Any) -> bool:
    return isinstance(value, str) and bool(_TIME_TEXT.match(spaced(value)))


def spaced(text: str) -> str:
    """Windows and Java put a no-break space before AM."""
    return text.strip() if text.isascii() else " ".join(text.split())


def looks_like_epoch(number: float) -> bool:
    """Whether this is a time from 2001 to 2065, in seconds, milli-, micro- or nanoseconds."""
    return any(1e9 <= number / unit < 3e9 for unit in (1, 1e3, 1e6, 1e9))


def date_order(value: Any) -> str | None:
    """Return "day" or "month" if the date shows which comes first, "either" if it could be both."""
    match = _DAY_AND_MONTH.match(value.strip()) if isinstance(value, str) else None
    if not match:
        return None
    first, second = int(match[1]), int(match[2])
    return "day" if first > 12 else "month" if second > 12 else "either"


def parse_time(value: Any, day_first: bool | None = None) -> int:
    """Return the time, or raise ValueError."""
    if type(value) is Stamp:
        return value.micros
    try:
        if looks_like_time(value) or (isinstance(value, str) and _is_compact_date(value)):
            return _parse_text(spaced(value), day_first)
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
        # Each unit takes over where the one before would pass the year 5000.
        micros = next(number * u for u in (1e6, 1e3, 1, 1e-3) if -1e16 < number * u < 1e17)
        return round(micros)
    except Ambiguous:
        raise
    except (TypeError, ValueError, ArithmeticError, StopIteration):
        raise ValueError(f"{value!r:.60} is not a time") from None


class Ambiguous(ValueError):
    """A date could be day first or month first."""


def _is_compact_date(text: str) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d(0\d|1[012])[0-3]\d", text))


def zone_offset(value: Any) -> float | None:
    """Return the seconds by which a time's own zone is ahead of UTC, if it names one."""
    if not (match := _OFFSET.search(str(value).strip())):
        hours = _ZONES.get(str(value).rpartition(" ")[2])
        return None if hours is None else 3600.0 * hours
    return int(f"{match[1]}1") * (3600.0 * int(match[2]) + 60 * int(match[3])) if match[1] else 0.0


def local_seconds(seconds: Any, stamps: list[Any]) -> Any:
    """Return an array of times as the clocks where they were written showed them."""
    if zone_offset(stamps[0]) is None:
        return seconds
    return seconds + [zone_offset(stamp) or 0.0 for stamp in stamps]


def _parse_text(text: str, day_first: bool | None) -> int:
    # The library is slow, and a day has many rows.
    if (match := _DATE_AND_CLOCK.fullmatch(text)) and DATE_ONLY.fullmatch(match[1]):
        day, hour, minute, second, fraction, half, zone = match.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        seconds = 3600 * (hours - _ZONES.get(zone, 0)) + 60 * int(minute) + int(second or 0)
        return _parse_any(day, day_first) + 10**6 * seconds + int(f"{fraction or 0:0<6}"[:6])
    return _parse_any(text, day_first)


def _zone(name: str | None, offset: int | None) -> int:
    return 3600 * _ZONES.get(name or "", 0) if offset is None else offset


@lru_cache(maxsize=64)
def _parse_any(text: str, day_first: bool | None) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        order = date_order(text)
        if order == "either" and day_first is None:
            raise Ambiguous(
                f"{text!r} could be day first or month first: pass --day-first or --month-first"
            ) from None
        dayfirst = bool(order and day_first)
        moment = parser.parse(text, dayfirst=dayfirst, default=_NAIVE_EPOCH, tzinfos=_zone)
    if not 1600 < moment.year < 5000:
        raise OverflowError
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND


@lru_cache(maxsize=16)  # messages in a burst share their timestamps
def format_time(micros: int) -> str:
    moment = _EPOCH + timedelta(microseconds=micros)
    digits = "microseconds" if micros % 1000 else "milliseconds" if micros % 10**6 else "seconds"
    return moment.isoformat(timespec=digits).replace("+00:00", "Z")


def duration_text(seconds: float) -> str:
    """Write seconds as `parse_duration` reads them."""
    unit = next((u for u in ("d", "h", "m") if seconds and seconds % _UNITS[u] == 0), "s")
    return f"{seconds / _UNITS[unit]:f}".rstrip("0").rstrip(".") + unit


def parse_duration(name: str, value: str | float | timedelta) -> float:
    """Return seconds from a number of them, or from text such as 500ms, 1s, 5m, 2h or 7d."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    match = re.fullmatch(r"(\d+\.?\d*(?:e-\d+)?|\.\d+) ?(ms|s|m|min|h|d|w)?", str(value).strip())
    if not match:
        raise ValueError(f"{name} must be a duration such as 500ms, 1s, 5m or 2h, not {value!r}")
    return float(match[1]) * _UNITS[match[2] or "s"]
