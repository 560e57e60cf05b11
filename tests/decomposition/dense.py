"""The paper's equations, written densely and literally. Panels are (m, T)."""

import numpy as np
from scipy.optimize import brentq


def f_matrix(f, n):
    k = len(f) - n
    return np.array([[*f[t : t + k + 1], 1.0] for t in range(n)])


def loadings(z, w, f):
    F = f_matrix(f, z.shape[1])
    return np.array(
        [
            np.linalg.solve(F.T @ np.diag(wj) @ F, F.T @ np.diag(wj) @ zj)
            for zj, wj in zip(z, w, strict=True)
        ]
    )


def factor(z, w, coef):
    m, n = z.shape
    k = coef.shape[1] - 2
    D, right = np.zeros((n + k, n + k)), np.zeros(n + k)
    for j in range(m):
        for t in range(n + k):
            for v in range(max(t - k, 0), min(t, n - 1) + 1):
                right[t] += w[j, v] * (z[j, v] - coef[j, -1]) * coef[j, t - v]
                for q in range(v, v + k + 1):
                    D[t, q] += w[j, v] * coef[j, q - v] * coef[j, t - v]
    return np.linalg.solve(D, right)


def m_scale(r, b=0.1, c=5.13):
    def excess(s):
        return np.mean(1 - (1 - np.minimum((r / (c * s)) ** 2, 1)) ** 3) - b

    return brentq(excess, 1e-9, 1e9, xtol=1e-15, rtol=1e-15)


def srs(r):
    return sum(m_scale(row) ** 2 for row in r)
