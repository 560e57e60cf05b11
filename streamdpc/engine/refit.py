"""Build a model from the window: components, then the statistics of their causal errors."""

from collections.abc import Sequence

import numpy as np

from streamdpc._compile import Array, Indices, kernel, lean_kernel
from streamdpc.decomposition.loss import PAPER_BIWEIGHT
from streamdpc.decomposition.solver import Component
from streamdpc.engine import model as at
from streamdpc.engine.blame import measure_unit_faults
from streamdpc.engine.filter import update_covariance
from streamdpc.engine.model import Model, new_tracker
from streamdpc.engine.scaling import Panel, transposed
from streamdpc.engine.views import BASELINE_RATE, LEVEL_RATE
from streamdpc.engine.tracking import FAR, MEAN_RATE, absorb, innovate
from streamdpc.engine.whitening import fit_whitener

# No channel is trusted to be more exact than this by the filter, nor by the whiteners.
_LEAST_NOISE = 1e-3
_LEAST_VARIANCE = 1e-8
# Any move of a constant channel counts as this many deviations, whatever its units.
_CONSTANT_MOVE = 30.0
# Persistence is the share of a channel's variance that is left in its running mean: 0.05 for
# white noise, 0.5 for an autoregression of 0.9, and over 0.7 for a random walk. A channel that
# wanders has no level to hold, so its baseline follows it.
_WANDERS = 0.7
_NOT_WHITE = 0.2
_FOLLOW_RATE = 0.2


def build_model(
    panel: Panel, components: Sequence[Component], columns: Indices, robust: bool
) -> tuple[Model, Array]:
    """Return the model, and its tracker as it stands after the window's last row."""
    m, n = panel.z.shape
    q = m + len(components)
    loadings = np.concatenate([np.empty((0, m)), *(c.coef[:, :-1].T for c in components)]).copy()
    newest = np.cumsum([c.n_lags + 1 for c in components], dtype=np.int64) - 1
    intercept = sum((c.coef[:, -1] for c in components), np.zeros(m))
    residuals = components[-1].residuals if components else panel.z
    scales = components[-1].scales if components else np.ones(m)
    d = len(loadings)
    table = np.zeros((at.STEADY_COVARIANCE + d, max(q, d)))
    table[at.CENTRE, :m] = panel.centre + intercept * panel.scale
    table[at.GAIN, :m] = 1 / panel.scale
    table[at.LIMIT, :m] = np.where(panel.constant, _CONSTANT_MOVE, FAR)
    table[at.PRECISION, :m] = 1 / np.maximum(scales * scales, _LEAST_NOISE)
    tracker = new_tracker(q, d)
    steady = table[at.STEADY_COVARIANCE :]
    for _ in range(100):
        if update_covariance(steady, intercept, loadings, table[at.PRECISION], newest):
            break
    tracker[at.COVARIANCE :, :d] = steady[:, :d]

    outlying = scales * PAPER_BIWEIGHT.c if robust else np.full(m, np.inf)
    z = _cleaned(panel.z, residuals, outlying, panel.reach, intercept)
    fits, errors = _replay(z, table, loadings, newest, tracker)
    tracker[at.Z : at.COVARIANCE] = 0.0
    settled = min(d, n // 4)  # the filter starts from nothing
    z, fits, errors = z[settled:], fits[settled:], errors[settled:]
    floor = np.full(q, _LEAST_VARIANCE)
    floor[:m][panel.constant] = 1.0

    levels = _fit_levels(z, fits, table, tracker)
    innovations = _fit_innovations(errors, table[at.AR])
    entries = np.arange(q)
    sudden = fit_whitener(transposed(innovations, entries), floor, n)
    level = fit_whitener(transposed(levels, entries[:m]), floor[:m], n)
    measure_unit_faults(table, loadings, newest, sudden)
    if not np.isfinite(table.sum() + tracker.sum() + sudden.sum() + level.sum()):
        raise FloatingPointError("the fit is not finite")
    return Model(columns, table, loadings, newest, sudden, level), tracker


@kernel
def _cleaned(z: Array, r: Array, outlying: Array, reach: Array, intercept: Array) -> Array:
    """Return (T, m) rows in which a cell both wild and badly fitted gives way to its fit."""
    m, n = z.shape
    out = np.empty((n, m))
    for first in range(0, n, 64):
        for j in range(m):
            far, wild, offset = outlying[j], reach[j], intercept[j]
            for t in range(np.uint64(first), np.uint64(min(first + 64, n))):
                spike = abs(z[j, t]) > wild and abs(r[j, t]) > far
                out[t, j] = z[j, t] - offset - (r[j, t] if spike else 0.0)
    return out


@kernel
def _mean(x: Array) -> Array:
    n, m = x.shape
    total, count = np.zeros(m), np.zeros(m)
    for t in range(n):
        for j in range(m):
            seen = not np.isnan(x[t, j])
            total[j] += x[t, j] if seen else 0.0
            count[j] += 1.0 if seen else 0.0
    for j in range(m):
        total[j] /= max(count[j], 1.0)
    return total


@kernel
def _replay(
    z: Array, table: Array, loadings: Array, newest: Indices, tracker: Array
) -> tuple[Array, Array]:
    """Run the tracker through the window. Return each row's reconstruction and errors."""
    n, m = z.shape
    fits, errors = np.empty((n, m)), np.empty((n, m + newest.shape[0]))
    first = _mean(z[:10])
    for j in range(m):
        tracker[at.MEAN, j] = first[j]
    for t in range(n):
        total = 0.0
        for j in range(m):
            tracker[at.Z, j] = z[t, j]
            total += z[t, j]
        innovate(table, loadings, newest, not np.isnan(total), tracker)
        for i in range(errors.shape[1]):
            errors[t, i] = tracker[at.ERROR, i]
        absorb(1.0, 0.0, table, loadings, newest, tracker)
        for j in range(m):
            fits[t, j] = tracker[at.FIT, j]
    return fits, errors


@kernel
def _persistence(x: Array, mean: Array) -> Array:
    n, m = x.shape
    running, slow, whole = _mean(x[:10]), np.zeros(m), np.zeros(m)
    for t in range(n):
        for j in range(m):
            seen = not np.isnan(x[t, j])
            running[j] += MEAN_RATE * (x[t, j] - running[j]) if seen else 0.0
            slow[j] += (running[j] - mean[j]) ** 2 if seen else 0.0
            whole[j] += (x[t, j] - mean[j]) ** 2 if seen else 0.0
    for j in range(m):
        slow[j] /= whole[j] + 1e-12
    return slow


@lean_kernel
def _above(value: float, mark: float) -> float:
    """A step from 0 to 1 at ``mark``, softened so that a channel near it does not flap."""
    return min(max((value - mark) / 0.15 + 0.5, 0.0), 1.0)


@kernel
def _fit_levels(z: Array, fits: Array, table: Array, tracker: Array) -> Array:
    """Decide what each channel's level is measured against, and return the running levels.

    A steady channel is watched as it is. One that wanders is watched through its residual, and
    if that wanders too, only against its own recent past. ``z`` is overwritten.
    """
    n, m = z.shape
    common, follow = table[at.COMMON], table[at.FOLLOW]
    baseline, level = tracker[at.BASELINE], tracker[at.LEVEL]
    persistence = _persistence(z, _mean(z))
    for j in range(m):
        common[j] = _above(persistence[j], _WANDERS)
    for t in range(n):
        for j in range(m):
            z[t, j] -= common[j] * fits[t, j]
    mean, first = _mean(z), _mean(z[:10])
    persistence = _persistence(z, mean)
    for j in range(m):
        wanders = max(
            _above(persistence[j], _WANDERS), common[j] * _above(persistence[j], _NOT_WHITE)
        )
        follow[j] = _FOLLOW_RATE * wanders
        baseline[j] = mean[j] + wanders * (first[j] - mean[j])
    out = np.empty((n // 2, m))  # neighbouring rows say much the same
    for t in range(n):
        for j in range(m):
            departure = level[j] if np.isnan(z[t, j]) else z[t, j] - baseline[j]
            level[j] += LEVEL_RATE * (departure - level[j])
            baseline[j] += (BASELINE_RATE + follow[j]) * departure
        if t % 2:
            for j in range(m):
                out[t // 2, j] = np.nan if np.isnan(z[t, j]) else level[j]
    return out


@kernel
def _fit_innovations(errors: Array, ar: Array) -> Array:
    """Fit each entry's autoregression, and take it out of ``errors`` in place."""
    n, q = errors.shape
    products, squares, lag = np.zeros(q), np.zeros(q), np.zeros(q)
    for t in range(1, n):
        for i in range(q):
            product = errors[t, i] * errors[t - 1, i]
            products[i] += 0.0 if np.isnan(product) else product
            squares[i] += 0.0 if np.isnan(product) else errors[t - 1, i] * errors[t - 1, i]
    for i in range(q):
        ar[i] = min(max(products[i] / (squares[i] + 1e-12), -1.0), 1.0)
    for t in range(n):
        for i in range(q):
            error, foretold = errors[t, i], ar[i] * lag[i]
            errors[t, i] = error - foretold
            lag[i] = foretold if np.isnan(error) else error
    return errors
