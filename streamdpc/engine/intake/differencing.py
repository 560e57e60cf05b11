"""Score each channel's change since its last reading, for feeds such as prices."""

from collections.abc import Hashable, Mapping, Sequence
from math import log, nan
from typing import Any

import numpy as np

from streamdpc._compile import Array
from streamdpc._validation import reading
from streamdpc.engine.intake.channels import MAX_CHANNELS, check_row
from streamdpc.engine.model.window import OVERFLOW


class Differencer:
    """Remembers the last reading of the `MAX_CHANNELS` most recently seen channels."""

    def __init__(self, logarithm: bool) -> None:
        self.logarithm = logarithm
        self.last: dict[Hashable, float] = {}

    def levels(self, x: Mapping[Any, Any]) -> dict[Hashable, float]:
        """Return the row's readings, as logarithms if those are wanted."""
        check_row(x)
        levels = {key: reading(key, value) for key, value in x.items()}
        for key, value in levels.items() if self.logarithm else ():
            if -OVERFLOW < value <= 0:
                raise _not_positive(key, value, "")
            levels[key] = log(value) if abs(value) < OVERFLOW else value
        return levels

    def changes(self, levels: Mapping[Hashable, float]) -> dict[Hashable, float]:
        return {
            key: value if abs(value) >= OVERFLOW else value - self.last.get(key, nan)
            for key, value in levels.items()
        }

    def remember(self, levels: Mapping[Hashable, float]) -> None:
        for key, value in levels.items():
            if abs(value) < OVERFLOW:
                self.last.pop(key, None)
                self.last[key] = value
        while len(self.last) > MAX_CHANNELS:
            del self.last[next(iter(self.last))]

    def step_block(self, rows: Array, keys: Sequence[Hashable]) -> Array:
        """Return the changes of many rows, and remember where they end."""
        usable = np.abs(rows) < OVERFLOW
        if self.logarithm:
            for i, j in np.argwhere(usable & (rows <= 0))[:1]:
                raise _not_positive(keys[j], rows[i, j], f" in row {i}")
            rows = rows.copy()
            rows[usable] = list(map(log, rows[usable].tolist()))  # NumPy's rounds differently
        levels = np.vstack([[self.last.get(key, nan) for key in keys], rows])
        latest = np.zeros(levels.shape, dtype=np.intp)
        latest[1:] = usable * np.arange(1, len(levels))[:, None]
        carried = np.take_along_axis(levels, np.maximum.accumulate(latest), axis=0)
        self.remember(dict(zip(keys, carried[-1].tolist(), strict=True)))
        return np.where(usable, rows - carried[:-1], rows)


def _not_positive(key: Hashable, value: float, place: str) -> ValueError:
    return ValueError(
        f"channel {key!r} holds {value:g}{place}, and differencing='log' needs readings above 0"
    )
