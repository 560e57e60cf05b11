"""The two halves of a sweep: loadings from a factor, and a factor from loadings.

Here and in the rest of the mathematics a panel ``z`` is (m, T), one channel to a row, so that
inner loops run along time. ``coef`` is (m, k + 2): each channel's k + 1 loadings, then its
intercept. Cell weights ``w`` have the panel's shape, or are `UNWEIGHTED`. Equations are those
of Peña and Yohai, "Dynamic Principal Components in the Time Domain" (arXiv:1406.4543).
"""

import numpy as np

from streamdpc._compile import Array, kernel, lean_kernel
from streamdpc.decomposition.linalg import cholesky, combine, cross, solve_banded, solve_cholesky

UNWEIGHTED = np.empty((0, 0))

# Pull towards the previous factor, as a share of the system's mean diagonal. It ties down values
# that no cell weighs on, and unlike a ridge it moves no minimum and cannot raise the loss.
_TETHER = 1e-6


@kernel
def design(f: Array, n: int) -> Array:
    """Return the paper's F(f) transposed: the factor at each lag, then a row of ones."""
    k = f.shape[0] - n
    out = np.empty((k + 2, n))
    for i in range(k + 1):
        lagged = f[i:]
        for t in range(n):
            out[i, t] = lagged[t]
    for t in range(n):
        out[k + 1, t] = 1.0
    return out


@kernel
def _product(a: Array, b: Array) -> Array:
    out = np.empty(a.shape)
    for j in range(a.shape[0]):
        for t in range(a.shape[1]):
            out[j, t] = a[j, t] * b[j, t]
    return out


@kernel
def fit_loadings(z: Array, w: Array, f: Array, ridge: float) -> Array:
    """Regress each channel on the lagged factor: (F' W F)^-1 F' W z, sections 2 and 5.1."""
    m, n = z.shape
    x = design(f, n)
    q = x.shape[0]
    weighted = w.shape[0] > 0
    coef = cross(_product(z, w) if weighted else z, x)
    pairs = np.empty((q * (q + 1) // 2, n))
    for a in range(q):
        for b in range(a + 1):
            pair = pairs[a * (a + 1) // 2 + b]
            for t in range(n):
                pair[t] = x[a, t] * x[b, t]
    sums = cross(w if weighted else x[q - 1 :], pairs)
    gram = np.empty((q, q))
    for j in range(m):
        if weighted or j == 0:
            for a in range(q):
                for b in range(a + 1):
                    gram[a, b] = sums[j, a * (a + 1) // 2 + b]
            for a in range(q - 1):
                gram[a, a] += ridge * gram[q - 1, q - 1]
            cholesky(gram)
        solve_cholesky(gram, coef[j])
    return coef


@kernel
def standardized(f: Array) -> Array:
    """Return ``f`` with mean 0 and variance 1, or all zeros if it is constant."""
    n = f.shape[0]
    mean = spread = 0.0
    for t in range(n):
        mean += f[t] / n
    for t in range(n):
        spread += (f[t] - mean) * (f[t] - mean)
    gain = np.sqrt(n / spread) if spread > 0 else 0.0
    out = np.empty(n)
    for t in range(n):
        out[t] = (f[t] - mean) * gain
    return out


@lean_kernel
def _add(out: Array, x: Array) -> None:
    for t in range(x.shape[0]):
        out[t] += x[t]


@kernel
def fit_factor(z: Array, w: Array, coef: Array, previous: Array, ridge: float) -> Array:
    """Solve D f = sum of C_j beta_j, sections 2 and 5.1. D has half-bandwidth k."""
    m, n = z.shape
    k = coef.shape[1] - 2
    weighted = w.shape[0] > 0
    centred = np.empty((m, n))
    for j in range(m):
        intercept = coef[j, k + 1]
        for t in range(n):
            centred[j, t] = (z[j, t] - intercept) * (w[j, t] if weighted else 1.0)
    band = np.zeros((k + 1, n + 2 * k))
    f = np.zeros(n + 2 * k)
    column, summed = np.empty(m), np.empty(n)
    for i in range(k + 1):
        for j in range(m):
            column[j] = coef[j, i]
        combine(column, centred, summed)
        _add(f[i:], summed)
        for d in range(k + 1 - i):
            total = 0.0
            for j in range(m):
                column[j] = coef[j, i] * coef[j, i + d]
                total += column[j]
            if weighted:
                combine(column, w, summed)
            else:
                for t in range(n):
                    summed[t] = total
            _add(band[d][i:], summed)
    size = 1e-300
    for t in range(n + k):
        size += band[0, t] / (n + k)
    for t in range(n + k):
        band[0, t] += (_TETHER + ridge) * size
        f[t] += _TETHER * size * previous[t]
    solve_banded(band, f)
    return f[: n + k]


@kernel
def residuals(z: Array, f: Array, coef: Array) -> Array:
    """Return what the component leaves of the panel."""
    m, n = z.shape
    x = design(f, n)
    out = np.empty((m, n))
    for j in range(m):
        combine(coef[j], x, out[j])
        for t in range(n):
            out[j, t] = z[j, t] - out[j, t]
    return out
