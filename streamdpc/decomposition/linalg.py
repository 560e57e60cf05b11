"""Small dense and banded linear algebra.

These stand in for BLAS and LAPACK on the hot path. At our sizes a threaded BLAS spends longer
waking its threads than multiplying, and two processes that both do so slow each other. Plain
loops also round the same way whatever the thread settings are, which replay relies on.

A vector may be longer than its matrix needs.
"""

import numpy as np

from streamdpc._compile import Array, Floats, kernel, lean_kernel

Four = tuple[float, float, float, float]


@lean_kernel
def _plus(sums: Four, x: float, y: Four) -> Four:
    return sums[0] + x * y[0], sums[1] + x * y[1], sums[2] + x * y[2], sums[3] + x * y[3]


@kernel
def cross(a: Array, b: Array) -> Array:
    """Return ``a @ b.T``, four rows by four at a time so that the sums stay in registers."""
    p, q = a.shape[0], b.shape[0]
    out = np.empty((p, q))
    for i in range(0, p, 4):
        i1, i2, i3 = min(i + 1, p - 1), min(i + 2, p - 1), min(i + 3, p - 1)
        for j in range(0, q, 4):
            j1, j2, j3 = min(j + 1, q - 1), min(j + 2, q - 1), min(j + 3, q - 1)
            s0 = s1 = s2 = s3 = (0.0, 0.0, 0.0, 0.0)
            for t in range(a.shape[1]):
                y = b[j, t], b[j1, t], b[j2, t], b[j3, t]
                s0, s1 = _plus(s0, a[i, t], y), _plus(s1, a[i1, t], y)
                s2, s3 = _plus(s2, a[i2, t], y), _plus(s3, a[i3, t], y)
            for row, sums in ((i, s0), (i1, s1), (i2, s2), (i3, s3)):
                out[row, j], out[row, j1], out[row, j2], out[row, j3] = sums
    return out


@kernel
def gram_of(a: Array) -> Array:
    """Return ``a @ a.T``, of which only one triangle is worked out."""
    q = a.shape[0]
    out = np.empty((q, q))
    for low in range(0, q, 4):
        high = min(low + 4, q)
        strip = cross(a[low:high], a[:high])
        for i in range(low, high):
            for j in range(i + 1):
                out[i, j] = out[j, i] = strip[i - low, j]
    return out


@lean_kernel
def multiply(rows: Floats, x: Floats, out: Floats) -> None:
    """Set the vector ``out`` to ``rows @ x``, four rows at a time, in the precision of ``x``."""
    n, length, zero = rows.shape[0], min(rows.shape[1], x.shape[0]), x.dtype.type(0)
    for i in range(0, n, 4):
        i1, i2, i3 = min(i + 1, n - 1), min(i + 2, n - 1), min(i + 3, n - 1)
        sums = (zero, zero, zero, zero)
        for t in range(length):
            sums = _plus(sums, x[t], (rows[i, t], rows[i1, t], rows[i2, t], rows[i3, t]))
        out[i], out[i1], out[i2], out[i3] = sums


@lean_kernel
def combine(coefficients: Array, rows: Array, out: Array) -> None:
    """Set the vector ``out`` to ``coefficients @ rows``, six rows at a time."""
    n, length = rows.shape[0], min(rows.shape[1], out.shape[0])
    for t in range(0 if n else length):
        out[t] = 0.0
    for i in range(0, n, 6):
        i1, i2, i3 = min(i + 1, n - 1), min(i + 2, n - 1), min(i + 3, n - 1)
        i4, i5 = min(i + 4, n - 1), min(i + 5, n - 1)
        c0 = coefficients[i]
        c1 = coefficients[i1] if i + 1 < n else 0.0
        c2 = coefficients[i2] if i + 2 < n else 0.0
        c3 = coefficients[i3] if i + 3 < n else 0.0
        c4 = coefficients[i4] if i + 4 < n else 0.0
        c5 = coefficients[i5] if i + 5 < n else 0.0
        for t in range(length):
            total = c0 * rows[i, t] + c1 * rows[i1, t] + c2 * rows[i2, t]
            total += c3 * rows[i3, t] + c4 * rows[i4, t] + c5 * rows[i5, t]
            out[t] = total + (out[t] if i else 0.0)


@lean_kernel
def cholesky(a: Array) -> None:
    """Overwrite the lower triangle of a symmetric matrix with its Cholesky factor.

    A direction that the matrix does not determine gets an infinite pivot, so that
    `solve_cholesky` gives it a zero.
    """
    for i in range(a.shape[0]):
        for j in range(i + 1):
            total = a[i, j]
            for h in range(j):
                total -= a[i, h] * a[j, h]
            if j < i:
                a[i, j] = total / a[j, j]
            else:
                a[i, i] = np.inf if total <= 1e-13 * a[i, i] else np.sqrt(total)


@lean_kernel
def solve_cholesky(lower: Array, x: Array) -> None:
    """Overwrite ``x`` with the solution of ``lower @ lower.T @ solution = x``."""
    n = lower.shape[0]
    for i in range(n):
        total = x[i]
        for h in range(i):
            total -= lower[i, h] * x[h]
        x[i] = total / lower[i, i]
    for i in range(n - 1, -1, -1):
        value = x[i] = x[i] / lower[i, i]
        for h in range(i):
            x[h] -= lower[i, h] * value


@lean_kernel
def invert(a: Array, pivot_row: Array) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan. It needs no pivoting."""
    q = a.shape[0]
    for i in range(q):
        inverse = 1.0 / a[i, i]
        a[i, i] = 1.0
        for j in range(q):
            pivot_row[j] = a[i, j] * inverse
        for h in range(q):
            ratio = a[h, i]
            for j in range(q):
                a[h, j] = (0.0 if j == i else a[h, j]) - ratio * pivot_row[j]
        for j in range(q):
            a[i, j] = pivot_row[j]


@lean_kernel
def solve_banded(band: Array, x: Array) -> None:
    """Solve a positive definite system in place, where ``band[d, t]`` is entry (t + d, t).

    Both arrays run on for one bandwidth of zeros past the system, so no loop needs an edge case.
    """
    k = band.shape[0] - 1
    n = x.shape[0] - k
    one = np.uint64(1)  # unsigned indices spare numba its test for negative ones
    width = np.uint64(k + 1)
    for t in range(np.uint64(n)):
        inverse = 1.0 / band[0, t]
        for d in range(one, width):
            ratio = band[d, t] * inverse
            for e in range(d, width):
                band[e - d, t + d] -= ratio * band[e, t]
            x[t + d] -= ratio * x[t]
        band[0, t] = inverse
    for back in range(n - 1, -1, -1):
        u = np.uint64(back)
        total = x[u]
        for d in range(one, width):
            total -= band[d, u] * x[u + np.uint64(d)]
        x[u] = total * band[0, u]
