"""Score a file's blocks, each stream with its own detector."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamdpc import DPCDetector, StateError, Verdicts
from streamdpc.hosting import (
    arguments_of,
    channels_of,
    detector_from_bytes,
    detector_with,
    kind_of,
    write_atomically,
)
from streamdpc_connectors.files.blocks import Block, Faults, blocks_of
from streamdpc_connectors.files.description import Description
from streamdpc_connectors.streams.errors import BadRecord, InputError
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.saved import Saved, pack_streams, require_same
from streamdpc_connectors.streams.stream import Stream

logger = logging.getLogger("streamdpc")

# The parts of a layout that saved state depends on. The rest may differ from file to file.
_SHAPING = ("key_field", "name_field", "interval", "grace", "fill")


class Scored(NamedTuple):
    block: Block
    verdicts: Verdicts


class FileScorer:
    """``settings`` are the detector arguments that were given; saved state supplies the others."""

    def __init__(
        self, settings: dict, layout: Layout, max_streams: int, faults: Faults, state: Path | None
    ) -> None:
        self.layout, self.max_streams, self.faults, self.state = layout, max_streams, faults, state
        self.template = DPCDetector(**settings)
        self.streams: dict[str | None, Stream] = {}
        self.gathered = 0
        if state and state.exists():
            try:
                self._load(state.read_bytes(), settings)
            except StateError as error:
                raise StateError(f"{state}: {error}") from None

    def score(self, described: Description, blocks: Iterable[Block]) -> Iterator[Scored]:
        self.layout = described.layout
        for stream in self.streams.values():
            stream.layout = self.layout
        known = {name for stream in self.streams.values() for name in channels_of(stream.detector)}
        if known and (new := [name for name in described.channels if name not in known]):
            logger.warning(
                "%s has not seen %s, which will be scored; --ignore and --columns are not saved",
                *(self.state, ", ".join(new[:12])),
            )
        self._warn_of_unknown(described.channels)
        if self.layout.interval:
            blocks = self._gather(blocks)
        for block in blocks:
            if block.rows:
                yield Scored(block, self._verdicts(block, described.trusted))

    def save(self) -> None:
        """Write a lone stream as a plain detector, which `DPCDetector.load` opens too."""
        assert self.state
        if self.layout.key_field or self.layout.interval:
            settings = arguments_of(self.template) | self._shape()
            write_atomically(self.state, pack_streams(self.streams.values(), settings))
        else:
            self._stream(None).detector.save(self.state)

    def _warn_of_unknown(self, channels: list[str]) -> None:
        named = {"--kind": self.template.kinds, "--min-change": self.template.min_change}
        for flag, names in named.items() if channels and not self.layout.name_field else ():
            for name in (name for name in names or () if name not in channels):
                logger.warning("%s names %.80r, which is not among the channels", flag, name)

    def _shape(self) -> dict:
        return {name: getattr(self.layout, name) for name in _SHAPING}

    def _load(self, data: bytes, settings: dict) -> None:
        given = {name: v for name, v in arguments_of(self.template).items() if name in settings}
        wanted = given | self._shape()
        if kind_of(data) == "detector":
            streams = [Stream(None, detector_from_bytes(data), self.layout)]
            saved = arguments_of(streams[0].detector)
            require_same(saved | {name: getattr(Layout, name) for name in _SHAPING}, wanted)
        else:
            several = Saved(data)
            streams, saved = several.streams(wanted, self.layout), several.settings
        self.template = detector_with({name: saved[name] for name in arguments_of(self.template)})
        self.streams = {stream.key: stream for stream in streams}

    def _stream(self, key: str | None) -> Stream:
        if key not in self.streams:
            if len(self.streams) >= self.max_streams:
                raise InputError(
                    f"{self.layout.key_field!r} has more than {self.max_streams} values: check "
                    "--key-field, or raise --max-streams"
                )
            self.streams[key] = Stream(key, self.template.clone(), self.layout)
        return self.streams[key]

    def _gather(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            rows = []
            for i, readings in enumerate(block.readings()):
                stream = self._stream(block.keys[i])
                try:
                    rows += [Row(stream.key, *r) for r in stream.gather(block.times[i], readings)]
                except BadRecord as error:
                    self.faults.report(block.lines[i], error)
            yield from self._numbered(rows)
        if self.state:
            logger.info("the last intervals stay open in %s, for the next run", self.state)
            return
        for stream in self.streams.values():
            assert stream.gatherer
            yield from self._numbered([Row(stream.key, *r) for r in stream.gatherer.flush()])

    def _numbered(self, rows: list[Row]) -> Iterator[Block]:
        first, self.gathered = self.gathered, self.gathered + len(rows)
        return blocks_of((first + i, 0, row) for i, row in enumerate(rows))

    def _verdicts(self, block: Block, trusted: list[str]) -> Verdicts:
        if not self.layout.key_field:
            return self._stream(None).score_many(block.values, block.names, block.times, trusted)
        positions = defaultdict(list)
        for i, key in enumerate(block.keys):
            positions[key].append(i)
        parts = [
            self._stream(key).score_many(
                block.values[rows], block.names, [block.times[i] for i in rows], trusted
            )
            for key, rows in positions.items()
        ]
        order = np.argsort(np.concatenate(list(positions.values())))
        names = (field.name for field in fields(Verdicts) if field.name != "channels")
        merged = {f: np.concatenate([getattr(part, f) for part in parts])[order] for f in names}
        return Verdicts(**merged, channels=list(block.names))
