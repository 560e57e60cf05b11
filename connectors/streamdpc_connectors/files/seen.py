"""Know the rows of an export that an earlier one already had."""

import zlib
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from streamdpc.hosting import Array
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.times import date_order

_REMEMBERED = 20_000  # rows, shared among the streams
_MOST_SHARERS = 40
_MOST_NAMES = 8
_MOST_PROBES = 1000
_MIX = np.uint64(0x9E3779B97F4A7C15)
_FEW = 9  # rows, whose median time is no stray one


class _History:
    """One stream's rows. Each has a mark, which is a hash of its time and readings.

    Only the latest marks are all kept. An older row is known by its time, and only among others
    like it at the start of a file, and while a sample of the old marks bears that out.
    """

    def __init__(self) -> None:
        self.marks, self.times = np.empty(0, np.int64), np.empty(0)
        self.forgotten = np.empty(0)  # the span of time that has no marks, if there is one
        self.probes = np.empty(0, np.int64)  # its marks that are multiples of `sparsity`
        self.sparsity = np.ones(1, np.int64)
        self.begin_file()

    def begin_file(self) -> None:
        self._earlier, self._left = self.marks, Counter[int]()
        self._span = self.forgotten

    def are_new(self, marks: np.ndarray, times: Array, room: int) -> np.ndarray:
        new, matches = np.ones(len(marks), bool), np.flatnonzero(np.isin(marks, self._earlier))
        if len(matches) and not self._left:
            self._left.update(self._earlier.tolist())
        for i in matches.tolist():  # a row is skipped no more often than it was seen
            new[i] = self._left[marks.item(i)] <= 0
            self._left[marks.item(i)] -= 1
        if len(self._span):
            new &= ~self._are_forgotten(marks, times, new)
        self._remember(marks[new], times[new], room)
        return new

    def _are_forgotten(self, marks: np.ndarray, times: Array, unmatched: np.ndarray) -> np.ndarray:
        doubtful = unmatched & (times >= self._span[0]) & (times <= self._span[1])
        probes = np.isin(marks[doubtful & (marks % self.sparsity == 0)], self.probes)
        old = (doubtful & (2 * probes.sum() >= len(probes))) | ~unmatched
        # A stray stamp among old rows does not end them, and one among new rows is not old.
        crowded = np.convolve(old, np.ones(_FEW)) > _FEW // 2
        inside = crowded[_FEW - 1 :] | crowded[: len(old)] | (old.all() and probes.any())
        leading = np.logical_and.accumulate(inside)
        if not leading[-1]:
            self._span = self._span[:0]
        return old & leading

    def _remember(self, marks: np.ndarray, times: Array, room: int) -> None:
        marks, times = np.concatenate([self.marks, marks]), np.concatenate([self.times, times])
        if (n_lost := len(marks) - room) > 0:
            first = np.sort(times[:_FEW])  # of these, the earliest that is not far from the others
            near = first >= first[_FEW // 2] - 10 * _FEW * np.median(np.diff(first))
            start = self.forgotten[0] if len(self.forgotten) else first[near][0]
            self.forgotten = np.array([start, np.median(times[n_lost : n_lost + _FEW])])
            probes = np.concatenate([self.probes, marks[:n_lost]])
            while len(probes := probes[probes % self.sparsity == 0]) > _MOST_PROBES:
                if self.sparsity[0] > 2**40:  # they are all one mark
                    probes = probes[:1]
                self.sparsity = 2 * self.sparsity
            self.probes = probes
        self.marks, self.times = marks[-room:].copy(), times[-room:].copy()


_SAVED = ("marks", "times", "forgotten", "probes", "sparsity")


class Seen:
    """A row was seen if its key, its time and its readings all were. One with no date never was."""

    def __init__(self) -> None:
        self.names: list[str] = []  # the channels that go into a mark
        self.skipped = 0
        self._histories: dict[str | None, _History] = defaultdict(_History)

    def begin_file(self) -> None:
        for history in self._histories.values():
            history.begin_file()

    def are_new(self, block: Block, times: Array) -> np.ndarray:
        """Say which rows are new, and remember them."""
        new, streams = np.ones(len(times), bool), defaultdict(list)
        stamped = times
        if date_order(block.times[0]):  # a mark must not depend on an order that is found later
            stamped = np.array([seconds_of(stamp, True) for stamp in block.times])
            times = np.where(np.isnan(times), stamped, times)
        for i in np.flatnonzero(np.isfinite(times)).tolist():
            streams[block.keys[i]].append(i)
        marks = self._marks(block, stamped)
        for key, rows in streams.items():
            history = self._histories[key]
            room = _REMEMBERED // min(len(self._histories), _MOST_SHARERS)
            new[rows] = history.are_new(marks[rows], times[rows], room)
        self.skipped += int((~new).sum())
        return new

    def _marks(self, block: Block, times: Array) -> np.ndarray:
        if block.sensors:
            marks = np.array([zlib.crc32(name.encode()) for name in block.sensors], np.uint64)
            readings = [block.values[:, 0]]
        else:
            self.names = self.names or sorted(block.names)[:_MOST_NAMES]
            marks, absent = np.zeros(len(times), np.uint64), np.full(len(times), np.nan)
            columns = dict(zip(block.names, block.values.T, strict=True))
            readings = [columns.get(name, absent) for name in self.names]
        for column in (times, *readings):
            marks = (marks ^ np.nan_to_num(column + 0.0, nan=-1e308).view(np.uint64)) * _MIX
            marks ^= marks >> np.uint64(32)
        return marks.view(np.int64)

    def capture(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        histories = enumerate(self._histories.values())
        arrays = {f"seen.{i}.{name}": getattr(h, name) for i, h in histories for name in _SAVED}
        return {"names": self.names, "keys": list(self._histories)}, arrays

    def restore(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.names = values["names"]
        for i, key in enumerate(values["keys"]):
            vars(self._histories[key]).update({n: arrays[f"seen.{i}.{n}"].copy() for n in _SAVED})
