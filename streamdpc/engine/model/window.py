"""The rows that a model is fitted to, followed by those that have come since."""

from typing import Any, NamedTuple

import numpy as np

from streamdpc._compile import Array, Singles
from streamdpc.engine.structs import Struct, fitted


class Capacity(NamedTuple):
    rows: int
    columns: int
    checks: int
    factors: int


class Notes(Struct):
    """Each row, and what the step made of it. Errors are logarithms, and NaN if there is none."""

    rows: Array = fitted("rows", "columns")
    times: Array = fitted("rows")  # as given, and after the intake as `Clock.position`
    lapse: Singles = fitted("rows")
    surprise: Singles = fitted("rows")
    errors: Singles = fitted("rows", "checks")
    factors: Singles = fitted("rows", "factors")


class Window:
    """``size`` rows in order of arrival, of which the first ``fitted`` have met a refit.

    The seasons have seen the first ``recorded``.

    There is always a free row at ``size``, and spare columns hold NaN.
    """

    def __init__(self, capacity: Capacity) -> None:
        self.size = self.fitted = self.recorded = 0
        self._allocate(capacity)

    def _allocate(self, capacity: Capacity) -> None:
        self.capacity, self.length = capacity, capacity.rows
        self.notes = Notes(capacity)
        self.rows, self.times = self.notes.rows, self.notes.times
        self.rows[:] = np.nan
        # The same memory again, in forms that are quicker to write one row into.
        self.row_bytes, self.stride = (
            self.rows.reshape(-1).view(np.uint8).data,
            8 * capacity.columns,
        )
        self.time_cells: Any = self.times.data

    def _arrays(self) -> list[np.ndarray]:
        return [getattr(self.notes, name) for name in Notes._fields]

    def trim(self, spare: int) -> None:
        """Give back the room that a long hold took."""
        if self.length > 1.25 * (self.size + spare) + 256:
            self._move(self.size + spare, self.capacity.columns, slice(None))

    def reserve(self, n_rows: int, n_columns: int) -> None:
        """Make room for ``n_rows`` more rows of ``n_columns`` channels."""
        length, width = self.capacity[:2]
        if self.size + n_rows > length or n_columns > width:
            if self.size + n_rows > length:
                length = self.size + n_rows + max(length // 8, 16)
            if n_columns > width:
                width = max(n_columns, width + width // 2)
            self._move(length, width, slice(None))

    def keep_columns(self, columns: list[int]) -> None:
        self._move(self.length, len(columns), columns)

    def keep_last(self, n: int) -> None:
        """Forget all but the newest ``n`` rows."""
        self.forget(0, max(self.size - n, 0))

    def forget(self, start: int, stop: int) -> None:
        """Take out ``rows[start:stop]``."""
        if stop > start:
            size = self.size - (stop - start)
            for array in self._arrays():
                array[start:size] = array[stop : self.size]
            self.fitted -= max(min(self.fitted, stop) - start, 0)
            self.recorded -= max(min(self.recorded, stop) - start, 0)
            self.size = size

    def _move(self, length: int, width: int, columns: slice | list[int]) -> None:
        rows, *others = (array[: self.size] for array in self._arrays())
        self._allocate(self.capacity._replace(rows=length, columns=width))
        rows = rows[:, columns]
        self.rows[: self.size, : rows.shape[1]] = rows
        for new, old in zip(self._arrays()[1:], others, strict=True):
            new[: self.size] = old
