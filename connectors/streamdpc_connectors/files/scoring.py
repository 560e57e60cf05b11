"""Score a file's blocks, each stream with its own detector."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamdpc.hosting import (
    Array,
    let_go,
    off_when_names,
)
from streamdpc.incidents import listed
from streamdpc_connectors.files.blocks import Faults
from streamdpc_connectors.files.description import FILE_KEY, Description
from streamdpc_connectors.files.state import RunState
from streamdpc_connectors.streams.blocks import Block, blocks_of
from streamdpc_connectors.streams.bulk import Bulk, Scored
from streamdpc_connectors.streams.errors import BadRecord, InputError
from streamdpc_connectors.streams.host import TooManyStreams
from streamdpc_connectors.streams.layout import wanted
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.stream import Stream
from streamdpc_connectors.streams.times import duration_text

logger = logging.getLogger("streamdpc")

_GUESSED = ("key_field", "name_field", "value_field", "interval")


class FileScorer:
    """Scores one file after another, as one feed."""

    def __init__(
        self,
        state: RunState,
        faults: Faults,
        normal_until: str | None = None,
        skips_seen: bool = False,
        in_full: bool = False,
    ) -> None:
        self.state, self.host, self.faults, self.skips_seen = state, state.host, faults, skips_seen
        self.bulk, self.layout = Bulk(state.host, normal_until, in_full), state.layout
        self.n_rows = 0  # numbered so far
        self.has_rows = False  # some line has been of use, if only to be seen again
        self._trusted: list[str] = []
        self._has_state = bool(state.path and state.streams)

    def check(self, described: Description) -> None:
        """Refuse a file from elsewhere, before anything is written."""
        present = {*described.sensors, *described.channels}
        if present and described.layout.key_field != FILE_KEY:
            self._require_known({*present, *described.left_out}, self.state.channels())
        self.state.respell([*described.sensors, *described.channels])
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
        if self.layout.key_field == FILE_KEY:
            self.state.fields["key_field"] = FILE_KEY
        if self.layout.day_first is not None:  # a later file's dates may not show it
            self.state.fields["day_first"] = self.layout.day_first
        known, first_row = self.state.channels(), self.n_rows
        ignored = [name for name in known if not wanted(self.layout, str(name))]
        known -= set(ignored)
        self.state.read_by(self.layout)
        for stream in self.state.streams.values():
            let_go(stream.detector, ignored)
        present: set[Any] = set()
        self.state.seen.begin_file()
        for block in (block for block in blocks if block.rows):
            if known:
                filled = ~np.isnan(block.values).all(axis=0)
                present.update(block.sensors or np.array(block.names, object)[filled])
            seconds = (
                block.seconds(self.layout.day_first)
                if self.skips_seen or not self.layout.interval
                else None
            )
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
            self.has_rows |= bool(self.state.seen.skipped) or not self.layout.interval
            if self.layout.interval:
                yield from self._score_gathered(self._gather(block, described.states))
            elif block.rows and seconds is not None:
                yield self._score(block, seconds)
        if present and self.layout.key_field != FILE_KEY:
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
            self.bulk.end_history(stream)
        if self.bulk.normal_until and self._has_state and not self.bulk.has_learnt_history:
            raise ValueError(
                f"--normal-until {self.bulk.normal_until}: no new row comes before it, and those "
                f"that {self.state.path} has seen cannot be learnt again. Leave it out, or begin "
                "a new --state"
            )
        gatherers = [s.gatherer for s in self.state.streams.values() if s.gatherer]
        if needed := max((gatherer.grace_needed for gatherer in gatherers), default=0):
            logger.warning("--grace %s would have kept every late reading", duration_text(needed))
        if self.layout.interval and self.state.path:
            logger.info("the last intervals stay open in %s, for the next run", self.state.path)

    def _require_known(self, names: set[Any], known: set[Any]) -> None:
        if known and not names & known:
            raise InputError(
                f"it shares no channel with {self.state.path or 'the earlier files'}, which has "
                f"{_listed(known)}"
            )

    def _stream(self, key: str | None) -> Stream:
        try:
            return self.host.open(key)
        except TooManyStreams as error:
            raise InputError(
                f"{self.layout.key_field!r} has {error}: check --key-field, or raise --max-streams"
            ) from None

    def _gather(self, block: Block, states: list[str]) -> list[Row]:
        rows = []
        for stream in self.state.streams.values() if block.turns_back else ():
            assert stream.gatherer
            rows += [Row(stream.key, *r) for r in stream.gatherer.turn_back()]
        for i, readings in enumerate(block.readings()):
            stream = self._stream(block.keys[i])
            assert stream.gatherer
            stream.gatherer.worded = states
            try:
                rows += [Row(stream.key, *r) for r in stream.gather(block.times[i], readings)]
                self.has_rows = True
            except BadRecord as error:
                self.faults.report(block.lines[i], error)
        return rows

    def _score_gathered(self, rows: list[Row]) -> Iterator[Scored]:
        first, self.n_rows = self.n_rows, self.n_rows + len(rows)
        for block in blocks_of((first + i, 0, row) for i, row in enumerate(rows)):
            yield self._score(block, block.seconds(self.layout.day_first))

    def _score(self, block: Block, seconds: Array) -> Scored:
        for key in dict.fromkeys(block.keys):
            self._stream(key)
        return self.bulk.score(block, seconds, self._trusted)


def _listed(names: set[Any]) -> str:
    return listed(sorted(map(str, names)))
