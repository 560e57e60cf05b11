"""The rows that a model is fitted to, followed by those that have come since."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamdpc._compile import Array

# A reading this large cannot be squared and summed. Like infinity, it alarms and is not learnt.
OVERFLOW = 1e150

# A row's notes: the log errors of the three views, then each factor's value at that row.
FACTOR_NOTES = 3


@dataclass
class Window:
    """``rows[:size]`` in order of arrival, of which the first ``fitted`` have met a refit.

    There is always a free row at ``size``, and spare columns hold NaN.
    """

    rows: Array
    notes: NDArray[np.float32]
    size: int = 0
    fitted: int = 0

    @classmethod
    def empty(cls, n_factors: int) -> "Window":
        return cls(np.empty((1, 0)), np.zeros((1, FACTOR_NOTES + n_factors), np.float32))

    def __post_init__(self) -> None:
        self._bytes = self.rows.reshape(-1).view(np.uint8).data
        self._stride = 8 * self.rows.shape[1]

    @property
    def n_factors(self) -> int:
        return self.notes.shape[1] - FACTOR_NOTES

    def place(self, packed: bytes) -> None:
        """Write packed floats into the free row."""
        start = self.size * self._stride
        self._bytes[start : start + len(packed)] = packed

    def trim(self, spare: int) -> None:
        """Give back the room that a long hold took."""
        if len(self.rows) > 1.25 * (self.size + spare) + 256:
            self._move(self.size + spare, self.rows.shape[1], slice(None))

    def reserve(self, n_rows: int, n_columns: int) -> None:
        """Make room for ``n_rows`` more rows of ``n_columns`` channels."""
        length, width = self.rows.shape
        if self.size + n_rows > length or n_columns > width:
            if self.size + n_rows > length:
                length = self.size + n_rows + length // 8
            if n_columns > width:
                width = max(n_columns, width + width // 2)
            self._move(length, width, slice(None))

    def keep_columns(self, columns: list[int]) -> None:
        self._move(len(self.rows), len(columns), columns)

    def keep_last(self, n: int) -> None:
        """Forget all but the newest ``n`` rows."""
        self.forget(0, max(self.size - n, 0))

    def forget(self, start: int, stop: int) -> None:
        """Take out ``rows[start:stop]``."""
        if stop > start:
            size = self.size - (stop - start)
            self.rows[start:size] = self.rows[stop : self.size]
            self.notes[start:size] = self.notes[stop : self.size]
            self.fitted -= max(min(self.fitted, stop) - start, 0)
            self.size = size

    def _move(self, length: int, width: int, columns: slice | list[int]) -> None:
        rows = np.full((length, width), np.nan)
        kept = self.rows[: self.size, columns]
        rows[: self.size, : kept.shape[1]] = kept
        notes = np.zeros((length, self.notes.shape[1]), np.float32)
        notes[: self.size] = self.notes[: self.size]
        self.rows, self.notes = rows, notes
        self.__post_init__()
