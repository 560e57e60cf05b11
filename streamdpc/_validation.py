"""Checks of arguments and readings, shared by the public classes."""

from collections.abc import Hashable
from decimal import Decimal
from math import inf, nan
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np


def reading(key: Hashable, value: Any) -> float:
    """Return a channel's value as a float, NaN if it is missing."""
    if isinstance(value, (float, int, Real, np.bool_, Decimal)):
        try:
            return float(value)
        except OverflowError:
            return inf
    if value is None or type(value).__name__ == "NAType":  # pandas' own missing value
        return nan
    raise TypeError(f"channel {key!r} holds {value!r:.60}, which is not a number")


def whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return the argument as an int, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number = int(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most}, not {number}")
    return number


def whole_or_auto(
    name: str, value: Any, least: int, most: int | None = None
) -> int | Literal["auto"]:
    if not isinstance(value, str):
        return whole(name, value, least, most)
    if value != "auto":
        raise ValueError(f"{name} must be a whole number or 'auto', not {value!r}")
    return "auto"
