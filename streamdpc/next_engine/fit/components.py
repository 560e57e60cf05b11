"""Refit the dynamic principal components on the window, from the previous factors.

As in `streamdpc.decomposition`, a panel ``z`` is (channels, rows), and a component's ``loadings``
are (channels, k + 2): the paper's k + 1 betas, then its alpha. ``seen`` is 1 for a reading, and 0
for a missing cell, where ``z`` has 0. This is plain NumPy, so that no score waits for a compiler.
"""

import numpy as np
from scipy.linalg import lapack

from streamdpc.decomposition.loss import PAPER_BIWEIGHT
from streamdpc.next_engine._compile import Array, Flags, Singles
from streamdpc.next_engine.settings import Settings
from streamdpc.next_engine.step.model import Model

# On trending data neighbouring loadings come out huge and almost opposite, unless there is a
# ridge. The tether to the previous factor holds the values on which no cell weighs.
_LOADING_RIDGE, _FACTOR_RIDGE, _TETHER = 1e-3, 0.01, 0.03
_FARTHEST_Z, _FARTHEST_FACTOR = 30.0, 10.0  # so that no burst sets a factor's scale
_EXPLAINED = 0.9  # "auto" adds components until they explain this share
_PRIOR = 3.0  # the variance that a factor's value is taken to have when it rebuilds a new row
_LEAST_VARIANCE = 1e-4  # that the components are taken to leave of a channel

Fit = tuple[Singles, Singles, Singles]  # a factor, its loadings, and the residuals


def refit_components(
    model: Model, z: Singles, is_good: Flags, factors: Singles, settings: Settings
) -> Model:
    """Fit each component to what the earlier ones leave of the window's good rows.

    A row's ``factors`` are from the last fit or else from the step, and get the new ones. They are
    nearly right, so one sweep will do, and that keeps each factor's sign and timing.
    """
    if np.count_nonzero(is_good) < len(is_good) / 10:  # they only serve to predict the sample
        is_good = np.ones_like(is_good)
    is_seen, (m, n), robust = (z == z) & is_good, z.shape, settings.robust
    z, seen = np.where(is_seen, z.clip(-_FARTHEST_Z, _FARTHEST_Z), 0), is_seen.astype(np.float32)
    # As many components as channels would rebuild anything, faults included.
    n_components, k, enough = min(settings.most_components, m - 1), settings.most_lags, 0.0
    if len(model.filter):
        n_components, k = model.shape_of_components(settings.n_past)
    elif settings.n_components == "auto":
        enough = (1 - _EXPLAINED) * z.var(axis=1).sum() * n
    if settings.n_lags == "auto" and n_components and not len(model.filter):
        k = _choose_lags(z, seen, min(k, n // 10), robust)
    table, found = factors[:, : n_components * (k + 1)].reshape(n, n_components, k + 1), []
    for values in table.swapaxes(0, 1):  # each row's oldest value is the best known
        f = np.concatenate([values[:, 0] * is_good, values[-1, 1:] * is_good[-1]])
        f = f.clip(-_FARTHEST_FACTOR, _FARTHEST_FACTOR)
        f, loadings, z = sweep(z, seen, f, robust) if f.any() else fit_cold(z, seen, k, robust)
        values[:, 0], values[-1] = f[:n], f[n - 1 :]
        found.append(loadings)
        if enough and np.square(z).sum() <= enough:
            break
    variance = np.vecdot(z, z) / (seen.sum(axis=1) + 1) + _LEAST_VARIANCE
    return _with_maps(model, np.reshape(found, (-1, m, k + 2)), variance, settings.n_past)


def sweep(z: Singles, seen: Singles, f: Singles, robust: bool) -> Fit:
    """Alternate once between the loadings and the factor: sections 2 and 5.1."""
    design, weights = _design(f, z.shape[1]), seen
    pairs = (design[:, None] * design).reshape(-1, z.shape[1])
    loadings = _regress(z, weights, design, pairs)
    if robust:
        weights = _biweights((z - loadings @ design) * seen, seen)
        loadings = _regress(z * weights, weights, design, pairs)
    f = _solve_factor(z, weights, loadings, f)
    residuals = (z - loadings @ _design(f, z.shape[1])) * seen
    f -= (mean := f.sum() / len(f))
    deviation = np.sqrt(f @ f / len(f)) + 1e-9
    loadings[:, -1] += mean * loadings[:, :-1].sum(axis=1)
    loadings[:, :-1] *= deviation
    f /= deviation
    return f, loadings, residuals


def _design(f: Singles, n: int) -> Singles:
    """Return the paper's F(f) transposed: the factor at each lead, then a row of ones."""
    return np.array([*(f[i : i + n] for i in range(len(f) - n + 1)), np.ones(n, np.float32)])


def _regress(weighted: Singles, weights: Singles, design: Singles, pairs: Singles) -> Singles:
    q, n = design.shape
    gram = (weights @ pairs.T).reshape(-1, q, q) + _LOADING_RIDGE * n * np.eye(q)
    return np.linalg.solve(gram, (weighted @ design.T)[:, :, None])[:, :, 0].astype(np.float32)


def _biweights(residuals: Singles, seen: Singles) -> Singles:
    """Return Tukey's weights, at each channel's M-scale as one step from its mean size has it."""
    count = seen.sum(axis=1) + 1
    scale = 1.25 * np.abs(residuals).sum(axis=1) / count + 1e-6
    u = np.square(residuals / (PAPER_BIWEIGHT.c * scale)[:, None])
    rest = np.maximum(1 - u, 0)
    rho = np.maximum(u.shape[1] - np.vecdot(rest * rest, rest), 1e-3)
    return np.square(np.maximum(1 - u * (PAPER_BIWEIGHT.b * count / rho)[:, None], 0)) * seen


def _solve_factor(z: Singles, weights: Singles, loadings: Singles, previous: Singles) -> Singles:
    """The system has half-bandwidth k, so solving it is linear in the rows."""
    n, k, betas = z.shape[1], loadings.shape[1] - 2, loadings[:, :-1].T
    told = betas @ (weights * (z - loadings[:, -1:]))
    bands, right = np.zeros((k + 1, n + k)), _TETHER * previous.astype(float)
    for i in range(k + 1):
        right[i : i + n] += told[i]
        bands[: k + 1 - i, i : i + n] += (betas[i] * betas[i:]) @ weights
    bands[0] = bands[0] * (1 + 1e-5) + _TETHER + _FACTOR_RIDGE  # the share covers singles' rounding
    return lapack.dpbsv(bands, right, lower=1)[1].astype(np.float32)


def fit_cold(z: Singles, seen: Singles, k: int, robust: bool) -> Fit:
    """Begin from the first ordinary component, padded at the end, around, or in front.

    The paper pads at the end only, which often stops far above the optimum. So the three race.
    """
    x = (z - z.sum(axis=1, dtype=float)[:, None] / (seen.sum(axis=1)[:, None] + 1e-9)) * seen
    is_wide = len(x) > x.shape[1]
    direction = np.linalg.eigh(x.T @ x if is_wide else x @ x.T)[1][:, -1]
    f = direction if is_wide else direction @ x
    f = (f * (1 if (x @ f).sum() >= 0 else -1) / (f.std() + 1e-9)).astype(np.float32)
    starts = (np.pad(f, (front, k - front), "edge") for front in sorted({0, k // 2, k}))
    fits = [sweep(z, seen, sweep(z, seen, start, False)[0], False) for start in starts]
    best = min(fits, key=lambda fit: np.abs(fit[2]).sum())
    return sweep(z, seen, sweep(z, seen, best[0], robust)[0], robust)


def _choose_lags(z: Singles, seen: Singles, most: int, robust: bool) -> int:
    """Add lags while they take more off the first component's log loss than chance would."""
    price = 3 / z.shape[1] + 2 / (max(len(z) - 1, 1) * np.sqrt(z.shape[1]))
    losses = [np.square(fit_cold(z, seen, k, robust)[2]).sum() + 1e-9 for k in range(most + 1)]
    return int(np.argmin(np.log(losses) + price * np.arange(most + 1)))


def _with_maps(model: Model, loadings: Array, variance: Singles, n_past: int) -> Model:
    """The paper's factor uses later rows, which a stream does not have. So estimate it causally.

    The projection is least squares on the past rows. The filter takes the newest too, and weighs
    each channel by what the components leave of it.
    """
    n, m, k = *loadings.shape[:2], loadings.shape[2] - 2
    betas, alphas = loadings[:, :, :-1], loadings[:, :, -1].sum(axis=0)

    def estimator(n_rows: int, weights: Array, ridge: float) -> Array:
        matrix = np.zeros((n_rows, m, n, n_rows + k))  # from factor values to rows, newest first
        for first in range(n_rows):
            matrix[-1 - first, :, :, first : first + k + 1] = betas.swapaxes(0, 1)
        matrix = matrix.reshape(n_rows * m, n * (n_rows + k))
        weighted = matrix.T * np.tile(weights, n_rows)
        return np.linalg.solve(weighted @ matrix + ridge * np.eye(len(weighted)), weighted)

    gains = estimator(n_past + 1, 1 / variance, 1 / _PRIOR)
    gains = gains[np.arange(len(gains)) % (n_past + 1 + k) >= n_past]  # of the newest row's values
    return model._replace(
        loadings=np.vstack([betas.swapaxes(1, 2).reshape(-1, m), alphas]),
        filter=np.column_stack([gains, -gains @ np.tile(alphas, n_past + 1)]),
        projection=estimator(n_past, np.ones(m), _FACTOR_RIDGE).astype(np.float32),
    )
