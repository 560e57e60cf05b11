"""Has a channel left its level, or its relation to the others?

A steady channel is watched as it is. One that wanders has no level to hold, so it is watched
through its residual, and if that wanders too, only against its own recent past.
"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array, kernel, lean_kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.gaps import is_adrift
from streamdpc.engine.model.refit import Past
from streamdpc.engine.model.scaling import opening
from streamdpc.engine.model.state import Model
from streamdpc.engine.model.tracking import reconstruct
from streamdpc.engine.model.whitening import distance, fill_missing, fit_whitener
from streamdpc.engine.structs import fitted, running, scratch

_RATE = 0.2  # some five rows, so that an alarm ends soon after its cause
# Persistence is the share of a channel's variance that is left in its running mean at this rate:
# 0.05 for white noise, 0.5 for an autoregression of 0.9, and mostly over 0.7 for a random walk.
_PERSISTENCE_RATE = 0.1
_WANDERS = 0.7
# In one window, the residuals of unrelated walks look steadier than they are. So the residual of
# a wandering channel has to be nearly white to be trusted.
_NOT_WHITE = 0.2
_FOLLOW_RATE = 0.2
# A random walk can look steady for a window, so each refit forgets only this much of its wandering.
_FADE = 0.1
_EVERY = 2  # neighbouring levels say much the same, so one in this many is kept


class Shift(Check):
    tail: ClassVar[Tail] = Tail(weight=0.2)

    wanders: Array = fitted("channels")  # from 0 to 1: the share of its fit that is taken out
    follow_rate: Array = fitted("channels")
    whitener: Array = fitted("channels", "channel_block")
    baseline: Array = running("channels")
    level: Array = running("channels")  # the running mean of the departures from the baseline
    judged: Array = scratch("channels")  # the levels, less those of channels that are adrift
    whitened: Array = scratch("channels")

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        watched = _watched(self, model, past.believed, past.known)
        levels = _fit_levels(self, watched[past.run_up :])
        self.whitener = fit_whitener(levels, past.least_variance, len(watched))

    def measure(self, model: Model, calm_rows: int) -> float:
        level, m = self.level, self.level.shape[0]
        reach = 0.0
        for j in range(m):
            common = self.wanders[j] * model.reconstruction[j]
            departure = model.believed[j] - common - self.baseline[j]
            self.judged[j] = level[j] = level[j] + _RATE * (departure - level[j])
            self.baseline[j] += self.follow_rate[j] * departure
            reach += 0.0 if self.follow_rate[j] else common * common
        missing = 0
        if model.gaps.any_open:
            adrift = False
            for j in range(m):
                adrift |= is_adrift(model.gaps, j)
            for j in range(m if adrift else 0):
                if is_adrift(model.gaps, j) or self.wanders[j]:
                    self.judged[j] = np.nan
            missing = fill_missing(self.whitener, self.judged)
        # Loadings are known only over the range that the window saw. Past it, the residual of a
        # wandering channel grows with the distance.
        size = distance(self.whitener, self.judged, self.whitened) + missing
        error = size / (max(reach, m) * model.inflation)
        cut = min(np.sqrt(self.ceiling / (error + 1e-300)), 1.0)
        for j in range(m):
            level[j] = cut * self.judged[j]
        return error

    def blame(self, model: Model, out: Array) -> None:
        for j in range(out.shape[0]):
            out[j] = self.whitened[j] ** 2 / self.whitener[j, j % self.whitener.shape[1]]


@kernel
def _watched(shift: Shift, model: Model, believed: Array, known: Array) -> Array:
    """Update how far each channel wanders, and return the rows less that share of their fit."""
    n, m = known.shape
    persistence, _ = _persistence(known)
    total = 0.0
    for j in range(m):
        shift.wanders[j] = max(_above(persistence[j], _WANDERS), shift.wanders[j] - _FADE)
        total += shift.wanders[j]
    if not total:
        return known
    out, state = np.empty((n, m)), np.zeros(model.loadings.shape[0])
    for t in range(n):
        reconstruct(model, believed[t], state, out[t])
        spoilt = 0.0
        for j in range(m):
            spoilt += 0.0 * known[t, j]
        for j in range(m):
            out[t, j] = known[t, j] - (
                shift.wanders[j] * out[t, j] + spoilt if shift.wanders[j] else 0
            )
    return out


@kernel
def _fit_levels(shift: Shift, watched: Array) -> Array:
    """Fit baselines to the (T, m) rows, and return a sample of the levels."""
    n, m = watched.shape
    persistence, mean = _persistence(watched)
    first = opening(watched)
    follow, baseline, level = shift.follow_rate, shift.baseline, shift.level
    for j in range(m):
        wanders = shift.wanders[j] * _above(persistence[j], _NOT_WHITE)
        wanders = max(wanders, _above(persistence[j], _WANDERS))
        follow[j] = _FOLLOW_RATE * wanders
        baseline[j] = mean[j] + wanders * (first[j] - mean[j])
        level[j] = 0.0
    levels = np.empty((-(-n // _EVERY), m))
    for t in range(n):
        kept = levels[t // _EVERY]
        for j in range(m):
            departure, last = watched[t, j] - baseline[j], level[j]
            missing = np.isnan(departure)
            departure = last if missing else departure
            last += _RATE * (departure - last)
            level[j] = last
            baseline[j] += 0.0 if missing else follow[j] * departure
            kept[j] = np.nan if missing else last
    return levels


@lean_kernel
def _above(value: float, mark: float) -> float:
    """A step from 0 to 1 at ``mark``, softened so that a channel near it does not flap."""
    return min(max((value - mark) / 0.15 + 0.5, 0.0), 1.0)


@kernel
def _persistence(x: Array) -> tuple[Array, Array]:
    """Return each channel's persistence and mean."""
    n, m = x.shape
    slow_mean = opening(x)
    count, total, squares = np.zeros(m), np.zeros(m), np.zeros(m)
    running_total, running_squares = np.zeros(m), np.zeros(m)
    for t in range(n):
        for j in range(m):
            value, slow = x[t, j], slow_mean[j]
            seen = 0.0 if np.isnan(value) else 1.0
            value = 0.0 if np.isnan(value) else value
            slow += seen * _PERSISTENCE_RATE * (value - slow)
            slow_mean[j] = slow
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
