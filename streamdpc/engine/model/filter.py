"""Reconstruct a row that the fit has not seen, from that row and earlier ones.

The paper's factor is two-sided. With the loadings fixed, though, the newest k + 1 values of each
factor are the state of a Kalman filter. Each row shifts that state along by one and brings one
new value per factor, under a wide prior. No value outlives its k + 1 rows and none has a
variance above the prior's, so the filter is stable for any loadings and any gaps.

``loadings`` is (d, m), a row for each value in the state, and ``newest`` holds the position of
each factor's newest value.
"""

import numpy as np

from streamdpc._compile import Array, Indices, inlined, kernel, lean_kernel
from streamdpc.decomposition.linalg import combine
from streamdpc.engine.structs import Struct, running

# The prior variance of a new factor value, whose own variance is 1. A flat prior lets the filter
# run away when the newest loadings are small.
PRIOR = 3.0
# The covariance has settled when a row changes it by less than this share.
_SETTLED = 1e-3


class Filter(Struct):
    """The new state is ``gain @ row + carry @ state``."""

    gain: Array = running("states", "channels")
    carry: Array = running("states", "states")
    covariance: Array = running("states", "states")


@kernel
def tune(kalman: Filter, z: Array, loadings: Array, precision: Array, newest: Indices) -> bool:
    """Move the filter on by a row with the gaps of ``z``, and say whether it has settled."""
    d, m = loadings.shape
    covariance, gain, old = np.empty((d, d)), np.empty(d), kalman.covariance
    _shift_covariance(old, newest, covariance)
    for j in range(m):  # one at a time, which needs no inverse and skips gaps exactly
        if not np.isnan(z[j]):
            _observe(loadings, j, 1.0 / precision[j], covariance, gain)
    change = size = 0.0
    for a in range(d):
        for b in range(d):
            value = 0.5 * (covariance[a, b] + covariance[b, a])
            change += abs(value - old[a, b])
            size += abs(value)
            old[a, b] = value
    _set_gain_and_carry(kalman, z, loadings, precision, newest)
    return change <= _SETTLED * size


@inlined
def _shift_covariance(covariance: Array, newest: Indices, out: Array) -> None:
    d = out.shape[0]
    for a in range(d - 1):
        for b in range(d - 1):
            out[a, b] = covariance[a + 1, b + 1]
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
    kalman: Filter, z: Array, loadings: Array, precision: Array, newest: Indices
) -> None:
    """The carry shifts the state along, then takes away what the gain would count twice."""
    d, m = loadings.shape
    for a in range(d):
        gain, carry = kalman.gain[a], kalman.carry[a]
        combine(kalman.covariance[a], loadings, gain)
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
def update(kalman: Filter, earlier: Array, z: Array, state: Array) -> None:
    """Leave in ``state`` where the row ``z`` takes the ``earlier`` one, three values at a time."""
    gain, carry = kalman.gain, kalman.carry
    d, m = gain.shape
    for a in range(0, d, 3):
        b, c = min(a + 1, d - 1), min(a + 2, d - 1)
        s0 = s1 = s2 = 0.0
        first, second, third = gain[a], gain[b], gain[c]
        for j in range(m):
            x = 0.0 if np.isnan(z[j]) else z[j]
            s0, s1, s2 = s0 + first[j] * x, s1 + second[j] * x, s2 + third[j] * x
        first, second, third = carry[a], carry[b], carry[c]
        for i in range(d):
            x = earlier[i]
            s0, s1, s2 = s0 + first[i] * x, s1 + second[i] * x, s2 + third[i] * x
        state[a], state[b], state[c] = s0, s1, s2
