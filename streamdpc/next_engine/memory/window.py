"""The newest rows, whole. The components are fitted to them."""

from typing import Any

import numpy as np

from streamdpc.next_engine._compile import Array, Indices, Records, Singles
from streamdpc.next_engine.intake.kinds import usable
from streamdpc.next_engine.step.features import FARTHEST
from streamdpc.next_engine.step.state import NOTE, Rows

SPARE_ROWS = 256


class Window:
    """The last ``length`` of the buffers' first ``end`` rows."""

    def __init__(self, length: int, width: int, n_factors: int, n_gathered: int) -> None:
        empty = np.empty((0, width)), np.empty(0, NOTE), np.empty((0, n_factors), np.float32)
        self.length, self.n_gathered = max(length, n_gathered), n_gathered
        self.buffers = Rows(*empty)
        self.fill(self.buffers)

    def __len__(self) -> int:
        return min(self.end, self.length)

    def last(self, n: int | None = None) -> Rows:
        """Return views of the newest ``n`` rows, or of all."""
        return self.buffers.part(self.end - (len(self) if n is None else n), self.end)

    @property
    def ends_in_history(self) -> bool:
        return bool(self.end and self.are_history[self.end - 1])

    def reserve(self, n: int) -> None:
        if self.end + n > len(self.times):
            self.fill(self.last())

    def fill(self, rows: Rows) -> None:
        """Make these the only rows, with room for the journal's, or for a whole warm-up."""
        n, old = len(rows.notes), self.buffers
        self.end, size = n, max(n + SPARE_ROWS + n // 8, self.n_gathered)
        if size > len(old.notes) or rows.values.shape[1] != old.values.shape[1]:
            self.buffers = Rows._make(np.zeros((size, *a.shape[1:]), a.dtype) for a in rows)
            # The same memory again, in forms that are quicker to write one row into.
            self.bytes, notes = as_bytes(self.buffers.values).data, self.buffers.notes
            self.times, self.are_history = notes["time"], notes["is_history"]
        self.write(rows, 0)
        self.buffers.factors[n:] = self.are_history[n:] = 0

    def write(self, rows: Rows, start: int) -> None:
        pairs: Any = zip(self.buffers, rows, strict=True)
        for buffer, array in pairs:
            source = as_bytes(np.ascontiguousarray(array, buffer.dtype))
            as_bytes(buffer[start : start + len(array)])[:] = source


def standardised(values: Array, sensors: Records) -> Singles:
    """Return the values of these sensors, which come first, as the step has them."""
    with np.errstate(all="ignore"):
        z = (usable(values[..., : len(sensors)]) - sensors["centre"]) * sensors["scale"]
    return z.clip(-FARTHEST, FARTHEST).astype(np.float32)


def deviations(sensors: Records) -> Array:
    """Return what a standardised 1 is as a value. A channel that has never moved has 0."""
    return 1 / np.where(sensors["scale"] > 0, sensors["scale"], np.inf)


def as_bytes(array: np.ndarray) -> np.ndarray:
    """NumPy copies records field by field, which takes ten times as long."""
    return array.reshape(-1).view(np.uint8)


def moved(array: np.ndarray, sources: Indices, axis: int = -1, blank: Any = np.nan) -> np.ndarray:
    """Rearrange an axis. ``sources`` has each entry's old place, or -1 for a ``blank`` new one."""
    shape = list(array.shape)
    shape[axis] = 1
    filler = np.full(shape, blank, array.dtype)
    return np.concatenate([array, filler], axis, dtype=array.dtype).take(sources, axis)
