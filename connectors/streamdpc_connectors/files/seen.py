"""Know the rows of an export that an earlier one already had."""

import zlib
from collections import Counter
from typing import Any

import numpy as np

from streamdpc.hosting import Array
from streamdpc_connectors.files.blocks import Block

_REMEMBERED = 20_000  # rows
_MOST_NAMES = 8
_MIX = np.uint64(0x9E3779B97F4A7C15)
_FEW = 9  # rows, whose median time is no stray one


class Seen:
    """A row was seen if its key, its time and its readings all were, and no more often.

    Only the latest rows are remembered. An older one is known by its time alone, and only among
    others like it at the start of a file.
    """

    def __init__(self) -> None:
        self.marks = np.empty(0, np.int64)
        self.times = np.empty(0)
        self.names: list[str] = []  # the channels that go into a mark
        self.forgotten: list[float] = []  # the span of time that is no longer remembered
        self.skipped = 0
        self.begin_file()

    def begin_file(self) -> None:
        self._earlier, self._left = self.marks, Counter(self.marks.tolist())
        self._span, self._at_start = self.forgotten, True

    def are_new(self, block: Block, times: Array) -> np.ndarray:
        """Say which rows are new, and remember them."""
        dated = np.isfinite(times)
        if not dated.any():
            return ~dated
        marks, new = self._marks(block, times), np.ones(len(times), bool)
        for i in np.flatnonzero(dated & np.isin(marks, self._earlier)).tolist():
            new[i] = self._left[marks.item(i)] <= 0
            self._left[marks.item(i)] -= 1
        if self._span and self._at_start:
            old = (times >= self._span[0]) & (times <= self._span[1]) | ~new
            self._at_start = bool(old.all())
            # A stray stamp among old rows does not end them, and one among new rows is not old.
            crowded = np.convolve(old, np.ones(_FEW))[_FEW - 1 :] > _FEW // 2
            behind = np.convolve(old, np.ones(_FEW))[: len(old)] > _FEW // 2
            inside = crowded | behind | (self._at_start and len(old) > 1)
            leading = np.logical_and.accumulate(inside)
            self._at_start = bool(leading[-1])
            new &= ~(old & leading)
        self.skipped += int((~new).sum())
        self._remember(marks[new & dated], times[new & dated])
        return new

    def _marks(self, block: Block, times: Array) -> np.ndarray:
        labels = zip(block.keys, block.sensors or block.keys, strict=True)
        marks = np.array([zlib.crc32(repr(label).encode()) for label in labels], np.uint64)
        self.names = self.names or sorted(block.names)[:_MOST_NAMES]
        columns = dict(zip(block.names, block.values.T, strict=False))
        absent = np.full(len(times), np.nan)
        readings = block.values.T if block.sensors else [columns.get(n, absent) for n in self.names]
        for column in (times, *readings):
            marks = (marks ^ np.nan_to_num(column + 0.0, nan=-1e308).view(np.uint64)) * _MIX
            marks ^= marks >> np.uint64(32)
        return marks.view(np.int64)

    def _remember(self, marks: np.ndarray, times: Array) -> None:
        marks, times = np.concatenate([self.marks, marks]), np.concatenate([self.times, times])
        if (n_lost := len(marks) - _REMEMBERED) > 0:
            # Of the first rows, the earliest that is not far from the others.
            first = np.sort(times[:_FEW])
            reach = 10 * _FEW * np.median(np.diff(first))
            start = (
                self.forgotten[0] if self.forgotten else first[first >= first[_FEW // 2] - reach][0]
            )
            self.forgotten = [float(start), float(np.median(times[n_lost : n_lost + _FEW]))]
        self.marks, self.times = marks[-_REMEMBERED:], times[-_REMEMBERED:]

    def capture(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        values = {"names": self.names, "forgotten": self.forgotten}
        return values, {"seen.marks": self.marks, "seen.times": self.times}

    def restore(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.names, self.forgotten = values["names"], values["forgotten"]
        self.marks, self.times = arrays["seen.marks"], arrays["seen.times"]
