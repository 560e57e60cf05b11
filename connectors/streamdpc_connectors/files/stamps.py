"""Read many times at once."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from math import nan
from typing import Any

import numpy as np

from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.times import DATE_ONLY, Ambiguous, parse_time


def many_times(
    stamps: list[Any], day_first: bool | None, report: Callable[[int, ValueError], None]
) -> Any:
    """Return `parse_time` of each in an array. One that is no time is reported, and NaN."""
    with (
        suppress(ValueError, TypeError, AttributeError, Warning),
        warnings.catch_warnings(action="error"),
    ):
        if min(map(len, stamps)) > 9 and stamps[0][4] == "-" and type(stamps[0]) is str:
            times = np.array(
                [stamp.removesuffix("Z") for stamp in stamps], "datetime64[us]"
            ).astype(float)
            if ((times > -1e16) & (times < 9e16)).all():
                return times
    times, days, clocks = np.full(len(stamps), nan), dict[str, int](), _clocks()
    for i, stamp in enumerate(stamps):
        day, _, clock = stamp.partition(" ") if type(stamp) is str else ("", "", "")
        if day in days and clock in clocks:
            times[i] = days[day] + clocks[clock]
            continue
        try:
            times[i] = time = parse_time(stamp, day_first)
            if DATE_ONLY.fullmatch(day) and len(clocks) < 100_000:
                days[day] = parse_time(day, day_first)
                clocks[clock] = time - days[day]
        except Ambiguous as error:
            raise InputError(str(error)) from None
        except ValueError as error:
            report(i, error)
    return times


@cache
def _clocks() -> dict[str, int]:
    """Times of day that have been read, since sensors' files share them."""
    return {}
