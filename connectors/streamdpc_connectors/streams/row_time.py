"""A row's time as the detector takes it. `times.py` must load without the library, for --help."""

from datetime import datetime
from math import nan
from typing import Any

from streamdpc.hosting import seconds
from streamdpc_connectors.streams.times import (
    CLOCK_ONLY,
    Stamp,
    looks_like_time,
    parse_time,
    spaced,
)

_FIRST_EPOCH = 1e8  # 1973; a smaller number is a counter, or time since some start


def seconds_of(value: Any, day_first: bool | None) -> float:
    """Return a row's time for the detector, or NaN if it is no date or epoch number."""
    if value is None:
        return nan
    if type(value) is Stamp:
        return value.micros / 1e6
    if isinstance(value, str) and len(value) > 9 and value[4] == "-":  # the usual ISO text
        try:
            return seconds(datetime.fromisoformat(value))
        except ValueError:
            pass
    try:
        if isinstance(value, str) and CLOCK_ONLY.fullmatch(spaced(value)):
            return nan
        found = parse_time(value, day_first) / 1e6
    except ValueError:
        return nan
    return found if looks_like_time(value) or found > _FIRST_EPOCH else nan
