"""Decide what each channel's level is measured against.

A steady channel is watched as it is. One that wanders has no level to hold, so it is watched
through its residual, and if that wanders too, only against its own recent past.
"""

import numpy as np

from streamdpc._compile import Array, kernel, lean_kernel
from streamdpc.engine import model as at
from streamdpc.engine.views import LEVEL_RATE

# Persistence is the share of a channel's variance that is left in its running mean at this rate:
# 0.05 for white noise, 0.5 for an autoregression of 0.9, and mostly over 0.7 for a random walk.
_PERSISTENCE_RATE = 0.1
_WANDERS = 0.7
# In one window, the residuals of unrelated walks look steadier than they are. So the residual of
# a wandering channel has to be nearly white to be trusted.
_NOT_WHITE = 0.2
_FOLLOW_RATE = 0.2
_FADE = 0.1
_EVERY = 2  # neighbouring levels say much the same, so one in this many is kept


@kernel
def mark_wandering(z: Array, common: Array) -> None:
    """Update how far each channel of the (T, m) rows wanders, from 0 to 1.

    A random walk can look steady for a window, so what the last refit found fades only slowly.
    """
    persistence, _ = _persistence(z)
    for j in range(z.shape[1]):
        common[j] = max(_above(persistence[j], _WANDERS), common[j] - _FADE)


@kernel
def fit_levels(watched: Array, table: Array, tracker: Array) -> Array:
    """Fit baselines to the (T, m) rows less their COMMON part. Return a sample of the levels."""
    n, m = watched.shape
    persistence, mean = _persistence(watched)
    first = opening(watched)
    follow, baseline, level = table[at.FOLLOW], tracker[at.BASELINE], tracker[at.LEVEL]
    for j in range(m):
        wanders = table[at.COMMON, j] * _above(persistence[j], _NOT_WHITE)
        wanders = max(wanders, _above(persistence[j], _WANDERS))
        follow[j] = _FOLLOW_RATE * wanders
        baseline[j] = mean[j] + wanders * (first[j] - mean[j])
    levels = np.empty((-(-n // _EVERY), m))
    for t in range(n):
        kept = levels[t // _EVERY]
        for j in range(m):
            departure, last = watched[t, j] - baseline[j], level[j]
            missing = np.isnan(departure)
            departure = last if missing else departure
            last += LEVEL_RATE * (departure - last)
            level[j] = last
            baseline[j] += follow[j] * departure
            kept[j] = np.nan if missing else last
    return levels


@kernel
def opening(x: Array) -> Array:
    """Return the mean of each channel's first ten readings."""
    n, m = x.shape
    out = np.empty(m)
    for j in range(m):
        total = count = 0.0
        for t in range(n):
            if not np.isnan(x[t, j]):
                total, count = total + x[t, j], count + 1.0
                if count == 10:
                    break
        out[j] = total / max(count, 1.0)
    return out


@lean_kernel
def _above(value: float, mark: float) -> float:
    """A step from 0 to 1 at ``mark``, softened so that a channel near it does not flap."""
    return min(max((value - mark) / 0.15 + 0.5, 0.0), 1.0)


@kernel
def _persistence(x: Array) -> tuple[Array, Array]:
    """Return each channel's persistence and mean."""
    n, m = x.shape
    running = opening(x)
    count, total, squares = np.zeros(m), np.zeros(m), np.zeros(m)
    running_total, running_squares = np.zeros(m), np.zeros(m)
    for t in range(n):
        for j in range(m):
            value, slow = x[t, j], running[j]
            seen = 0.0 if np.isnan(value) else 1.0
            value = 0.0 if np.isnan(value) else value
            slow += seen * _PERSISTENCE_RATE * (value - slow)
            running[j] = slow
            count[j] += seen
            total[j] += value
            squares[j] += value * value
            running_total[j] += seen * slow
            running_squares[j] += seen * slow * slow
    persistence, means = np.empty(m), np.empty(m)
    for j in range(m):
        share = 1.0 / max(count[j], 1.0)
        mean = means[j] = total[j] * share
        slow = running_squares[j] * share - (2 * running_total[j] * share - mean) * mean
        persistence[j] = slow / (abs(squares[j] * share - mean * mean) + 1e-12)
    return persistence, means
