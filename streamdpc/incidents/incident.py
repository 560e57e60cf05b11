"""An incident, and how it is put into words."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from math import isfinite
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Incident:
    """Alarms that came close together.

    Attributes
    ----------
    id
        The same on a replay. It begins with the stream's key, if it has one.
    key, state
        The stream's key or None, and ``open`` or ``closed``.
    start, end
        The times of its first and last alarm, or else their row numbers in the stream.
    rows
        From the first alarm to the last, with any calm rows between.
    peak, reason
        Its highest score, and its commonest reason.
    channels
        The most to blame, each with ``name``, ``share``, and ``observed`` and ``expected`` at
        its worst row.
    first_row
        Counted from the stream's first row.
    weight
        The sum of its alarms' scores, by which incidents are ranked.
    seconds
        From its first alarm to its last, if both have a time.
    severity
        ``minor``, or ``major`` once its evidence is enough to call somebody.
    raised
        The time or row at which it turned major, or None.
    n_silent
        How many channels stopped reporting, if that is its reason.
    """

    id: str
    key: str | None
    state: str
    start: Any
    end: Any
    rows: int
    peak: float
    reason: str
    channels: list[dict[str, Any]]
    first_row: int
    weight: float
    seconds: float | None
    severity: str = "minor"
    raised: Any = None
    n_silent: int = field(default=0, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the record that files hold: the attributes to ``channels``, and the severity."""
        return {name: getattr(self, name) for name in RECORD_FIELDS}

    def __str__(self) -> str:
        length = duration(self.seconds) if self.seconds else plural(self.rows, "row")
        if self.n_silent > 1:
            names = ", ".join(str(channel["name"]) for channel in self.channels)
            more = self.n_silent - len(self.channels)
            return f"{names}{f' and {more} more' * (more > 0)} had no usable reading, for {length}"
        first, *others = self.channels or [{}]
        # A channel that read just what it should had only a part in the others' trouble.
        others = [c for c in others if 2 * c["share"] >= first["share"] and _gap(c) != 0]
        told = [in_words(channel) for channel in (first, *others) if channel]
        return f"{'; '.join(told) or 'no one channel was to blame'}, for {length}"


RECORD_FIELDS = (*(f.name for f in fields(Incident)[:9]), "severity", "raised")


def rank_of(incident: Incident) -> tuple[bool, float]:
    """Major incidents outrank minor ones, and then the weightier do."""
    return incident.severity == "major", incident.weight


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[Any], most: int = 12) -> str:
    more = len(names) - most
    return ", ".join(map(str, names[:most])) + f" and {more} more" * (more > 0)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            count = seconds / size
            return f"{round(count, 1):g} {unit}" if count < 10 else f"{count:.0f} {unit}"
    return f"{seconds:.3g} s"


def _gap(channel: dict[str, Any]) -> float | None:
    """Return how far a reading was off, less any rounding."""
    if channel["observed"] is None or channel["expected"] is None:
        return None
    gap = abs(channel["observed"] - channel["expected"])
    return gap if gap > 1e-9 * abs(channel["observed"]) else 0.0


def in_words(channel: dict[str, Any]) -> str:
    """Say what a channel read, with enough digits to tell that from what was expected."""
    name, observed, expected = channel["name"], channel["observed"], channel["expected"]
    if observed is None:
        return f"{name} had no usable reading"
    if expected is None:
        return f"{name} read {observed:.6g}"
    size, gap = max(abs(observed), abs(expected)), _gap(channel) or 0.0
    if not 1e-4 < size < 1e12:
        return f"{name} read {observed:.4g}, expected {expected:.4g}"
    places = min(max(2 - int(np.floor(np.log10(min(size, 10 * gap) or size))), 0), 9)
    return f"{name} read {observed:z.{places}f}, expected {expected:z.{places}f}"


def finite(number: float) -> float | None:
    return number if isfinite(number) else None
