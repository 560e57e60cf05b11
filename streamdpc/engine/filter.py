"""Reconstruct a row that the fit has not seen, from that row and earlier ones.

The paper's factor is two-sided. With the loadings fixed, though, the newest k + 1 values of each
factor are the state of a Kalman filter. Each row shifts that state along by one and brings one
new value per factor, under a wide prior.

``loadings`` is (d, m), a row for each value in the state, and ``newest`` holds the position of
each factor's newest value. ``kalman`` is three matrices of d rows, side by side: the gain on a
row's m readings, the carry from the last state, and the state's covariance. So the new state is
gain @ z + carry @ state. Other arrays may be longer than they need to be.
"""

import numpy as np

from streamdpc._compile import Array, Indices, inlined, kernel, lean_kernel
from streamdpc.decomposition.linalg import combine

# The prior variance of a new factor value, whose own variance is 1. A flat prior lets the filter
# run away when the newest loadings are small.
PRIOR = 3.0
# The covariance has settled when a row changes it by less than this share.
_SETTLED = 1e-3


@kernel
def tune(
    kalman: Array,
    z: Array,
    loadings: Array,
    precision: Array,
    newest: Indices,
    repeats: int | np.int64,
) -> bool:
    """Set the filter for a row with the gaps of ``z``, and say whether it has settled.

    It takes up to ``repeats`` such rows, and stops when it has.
    """
    d, m = loadings.shape
    covariance, gain = np.empty((d, d)), np.empty(d)
    settled = False
    while repeats and not settled:
        repeats -= 1
        _shift_covariance(kalman, m + d, newest, covariance)
        for j in range(m):  # one at a time, which needs no inverse and skips gaps exactly
            if not np.isnan(z[j]):
                _observe(loadings, j, 1.0 / precision[j], covariance, gain)
        change = size = 0.0
        for a in range(d):
            for b in range(d):
                value = 0.5 * (covariance[a, b] + covariance[b, a])
                change += abs(value - kalman[a, m + d + b])
                size += abs(value)
                kalman[a, m + d + b] = value
        settled = change <= _SETTLED * size
    _set_gain_and_carry(kalman, z, loadings, precision, newest)
    return settled


@inlined
def _shift_covariance(kalman: Array, first: int, newest: Indices, out: Array) -> None:
    d = out.shape[0]
    for a in range(d - 1):
        for b in range(d - 1):
            out[a, b] = kalman[a + 1, first + b + 1]
    for a in newest:
        for b in range(d):
            out[a, b] = out[b, a] = 0.0
        out[a, a] = PRIOR


@inlined
def _observe(loadings: Array, j: int, variance: float, covariance: Array, gain: Array) -> None:
    d = covariance.shape[0]
    for a in range(d):
        total = 0.0
        for b in range(d):
            total += covariance[a, b] * loadings[b, j]
        gain[a] = total
        variance += total * loadings[a, j]
    inverse = 1.0 / variance
    for a in range(d):
        for b in range(d):
            covariance[a, b] -= gain[a] * gain[b] * inverse


@inlined
def _set_gain_and_carry(
    kalman: Array, z: Array, loadings: Array, precision: Array, newest: Indices
) -> None:
    """The carry shifts the state along, then takes away what the gain would count twice."""
    d, m = loadings.shape
    for a in range(d):
        gain, carry = kalman[a], kalman[a][m:]
        combine(kalman[a][m + d :], loadings, gain)
        for j in range(m):
            gain[j] = 0.0 if np.isnan(z[j]) else gain[j] * precision[j]
        for b in range(d):
            total = 1.0 if a == b else 0.0
            for j in range(m):
                total -= gain[j] * loadings[b, j]
            carry[(b + 1) % d] = total
        for b in newest:  # each factor's oldest value, which comes next, is forgotten
            carry[(b + 1) % d] = 0.0


@lean_kernel
def follow(kalman: Array, earlier: Array, z: Array, m: int, state: Array) -> None:
    """Leave in ``state`` where the row ``z`` takes the ``earlier`` one, three values at a time."""
    d = kalman.shape[0]
    for a in range(0, d, 3):
        b, c = min(a + 1, d - 1), min(a + 2, d - 1)
        first, second, third = kalman[a], kalman[b], kalman[c]
        s0 = s1 = s2 = 0.0
        for j in range(m):
            x = 0.0 if np.isnan(z[j]) else z[j]
            s0, s1, s2 = s0 + first[j] * x, s1 + second[j] * x, s2 + third[j] * x
        for i in range(d):
            x, k = earlier[i], np.uint64(m + i)
            s0, s1, s2 = s0 + first[k] * x, s1 + second[k] * x, s2 + third[k] * x
        state[a], state[b], state[c] = s0, s1, s2
