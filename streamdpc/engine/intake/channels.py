"""Name the window's columns, and turn rows of named readings into rows of numbers."""

import logging
import struct
from collections.abc import Hashable, Iterable, Mapping, Sequence
from math import nan
from operator import itemgetter
from typing import Any

import numpy as np

from streamdpc._validation import reading
from streamdpc.engine.intake.clock import MOMENTS, seconds

# Bounds the memory that keys which never repeat can take.
MAX_CHANNELS = 2000

logger = logging.getLogger("streamdpc")


def check_row(x: Any) -> None:
    if not hasattr(x, "items"):
        raise TypeError(f"a row must be a dict of channels, not {type(x).__name__}")
    check_width(len(x))


def check_width(n_channels: int) -> None:
    if n_channels > MAX_CHANNELS:
        raise ValueError(f"a row has {n_channels} channels, and the limit is {MAX_CHANNELS}")


def _order(key: Hashable) -> tuple[int, Any]:
    return (0, key) if isinstance(key, (int, np.integer)) else (1, str(key))


class Channels:
    """The key of each column. Columns never depend on the order of a row's keys."""

    def __init__(self, keys: Sequence[Hashable] = ()) -> None:
        self.keys = list(keys)
        self.column = {key: j for j, key in enumerate(self.keys)}
        self._overflowed = False
        self._time_key: Hashable = None  # where a row last had its time
        self._prepare()

    def _prepare(self) -> None:
        keys = self.keys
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
        check_row(x)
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

    def add(self, keys: Iterable[Hashable]) -> None:
        """Give new keys columns, as far as there is room."""
        for key in sorted(keys, key=_order):
            if len(self.keys) < MAX_CHANNELS:
                self.column[key] = len(self.keys)
                self.keys.append(key)
            elif not self._overflowed:
                self._overflowed = True
                logger.warning(
                    "the stream has reached the limit of %d channels; %r and other new keys are "
                    "ignored until old ones have been gone for a whole window",
                    MAX_CHANNELS,
                    key,
                )
        self._prepare()

    def keep(self, columns: Iterable[int]) -> None:
        self.keys = [self.keys[j] for j in columns]
        self.column = {key: j for j, key in enumerate(self.keys)}
        self._prepare()
