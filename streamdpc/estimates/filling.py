"""What one channel should read, some rows after its last good reading."""

from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array
from streamdpc.estimates.evidence import FAR, Evidence
from streamdpc.estimates.regression import (
    blend,
    folds_of,
    held_out,
    most_related,
    shifted,
    size_of,
    trailing_mean,
)

DISTANCES = np.array([1, 2, 4, 8, 16, 32, 64, 128])
SLOW = 20  # rows in a slow mean
_MOST_INPUTS, _MOST_LAGS = 96, 8


class Filler(NamedTuple):
    """Two guesses from the other channels, and for each of `DISTANCES` how to blend them.

    One is fitted to the channel's level and the other to its steps. The blend also knows how far
    the channel was from them at its last good reading, and the seasons.
    """

    frame: Array  # (2, columns): centres and scales
    loadings: Array  # (2, lags, columns), on standardised rows
    weights: Array  # (distances, guesses)
    errors: Array  # by distance: the size that 95% of its errors stay within
    numbers: Array  # the first guess's intercept, the least and most seen, and its age when fitted

    def guesses(self, rows: Array) -> Array:
        """Return both for the last of some rows."""
        n_lags = self.loadings.shape[1]
        z = (
            (rows[::-1][np.minimum(np.arange(n_lags), len(rows) - 1)] - self.frame[0])
            / self.frame[1]
        ).clip(-FAR, FAR)
        return (self.loadings * np.nan_to_num(z)).sum(axis=(1, 2)) + np.array(
            [self.numbers[0], 0.0]
        )

    def anchor(self, rows: Array, j: int, seasons: Array) -> Array:
        """Note all that matters of rows that end in the last good reading, and of its seasons."""
        y = (rows[-SLOW:, j] - self.frame[0, j]) / self.frame[1, j]
        slow = self.guesses(trailing_mean(rows[-SLOW - _MOST_LAGS :], min(SLOW, len(rows))))[0]
        return np.r_[
            y[-1],
            y[-2:].mean(),
            y[-5:].mean(),
            y.mean(),
            slow,
            self.guesses(rows),
            self._due(seasons, j),
        ]

    def _due(self, seasons: Array, j: int) -> Array:
        return np.nan_to_num((seasons - self.frame[0, j]) / self.frame[1, j]).clip(-FAR, FAR)

    def value(
        self, anchor: Array, distance: int, rows: Array, j: int, seasons: Array
    ) -> tuple[float, float]:
        """Return the channel's value in the last of the rows, and the size of its error."""
        parts = _parts(anchor, np.r_[self.guesses(rows), self._due(seasons, j)])
        place, known = np.log2(distance), np.log2(DISTANCES)
        z = anchor[0] + np.interp(place, known, self.weights @ parts)
        low, high = min(self.numbers[1], anchor[0]), max(self.numbers[2], anchor[0])
        centre, scale = self.frame[:, j]
        z = min(max(z, low - (high - low) / 2), high + (high - low) / 2)
        return float(centre + scale * z), float(scale * np.interp(place, known, self.errors))


def _parts(anchor: Array, now: Array) -> Array:
    """Return the guesses at a channel's change since its anchor. Both may have rows after."""
    last, two, five, slow, slow_guess = anchor[:5]
    level, due = anchor[5], anchor[7:]
    pulls = [last - two, last - five, last - slow, last, last - level, slow - slow_guess]
    return np.concatenate([now - anchor[5:], pulls, last - due])


def fit_filler(known: Evidence, j: int, age: int) -> Filler:
    n = known.n_normal
    z, is_read = known.z[:n].clip(-FAR, FAR), ~np.isnan(known.values[:n, j])
    n_lags = min(known.n_lags, _MOST_LAGS - 1) + 1
    others = most_related(z, j, _MOST_INPUTS // n_lags)
    views = np.concatenate([np.eye(1, z.shape[1], k) for k in others] + [known.factors])
    views[:, j] = 0.0
    seen = z @ views.T
    X, y = np.concatenate([shifted(seen, lag) for lag in range(n_lags)], axis=1), z[:, j]
    loadings, tried, intercept = np.zeros((2, n_lags, z.shape[1])), np.zeros((2, 4, n)), 0.0
    if X.size and is_read.sum() > 10:
        steps = X - shifted(X, 1), y - shifted(y, 1)
        for i, (inputs, target) in enumerate([(X, y), steps]):
            whole, folds = held_out(inputs, target[:, None], is_read & shifted(is_read, i))
            loadings[i], tried[i] = whole.reshape(n_lags, -1) @ views, folds[:, :, 0] @ X.T
            intercept = intercept if i else float((y - X @ whole[:, 0])[is_read].mean())
        tried[0] += (y - tried[0])[:, is_read].mean(axis=1, keepdims=True)
    due, fold, rows = known.seasons(known.times[:n])[:, :, j], folds_of(n), np.arange(n)
    own, slow = [trailing_mean(y, k) for k in (1, 2, 5, SLOW)], trailing_mean(tried[0].T, SLOW).T
    parts = []
    for distance in np.minimum(DISTANCES, n // 3):
        before = (rows - distance).clip(0)
        anchor = [
            *(x[before] for x in own),
            slow[fold, before],
            *tried[:, fold, before],
            *due[:, before],
        ]
        change = np.where(is_read & is_read[before] & (rows >= distance), y - y[before], np.nan)
        parts.append((_parts(np.array(anchor), np.r_[tried[:, fold, rows], due]).T, change))
    weights, errors = blend(*map(np.array, zip(*parts, strict=True)))
    sizes = np.maximum.accumulate(np.nan_to_num(size_of(errors, 0.95), nan=FAR))
    numbers = np.array([intercept, y.min(), y.max(), age])
    return Filler(np.array([known.centre, known.scale]), loadings, weights, sizes, numbers)
