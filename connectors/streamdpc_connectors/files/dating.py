"""Complete times that lack their date or their year, from a date in the file's title."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

from streamdpc_connectors.files.blocks import Block
from streamdpc_connectors.streams.times import CLOCK_ONLY, DATE_ONLY, Stamp, date_order, parse_time

_YEARLESS = re.compile(r"(\d\d?)[-/.](\d\d?)\.? +(.*)")
_DAY = 86_400 * 10**6


def is_partial(stamp: Any) -> bool:
    found = _YEARLESS.fullmatch(str(stamp))
    return bool(CLOCK_ONLY.fullmatch(found[3] if found else str(stamp)))


def date_in(title: str, day_first: bool | None) -> tuple[date | None, str | None]:
    """Return the title's last date, or else its text if day and month could be either way."""
    found = [
        m[0]
        for m in re.finditer(rf"(?<![\w.-]){DATE_ONLY.pattern}(?![\d.-])", title, re.IGNORECASE)
    ]
    for text in reversed(found):
        if day_first is None and date_order(text) == "either":
            return None, text
        with suppress(ValueError):
            day = datetime.fromtimestamp(parse_time(text, day_first) / 1e6, UTC).date()
            if 1990 <= day.year < 2100:  # or it is more likely a version's number
                return day, None
    return None, None


class Calendar:
    """Gives each stamp in turn the first full time that it can mean, from a day on."""

    def __init__(self, day: date) -> None:
        self._day, self._clock, self._day_first = day, 0, True
        self._is_first = True

    def complete(self, text: Any) -> Any:
        try:
            found = _YEARLESS.fullmatch(text)
            if not CLOCK_ONLY.fullmatch(clock_text := found[3] if found else text):
                return text
            clock = parse_time(f"1970-01-01 {clock_text}")
            if found:
                self._day = self._nearest(int(found[1]), int(found[2]))
            elif clock < self._clock - _DAY // 12:  # further back than summer time goes
                self._day += timedelta(1)
        except (ValueError, TypeError, OverflowError):
            return text
        self._clock, self._is_first = clock, False
        return Stamp.of(text, (self._day - date(1970, 1, 1)).days * _DAY + clock)

    def _nearest(self, a: int, b: int) -> date:
        days: dict[date, bool] = {}
        for order in (True, False) if self._is_first else (self._day_first,):
            for year in (self._day.year + n for n in (-1, 0, 1)):
                with suppress(ValueError):
                    days.setdefault(date(year, *((b, a) if order else (a, b))), order)
        day = min(days, key=lambda day: abs(day - self._day))
        self._day_first = days[day]
        return day


def completed(blocks: Iterable[Block], day: date) -> Iterator[Block]:
    calendar = Calendar(day)
    return (b._replace(times=list(map(calendar.complete, b.times))) for b in blocks)
