"""Rows in bulk, which is how files reach the detector."""

import logging
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamdpc.hosting import Array
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.rows import Row

logger = logging.getLogger("streamdpc")

_MOST_CELLS = 200_000
_ROWS_A_KEY, _MOST_JOINED = 500, 3_000_000  # the second is in cells
_MOST_REPORTS = 100


class Block(NamedTuple):
    """Rows of a file. With one reading a record, ``sensors`` names the channel of each."""

    rows: list[int]  # each row's number among the file's rows, from 0
    lines: list[int]  # and the line that it is on, from 1
    keys: list[str | None]
    times: list[Any]
    names: list[str]
    values: Array
    sensors: list[str] | None = None
    labels: list[bool] | None = None
    turns_back: bool = False  # the clocks went back just before it

    def take(self, indices: Sequence[int]) -> "Block":
        def pick(items: Any) -> Any:
            return items and [items[i] for i in indices]

        rows, lines, keys, times = map(pick, self[:4])
        values = self.values[list(indices)]
        return Block(
            rows,
            lines,
            keys,
            times,
            self.names,
            values,
            pick(self.sensors),
            pick(self.labels),
            self.turns_back,
        )

    def readings(self) -> Iterator[dict[str, float]]:
        for i, values in enumerate(self.values.tolist()):
            yield dict(zip([self.sensors[i]] if self.sensors else self.names, values, strict=True))


def blocks_of(numbered: Iterable[tuple[int, int, Row]], single: bool = False) -> Iterator[Block]:
    """Put (row number, line, row) into blocks. With ``single``, each row is one named reading."""
    batch: list[tuple[int, int, Row]] = []
    names: dict[str, float] = {}
    for item in numbered:
        if not single and not item[2].readings.keys() <= names.keys():
            if len(names.keys() | item[2].readings) > MAX_FIELDS:
                yield _block(batch, names, single)
                batch, names = [], {}
            names.update(dict.fromkeys(item[2].readings, np.nan))
        batch.append(item)
        if len(batch) * len(names) > _MOST_CELLS:
            yield _block(batch, names, single)
            batch, names = [], {}
    if batch:
        yield _block(batch, names, single)


def _block(batch: list[tuple[int, int, Row]], blank: dict[str, float], single: bool) -> Block:
    numbers, lines, rows = map(list, zip(*batch, strict=True))
    values = np.array([list((blank | row.readings).values()) for row in rows], dtype=np.float64)
    sensors = [next(iter(row.readings)) for row in rows] if single else None
    keys, times = [row.key for row in rows], [row.time for row in rows]
    return Block(numbers, lines, keys, times, list(blank), values, sensors)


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

    def __init__(self, strict: bool) -> None:
        self.strict = strict
        self.count = 0

    def report(self, line: int, reason: object) -> None:
        if self.strict:
            raise InputError(f"line {line}: {reason}")
        self.count += 1
        if self.count <= _MOST_REPORTS:
            logger.warning("line %d: %s; skipped", line, reason)
        if self.count == _MOST_REPORTS:
            logger.warning("further broken rows are only counted")
