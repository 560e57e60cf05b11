"""Find the changes that would clean a feed, in overlapping stretches of each stream."""

import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamdpc.hosting import CLEANING_MARGIN, CLEANING_REASONS, Array, cleaned
from streamdpc_connectors.streams.blocks import Block

_STRETCH = 2000  # rows that are settled at a time, with a margin on either side


class Change(NamedTuple):
    row: int  # among the feed's, in the order in which they were read
    line: int
    key: str | None
    time: Any
    channel: str
    observed: float | None  # SQLite has no NaN
    replacement: float | None  # None where a faulty reading is taken out, and nothing put in
    why: str


class _Stream:
    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self.values = np.empty((0, 0))
        self.about: list[tuple[int, int, Any]] = []  # each row's number, line and time
        self.n_settled = 0  # of those rows

    def add(self, names: list[str], values: Array, about: list[tuple[int, int, Any]]) -> None:
        columns = [self.names.setdefault(name, len(self.names)) for name in names]
        old, self.values = (
            self.values,
            np.full((len(self.values) + len(values), len(self.names)), np.nan),
        )
        self.values[: len(old), : old.shape[1]], self.values[len(old) :, columns] = old, values
        self.about += about


class Cleaning:
    """Call `add` with each block, then `finish`. The changes wait in a temporary database."""

    def __init__(self, **settings: int) -> None:
        self.n_rows = self.n_cells = self.n_open = 0
        self._settings, self._streams = settings, dict[str | None, _Stream]()
        self._database = sqlite3.connect("")  # on disk, and gone when closed
        self._database.execute(f"create table change ({', '.join(Change._fields)})")

    def add(self, block: Block) -> None:
        for key, rows in block.rows_by_key().items():
            stream = self._streams.setdefault(key, _Stream())
            about = [(self.n_rows + i, block.lines[i], block.times[i]) for i in rows]
            stream.add(block.names, block.values[rows], about)
            while len(stream.about) - stream.n_settled >= _STRETCH + CLEANING_MARGIN:
                self._settle(key, stream, stream.n_settled + _STRETCH)
        self.n_rows += len(block.rows)

    def finish(self) -> None:
        for key, stream in self._streams.items():
            self._settle(key, stream, len(stream.about))

    def _settle(self, key: str | None, stream: _Stream, stop: int) -> None:
        seen, names, own = (
            stream.values[: stop + CLEANING_MARGIN],
            list(stream.names),
            slice(stream.n_settled, stop),
        )
        out, why = (table[own] for table in cleaned(seen, **self._settings))
        is_gap = np.isnan(seen[own])
        self.n_cells += out.size
        self.n_open += int((np.isnan(out) & ~np.isnan(seen).all(axis=0)).sum())
        changes = []
        for i, j in np.argwhere((why > 0) & ~(is_gap & np.isnan(out))).tolist():
            row, line, time = stream.about[own.start + i]
            numbers = seen.item(own.start + i, j), out.item(i, j)
            changes.append(
                (
                    row,
                    line,
                    key,
                    time and str(time),
                    names[j],
                    *numbers,
                    CLEANING_REASONS[why[i, j]],
                )
            )
        self._database.executemany(f"insert into change values ({', '.join('?' * 8)})", changes)
        first = max(stop - _STRETCH // 2, 0)
        stream.values, stream.about, stream.n_settled = (
            stream.values[first:].copy(),
            stream.about[first:],
            stop - first,
        )

    def changes(self, order: str = "row") -> Iterator[Change]:
        return map(Change._make, self._database.execute(f"select * from change order by {order}"))

    def counts(self) -> dict[str, int]:
        return dict(self._database.execute("select why, count(*) from change group by why"))

    def most_replaced(self) -> list[tuple[str, int]]:
        """Return the three channels that have had the most readings taken for faulty."""
        query = "select channel, count(*) from change where why != 'missing' group by channel"
        return self._database.execute(f"{query} order by 2 desc, 1 limit 3").fetchall()

    def close(self) -> None:
        self._database.close()
