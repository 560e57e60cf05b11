"""Put rows to a host in blocks, which gives the scores of one row at a time, and sooner."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamdpc import Incident, Verdicts
from streamdpc.hosting import (
    Array,
    Crew,
    Task,
    channels_of,
    end_normal,
    learn_normal,
    process,
    tracker_of,
)
from streamdpc_connectors.streams.advice import advise
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.stream import Stream
from streamdpc_connectors.streams.times import local_seconds, parse_time, zone_offset

_BY_ROW = (
    "score",
    "is_anomaly",
    "reconstruction_error",
    "status",
    "contributions",
    "reason",
    "expected",
    "incident",
    "severity",
)


class Part(NamedTuple):
    """Some successive rows of one stream, as its detector saw them."""

    stream: Stream
    block: Block
    seconds: Array
    verdicts: Verdicts
    is_normal: bool  # they were given as good history
    cleaned: list[dict[str, float]] | None = None


class Scored(NamedTuple):
    block: Block
    verdicts: Verdicts
    parts: Sequence[Part] = ()

    def cleaned(self) -> list[dict[str, float]]:
        """Return each row cleaned. Those of good history are as they were."""
        by_row: dict[int, dict[str, float]] = {}
        for part in self.parts:
            by_row.update(zip(part.block.rows, part.cleaned or part.block.readings(), strict=True))
        return [by_row[row] for row in self.block.rows]


class Bulk:
    """Rows before ``normal_until``, a time or a row's number, are learnt as good history."""

    def __init__(self, host: Host, normal_until: str | None = None, in_full: bool = False) -> None:
        self.host, self.normal_until, self.in_full = host, normal_until, in_full
        self.has_learnt_history, self.crew = False, Crew(1)
        self._in_history: dict[str | None, bool] = {}

    def score(self, block: Block, seconds: Array, trusted: Collection[str]) -> Scored:
        """The ``trusted`` channels are known to be no counters."""
        keys, given = dict.fromkeys(block.keys), set(block.names)
        streams = [self.host.open(key) for key in keys]
        for stream in streams:
            stream.begin(given)
        known: set[Any] = {name for stream in streams for name in channels_of(stream.detector)}
        if absent := sorted(known - given, key=str):  # they can be blamed
            values = np.c_[block.values, np.full((len(block.rows), len(absent)), np.nan)]
            block = block._replace(names=[*block.names, *absent], values=values)
        if len(keys) == 1 and not self.normal_until:
            part = self._part(streams[0], _uncounted(streams[0], block, trusted), seconds, False)
            return Scored(block, part.verdicts, [part])
        groups = defaultdict(list)
        for i, group in enumerate(zip(block.keys, self._are_history(block, seconds), strict=True)):
            groups[group].append(i)
        works = []
        for (key, is_normal), rows in groups.items():
            stream = self.host.streams[key]
            own = _uncounted(stream, block.take(rows), trusted)
            works.append((stream, own, seconds[rows], is_normal))
        parts = self._parts(works)
        order = np.argsort(np.concatenate(list(groups.values())))
        merged: dict[str, Any] = {
            name: np.concatenate([getattr(part.verdicts, name) for part in parts])[order]
            for name in _BY_ROW
        }
        ends = [
            (rows[_closing_row(incident, part)], incident)
            for rows, part in zip(groups.values(), parts, strict=True)
            for incident in part.verdicts.incidents
        ]
        merged["incidents"] = [incident for _, incident in sorted(ends, key=lambda end: end[0])]
        return Scored(block, Verdicts(**merged, channels=list(block.names)), parts)

    def _are_history(self, block: Block, seconds: Array) -> list[bool]:
        """A stream's good history ends at its first row from ``normal_until`` on."""
        if not (until := self.normal_until):
            return [False] * len(seconds)
        if (
            until.isdigit()
            and int(until) < 10**8
            and not (len(until) == 8 and until[:2] in ("19", "20"))
        ):
            return [row < int(until) for row in block.rows]
        if np.isnan(seconds).all():
            raise InputError("--normal-until is a time, but the rows have no dates: give a row")
        if zone_offset(until) is None:
            seconds = local_seconds(seconds, block.times)
        try:
            later = (seconds >= parse_time(until, self.host.plan.layout.day_first) / 1e6).tolist()
        except ValueError as error:
            raise ValueError(f"--normal-until: {error}") from None
        going = dict(self._in_history)
        marks = []
        for key, is_later in zip(block.keys, later, strict=True):
            going[key] = going.get(key, True) and not is_later
            marks.append(going[key])
        return marks

    def end_history(self, stream: Stream) -> None:
        if self._in_history.get(stream.key):
            end_normal(stream.detector)
        if self.normal_until:
            self._in_history[stream.key] = False

    def _parts(self, works: list[tuple[Stream, Block, Array, bool]]) -> list[Part]:
        """Those that stay in this process are done while the crew does the others."""
        tasks = {
            i: Task(stream.detector, block.values, list(block.names), seconds)
            for i, (stream, block, seconds, is_normal) in enumerate(works)
            if not (stream.repairs or is_normal or self._may_be_in_history(stream))
        }
        is_away = dict(zip(tasks, self.crew.begin([*tasks.values()], self.in_full), strict=True))
        order = sorted(range(len(works)), key=lambda i: is_away.get(i, False))
        parts = {i: self._part(*works[i]) for i in order}
        return [parts[i] for i in range(len(works))]

    def _may_be_in_history(self, stream: Stream) -> bool:
        return self._in_history.get(stream.key, bool(self.normal_until))

    def _part(self, stream: Stream, block: Block, seconds: Array, is_normal: bool) -> Part:
        names, values = list(block.names), block.values
        if not (tracker_of(stream.detector).n_rows or len(self.host.streams) > 1):
            advise(stream.detector, values, seconds)
        cleaned = None
        if is_normal:
            self._in_history[stream.key] = self.has_learnt_history = True
            closed = learn_normal(stream.detector, values, names, seconds)
            verdicts = replace(_unscored(len(values), names), incidents=closed)
        else:
            self.end_history(stream)
            cleaned = stream.clean_many(values, names, seconds) if stream.repairs else None
            verdicts = process(stream.detector, values, names, seconds, block.times, self.in_full)
        return Part(stream, block, seconds, verdicts, is_normal, cleaned)

    def last_incidents(self, goes_on: bool) -> list[Incident]:
        """Return those that the feed ended in. They stay open if it ``goes_on`` in a later run."""
        trackers = (tracker_of(stream.detector) for stream in self.host.streams.values())
        return [i for t in trackers for i in (t.current() if goes_on else t.close())]


def _uncounted(stream: Stream, block: Block, trusted: Collection[str]) -> Block:
    return block._replace(values=stream.without_counters(block.values, list(block.names), trusted))


def _closing_row(incident: Incident, part: Part) -> int:
    """Return where in the part it closed, so that the order does not depend on blocks."""
    tracker, n = tracker_of(part.stream.detector), len(part.verdicts)
    row = incident.first_row + incident.rows - 1 + tracker.gap - (tracker.n_rows - n)
    return min(max(row, 0), n - 1)


def _unscored(n: int, names: list[Any]) -> Verdicts:
    zeros, none, shape = np.zeros(n), np.full(n, None, object), (n, len(names))
    status = np.full(n, "warming_up", object)
    basics = zeros, zeros > 0, zeros, status, np.zeros(shape), names
    return Verdicts(*basics, none, np.full(shape, np.nan), none, severity=none)
