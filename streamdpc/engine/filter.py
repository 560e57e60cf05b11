"""Reconstruct a row that the fit has not seen, from that row and earlier ones.

The paper's factor is two-sided. With the loadings fixed, though, the newest k + 1 values of each
factor are the state of a Kalman filter. Each row shifts that state along by one and brings one
new value per factor, under a wide prior.

``loadings`` is (d, m), a row for each value in the state, and ``newest`` holds the position of
each factor's newest value. Other arrays may be longer than they need to be.
"""

import numpy as np

from streamdpc._compile import Array, Indices, kernel, lean_kernel
from streamdpc.decomposition.linalg import add_rows

# The prior variance of a new factor value, whose own variance is 1. A flat prior lets the filter
# run away when the newest loadings are small.
PRIOR = 3.0


@lean_kernel
def shift_factors(factors: Array, newest: Indices, d: int) -> None:
    """Move the state on by a row, leaving each new value at its prior mean."""
    for a in range(d - 1):
        factors[a] = factors[a + 1]
    for c in range(newest.shape[0]):
        factors[newest[c]] = 0.0


@lean_kernel
def _shift_covariance(before: Array, after: Array, newest: Indices, d: int) -> None:
    for a in range(d - 1):
        for b in range(d - 1):
            after[a, b] = before[a + 1, b + 1]
    for c in range(newest.shape[0]):
        a = newest[c]
        for b in range(d):
            after[a, b] = after[b, a] = 0.0
        after[a, a] = PRIOR


@kernel
def update_covariance(
    covariance: Array, z: Array, loadings: Array, precision: Array, newest: Indices
) -> bool:
    """Take a row into the state's covariance, and say whether that has stopped changing it.

    Channels come in one at a time, which needs no inverse and skips missing cells exactly.
    """
    d, m = loadings.shape
    after = np.empty((d, d))
    _shift_covariance(covariance, after, newest, d)
    gain = np.empty(d)
    for j in range(m):
        if np.isnan(z[j]):
            continue
        variance = 1.0 / precision[j]
        for a in range(d):
            total = 0.0
            for b in range(d):
                total += after[a, b] * loadings[b, j]
            gain[a] = total
            variance += total * loadings[a, j]
        inverse = 1.0 / variance
        for a in range(d):
            for b in range(d):
                after[a, b] -= gain[a] * gain[b] * inverse
    change = size = 0.0
    for a in range(d):
        for b in range(d):
            value = 0.5 * (after[a, b] + after[b, a])
            change += abs(value - covariance[a, b])
            size += abs(value)
            covariance[a, b] = value
    return change <= 1e-4 * size


@lean_kernel
def correct(
    factors: Array,
    covariance: Array,
    z: Array,
    loadings: Array,
    precision: Array,
    fit: Array,
    work: Array,
) -> None:
    """Correct the shifted factors by the row ``z``, and leave its reconstruction in ``fit``."""
    d, m = loadings.shape
    _combine(factors, loadings, fit)
    for j in range(m):
        fit[j] = 0.0 if np.isnan(z[j]) else (z[j] - fit[j]) * precision[j]
    for a in range(d):
        total = 0.0
        for j in range(m):
            total += loadings[a, j] * fit[j]
        work[a] = total
    for a in range(d):
        for b in range(d):
            factors[a] += covariance[a, b] * work[b]
    _combine(factors, loadings, fit)


@lean_kernel
def _combine(factors: Array, loadings: Array, fit: Array) -> None:
    """Leave in ``fit`` the row that the factors stand for."""
    for j in range(loadings.shape[1]):
        fit[j] = 0.0
    add_rows(fit, factors, loadings)
