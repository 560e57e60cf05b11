"""Turn named readings into a row of numbers, and a time into seconds since 1970."""

import logging
import struct
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from math import nan
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np

from streamdpc._validation import reading

MOMENTS = (date, np.datetime64)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
# Bounds the memory that keys which never repeat can take.
MAX_CHANNELS = 2000
_TOO_MANY = (
    "the stream has reached the limit of %d channels; %r and other new keys are ignored until old "
    "ones have been gone for a whole window"
)

logger = logging.getLogger("streamdpc")


def seconds(t: Any) -> float:
    """Return a time as seconds since 1970, or NaN if there is none. With no zone it is in UTC."""
    if type(t) in (float, int):
        return float(t)
    if type(t) is datetime:
        return (t - (_EPOCH if t.tzinfo else _NAIVE_EPOCH)).total_seconds()
    if t is None or t != t:
        return nan
    if isinstance(t, np.datetime64):
        return int(t.astype("datetime64[us]").astype(np.int64)) / 1e6
    if isinstance(t, date):
        moment = t if isinstance(t, datetime) else datetime(t.year, t.month, t.day)
        span = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
        return ((span.days * 86_400 + span.seconds) * 10**6 + span.microseconds) / 1e6
    if isinstance(t, Real) and not isinstance(t, bool):
        return float(t)
    raise TypeError(f"a time must be a datetime or seconds since 1970, not {t!r:.60}")


def many_seconds(times: Any) -> np.ndarray:
    if getattr(getattr(times, "dtype", None), "kind", "") == "M":
        moments = np.asarray(getattr(times, "values", times)).astype("datetime64[us]")
        return np.where(np.isnat(moments), nan, moments.astype(np.int64) / 1e6)
    if isinstance(times, np.ndarray) and times.dtype.kind in "fi":
        return times.astype(np.float64)
    return np.array([seconds(t) for t in times], np.float64)


def check_width(n_channels: int) -> None:
    if n_channels > MAX_CHANNELS:
        raise ValueError(f"a row has {n_channels} channels, and the limit is {MAX_CHANNELS}")


def _order(key: Hashable) -> tuple[int, Any]:
    return (0, key) if isinstance(key, (int, np.integer)) else (1, str(key))


class Channels:
    """The key of each column. Columns never depend on the order of a row's keys."""

    def __init__(self, keys: Sequence[Hashable] = ()) -> None:
        self._overflowed = False
        self._time_key: Hashable = None  # where a row last had its time
        self.use(list(keys))

    def use(self, keys: list[Hashable]) -> None:
        self.keys, self.column = keys, {key: j for j, key in enumerate(keys)}
        self._values = itemgetter(*keys) if len(keys) > 1 else lambda x: [x[key] for key in keys]
        self._pack = struct.Struct(f"{len(self.keys)}d").pack

    def read(self, x: Mapping[Any, Any]) -> tuple[bytes, dict[Hashable, float] | None, Any]:
        """Return the known channels as packed floats, any new ones' readings, and any time."""
        if type(x) is dict:
            try:
                if not (extra := len(x) - len(self.keys)):
                    return self._pack(*self._values(x)), None, None
                if extra == 1 and isinstance(time := x[self._time_key], MOMENTS):
                    return self._pack(*self._values(x)), None, time
            except (KeyError, struct.error, OverflowError):
                pass  # not the usual row, so take it a value at a time
        if not hasattr(x, "items"):
            raise TypeError(f"a row must be a dict of channels, not {type(x).__name__}")
        check_width(len(x))
        values, new, time = [nan] * len(self.keys), {}, None
        for key, value in x.items():
            if type(value) is not float:
                if isinstance(value, MOMENTS):
                    time = value if time is None else min(time, value, key=seconds)
                    self._time_key = key
                    continue
                value = reading(key, value)
            if key in self.column:
                values[self.column[key]] = value
            elif value == value:
                new[key] = value
        return self._pack(*values), new or None, time

    def add(self, keys: Iterable[Hashable]) -> list[Hashable]:
        """Give new keys columns as far as there is room, and return those."""
        ordered, room = sorted(keys, key=_order), MAX_CHANNELS - len(self.keys)
        if len(ordered) > room and not self._overflowed:
            self._overflowed = True
            logger.warning(_TOO_MANY, MAX_CHANNELS, ordered[room])
        self.use(self.keys + ordered[:room])
        return ordered[:room]
