"""Take units and correlations out of an error vector.

A whitener is a shrunk inverse covariance. With many entries it is block diagonal: the components
have already taken out most of what the blocks share. It is stored as (entries, block width), each
row holding its own block's part.
"""

from math import log, sqrt

import numpy as np

from streamdpc._compile import Array, Floats, inner_kernel, kernel, lean_kernel
from streamdpc.decomposition.linalg import cholesky, gram_of, invert, multiply, solve_cholesky
from streamdpc.engine.sizes import block_width

# The share added to each variance, per entry in a block and per row of evidence. It is small
# because faults often show only in a near-exact relation between channels.
_SHRINKAGE = 0.1
# An entry with fewer errors than this is taken to vary as much as a whole channel.
_FEWEST_ERRORS = 10


def fit_whitener(
    errors: Array, floor: Array | float, n_rows: float, width: int = 0, ridge: Array | float = 0.0
) -> Array:
    """Fit a whitener to (T, entries) errors with mean zero, in which NaN marks a missing cell.

    No variance is taken to be under its ``floor``, and each has its ``ridge`` added. Rows with gaps
    are left out if most rows have none. Otherwise a missing cell counts as noise of its own, which
    loosens the relations and errs on the quiet side.
    """
    q = errors.shape[1]
    width = width or block_width(q)
    out = np.zeros((q, width))
    shrinkage, floor, ridge = _SHRINKAGE * width / n_rows, floor + np.zeros(q), ridge + np.zeros(q)
    for low in range(0, q, width):
        block = slice(low, low + width)
        _invert_covariance(
            errors.T[block].copy(), floor[block], ridge[block], shrinkage, out[block]
        )
    return out


@lean_kernel
def lone_weight(q: int) -> float:
    """Weigh the largest of ``q`` normal squares so that it is as rarely high as their mean."""
    return (1 + 3 * sqrt(2 / q) + 6 / q) / (11 + 2 * log(q))


@inner_kernel
def size_or_lone(size: float, whitened: Floats, stiffness: Floats, margin: float) -> float:
    """Return a mean square, unless one entry is rarer still: it counts even among very many."""
    weight, n_over = lone_weight(whitened.shape[0]) / margin, 0
    bound = whitened.dtype.type(size / weight)
    for i in range(whitened.shape[0]):
        n_over += whitened[i] * whitened[i] > bound * stiffness[i]
    for i in range(whitened.shape[0] if n_over else 0):
        size = max(size, weight * whitened[i] * whitened[i] / stiffness[i])
    return size


def diagonal(whitener: Floats) -> Array:
    entries = np.arange(len(whitener))
    return whitener[entries, entries % whitener.shape[1]]


@kernel
def _invert_covariance(
    errors: Array, floor: Array, ridge: Array, shrinkage: float, out: Array
) -> None:
    q, n = errors.shape
    is_whole, n_whole = np.ones(n), 0.0
    for i in range(q):
        for t in range(n):
            is_whole[t] *= 0.0 if np.isnan(errors[i, t]) else 1.0
    for t in range(n):
        n_whole += is_whole[t]
    only_whole = 2 * n_whole >= n
    n_used, count = n_whole if only_whole else n, np.zeros(q)
    for i in range(q):
        total = 0.0
        for t in range(n if n_whole < n else 0):
            error = errors[i, t]
            counts = (is_whole[t] >= only_whole) & (not np.isnan(error))
            errors[i, t] = error if counts else 0.0
            total += 1.0 if counts else 0.0
        count[i] = total
    a = gram_of(errors)
    for i in range(q):
        for j in range(q):
            a[i, j] /= n_used
    for i in range(q):
        known = n_used if only_whole else count[i]
        variance = a[i, i] * n_used / known if known >= min(_FEWEST_ERRORS, n_used) else 1.0
        a[i, i] = max(variance, floor[i], a[i, i]) * (1.0 + shrinkage) + ridge[i]
    invert(a, np.empty(q))
    for i in range(q):
        for j in range(q):
            out[i, j] = a[i, j]


@kernel
def fill_missing(whitener: Floats, u: Floats) -> int:
    """Replace each NaN in ``u`` by its expectation given the rest, and count them.

    The distance of the filled vector is that of its known entries alone.
    """
    q, width = whitener.shape
    count = 0
    gaps = np.empty(width, np.int64)
    for low in range(0, q, width):
        size = min(width, q - low)
        n = 0
        for i in range(size):
            if np.isnan(u[low + i]):
                u[low + i] = 0.0
                gaps[n] = i
                n += 1
        if not n:
            continue
        system, x = np.empty((n, n)), np.zeros(n)
        for a in range(n):
            for b in range(n):
                system[a, b] = whitener[low + gaps[a], gaps[b]]
            for i in range(size):
                x[a] -= whitener[low + gaps[a], i] * u[low + i]
        cholesky(system)
        solve_cholesky(system, x)
        for a in range(n):
            u[low + gaps[a]] = x[a]
        count += n
    return count


@lean_kernel
def distance(whitener: Floats, u: Floats, whitened: Floats) -> float:
    """Return the squared Mahalanobis length of ``u``, and leave whitener @ u in ``whitened``."""
    q, width = whitener.shape
    for low in range(0, q, width):
        high = min(low + width, q)
        multiply(whitener[low:high], u[low:high], whitened[low:high])
    total = 0.0
    for i in range(q):
        total += u[i] * whitened[i]
    return max(total, 0.0)
