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
# Rows of the sums that `_persistence` gathers.
_COUNT, _TOTAL, _SQUARES, _RUNNING, _RUNNING_TOTAL, _RUNNING_SQUARES = range(6)


def wandering(z: Array, before: Array | float) -> Array:
    """Return how far each channel of the (T, m) rows wanders, from 0 to 1.

    A random walk can look steady for a window, so what the last refit found fades only slowly.
    """
    return np.maximum(_above(_persistence(z)[0], _WANDERS), before - _FADE)


def fit_levels(watched: Array, table: Array, tracker: Array) -> Array:
    """Fit baselines to the (T, m) rows less their COMMON part. Return a sample of the levels."""
    n, m = watched.shape
    persistence, mean = _persistence(watched)
    common = table[at.COMMON, :m]
    wanders = np.maximum(_above(persistence, _WANDERS), common * _above(persistence, _NOT_WHITE))
    table[at.FOLLOW, :m] = _FOLLOW_RATE * wanders
    tracker[at.BASELINE, :m] = mean + wanders * (opening(watched) - mean)
    levels = np.empty((-(-n // _EVERY), m))
    _run(watched, table[at.FOLLOW], tracker[at.BASELINE], tracker[at.LEVEL], levels)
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


def _above(value: Array, mark: float) -> Array:
    """A step from 0 to 1 at ``mark``, softened so that a channel near it does not flap."""
    return np.minimum(np.maximum((value - mark) / 0.15 + 0.5, 0.0), 1.0)


def _persistence(x: Array) -> tuple[Array, Array]:
    """Return each channel's persistence and mean."""
    sums = np.zeros((6, x.shape[1]))
    sums[_RUNNING] = opening(x)
    _gather(x, *sums)
    sums /= np.maximum(sums[_COUNT], 1.0)
    mean = sums[_TOTAL]
    slow = sums[_RUNNING_SQUARES] - (2 * sums[_RUNNING_TOTAL] - mean) * mean
    return slow / (np.abs(sums[_SQUARES] - mean * mean) + 1e-12), mean


@lean_kernel
def _gather(
    x: Array,
    count: Array,
    total: Array,
    squares: Array,
    running: Array,
    running_total: Array,
    running_squares: Array,
) -> None:
    for t in range(x.shape[0]):
        for j in range(x.shape[1]):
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


@lean_kernel
def _run(x: Array, follow: Array, baseline: Array, level: Array, levels: Array) -> None:
    for t in range(x.shape[0]):
        kept = levels[t // _EVERY]
        for j in range(x.shape[1]):
            departure, last = x[t, j] - baseline[j], level[j]
            missing = np.isnan(departure)
            departure = last if missing else departure
            last += LEVEL_RATE * (departure - last)
            level[j] = last
            baseline[j] += follow[j] * departure
            kept[j] = np.nan if missing else last
