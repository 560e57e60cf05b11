"""The two regressions behind every estimate.

A ridge regression on many inputs makes a guess. A small regression then blends a few such guesses,
afresh for each distance from the last reading, so that each counts for what it has been worth.
"""

import numpy as np

from streamdpc._compile import Array

_FOLDS = 4
_RIDGES = (1e-3, 3e-2, 1.0)  # as shares of an input's sum of squares
_REWEIGHTINGS = 4
_JUMP = 3.0  # times the size that 95% of steps stay within


def held_out(X: Array, Y: Array, is_known: np.ndarray) -> tuple[Array, Array]:
    """Regress (T, targets) on (T, inputs), over the rows that are known.

    Return the coefficients, and those of fits that each leave out one of `folds_of`. Each target
    gets the ridge that does best on the rows left out.
    """
    X, Y = (np.where(is_known[:, None], A - A[is_known].mean(axis=0), 0.0) for A in (X, Y))
    parts = [folds_of(len(X)) == fold for fold in range(_FOLDS)]
    grams = np.array([X[part].T @ X[part] for part in parts])
    sums = np.array([X[part].T @ Y[part] for part in parts])
    grams, sums = (np.concatenate([A.sum(axis=0) - A, A.sum(axis=0)[None]]) for A in (grams, sums))
    sizes = np.diag(grams[-1].diagonal() + 1e-3 * grams[-1].diagonal().mean() + 1e-9)
    fits = np.array([np.linalg.solve(grams + ridge * sizes, sums) for ridge in _RIDGES])
    errors = sum(np.abs(X[p] @ fits[:, k] - Y[p]).sum(axis=1) for k, p in enumerate(parts))
    best = np.take_along_axis(fits, np.argmin(errors, axis=0)[None, None, None], axis=0)[0]
    return best[-1], best[:-1]


def folds_of(n: int) -> np.ndarray:
    """Neighbouring rows say much the same, so a fold is a stretch of them."""
    return np.arange(n) * _FOLDS // n


def blend(guesses: Array, target: Array) -> tuple[Array, Array]:
    """Fit (..., T) targets by (..., T, guesses), for the least absolute error.

    Return the weights, and the errors. A row with NaN is left out, and its error is NaN.
    """
    is_known = np.isfinite(target) & np.isfinite(guesses).all(axis=-1)
    G, y = np.where(is_known[..., None], guesses, 0.0), np.where(is_known, target, 0.0)
    floor = 0.05 * np.abs(y).mean(axis=-1, keepdims=True) + 1e-12
    errors, identity = y, np.eye(G.shape[-1])
    for _ in range(_REWEIGHTINGS):
        weighted = (G / np.maximum(np.abs(errors), floor)[..., None]).swapaxes(-1, -2)
        gram = weighted @ G
        weights = np.linalg.solve(gram + identity * (0.01 * gram + 1e-9), weighted @ y[..., None])
        errors = y - (G @ weights)[..., 0]
    return weights[..., 0], np.where(is_known, errors, np.nan)


def size_of(errors: Array, share: float) -> Array:
    """Return the size that this share of the (..., T) errors stay within."""
    ordered, count = np.sort(np.abs(errors)), (~np.isnan(errors)).sum(axis=-1, keepdims=True)
    place = np.minimum((share * (count + 1)).astype(int), count - 1)
    return np.take_along_axis(ordered, place, axis=-1)[..., 0]


def carried_down(rows: Array, before: Array) -> Array:
    """Fill each NaN from the last reading above it, and at the top from ``before``."""
    rows = np.vstack([before, rows])
    source = np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, np.maximum.accumulate(source), axis=0)[1:]


def carried(rows: Array) -> Array:
    """Fill each NaN from the last reading above it, or else the first below, or else with 0."""
    first = np.take_along_axis(rows, np.isnan(rows).argmin(axis=0)[None], axis=0)
    return np.nan_to_num(carried_down(rows, first))


def shifted(rows: Array, lag: int) -> Array:
    """Return the rows as they were ``lag`` before. The first or last stands in past the ends."""
    return rows[(np.arange(len(rows)) - lag).clip(0, len(rows) - 1)]


def trailing_mean(rows: Array, n: int) -> Array:
    sums = np.cumsum(np.concatenate([rows[:1].repeat(n, axis=0), rows]), axis=0)
    return (sums[n:] - sums[:-n]) / n


def most_related(z: Array, j: int, most: int) -> np.ndarray:
    """Return the other columns whose levels or steps go most with this one's."""
    likeness = np.zeros(z.shape[1])
    for x in (z - z.mean(axis=0), np.diff(z, axis=0)):
        likeness += np.abs(x[:, j] @ x) / np.sqrt(
            (x * x).sum(axis=0) * (x[:, j] @ x[:, j]) + 1e-300
        )
    order = np.argsort(-likeness, kind="stable")
    return np.sort(order[(order != j) & (likeness[order] > 0)][:most])


def jump_sizes(values: Array) -> Array:
    """Return the step that is a jump in each column. One that seldom moves goes by its moves."""
    steps = np.diff(values, axis=0)
    usual = size_of(np.where(steps == 0, np.nan, steps).T, 0.95)
    return _JUMP * np.nan_to_num(usual, nan=1e300)
