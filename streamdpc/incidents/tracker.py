"""Group a stream's alarms into incidents, and say which are worth a call-out."""

import json
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from hashlib import blake2b
from math import isfinite, log, nan
from typing import Any, NamedTuple

import numpy as np

from streamdpc._archive import hashable
from streamdpc._compile import Array
from streamdpc.incidents.incident import Incident, finite

_MOST_CHANNELS = 3
_LEAST_SHARE = 0.05  # of a channel after the first
# An incident is major once its alarms' evidence sums to 1. One whose error is this many times its
# line is enough alone. Chance takes an error only a little over, so the evidence falls steeply.
_VIOLENT = 10.0
_FAINT_ROWS = 60  # this many of the faintest alarms are enough too
_MOST_RECENT, _MOST_SPELLS = 10, 32
_MOST_WAITING = 32
_BY_CHANNEL = ("blame", "silences")


def _evidence(overshoot: float) -> float:
    return max(min(overshoot / log(_VIOLENT), 1.0) ** 3, 1 / _FAINT_ROWS)


Numbers = Sequence[float] | np.ndarray
Table = Sequence[Numbers] | Array


class Rows(NamedTuple):
    """Successive rows as they were judged. The tables have a column for each of ``names``."""

    score: Numbers
    reason: Sequence[Any]
    names: Sequence[Hashable]
    shares: Table
    observed: Table
    expected: Table
    seconds: Numbers
    stamps: Any  # the times as they were given, or None
    spell: Numbers  # the engine's name for each row's unusual stretch, or 0
    overshoot: Numbers  # the logarithm of an error over its line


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
    # By channel: its shares' sum, how bad its worst row was, the two readings there, and what
    # was expected of it at first.
    blame: dict[Hashable, list[float]] = field(default_factory=dict)
    silences: dict[Hashable, list[float]] = field(default_factory=dict)  # the same, of `silent`
    evidence: float = 0.0
    raised: Any = None
    spells: list[int] = field(default_factory=list)


class Tracker:
    """Follows one stream. ``origin`` tells it from others with the same key and rows."""

    def __init__(self, gap: int) -> None:
        self.gap = gap
        self.key: str | None = None
        self.origin = ""
        self.n_rows = 0
        self.open: _Open | None = None
        self.recent: list[tuple[Incident, list[int] | None]] = []  # closed, and their spells
        self.accepted: list[str] = []  # the ids of the last that were
        # Alarms whose blame is still to be added up, which is far quicker for many at once.
        self._waiting: list[tuple[Rows, int]] = []

    def _goes_on(self, row: int) -> _Open | None:
        return self.open if self.open and row - self.open.last_row <= self.gap else None

    def severity_of(self, overshoot: float) -> str:
        """Return the severity that an alarm has as the next row."""
        before = incident.evidence if (incident := self._goes_on(self.n_rows)) else 0.0
        return "major" if before + _evidence(overshoot) >= 1 else "minor"

    def id_of(self, readings: Iterable[tuple[Hashable, float]], seconds: float, row: int) -> str:
        """Return the id that an alarm at this row of the stream has."""
        if incident := self._goes_on(row):
            return incident.id
        known = sorted((str(name), value + 0.0) for name, value in readings if value == value)
        text = json.dumps([self.origin, row, seconds if isfinite(seconds) else None, known])
        digest = blake2b(text.encode(), digest_size=6).hexdigest()
        return digest if self.key is None else f"{self.key}/{digest}"

    def pass_over(self, n_rows: int) -> list[Incident]:
        """Take in calm rows, and return the incident that they close."""
        self.n_rows += n_rows
        return self.close() if self.open and self.n_rows - self.open.last_row > self.gap else []

    def take(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, list[Incident]]:
        """Return each row's incident id and severity, and the incidents that the rows close."""
        (ids, severity), closed = np.full((2, len(rows.score)), None, object), []
        self._settle()
        for i in np.flatnonzero(np.greater(rows.score, 0.5)).tolist():
            closed += self._add(rows, i)
            assert self.open
            ids[i], severity[i] = self.open.id, "major" if self.open.evidence >= 1 else "minor"
        self._settle()
        return ids, severity, closed + self.pass_over(len(ids))

    def take_alarm(self, row: Rows) -> list[Incident]:
        """Take in one row, which must not change after. Return the incident that it closes."""
        if len(waiting := self._waiting) >= _MOST_WAITING or (
            waiting and waiting[0][0].names != row.names
        ):
            self._settle()
        return self._add(row, 0) + self.pass_over(1)

    def _add(self, rows: Rows, i: int) -> list[Incident]:
        row, score, spell = self.n_rows + i, float(rows.score[i]), int(rows.spell[i])
        closed = [] if self._goes_on(row) else self.close()
        if not (it := self.open):
            seconds, values = float(rows.seconds[i]), map(float, rows.observed[i])
            id = self.id_of(zip(rows.names, values, strict=True), seconds, row)
            it = self.open = _Open(id, row, self._stamp(rows, i, row), seconds)
        self._waiting.append((rows, i))
        it.last_row, it.peak, it.weight = row, max(it.peak, score), it.weight + score
        it.reasons[rows.reason[i]] = it.reasons.get(rows.reason[i], 0) + 1
        if spell and spell not in it.spells:
            it.spells = sorted([*it.spells, spell])[-_MOST_SPELLS:]
        if it.evidence < 1:
            it.evidence = min(it.evidence + _evidence(float(rows.overshoot[i])), 1.0)
            it.raised = self._stamp(rows, i, row) if it.evidence == 1 else None
        return closed

    def _settle(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting and (it := self.open):
            last, i = waiting[-1]
            it.end, it.end_seconds = self._stamp(last, i, it.last_row), float(last.seconds[i])
            picked = ((r.reason[i], r.shares[i], r.observed[i], r.expected[i]) for r, i in waiting)
            reason, shares, observed, expected = map(np.array, zip(*picked, strict=True))
            _note_blame(it.blame, last.names, reason == "stuck", shares, observed, expected)
            if (is_silent := reason == "silent").any():
                shares *= np.isnan(observed) * is_silent[:, None]
                _note_blame(it.silences, last.names, reason == "stuck", shares, observed, expected)

    def _stamp(self, rows: Rows, i: int, row: int) -> Any:
        stamp = None if rows.stamps is None else rows.stamps[i]
        if isinstance(stamp, np.datetime64):
            stamp = stamp.astype("datetime64[us]")
        stamp = stamp.item() if isinstance(stamp, np.generic) else stamp
        if stamp is None or stamp != stamp or stamp == "":
            return row
        if isinstance(stamp, date):
            return stamp.isoformat()
        return stamp if isinstance(stamp, str | int | float) else str(stamp)

    def current(self, state: str = "open") -> list[Incident]:
        """Return the open incident, if there is one."""
        self._settle()
        if not (it := self.open):
            return []
        reason = max(it.reasons, key=it.reasons.__getitem__)
        gone = it.silences if reason == "silent" else {}
        blame = gone or it.blame
        total = sum(noted[0] for noted in blame.values())
        ranked = sorted(
            ((round(noted[0] / total, 4), name, noted) for name, noted in blame.items()),
            key=lambda item: (-item[0], str(item[1])),
        )
        channels = [
            {"name": name, "share": share, "observed": finite(seen), "expected": finite(due)}
            for rank, (share, name, (_, _, seen, due, _)) in enumerate(ranked[:_MOST_CHANNELS])
            if share >= _LEAST_SHARE or not rank
        ]
        seconds = it.end_seconds - it.start_seconds
        about = it.first_row, round(it.weight, 6), seconds if 0 <= seconds < 1e12 else None
        when = it.start, it.end, it.last_row - it.first_row + 1
        call = "major" if it.evidence >= 1 else "minor", it.raised, len(gone)
        return [Incident(it.id, self.key, state, *when, it.peak, reason, channels, *about, *call)]

    def close(self) -> list[Incident]:
        """End the open incident, as when the stream ends."""
        closed = self.current("closed")
        if self.open:
            self.recent = [*self.recent, (closed[0], self.open.spells)][-_MOST_RECENT:]
        self.open = None
        return closed

    def find(self, id: str | None) -> tuple[Incident, list[int]]:
        """Return an incident, or the last one, with its spells. Raise if it cannot be accepted."""
        known = [*self.recent, *([(self.current()[0], self.open.spells)] if self.open else [])]
        if not known:
            raise ValueError("there has been no incident to accept")
        for incident, spells in reversed(known):
            if id in (None, incident.id):
                if spells is None:
                    raise ValueError(f"the incident {incident.id} is from before the new baseline")
                return incident, spells
        raise ValueError(
            f"there is no incident {id!r:.80}, or it is too old: only the open one and the last "
            f"{_MOST_RECENT} can be accepted"
        )

    def accept(self, incident: Incident) -> Incident:
        self.accepted = [*dict.fromkeys([*self.accepted, incident.id])][-_MOST_RECENT:]
        return self.close()[0] if incident.state == "open" else incident

    def forget_spells(self) -> None:
        self.recent = [(incident, None) for incident, _ in self.recent]
        if self.open:
            self.open.spells = []

    def capture(self) -> dict[str, Any]:
        self._settle()
        it = self.open
        incident = it and vars(it) | {name: list(getattr(it, name).items()) for name in _BY_CHANNEL}
        recent = [(list(vars(incident).values()), spells) for incident, spells in self.recent]
        about = {"key": self.key, "origin": self.origin, "n_rows": self.n_rows}
        return about | {"open": incident, "recent": recent, "accepted": self.accepted}

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        recent = saved.get("recent", ())
        self.recent = [(_named(Incident(*values)), spells) for values, spells in recent]
        if incident := saved.get("open"):
            tables: dict[str, Any] = {
                table: {
                    hashable(name): [*noted, nan][:5] for name, noted in incident.get(table, ())
                }
                for table in _BY_CHANNEL
            }
            self.open = _Open(**incident | tables | {"reasons": dict(incident["reasons"])})


def _named(incident: Incident) -> Incident:
    """Give back any channel's name that JSON has turned into a list."""
    channels = [channel | {"name": hashable(channel["name"])} for channel in incident.channels]
    return replace(incident, channels=channels)


def _note_blame(
    blame: dict[Hashable, list[float]],
    names: Sequence[Hashable],
    is_stuck: np.ndarray,
    shares: Array,
    observed: Array,
    expected: Array,
) -> None:
    totals, began = shares.sum(axis=0), (shares > 0).argmax(axis=0)
    blamed = np.flatnonzero(totals > 0).tolist()
    notes = [
        blame.setdefault(names[j], [0.0, -1.0, nan, nan, expected.item(began[j], j)])
        for j in blamed
    ]
    seen, shares = observed[:, blamed], shares[:, blamed]
    with np.errstate(invalid="ignore", over="ignore"):
        off = np.abs(seen - expected[:, blamed])
        # A row that is back where the incident began is the recovery, however much it surprises.
        away = np.fmin(off, np.abs(seen - [noted[4] for noted in notes]))
        off = np.where(is_stuck[:, None], off, np.maximum(away, off / 10))
    # A channel with no reading is at its worst where it has most of the blame.
    badness = shares**2 * np.where(np.isfinite(off), off, np.where(shares > 0.5, 1e300, 1e-300))
    worst = badness.argmax(axis=0).tolist(), badness.max(axis=0).tolist()
    for j, noted, i, bad in zip(blamed, notes, *worst, strict=True):
        noted[0] += totals.item(j)
        if bad > noted[1]:
            noted[1:4] = bad, observed.item(i, j), expected.item(i, j)
