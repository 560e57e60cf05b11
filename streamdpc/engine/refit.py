"""Build a model from the window: components, then the statistics of their causal errors."""

from collections.abc import Sequence
from itertools import accumulate
from math import isfinite

import numpy as np

from streamdpc._compile import Array, Indices, kernel, lean_kernel
from streamdpc.decomposition.loss import PAPER_BIWEIGHT
from streamdpc.decomposition.solver import Component
from streamdpc.engine import model as at
from streamdpc.engine.blame import measure_unit_faults
from streamdpc.engine.filter import tune
from streamdpc.engine.levels import fit_levels, mark_wandering, opening
from streamdpc.engine.model import Model, new_table, new_tracker
from streamdpc.engine.scaling import Panel
from streamdpc.engine.tracking import FAR, absorb, innovate, predict, reconstruct
from streamdpc.engine.whitening import fit_whitener

# No channel is trusted to be more exact than this by the filter, nor by the whiteners.
_LEAST_NOISE = 1e-3
_LEAST_VARIANCE = 1e-8
# Any move of a constant channel counts as this many deviations, whatever its units.
_CONSTANT_MOVE = 30.0
# The filter forgets its start within this many rows.
_RUN_UP = 100


def build_model(
    panel: Panel,
    components: Sequence[Component],
    columns: Indices,
    robust: bool,
    last: Model | None,
) -> tuple[Model, Array]:
    """Return the model, and its tracker as it stands after the window's last row."""
    m, n = panel.z.shape
    newest = np.array([end - 1 for end in accumulate(c.n_lags + 1 for c in components)], np.int64)
    loadings = np.concatenate([np.empty((0, m)), *(c.coef[:, :-1].T for c in components)]).copy()
    intercept = sum((c.coef[:, -1] for c in components), np.zeros(m))
    residuals = components[-1].residuals if components else panel.z
    scales = components[-1].scales if components else np.ones(m)
    d, q = len(loadings), m + len(components)

    table, tracker = new_table(m, d), new_tracker(m, d)
    steady = table[at.STEADY_FILTER :]
    if last and last.loadings.shape == loadings.shape:
        steady[:] = last.table[at.STEADY_FILTER :]  # it settles sooner from there
    if last and last.columns.tolist() == columns.tolist():
        table[at.COMMON, :m] = last.table[at.COMMON, :m]
    _describe_channels(panel.centre, panel.scale, panel.constant, intercept, scales, table)
    tune(steady, intercept, loadings, table[at.PRECISION], newest, _RUN_UP)
    tracker[at.FILTER :, : steady.shape[1]] = steady

    outlying = PAPER_BIWEIGHT.c if robust else np.inf
    z = _cleaned(panel.z, residuals, scales, outlying, panel.reach, intercept)
    mark_wandering(z, table[at.COMMON])
    tracker[at.MEAN, :m] = opening(z)
    errors = np.empty((n, q))
    _replay(z, table, loadings, newest, tracker, errors)
    tracker[at.Z : at.FILTER] = 0.0
    settled = min(d, n // 4)  # the filter starts from nothing
    z, errors = z[settled:], errors[settled:]

    floor = np.empty(q)
    floor[:] = _LEAST_VARIANCE
    floor[:m][panel.constant] = 1.0
    _autoregress(errors, table[at.AR])
    sudden = fit_whitener(errors, floor, n)
    level = fit_whitener(fit_levels(z, table, tracker), floor[:m], n)
    measure_unit_faults(table, loadings, newest, sudden)
    if not isfinite(np.add.reduce(np.concatenate([table, tracker, sudden, level], axis=None))):
        raise FloatingPointError("the fit is not finite")
    return Model(columns, table, loadings, newest, sudden, level), tracker


@lean_kernel
def _describe_channels(
    centre: Array, scale: Array, constant: np.ndarray, intercept: Array, noise: Array, table: Array
) -> None:
    for j in range(centre.shape[0]):
        table[at.CENTRE, j] = centre[j] + intercept[j] * scale[j]
        table[at.PER_UNIT, j] = 1 / scale[j]
        table[at.LIMIT, j] = _CONSTANT_MOVE if constant[j] else FAR
        table[at.PRECISION, j] = 1 / max(noise[j] * noise[j], _LEAST_NOISE)


@kernel
def _cleaned(
    z: Array, r: Array, scales: Array, outlying: float, reach: Array, intercept: Array
) -> Array:
    """Return (T, m) rows, in which a cell both wild and badly fitted gives way to its fit."""
    m, n = z.shape
    out, channel = np.empty((n, m)), np.empty(n)
    for j in range(m):
        far, wild, offset = outlying * scales[j], reach[j], intercept[j]
        for t in range(n):
            value, residual = z[j, t], r[j, t]
            replaced = (abs(value) > wild) & (abs(residual) > far)
            channel[t] = value - offset - (residual if replaced else 0.0)
        for t in range(n):
            out[t, j] = channel[t]
    return out


@lean_kernel
def _replay(
    z: Array, table: Array, loadings: Array, newest: Indices, tracker: Array, errors: Array
) -> None:
    """Run the tracker through the window, noting its errors.

    The COMMON part of the reconstruction is taken out of ``z``.
    """
    n, m = z.shape
    first = n - _RUN_UP
    for j in range(m):
        if table[at.COMMON, j]:  # only a wandering channel needs the whole window reconstructed
            first = 0
    for t in range(n):
        total = 0.0
        for j in range(m):
            tracker[at.Z, j] = z[t, j]
            total += z[t, j]
        predict(table, loadings, newest, not np.isnan(total), tracker)
        innovate(table, loadings, newest, tracker)
        for i in range(errors.shape[1]):
            errors[t, i] = tracker[at.ERROR, i]
        absorb(False, table, m, errors.shape[1], tracker)
        if t >= first:
            reconstruct(table, loadings, tracker)
            for j in range(m):
                z[t, j] -= table[at.COMMON, j] * tracker[at.FIT, j]


@kernel
def _autoregress(errors: Array, ar: Array) -> None:
    """Fit each entry's autoregression, and take it out of ``errors``."""
    n, q = errors.shape
    products, squares, lag = np.zeros(q), np.zeros(q), np.zeros(q)
    for t in range(1, n):
        for i in range(q):
            last = errors[t - 1, i]
            product = errors[t, i] * last
            products[i] += 0.0 if np.isnan(product) else product
            squares[i] += 0.0 if np.isnan(product) else last * last
    for i in range(q):
        ar[i] = min(max(products[i] / (squares[i] + 1e-12), -1.0), 1.0)
    for t in range(n):
        for i in range(q):
            error, foretold = errors[t, i], ar[i] * lag[i]
            errors[t, i] = error - foretold
            lag[i] = foretold if np.isnan(error) else error
