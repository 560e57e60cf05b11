"""Checks of arguments, shared by the public classes."""

from numbers import Integral
from typing import Any, Literal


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
