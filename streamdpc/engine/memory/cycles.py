"""Find a cycle from the rows alone, in a history that gets coarser as it gets longer."""

from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array, Singles
from streamdpc.engine.intake.kinds import OVERFLOW

_LENGTH = 512
_COARSEST = 32  # rows in a block, so the longest cycle that is found is some 5000 rows
_MOST_COLUMNS = 16
# A cycle's autocorrelation rises at least this far from the trough before it.
_PROMINENCE = 0.3


class History(NamedTuple):
    blocks: Singles  # (blocks, columns): means of `stride` rows each
    pending: Array  # the rows that do not yet fill a block
    stride: Array  # of one number
    origin: Array  # of the blocks, so that singles will do

    @classmethod
    def blank(cls, width: int) -> "History":
        width = min(width, _MOST_COLUMNS)
        none = np.empty((0, width))
        return cls(none.astype(np.float32), none, np.ones(1), np.full(width, np.nan))

    @property
    def is_full(self) -> bool:
        return len(self.blocks) >= _LENGTH

    def extended(self, rows: Array) -> "History":
        width, stride = self.blocks.shape[1], int(self.stride[0])
        rows = np.concatenate([self.pending, rows[:, :width]])
        rows[np.abs(rows) >= OVERFLOW] = np.nan
        n = len(rows) // stride * stride
        blocks = np.add.reduce(rows[:n].reshape(-1, stride, width), 1) / stride
        origin = self.origin
        if np.isnan(origin).any() and n:
            origin = np.where(np.isnan(origin), np.fmin.reduce(blocks), origin)
        blocks = (blocks - origin).clip(-1e30, 1e30)
        joined = np.concatenate([self.blocks, blocks], dtype=np.float32)
        return History(joined, rows[n:].copy(), self.stride, origin)

    def halved(self) -> "History":
        """Make room, by joining blocks in pairs or else by dropping the older half."""
        blocks = self.blocks[-_LENGTH:]
        if self.stride[0] >= _COARSEST:
            return self._replace(blocks=blocks[_LENGTH // 2 :].copy())
        return self._replace(blocks=(blocks[::2] + blocks[1::2]) / 2, stride=2 * self.stride)

    def period(self) -> float | None:
        """Return the length in rows of the clearest cycle, if there is one."""
        x = self.blocks[-_LENGTH:]
        x = x[:, np.isfinite(x).mean(axis=0) > 0.5]
        if not x.size:
            return None
        ordered, n, j = np.sort(x, axis=0), np.isfinite(x).sum(axis=0), np.arange(x.shape[1])
        # Signs about the median heed neither units nor spikes.
        x = np.nan_to_num(np.sign(x - (ordered[(n - 1) // 2, j] + ordered[n // 2, j]) / 2))
        x -= x.mean(axis=0)
        power = (np.abs(np.fft.rfft(x, 2 * _LENGTH, axis=0)) ** 2).sum(axis=1)
        products = np.fft.irfft(power)[:_LENGTH] / np.arange(_LENGTH, 0, -1)
        correlation = np.round(products / (products[0] or 1.0), 9)
        near = correlation[: _LENGTH // 3]
        rise = np.where(near > 0, near - np.minimum.accumulate(near), 0.0)
        rise[:4] = 0.0
        if rise.max() < _PROMINENCE:
            return None
        lag = int(np.argmax(rise >= 0.85 * rise.max()))  # the first peak, and no multiple of it
        lag += int(correlation[lag : lag + lag // 4 + 1].argmax())
        length, turns = float(lag), 1
        while turns * length < 0.7 * _LENGTH:  # later turns place it more exactly
            reach = min(int(length / 5), 2)  # never as far as the next peak
            lags = range(round(turns * length) - reach, round(turns * length) + reach + 1)
            length = min(lags, key=lambda k: round(np.mean((x[k:] - x[:-k]) ** 2), 9)) / turns
            turns *= 2
        # Spells of about one length look like a cycle for a few turns, and then lose step.
        lasts = correlation[round(turns // 2 * length)] > correlation[lag] / 2
        return length * self.stride[0] if lasts else None
