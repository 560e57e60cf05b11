"""Join and reverse a file's blocks, and count its broken rows."""

import logging
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamdpc_connectors.files.description import Description
from streamdpc_connectors.streams.blocks import Block, blocks_of
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.rounds import gatherer_for
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.times import parse_time

logger = logging.getLogger("streamdpc")

_ROWS_A_KEY, _MOST_JOINED = 500, 3_000_000  # the second is in cells
_MOST_REPORTS = 100


def joined(blocks: Iterable[Block]) -> Iterator[Block]:
    """Join blocks until each key has a good many rows, since a call to a detector costs dozens."""
    batch: list[Block] = []
    keys: set[str | None] = set()
    n_rows = 0
    try:
        for block in (block for block in blocks if block.rows):
            if batch and block.names != batch[0].names:
                yield _join(batch)
                batch, keys, n_rows = [], set(), 0
            batch.append(block)
            keys.update(block.keys)
            n_rows += len(block.rows)
            # A row's time, key and record weigh as much as some ten cells.
            if n_rows >= min(_ROWS_A_KEY * len(keys), _MOST_JOINED // (len(block.names) + 10)):
                yield _join(batch)
                batch, keys, n_rows = [], set(), 0
    except InputError:  # the rows before a fault that stops the run still get through
        yield from [_join(batch)] if batch else ()
        raise
    yield from [_join(batch)] if batch else ()


def _join(batch: list[Block]) -> Block:
    def chained(name: str) -> Any:
        return [item for block in batch for item in getattr(block, name) or ()] or None

    lists = {name: chained(name) for name in ("rows", "lines", "keys", "times", "labels")}
    return batch[0]._replace(values=np.concatenate([block.values for block in batch]), **lists)


def gathered(blocks: Iterable[Block], described: Description, faults: "Faults") -> Iterator[Block]:
    """Turn single readings into rows, for a command that keeps no state. Rows pass as they are."""
    if not (layout := described.layout).interval:
        yield from (block for block in blocks if block.rows)
        return
    gatherers: dict[str | None, Any] = defaultdict(lambda: gatherer_for(layout))

    def rows() -> Iterator[Row]:
        for block in blocks:
            for key, gatherer in gatherers.items() if block.turns_back else ():
                yield from (Row(key, *row) for row in gatherer.turn_back())
            for line, key, time, readings in zip(*block[1:4], block.readings(), strict=True):
                gatherers[key].worded = described.states
                try:
                    closed = gatherers[key].add(parse_time(time, layout.day_first), readings)
                except ValueError as error:
                    faults.report(line, error)
                    continue
                yield from (Row(key, *row) for row in closed)
        for key, gatherer in gatherers.items():
            yield from (Row(key, *row) for row in gatherer.flush())

    yield from blocks_of((i, 0, row) for i, row in enumerate(rows()))


def backwards(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the rows last to first, by way of a temporary file."""
    with tempfile.TemporaryFile() as spool:
        starts = []
        for block in blocks:
            starts.append(spool.tell())
            pickle.dump(block.take(range(len(block.rows) - 1, -1, -1)), spool)
        for start in reversed(starts):
            spool.seek(start)
            yield pickle.load(spool)


class Faults:
    """Reports each broken row, or stops at the first."""

    def __init__(self, strict: bool, quiet: bool = False) -> None:
        self.strict, self.count, self._first = strict, 0, ""
        self.place = ""  # the file, where there are several
        self._most_reports = 0 if quiet else _MOST_REPORTS

    @property
    def no_rows(self) -> str:
        return (
            f"every line was skipped; the first is {self._first}"
            if self.count
            else "it has no rows"
        )

    def report(self, line: int, reason: object) -> None:
        if self.strict:
            raise InputError(f"line {line}: {reason}")
        self.count += 1
        self._first = self._first or f"line {line}: {reason}"
        if self.count <= self._most_reports:
            logger.warning("%sline %d: %s; skipped", self.place, line, reason)
        if self.count == self._most_reports:
            logger.warning("further broken rows are only counted")
