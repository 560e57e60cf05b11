"""Fill a model from the window's components, and from the causal errors that they leave."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array, Singles, kernel, lean_kernel
from streamdpc.decomposition.loss import PAPER_BIWEIGHT
from streamdpc.decomposition.solver import Component
from streamdpc.engine.memory.window import Notes
from streamdpc.engine.model.faults import measure_unit_faults
from streamdpc.engine.model.filter import RUN_UP, settle
from streamdpc.engine.model.gaps import fit_gaps, interrupt, is_adrift
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.scaling import Panel, fit_scaling, opening
from streamdpc.engine.model.tracking import absorb, innovate, predict, reconstruct
from streamdpc.engine.model.whitening import diagonal, fit_whitener

# No channel is trusted to be more exact than this by the filter, nor by the whiteners.
_LEAST_NOISE = 1e-3
_LEAST_VARIANCE = 1e-8


class Past(NamedTuple):
    """The window as a new model has followed it, which is what the checks are refitted to."""

    believed: Array  # (T, m), standardised, with gaps filled and spikes taken out
    known: Array  # the same, with NaN where a channel was adrift after a long gap
    least_variance: Array  # to be assumed of each channel
    window: Array  # the rows as they stand there: see `Scaling.columns`


def fit_model(
    model: Model, panel: Panel, components: Sequence[Component], robust: bool, notes: Notes
) -> Past:
    """Fit a model of the right sizes, and leave it as it stands after the window's last row."""
    (m, n), sizes = panel.z.shape, model.sizes
    intercept, residuals, noise = np.zeros(m), panel.z, np.ones(m)
    if components:
        model.sensors.newest[:] = [end - 1 for end in accumulate(c.n_lags + 1 for c in components)]
        model.sensors.loadings = np.concatenate([c.coef[:, :-1].T for c in components])
        intercept = sum((c.coef[:, -1] for c in components), intercept)
        residuals, noise = components[-1].residuals, components[-1].scales
    noise = np.maximum(noise, panel.least)
    fit_scaling(model.scaling, panel, intercept)
    fit_gaps(model.gaps, panel.z, noise)

    outlying = PAPER_BIWEIGHT.c if robust else np.inf
    surprising = notes.surprise[:n] > np.log(model.tolerance or np.inf)
    around = np.concatenate([surprising[-1:], surprising, surprising[:1]])
    lone = surprising > (around[2:] | around[:-2])
    rows = _cleaned(panel.z, residuals, noise, outlying, panel.reach, intercept, lone)
    known, errors = np.empty((n, m)), np.empty((n, sizes.entries))
    _start(model, noise, opening(rows))
    _replay(model, rows, notes.lapse, known, errors)
    run_up = min(sizes.states, n // 4)

    floor = np.full(sizes.entries, _LEAST_VARIANCE)
    floor[:m] = np.where(panel.constant, 1.0, np.maximum(panel.least**2, _LEAST_VARIANCE))
    _autoregress(errors[run_up:], model.autoregression)
    model.whitener = fit_whitener(errors[run_up:], floor, n)
    # A whitener overfits by its block, however many blocks there are.
    model.inflation = 1 + min(m, sizes.entry_block) / n
    measure_unit_faults(model, np.empty(sizes.entries))
    model.stiffness = diagonal(model.whitener)
    return Past(rows, known, floor[:m], notes.rows[:n])


@kernel
def _cleaned(
    z: Array,
    r: Array,
    scales: Array,
    outlying: float,
    reach: Array,
    intercept: Array,
    lone: np.ndarray,
) -> Array:
    """Return (T, m) rows, in which a badly fitted cell gives way to its fit.

    That is, if it is also wild or its row was a lone surprise. A channel that mostly stands still
    keeps its blips.
    """
    m, n = z.shape
    out, channel = np.empty((n, m)), np.empty(n)
    for j in range(m):
        far, wild, offset = outlying * scales[j], reach[j], intercept[j]
        for t in range(n):
            value, residual = z[j, t], r[j, t]
            replaced = ((abs(value) > wild) | (lone[t] & (wild < np.inf))) & (abs(residual) > far)
            channel[t] = value - offset - (residual if replaced else 0.0)
        for t in range(n):
            out[t, j] = channel[t]
    return out


def _start(model: Model, noise: Array, first: Array) -> None:
    """Settle the filter, which is quick from the last model's, and set the means."""
    model.sensors.precision = 1 / np.maximum(noise * noise, _LEAST_NOISE)
    settle(model.steady, model.sensors, np.zeros(model.sizes.channels))
    model.filter.information = model.steady.information
    model.filter.covariance = model.steady.covariance
    model.mean = first
    for array in (model.autoregression, model.move_state, model.reading_state, model.last_errors):
        array[:] = 0.0
    model.gaps.running_fields()[:] = model.direction[:] = 0.0
    model.is_settled = model.was_surprised = False


@lean_kernel
def _replay(model: Model, rows: Array, lapses: Singles, known: Array, errors: Array) -> None:
    """Follow the rows and note their errors. Each row gives way to the row as believed."""
    n, m = rows.shape
    squares = model.channel_room
    for j in range(m):
        squares[j] = model.usual_step[j] = 0.0
    for t in range(n):
        for j in range(m):
            model.readings[j] = rows[t, j]
        interrupt(model.gaps, lapses[t])
        whole = predict(model)
        innovate(model)
        for i in range(errors.shape[1]):
            errors[t, i] = model.errors[i]
        absorb(model, whole)
        for j in range(m):
            rows[t, j] = known[t, j] = model.believed[j]
        for j in range(m):
            squares[j] += (model.fitted_moves[j] + model.last_errors[j]) ** 2
            model.usual_step[j] += abs(rows[t, j] - rows[max(t - 1, 0), j]) * (1 / n)
        for j in range(m if model.gaps.any_open else 0):
            if is_adrift(model.gaps, j):
                known[t, j] = np.nan
        if t >= n - RUN_UP:
            reconstruct(model, model.believed, model.reading_state, model.reconstruction)
    for j in range(m):
        model.gaps.usual_move[j] = np.sqrt(squares[j] / n)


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
