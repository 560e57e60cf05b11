"""Backtest a run against a column of labels, or a file of known incidents."""

import re
from contextlib import closing
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from streamdpc import Backtest, DPCDetector
from streamdpc.backtest import Alarms, Span, compare, labelled_spans, timed_span
from streamdpc.hosting import Array, end_normal, learn_normal, process
from streamdpc_connectors.files.cells import split_rows
from streamdpc_connectors.files.text import Lines, Source
from streamdpc_connectors.streams.bulk import Part
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.times import (
    DATE_ONLY,
    date_order,
    format_time,
    local_seconds,
    looks_like_time,
    parse_time,
    zone_offset,
)

_RATES = (0.0001, 0.001, 0.01)
_MOST_KNOWN = 10_000
_START, _END = re.compile(r"start|begin|from", re.I), re.compile(r"end|stop|until|^to$", re.I)


class Known(NamedTuple):
    line: int
    start: str
    end: str
    key: str | None


def read_known(path: str, key_field: str | None) -> list[Known]:
    """Read a table whose lines have a start, an end and perhaps a key."""
    try:
        with closing(Source(path)) as source:
            lines: list[str] = []
            for chunk in Lines(source, None):
                if len(lines := lines + chunk) > _MOST_KNOWN + 1:
                    raise InputError(f"it has more lines than the limit of {_MOST_KNOWN}")
        return _parse_known(lines, key_field)
    except InputError as error:
        raise ValueError(f"{path}: {error}") from None


def _is_moment(cell: str) -> bool:
    return looks_like_time(cell) or bool(re.fullmatch(r"\d+(\.\d+)?", cell))


def _parse_known(lines: list[str], key_field: str | None) -> list[Known]:
    def rows_by(mark: str) -> list[tuple[int, list[str]]]:
        return [
            (i + 1, [c.strip() for c in cells])
            for i, cells in split_rows(lines, mark, True)
            if cells
        ]

    rows = max(
        map(rows_by, ",;\t|"), key=lambda rows: sum(sum(map(_is_moment, c)) for _, c in rows)
    )
    first = next((i for i, (_, cells) in enumerate(rows) if any(map(_is_moment, cells))), None)
    if first is None:
        raise InputError("no line has a start and an end, as times or row numbers")
    header = [" ".join(name.lower().split()) for name in rows[first - 1][1]] if first else []
    ends = [
        next((j for j, name in enumerate(header) if p.search(name)), -1) for p in (_START, _END)
    ]
    if -1 in ends or ends[0] == ends[1]:
        cells = rows[first][1]
        ends = [j for j, c in enumerate(cells) if looks_like_time(c)] or [
            j for j, c in enumerate(cells) if _is_moment(c)
        ]
    if len(ends) != 2:
        raise InputError("it needs columns named start and end")
    keys = [j for j, name in enumerate(header) if key_field and name in ("key", key_field.lower())]
    known = []
    for line, cells in rows[first:]:
        start, end, *key = ([*cells, *[""] * len(header), "", ""][j] for j in ends + keys[:1])
        if not (_is_moment(start) and _is_moment(end)):
            raise InputError(
                f"line {line}: expected a start and an end, not {start!r:.40} and {end!r:.40}"
            )
        known.append(Known(line, start, end, key[0] or None if key else None))
    return known


class _Trial:
    """One stream's alarms at each rate. The other rates have detectors of their own."""

    def __init__(self, detector: DPCDetector) -> None:
        self.rate = float(detector.false_alarm_rate)
        self.others = {rate: deepcopy(detector) for rate in _RATES if rate != self.rate}
        for rate, other in self.others.items():
            other.false_alarm_rate = rate
        self.alarms: dict[float, list[Alarms]] = {rate: [] for rate in (self.rate, *self.others)}
        self.columns: list[tuple[np.ndarray, ...]] = []  # seconds, local ones, rows, labels
        self.n_rows, self.in_history = 0, False

    def add(self, part: Part) -> None:
        block = part.block
        self.alarms[self.rate].append(Alarms.of(part.verdicts, self.n_rows))
        for rate, other in self.others.items():
            verdicts = part.verdicts
            if part.is_normal:
                learn_normal(other, block.values, block.names, part.seconds)
            else:
                if self.in_history:
                    end_normal(other)
                verdicts = process(other, block.values, block.names, part.seconds, None, False)
            self.alarms[rate].append(Alarms.of(verdicts, self.n_rows))
        self.columns.append(
            (
                part.seconds,
                local_seconds(part.seconds, block.times),
                np.array(block.rows),
                np.array(block.labels or [], bool),
            )
        )
        self.n_rows, self.in_history = self.n_rows + len(block.rows), part.is_normal


class Backtester:
    """With no ``known`` incidents it goes by the blocks' labels."""

    def __init__(self, host: Host, known: list[Known] | None, path: str | None) -> None:
        self.known, self.path, self.host = known, path, host
        self.trials = {key: _Trial(stream.detector) for key, stream in host.streams.items()}

    def add(self, part: Part) -> None:
        if (key := part.stream.key) not in self.trials:
            fresh = self.host.plan.new_stream(key)
            fresh.history = self.host.plan.history
            fresh.begin(part.block.names)
            self.trials[key] = _Trial(fresh.detector)
        self.trials[key].add(part)

    def result(self, day_first: bool | None) -> Backtest:
        found: dict[float, list[Backtest]] = {}
        own = []  # at each stream's own rate
        for key, trial in ((key, trial) for key, trial in self.trials.items() if trial.n_rows):
            times, local, rows, labels = map(np.concatenate, zip(*trial.columns, strict=True))
            if self.known is None:
                spans = labelled_spans(labels, times, _Stamps(local, rows))
            else:
                mine = [known for known in self.known if known.key in (None, key)]
                spans = [self._span(known, times, local, rows, day_first) for known in mine]
            for rate, parts in trial.alarms.items():
                alarms = Alarms(*map(np.concatenate, zip(*parts, strict=True)))
                found.setdefault(rate, []).append(compare(alarms, spans, times, key))
            own.append(found[trial.rate][-1])
        rates = {
            rate: _summed(results) for rate, results in found.items() if len(results) == len(own)
        }
        result = _summed(own)
        result.other_rates.update(rates)
        return result

    def _span(
        self, known: Known, times: Array, local: Array, rows: np.ndarray, day_first: bool | None
    ) -> Span:
        line, start, end, _ = known
        if start.isdigit() and end.isdigit() and np.isnan(seconds_of(end, None)):
            span = timed_span(start, end, int(start), int(end), rows)
            return span._replace(start_seconds=times[span.rows[0]] if len(span.rows) else np.nan)
        if np.isnan(times).all():
            raise ValueError(f"{self.path} has times, but the rows have no dates: give row numbers")
        orders = {date_order(cell) for each in self.known or () for cell in each[1:3]}
        if len(orders := orders & {"day", "month"}) == 1:
            day_first = "day" in orders
        try:
            first, last = (parse_time(cell, day_first) / 1e6 for cell in (start, end))
            last += 86_399.999 * bool(DATE_ONLY.fullmatch(end))  # the whole of that day
            if last < first:
                raise ValueError("it ends before it starts")
        except ValueError as error:
            raise ValueError(f"{self.path}: line {line}: {error}") from None
        if zone_offset(start) is not None:
            return timed_span(start, end, first, last, times)
        span = timed_span(start, end, first, last, local)  # with no zone it is in the feed's own
        return span._replace(start_seconds=first + (times - local)[span.rows[:1]].sum())


class _Stamps:
    """Each row's time as text, or else its number."""

    def __init__(self, times: Array, rows: np.ndarray) -> None:
        self.times, self.rows = times, rows

    def __getitem__(self, i: int) -> Any:
        time = self.times[i]
        return int(self.rows[i]) if np.isnan(time) else format_time(round(time * 1e6)).rstrip("Z")


def _summed(results: list[Backtest]) -> Backtest:
    """Streams run side by side, so their false incidents add up and their days do not."""
    days = max((r.days or 0 for r in results), default=0) or None
    known = [incident for r in results for incident in r.known]
    counts = sum(r.false_incidents for r in results), sum(r.rows for r in results)
    majors = [r.major for r in results if r.major]
    return Backtest(known, *counts, days, major=_summed(majors) if majors else None)
