"""Has a channel left its level, or its relation to the others?

A steady channel is held to its level in the window. One that wanders has no level to hold, so
its baseline follows it. Either kind is held to its relation, if it has one that can be trusted.
"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array, kernel, lean_kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.checks.offsets import Offsets, blame_offsets, measure_offsets, set_limits
from streamdpc.engine.model.gaps import is_adrift
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past
from streamdpc.engine.model.relations import STEADY, Relations
from streamdpc.engine.model.scaling import opening
from streamdpc.engine.model.whitening import distance, fill_missing, fit_lone_weights, fit_whitener
from streamdpc.engine.structs import fitted, running, scratch

_RATE = 0.2  # some five rows, so that an alarm ends soon after its cause
# Persistence is the share of a channel's variance that is left in its running mean at this rate:
# 0.05 for white noise, 0.5 for an autoregression of 0.9, and mostly over 0.7 for a random walk.
_PERSISTENCE_RATE = 0.1
_WANDERS = 0.7
_FOLLOW_RATE = 0.2
_SURELY = 0.85
_FOLLOWS = 0.7  # a relation that leaves less than this deviation explains half of the variance
# A random walk can look steady for a window, so each refit forgets only this much of its wandering.
_FADE = 0.1
# Running means have light tails, and a shift is most often in one channel, so that is favoured.
_LONE_MARGIN = 0.5
_EVERY = 2  # neighbouring levels say much the same, so one in this many is kept
# A relation is broken when it is off by this many deviations of its residual, and by this many of
# that residual's slow part.
_LIMIT, _SLOW_LIMIT = 3.0, 8.0


class Shift(Check):
    tail: ClassVar[Tail | None] = Tail(weight=0.3)
    suits_prices: ClassVar[bool] = False

    wanders: Array = fitted("channels")  # from 0 to 1
    whitener: Array = fitted("channels", "channel_block")
    lone_weight: Array = fitted("channels")
    baseline: Array = running("channels")
    level: Array = running("channels")  # the running mean of the departures from the baseline
    judged: Array = scratch("channels")  # the levels, less those of channels that are adrift
    whitened: Array = scratch("channels")
    offsets: Offsets
    relation_leads: bool = scratch()

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        levels = _fit_levels(self, model.relations, past.known[past.run_up :])
        self.whitener = fit_whitener(levels, past.least_variance, len(past.known))
        fit_lone_weights(self.whitener, _LONE_MARGIN, self.lone_weight)
        self.lone_weight *= 1 - self.wanders
        relations = model.relations
        limit = np.maximum(_LIMIT * relations.spread, _SLOW_LIMIT * relations.slow_spread)
        set_limits(self.offsets, model, limit)
        self.offsets.mean[:] = 0.0

    def measure(self, model: Model, calm_rows: int) -> float:
        level, m, in_fault = self.level, self.level.shape[0], model.relations.in_fault
        for j in range(m):
            departure, wanders = model.believed[j] - self.baseline[j], self.wanders[j]
            self.judged[j] = level[j] + _RATE * (departure - level[j])
            # A baseline that followed a jump in part would be as slow to come back.
            rate = _FOLLOW_RATE if (wanders > _SURELY) | (not in_fault) else 0.0
            self.baseline[j] += rate * wanders * departure
        missing = 0
        if model.gaps.any_open:
            for j in range(m):
                self.judged[j] += np.nan if is_adrift(model.gaps, j) else 0.0
            missing = fill_missing(self.whitener, self.judged)
        size = distance(self.whitener, self.judged, self.whitened) + missing
        error = size / m
        for j in range(m):
            error = max(error, self.whitened[j] ** 2 * self.lone_weight[j])
        error /= model.inflation
        cut = min(np.sqrt(self.ceiling / (error + 1e-300)), 1.0)
        for j in range(m):
            level[j] = cut * self.judged[j]
        # A relation's limit stands for the line. Under it, it has no say.
        broken = measure_offsets(self.offsets, model, _RATE)
        self.relation_leads = broken > 1
        model.relations.is_broken = self.relation_leads and self.is_on
        return max(error, broken * self.line) if self.relation_leads else error

    def blame(self, model: Model, out: Array) -> None:
        for j in range(out.shape[0]):
            out[j] = self.whitened[j] ** 2 / self.whitener[j, j % self.whitener.shape[1]]
        if self.relation_leads:
            blame_offsets(self.offsets, model, out)


@kernel
def _fit_levels(shift: Shift, relations: Relations, rows: Array) -> Array:
    """Fit baselines to the (T, m) rows, and return a sample of the levels."""
    n, m = rows.shape
    persistence, mean = _persistence(rows)
    first = opening(rows)
    wanders, baseline, level = shift.wanders, shift.baseline, shift.level
    for j in range(m):
        wanders[j] = max(_above(persistence[j], _WANDERS), wanders[j] - _FADE)
    for j in range(m):  # a channel that follows one that wanders does too, however noisy it is
        follows = relations.spread[j] < _FOLLOWS and relations.persistence[j] < STEADY
        for k in range(int(relations.n_sources[j]) if follows else 0):
            wanders[j] = max(wanders[j], _above(persistence[relations.source[j, k]], _WANDERS))
    for j in range(m):
        baseline[j] = mean[j] + wanders[j] * (first[j] - mean[j])
        level[j] = 0.0
    levels = np.empty((-(-n // _EVERY), m))
    for t in range(n):
        kept = levels[t // _EVERY]
        for j in range(m):
            departure, last = rows[t, j] - baseline[j], level[j]
            missing = np.isnan(departure)
            departure = last if missing else departure
            last += _RATE * (departure - last)
            level[j] = last
            baseline[j] += _FOLLOW_RATE * wanders[j] * (0.0 if missing else departure)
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
