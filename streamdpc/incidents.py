"""Group a stream's alarms into incidents."""

import json
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from datetime import date
from hashlib import blake2b
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np

from streamdpc._archive import hashable
from streamdpc._compile import Array

_MOST_CHANNELS = 3
_LEAST_SHARE = 0.05  # of a channel after the first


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

    def to_dict(self) -> dict[str, Any]:
        """Return the record that files hold: the attributes up to ``channels``."""
        return {name: getattr(self, name) for name in RECORD_FIELDS}

    def __str__(self) -> str:
        length = duration(self.seconds) if self.seconds else plural(self.rows, "row")
        first, *others = self.channels or [{}]
        # A channel that read just what it should had only a part in the others' trouble.
        others = [c for c in others if 2 * c["share"] >= first["share"] and _gap(c) != 0]
        told = [in_words(channel) for channel in (first, *others) if channel]
        return f"{'; '.join(told) or 'no one channel was to blame'}, for {length}"


RECORD_FIELDS = tuple(f.name for f in fields(Incident))[:9]


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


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


class Rows(NamedTuple):
    """Successive rows as they were judged. The tables have a column for each of ``names``."""

    score: Array
    reason: Sequence[Any]
    names: Sequence[Hashable]
    shares: Array
    observed: Array
    expected: Array
    seconds: Array
    stamps: Any  # the times as they were given, or None


@dataclass
class _Open:
    id: str
    first_row: int
    start: Any
    start_seconds: float
    last_row: int = 0
    end: Any = None
    end_seconds: float = nan
    peak: float = 0.0
    weight: float = 0.0
    reasons: dict[str, int] = field(default_factory=dict)
    # By channel: its shares' sum, how bad its worst row was, and the two readings there.
    blame: dict[Hashable, list[float]] = field(default_factory=dict)


class Tracker:
    """Follows one stream. ``origin`` tells it from others with the same key and rows."""

    def __init__(self, gap: int) -> None:
        self.gap = gap
        self.key: str | None = None
        self.origin = ""
        self.n_rows = 0
        self.open: _Open | None = None

    def id_of(self, readings: Iterable[tuple[Hashable, float]], seconds: float, row: int) -> str:
        """Return the id that an alarm at this row of the stream has."""
        if self.open and row - self.open.last_row <= self.gap:
            return self.open.id
        known = sorted((str(name), value + 0.0) for name, value in readings if value == value)
        text = json.dumps([self.origin, row, seconds if isfinite(seconds) else None, known])
        digest = blake2b(text.encode(), digest_size=6).hexdigest()
        return digest if self.key is None else f"{self.key}/{digest}"

    def pass_over(self, n_rows: int) -> list[Incident]:
        """Take in calm rows, and return the incident that they close."""
        self.n_rows += n_rows
        return self.close() if self.open and self.n_rows - self.open.last_row > self.gap else []

    def take(self, rows: Rows) -> tuple[np.ndarray, list[Incident]]:
        """Return each row's incident id, and the incidents that the rows close."""
        ids, closed = np.full(len(rows.score), None, object), []
        alarms = np.flatnonzero(rows.score > 0.5)
        if len(alarms):
            for run in np.split(alarms, np.flatnonzero(np.diff(alarms) > self.gap) + 1):
                i, row = run[0], self.n_rows + int(run[0])
                if self.open and row - self.open.last_row > self.gap:
                    closed += self.close()
                if not self.open:
                    seconds = float(rows.seconds[i])
                    readings = zip(rows.names, rows.observed[i].tolist(), strict=True)
                    start = self._stamp(rows, i)
                    self.open = _Open(self.id_of(readings, seconds, row), row, start, seconds)
                self._extend(self.open, rows, run)
                ids[run] = self.open.id
        return ids, closed + self.pass_over(len(ids))

    def _stamp(self, rows: Rows, i: int) -> Any:
        stamp = None if rows.stamps is None else rows.stamps[i]
        if isinstance(stamp, np.datetime64):
            stamp = stamp.astype("datetime64[us]")
        stamp = stamp.item() if isinstance(stamp, np.generic) else stamp
        if stamp is None or stamp != stamp or stamp == "":
            return self.n_rows + int(i)
        if isinstance(stamp, date):
            return stamp.isoformat()
        return stamp if isinstance(stamp, str | int | float) else str(stamp)

    def _extend(self, incident: _Open, rows: Rows, run: np.ndarray) -> None:
        last, scores, shares = run[-1], rows.score[run], rows.shares[run]
        incident.last_row, incident.end = self.n_rows + int(last), self._stamp(rows, last)
        incident.end_seconds = float(rows.seconds[last])
        incident.peak = max(incident.peak, float(scores.max()))
        incident.weight += float(scores.sum())
        for reason, count in Counter([rows.reason[i] for i in run]).items():
            incident.reasons[reason] = incident.reasons.get(reason, 0) + count
        with np.errstate(invalid="ignore", over="ignore"):
            off = np.abs(rows.observed[run] - rows.expected[run])
        # A channel with no reading is at its worst where it has most of the blame.
        badness = shares**2 * np.where(np.isfinite(off), off, np.where(shares > 0.5, 1e300, 0.0))
        worst, totals = badness.argmax(axis=0), shares.sum(axis=0)
        for j in np.flatnonzero(totals > 0).tolist():
            i, bad = run[worst[j]], badness.item(worst[j], j)
            noted = incident.blame.setdefault(rows.names[j], [0.0, -1.0, nan, nan])
            noted[0] += totals.item(j)
            if bad > noted[1]:
                noted[1:] = bad, rows.observed.item(i, j), rows.expected.item(i, j)

    def current(self, state: str = "open") -> list[Incident]:
        """Return the open incident, if there is one."""
        if not (it := self.open):
            return []
        total = sum(noted[0] for noted in it.blame.values())
        ranked = sorted(
            ((round(noted[0] / total, 4), name, noted) for name, noted in it.blame.items()),
            key=lambda item: (-item[0], str(item[1])),
        )
        channels = [
            {"name": name, "share": share, "observed": finite(seen), "expected": finite(due)}
            for rank, (share, name, (_, _, seen, due)) in enumerate(ranked[:_MOST_CHANNELS])
            if share >= _LEAST_SHARE or not rank
        ]
        rows, reason = it.last_row - it.first_row + 1, max(it.reasons, key=it.reasons.__getitem__)
        seconds = it.end_seconds - it.start_seconds
        about = it.first_row, round(it.weight, 6), seconds if 0 <= seconds < 1e12 else None
        when = it.start, it.end, rows
        return [Incident(it.id, self.key, state, *when, it.peak, reason, channels, *about)]

    def close(self) -> list[Incident]:
        """End the open incident, as when the stream ends."""
        closed, self.open = self.current("closed"), None
        return closed

    def capture(self) -> dict[str, Any]:
        incident = self.open and vars(self.open) | {"blame": list(self.open.blame.items())}
        return {"key": self.key, "origin": self.origin, "n_rows": self.n_rows, "open": incident}

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        if incident := saved.get("open"):
            blame = {hashable(name): list(noted) for name, noted in incident["blame"]}
            self.open = _Open(**incident | {"blame": blame, "reasons": dict(incident["reasons"])})


def finite(number: float) -> float | None:
    return number if isfinite(number) else None
