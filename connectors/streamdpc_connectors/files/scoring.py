"""Score a file's blocks, each stream with its own detector."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamdpc import Incident, Verdicts
from streamdpc.hosting import (
    Array,
    end_normal,
    learn_normal,
    let_go,
    off_when_names,
    process,
    tracker_of,
)
from streamdpc_connectors.files.blocks import Block, Faults, blocks_of
from streamdpc_connectors.files.description import Description
from streamdpc_connectors.files.state import RunState
from streamdpc_connectors.streams.advice import advise
from streamdpc_connectors.streams.errors import BadRecord, InputError
from streamdpc_connectors.streams.layout import wanted
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.stream import Stream
from streamdpc_connectors.streams.times import (
    duration_text,
    local_seconds,
    parse_time,
    seconds_of,
    zone_offset,
)

logger = logging.getLogger("streamdpc")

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
_GUESSED = ("key_field", "name_field", "value_field", "interval")


class Part(NamedTuple):
    """Some successive rows of one stream, as its detector saw them."""

    stream: Stream
    block: Block
    seconds: Array
    verdicts: Verdicts
    is_normal: bool  # they were given as good history


class Scored(NamedTuple):
    block: Block
    verdicts: Verdicts
    parts: Sequence[Part] = ()


class FileScorer:
    """Scores one file after another, as one feed."""

    def __init__(
        self,
        state: RunState,
        max_streams: int,
        faults: Faults,
        normal_until: str | None = None,
        skips_seen: bool = False,
        in_full: bool = False,
    ) -> None:
        self.state, self.max_streams, self.faults = state, max_streams, faults
        self.normal_until, self.skips_seen, self.in_full = normal_until, skips_seen, in_full
        self.layout = state.layout
        self.n_rows = 0  # numbered so far
        self._trusted: list[str] = []
        self._known: list[Any] = []  # the channels of earlier files
        self._has_learnt_history = False
        self._in_history: dict[str | None, bool] = {}

    def check(self, described: Description) -> None:
        """Refuse a file from elsewhere, before anything is written."""
        if present := {*described.sensors, *described.channels}:
            self._require_known({*present, *described.left_out}, self.state.channels())
        named = {
            "--kind": self.state.template.kinds,
            "--min-change": self.state.template.min_change,
            "--direction": self.state.template.directions,
        }
        for flag, names in named.items() if described.channels else ():
            for name in (name for name in names or () if name not in described.channels):
                logger.warning("%s names %.80r, which is not among the channels", flag, name)
        unknown = off_when_names(self.state.template) - {*present, *self.state.channels()}
        if unknown and described.channels and not described.sensors:
            raise InputError(f"--off-when names {_listed(unknown)}, but it has {_listed(present)}")

    def score(self, described: Description, blocks: Iterable[Block]) -> Iterator[Scored]:
        self.layout, self._trusted = described.layout, described.trusted
        if described.gathering:  # later files are read the same way
            self.state.fields |= {name: getattr(self.layout, name) for name in _GUESSED}
        if self.layout.day_first is not None:  # a later file's dates may not show it
            self.state.fields["day_first"] = self.layout.day_first
        known, first_row = self.state.channels(), self.n_rows
        ignored = [name for name in known if not wanted(self.layout, str(name))]
        known -= set(ignored)
        for stream in self.state.streams.values():
            stream.layout = self.layout
            let_go(stream.detector, ignored)
        self._known = sorted(known, key=str)
        present: set[Any] = set()
        self.state.seen.begin_file()
        for block in (block for block in blocks if block.rows):
            if known:
                filled = ~np.isnan(block.values).all(axis=0)
                present.update(block.sensors or np.array(block.names, object)[filled])
            seconds = self._seconds(block) if self.skips_seen or not self.layout.interval else None
            if not self.layout.interval:
                block = (
                    block._replace(rows=[first_row + row for row in block.rows])
                    if first_row
                    else block
                )
                self.n_rows = max(self.n_rows, block.rows[0] + 1, block.rows[-1] + 1)
            if (
                self.skips_seen
                and seconds is not None
                and not (new := self.state.seen.are_new(block, seconds)).all()
            ):
                block, seconds = block.take(np.flatnonzero(new).tolist()), seconds[new]
            if self.layout.interval:
                yield from self._score_gathered(self._gather(block))
            elif block.rows and seconds is not None:
                yield self._score(block, seconds)
        if present:
            self._require_known(present, known)
            if came := present - known:
                logger.warning("channels that are new: %s", _listed(came))
            if went := known - present:
                logger.warning(
                    "channels that are gone: %s; they alarm as silent, and if that is meant, "
                    "`streamdpc accept --state` ends it",
                    _listed(went),
                )

    def finish(self) -> Iterator[Scored]:
        """Score the intervals that are still open, unless they are kept for the next run."""
        for stream in self.state.streams.values():
            if stream.gatherer and not self.state.path:
                yield from self._score_gathered(
                    [Row(stream.key, *r) for r in stream.gatherer.flush()]
                )
            self._end_history(stream)
        if self.normal_until and self.state.path and self._known and not self._has_learnt_history:
            raise ValueError(
                f"--normal-until {self.normal_until}: no new row comes before it, and those that "
                f"{self.state.path} has seen cannot be learnt again. Leave it out, or begin a new "
                "--state"
            )
        gatherers = [s.gatherer for s in self.state.streams.values() if s.gatherer]
        if needed := max((gatherer.grace_needed for gatherer in gatherers), default=0):
            logger.warning("--grace %s would have kept every late reading", duration_text(needed))
        if self.layout.interval and self.state.path:
            logger.info("the last intervals stay open in %s, for the next run", self.state.path)

    def last_incidents(self) -> list[Incident]:
        """Return those that the feed ended in. With saved state they stay open."""
        trackers = (tracker_of(stream.detector) for stream in self.state.streams.values())
        return [i for t in trackers for i in (t.current() if self.state.path else t.close())]

    def _require_known(self, names: set[Any], known: set[Any]) -> None:
        if known and not names & known:
            raise InputError(
                f"it shares no channel with {self.state.path or 'the earlier files'}, which has "
                f"{_listed(known)}"
            )

    def _stream(self, key: str | None) -> Stream:
        streams = self.state.streams
        if key not in streams:
            if len(streams) >= self.max_streams:
                raise InputError(
                    f"{self.layout.key_field!r} has more than {self.max_streams} values: check "
                    "--key-field, or raise --max-streams"
                )
            streams[key] = Stream(key, self.state.template.clone(), self.layout)
        return streams[key]

    def _seconds(self, block: Block) -> Array:
        if block.times.count(None) == len(block.times):
            return np.full(len(block.times), np.nan)
        return np.array([seconds_of(time, self.layout.day_first) for time in block.times])

    def _gather(self, block: Block) -> list[Row]:
        rows = []
        for stream in self.state.streams.values() if block.turns_back else ():
            assert stream.gatherer
            rows += [Row(stream.key, *r) for r in stream.gatherer.turn_back()]
        for i, readings in enumerate(block.readings()):
            stream = self._stream(block.keys[i])
            try:
                rows += [Row(stream.key, *r) for r in stream.gather(block.times[i], readings)]
            except BadRecord as error:
                self.faults.report(block.lines[i], error)
        return rows

    def _score_gathered(self, rows: list[Row]) -> Iterator[Scored]:
        first, self.n_rows = self.n_rows, self.n_rows + len(rows)
        for block in blocks_of((first + i, 0, row) for i, row in enumerate(rows)):
            yield self._score(block, self._seconds(block))

    def _score(self, block: Block, seconds: Array) -> Scored:
        if absent := [
            name for name in self._known if name not in block.names
        ]:  # they can be blamed
            values = np.c_[block.values, np.full((len(block.rows), len(absent)), np.nan)]
            block = block._replace(names=[*block.names, *absent], values=values)
        if not (self.layout.key_field or self.normal_until):
            part = self._part(None, block, seconds, False)
            return Scored(block, part.verdicts, [part])
        groups = defaultdict(list)
        for i, group in enumerate(zip(block.keys, self._are_history(block, seconds), strict=True)):
            groups[group].append(i)
        parts = [
            self._part(key, block.take(rows), seconds[rows], is_normal)
            for (key, is_normal), rows in groups.items()
        ]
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
            later = (seconds >= parse_time(until, self.layout.day_first) / 1e6).tolist()
        except ValueError as error:
            raise ValueError(f"--normal-until: {error}") from None
        going = dict(self._in_history)
        marks = []
        for key, is_later in zip(block.keys, later, strict=True):
            going[key] = going.get(key, True) and not is_later
            marks.append(going[key])
        return marks

    def _end_history(self, stream: Stream) -> None:
        if self._in_history.get(stream.key):
            end_normal(stream.detector)
        self._in_history[stream.key] = False

    def _part(self, key: str | None, block: Block, seconds: Array, is_normal: bool) -> Part:
        stream, names = self._stream(key), list(block.names)
        values = stream.without_counters(block.values, names, self._trusted)
        if not (tracker_of(stream.detector).n_rows or len(self.state.streams) > 1):
            advise(stream.detector, values, seconds)
        if is_normal:
            self._in_history[key] = self._has_learnt_history = True
            closed = learn_normal(stream.detector, values, names, seconds)
            verdicts = replace(_unscored(len(values), names), incidents=closed)
        else:
            self._end_history(stream)
            verdicts = process(stream.detector, values, names, seconds, block.times, self.in_full)
        return Part(stream, block._replace(values=values), seconds, verdicts, is_normal)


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


def _listed(names: set[Any]) -> str:
    return ", ".join(sorted(map(str, names))[:12]) + f" and {len(names) - 12} more" * (
        len(names) > 12
    )
