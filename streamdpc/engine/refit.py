"""Build a model from the window: components, then the statistics of their causal errors."""

from collections.abc import Sequence

import numpy as np

from streamdpc._compile import Array, Indices, lean_kernel
from streamdpc.decomposition.loss import PAPER_BIWEIGHT
from streamdpc.decomposition.solver import Component
from streamdpc.engine import model as at
from streamdpc.engine.blame import measure_unit_faults
from streamdpc.engine.filter import update_covariance
from streamdpc.engine.levels import fit_levels, opening, wandering
from streamdpc.engine.model import Model, new_tracker
from streamdpc.engine.scaling import Panel, transposed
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
    z = np.empty((n, m))
    _clean(panel.z, residuals, outlying, panel.reach, intercept, z)
    alike = last and np.array_equal(last.columns, columns)
    table[at.COMMON, :m] = wandering(z, last.table[at.COMMON, :m] if last and alike else 0.0)
    tracker[at.MEAN, :m] = opening(z)
    errors = np.empty((n, q))
    # Only a wandering channel needs the reconstruction of the whole window.
    first = 0 if table[at.COMMON].any() else n - _RUN_UP
    _replay(z, first, table, loadings, newest, tracker, errors)
    tracker[at.Z : at.COVARIANCE] = 0.0
    settled = min(d, n // 4)  # the filter starts from nothing
    z, errors = z[settled:], errors[settled:]
    floor = np.full(q, _LEAST_VARIANCE)
    floor[:m][panel.constant] = 1.0

    levels = fit_levels(z, table, tracker)
    _autoregress(errors, table[at.AR], *np.zeros((3, q)))
    entries = np.arange(q)
    sudden = fit_whitener(transposed(errors, entries), floor, n)
    level = fit_whitener(transposed(levels, entries[:m]), floor[:m], n)
    measure_unit_faults(table, loadings, newest, sudden)
    if not np.isfinite(table.sum() + tracker.sum() + sudden.sum() + level.sum()):
        raise FloatingPointError("the fit is not finite")
    return Model(columns, table, loadings, newest, sudden, level), tracker


@lean_kernel
def _clean(z: Array, r: Array, outlying: Array, reach: Array, intercept: Array, out: Array) -> None:
    """Fill (T, m) rows, in which a cell both wild and badly fitted gives way to its fit."""
    m, n = z.shape
    for first in range(0, n, 64):  # in tiles that stay in cache
        for j in range(m):
            far, wild, offset = outlying[j], reach[j], intercept[j]
            for t in range(np.uint64(first), np.uint64(min(first + 64, n))):
                value = z[j, t]
                if abs(value) > wild and abs(r[j, t]) > far:
                    value -= r[j, t]
                out[t, j] = value - offset


@lean_kernel
def _replay(
    z: Array,
    first: int,
    table: Array,
    loadings: Array,
    newest: Indices,
    tracker: Array,
    errors: Array,
) -> None:
    """Run the tracker through the window, noting its errors.

    From row ``first`` on, the COMMON part of the reconstruction is taken out of ``z``.
    """
    n, m = z.shape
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
            reconstruct(table, loadings, newest, tracker)
            for j in range(m):
                z[t, j] -= table[at.COMMON, j] * tracker[at.FIT, j]


@lean_kernel
def _autoregress(errors: Array, ar: Array, products: Array, squares: Array, lag: Array) -> None:
    """Fit each entry's autoregression, and take it out of ``errors``. The rest start as zeros."""
    n, q = errors.shape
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
