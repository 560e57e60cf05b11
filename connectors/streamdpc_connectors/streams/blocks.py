"""Rows in bulk."""

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from streamdpc.hosting import Array
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.rows import Row

_MOST_CELLS = 200_000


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
        picker = itemgetter(0, 0, *indices)  # with two or more it always gives a tuple

        def pick(items: Any) -> Any:
            return items and list(picker(items)[2:])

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

    def seconds(self, day_first: bool | None) -> Array:
        """Return the rows' times for the detector. Keys often share theirs."""
        if self.times.count(None) == len(self.times):
            return np.full(len(self.times), np.nan)
        known = {t: seconds_of(t, day_first) for t in {t for t in self.times if type(t) is str}}
        return np.array(
            [known[t] if type(t) is str else seconds_of(t, day_first) for t in self.times]
        )

    def rows_by_key(self) -> dict[str | None, list[int]]:
        rows: dict[str | None, list[int]] = {}
        for i, key in enumerate(self.keys):
            rows.setdefault(key, []).append(i)
        return rows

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
