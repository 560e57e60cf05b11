"""Compare a detector's alarms with the incidents that are known to have happened."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.intake.clock import many_seconds, seconds
from streamdpc.incidents import duration, plural
from streamdpc.verdicts import Verdicts

_DAY = 86_400
_MOST_LINES = 50
_HEADS = "false alarm rate", "major: caught", "false", "all: caught", "false"


@dataclass(frozen=True)
class KnownIncident:
    """One that was ``caught`` if any of its rows alarmed.

    ``channel`` has the most blame in those alarms. ``delay`` is in seconds, if there are times.
    ``rows`` is 0 if the feed does not cover it, and otherwise they begin at ``first_row``.
    ``was_under_way`` says that the incident which caught it had begun before it.
    """

    start: Any
    end: Any
    rows: int
    caught: bool
    delay_rows: int | None = None
    delay: float | None = None
    channel: Hashable | None = None
    key: str | None = None
    first_row: int | None = None
    was_under_way: bool = False

    def __str__(self) -> str:
        where = f"{self.start} to {self.end}" + (f" [{self.key}]" if self.key else "")
        if not self.caught:
            return f"{where}: {'missed' if self.rows else 'no scored rows'}"
        return f"{where}: caught {_how_soon(self)}, on {self.channel}"


def _how_soon(known: KnownIncident) -> str:
    late = duration(known.delay) if known.delay else plural(known.delay_rows or 0, "row")
    how = f"after {late}" if known.delay_rows else "at once"
    return how + " (by an earlier incident)" * known.was_under_way


@dataclass(frozen=True)
class Backtest:
    """What `backtest` found. A false incident has no alarm within a known one.

    ``other_rates`` has the same for each other false alarm rate that was tried. ``major`` has the
    same for the call-outs alone: an incident counts there from the row at which it turned major.
    """

    known: list[KnownIncident]
    false_incidents: int
    rows: int
    days: float | None
    other_rates: dict[float, "Backtest"] = field(default_factory=dict)
    major: "Backtest | None" = None

    @property
    def caught(self) -> int:
        return sum(incident.caught for incident in self.known)

    @property
    def missed(self) -> int:
        return sum(incident.rows > 0 for incident in self.known) - self.caught

    @property
    def false_per_day(self) -> float | None:
        return self.false_incidents / self.days if self.days else None

    def __str__(self) -> str:
        lines = [*headlines(self), *outcomes(self)[:_MOST_LINES]]
        if len(self.known) > _MOST_LINES:
            lines.append(f"and {len(self.known) - _MOST_LINES} more")
        if self.other_rates:
            rows = [_HEADS, *table(self)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "backtest: " + "\n  ".join(lines)


def _false(result: Backtest) -> str:
    if result.false_per_day is None:
        return f"{1e4 * result.false_incidents / max(result.rows, 1):.3g} in 10,000 rows"
    return f"{float(f'{result.false_per_day:.3g}'):g} a day"


def _headline(result: Backtest) -> str:
    known = plural(result.caught + result.missed, "known incident")
    false = plural(result.false_incidents, "false incident")
    return f"caught {result.caught} of {known}; {false}, {_false(result)}"


def headlines(result: Backtest) -> list[str]:
    if not result.major:
        return [_headline(result)]
    return [f"major incidents {_headline(result.major)}", f"all incidents {_headline(result)}"]


def outcomes(result: Backtest) -> list[str]:
    """Say how each known incident fared."""
    if not result.major:
        return [str(known) for known in result.known]
    return [
        f"{known}"
        + known.caught * (f"; major {_how_soon(call)}" if call.caught else "; only minor")
        for known, call in zip(result.known, result.major.known, strict=True)
    ]


def table(result: Backtest) -> list[tuple[str, ...]]:
    def cells(r: Backtest) -> tuple[str, str]:
        return f"{r.caught} of {r.caught + r.missed}", f"{r.false_incidents}, {_false(r)}"

    rates = sorted(result.other_rates.items())
    return [(f"{rate:g}", *cells(r.major or r), *cells(r)) for rate, r in rates]


class Alarms(NamedTuple):
    """All that a backtest needs of a stream's verdicts."""

    scored: np.ndarray  # by row: whether it was past warm-up
    rows: np.ndarray  # those that alarmed, and for each:
    incident: np.ndarray
    channel: np.ndarray
    is_major: np.ndarray

    @classmethod
    def of(cls, verdicts: Verdicts, first_row: int = 0) -> "Alarms":
        rows, names = np.flatnonzero(verdicts.is_anomaly), np.fromiter(verdicts.channels, object)
        blamed = names[verdicts.contributions[rows].argmax(axis=1)] if len(rows) else names[:0]
        about = verdicts.incident[rows], blamed, verdicts.severity[rows] == "major"
        return cls(verdicts.status != "warming_up", first_row + rows, *about)


class Span(NamedTuple):
    start: Any  # as it is to be shown
    end: Any
    rows: np.ndarray
    start_seconds: float


def labelled_spans(marks: np.ndarray, times: Array, stamps: Any) -> list[Span]:
    edges = np.flatnonzero(np.diff(marks.astype(int), prepend=0, append=0)).reshape(-1, 2).tolist()
    return [Span(stamps[a], stamps[b - 1], np.arange(a, b), times[a]) for a, b in edges]


def timed_span(start: Any, end: Any, first: float, last: float, times: Array) -> Span:
    return Span(start, end, np.flatnonzero((times >= first) & (times <= last)), first)


def compare(
    alarms: Alarms, spans: Sequence[Span], times: Array, key: str | None = None
) -> Backtest:
    major = Alarms(alarms.scored, *(column[alarms.is_major] for column in alarms[1:]))
    return replace(_compare(alarms, spans, times, key), major=_compare(major, spans, times, key))


def _compare(alarms: Alarms, spans: Sequence[Span], times: Array, key: str | None) -> Backtest:
    place = np.full(len(times), -1)
    place[alarms.rows] = np.arange(len(alarms.rows))
    known, true = [], set()
    for start, end, rows, began in spans:
        hits = place[rows][place[rows] >= 0]
        if not len(hits):
            rows = rows[alarms.scored[rows]]
            at = int(rows[0]) if len(rows) else None
            known.append(KnownIncident(start, end, len(rows), False, key=key, first_row=at))
            continue
        true.update(alarms.incident[hits])
        first = alarms.rows[hits[0]]
        delay = float(times[first] - began)
        late = int(first - rows[0]), delay if delay >= 0 else None
        channel = Counter(alarms.channel[hits]).most_common(1)[0][0]
        opened = alarms.rows[(alarms.incident == alarms.incident[hits[0]]).argmax()]
        found = KnownIncident(start, end, len(rows), True, *late, channel, key, int(rows[0]))
        known.append(replace(found, was_under_way=bool(opened < rows[0])))
    false = len(set(alarms.incident) - true)
    return Backtest(known, false, int(alarms.scored.sum()), _days(times[alarms.scored]))


def _days(times: Array) -> float | None:
    """Return the time covered. A step to a stray stamp or across a long outage does not count."""
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    if not len(steps):
        return None
    return float(steps[steps <= max(10 * np.median(steps), 7 * _DAY)].sum() / _DAY)


def _seconds(time: Any) -> float:
    return seconds(datetime.fromisoformat(time) if isinstance(time, str) else time)


def backtest(
    verdicts: Verdicts, labels: Any, other_rates: Mapping[float, Verdicts] | None = None
) -> Backtest:
    """Say which known incidents were caught, how soon and on which channel, and what else alarmed.

    Parameters
    ----------
    verdicts
        From `DPCDetector.process_many`.
    labels
        For each row, 1 or True if it is in a known incident. Or else (start, end) pairs, both
        included: datetimes or ISO text, or row numbers if the rows had no times.
    other_rates
        The verdicts of the same rows at other values of ``false_alarm_rate``.

    Examples
    --------
    >>> import numpy as np
    >>> from streamdpc import DPCDetector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 1)) + 0.1 * rng.normal(size=(1000, 3))
    >>> X[800:850, 1] += 2
    >>> print(backtest(DPCDetector().process_many(X, list("abc")), [(800, 849)]).known[0])
    800 to 849: caught at once, on b
    """
    n, given = len(verdicts), np.asarray(labels, dtype=object)
    times = np.full(n, np.nan) if verdicts.times is None else many_seconds(verdicts.times)
    if (given.ndim == 2 and given.shape[1] == 2) or (n and not len(given)):
        axis = np.arange(n, dtype=float) if verdicts.times is None else times
        spans = [timed_span(a, b, _seconds(a), _seconds(b), axis) for a, b in given.tolist()]
    elif given.shape == (n,):
        try:
            marks = np.nan_to_num(given.astype(float)) != 0
        except (TypeError, ValueError):
            raise ValueError("labels must be 0 and 1, or (start, end) pairs") from None
        spans = labelled_spans(marks, times, range(n) if verdicts.times is None else verdicts.times)
    else:
        raise ValueError(
            f"labels must have a value for each of the {n} rows, or be (start, end) pairs"
        )
    result = compare(Alarms.of(verdicts), spans, times)
    for rate, other in (other_rates or {}).items():
        if len(other) != n:
            raise ValueError(f"the verdicts at the rate {rate} have {len(other)} rows, not {n}")
        result.other_rates[rate] = compare(Alarms.of(other), spans, times)
    return result
