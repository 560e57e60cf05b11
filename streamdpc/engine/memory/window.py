"""The newest rows, whole. The components are fitted to them."""

from typing import Any, NamedTuple

import numpy as np

from streamdpc._compile import Array, Singles
from streamdpc.engine.structs import Struct, fitted


class Capacity(NamedTuple):
    rows: int
    columns: int
    factors: int


class Notes(Struct):
    """Each row, and what the step made of it."""

    rows: Array = fitted("rows", "columns")
    times: Array = fitted("rows")  # as given, and after the intake as `Clock.position`
    lapse: Singles = fitted("rows")
    surprise: Singles = fitted("rows")  # its logarithm, or NaN if the row was not judged
    excess: Singles = fitted("rows")  # the log of how many times a watch line an error was, or 0
    factors: Singles = fitted("rows", "factors")


class Window:
    """``size`` rows in order of arrival, of which the seasons have seen the first ``recorded``.

    There is always a free row at ``size``, and spare columns hold NaN.
    """

    def __init__(self, capacity: Capacity) -> None:
        self.size = self.recorded = 0
        self._allocate(capacity)

    def _allocate(self, capacity: Capacity) -> None:
        self.capacity, self.length = capacity, capacity.rows
        self.notes = Notes(capacity)
        self.rows, self.times = self.notes.rows, self.notes.times
        self.rows[:] = np.nan
        self._arrays = [getattr(self.notes, name) for name in Notes._fields]
        # The same memory again, in forms that are quicker to write one row into.
        self.row_bytes = self.rows.reshape(-1).view(np.uint8).data
        self.stride = 8 * capacity.columns
        self.time_cells: Any = self.times.data

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: a[: self.size] for name, a in zip(Notes._fields, self._arrays, strict=True)}

    def reserve(self, n_rows: int, n_columns: int, most_rows: int = 0) -> None:
        """Make room for ``n_rows`` more rows of ``n_columns``, and spare room up to a limit."""
        (length, width), needed = self.capacity[:2], self.size + n_rows
        if needed > length or n_columns > width:
            if needed > length:
                length = max(needed, min(needed + length // 8 + 16, most_rows))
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
            for array in self._arrays:
                cells, step = array.reshape(-1), array[0].size  # flat, it is moved with no copy
                cells[start * step : size * step] = cells[stop * step : self.size * step]
            self.recorded -= max(min(self.recorded, stop) - start, 0)
            self.size = size

    def _move(self, length: int, width: int, columns: slice | list[int]) -> None:
        old = self.arrays()
        self._allocate(self.capacity._replace(rows=length, columns=width))
        rows = old.pop("rows")[:, columns]
        self.rows[: self.size, : rows.shape[1]] = rows
        for name, array in old.items():
            getattr(self.notes, name)[: self.size] = array
