"""Put single readings in the order of their times, through a temporary database."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from itertools import chain, groupby, islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from streamdpc_connectors.files.blocks import Faults
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.times import format_time, parse_time

_HOUR = 3600 * 10**6
_BLOCK = 10_000
_FULLEST_HOUR = 500_000  # readings; a fuller one is not looked at for a change of the clocks


class _Reading(NamedTuple):
    time: int
    line: int
    key: str | None
    name: str
    value: float | None  # SQLite has no NaN


class SortedReadings:
    """Reads all the blocks at once. Readings with equal times keep the order that they came in."""

    def __init__(
        self, blocks: Iterable[Block], day_first: bool | None, faults: Faults, is_reversed: bool
    ) -> None:
        self.names: dict[str, None] = {}
        self._direction = -1 if is_reversed else 1
        self._database = sqlite3.connect("")  # on disk, and gone when closed
        parse = lru_cache(maxsize=4096)(parse_time)

        def readings(block: Block) -> Iterator[tuple[Any, ...]]:
            columns = block.lines, block.keys, block.sensors or (), block.values[:, 0].tolist()
            for stamp, line, key, name, value in zip(block.times, *columns, strict=True):
                try:
                    yield parse(stamp, day_first), line, key, name, value
                except ValueError as error:
                    faults.report(line, error)
                    continue
                if len(self.names) <= MAX_FIELDS:
                    self.names[name] = None

        with _explained():
            self._database.execute("create table reading (time, line, key, name, value)")
            for block in (block for block in blocks if block.rows):
                self._database.executemany(
                    "insert into reading values (?, ?, ?, ?, ?)", list(readings(block))
                )
            rows = self._database.execute(
                f"select * from reading order by time, {self._direction} * line"
            )
        self._rest = map(_Reading._make, rows)
        self.first = list(islice(self._rest, 5 * _BLOCK))

    def blocks(self, interval: float) -> Iterator[Block]:
        """Yield the readings. An hour that the clocks repeat comes twice, as it happened."""
        may_repeat, n_before = _HOUR % round(interval * 1e6) == 0, 0
        batch: list[_Reading] = []
        with closing(self._database), _explained():
            for _, group in groupby(chain(self.first, self._rest), lambda r: r.time // _HOUR):
                hour = list(islice(group, _FULLEST_HOUR))
                again: set[int] = set()
                if may_repeat and 0 < 1.5 * n_before <= len(hour) < _FULLEST_HOUR:
                    again = self._second_time_round(hour)
                n_before = len(hour)
                for reading in chain(hour, group):
                    if reading.line not in again:
                        batch.append(reading)
                    if len(batch) >= _BLOCK:
                        yield _block(batch)
                        batch = []
                if again:
                    yield _block(batch)
                    yield _block([r for r in hour if r.line in again])._replace(turns_back=True)
                    batch = []
            yield _block(batch)

    def _second_time_round(self, hour: list[_Reading]) -> set[int]:
        """Return the lines of the later of two hours with the same stamps, if these are two."""
        series = defaultdict(list)
        again: set[int] = set()
        for reading in hour:
            series[reading.key, reading.name].append(reading)
        are_copies = True
        for own in series.values():
            twice = [(a, b) for a, b in pairwise(own) if a.time == b.time]
            own.sort(key=lambda reading: self._direction * reading.line)
            backs = [i for i, (a, b) in enumerate(pairwise(own), 1) if a.time - b.time > _HOUR / 3]
            later = own[backs[0] :] if len(backs) == 1 else [b for _, b in twice]
            again.update(reading.line for reading in later)
            are_copies &= len(twice) >= len(later) and all(a.value == b.value for a, b in twice)
        return again if not are_copies and 0.3 < len(again) / len(hour) < 0.7 else set()


def _block(readings: list[_Reading]) -> Block:
    columns: list[list[Any]] = [[reading[i] for reading in readings] for i in range(5)]
    times, lines, keys, names, values = columns
    table = np.array(values, np.float64).reshape(-1, 1)
    return Block(lines, lines, keys, list(map(format_time, times)), [], table, names)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise InputError(
            f"it cannot be sorted ({error}): set TMPDIR to a folder with room"
        ) from None
