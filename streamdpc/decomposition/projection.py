"""Find the factors of new rows under loadings that are already fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamdpc._compile import Array
from streamdpc.decomposition.solver import Problem
from streamdpc.decomposition.starts import despiked

_MOST_SWEEPS = 20
# A faint pull towards 0, which settles the values that no cell weighs on.
_PULL = 1e-5


def project(problem: Problem, coefs: Sequence[Array]) -> list[Array]:
    """Return each component's factor in turn."""
    factors = []
    for coef in coefs:
        start = despiked(problem.z, problem.seen) if problem.biweight else problem.z
        fit = problem.measure(_least_squares(start, problem.seen, coef), coef)
        for _ in range(_MOST_SWEEPS if problem.biweight or problem.seen.size else 0):
            w = problem.weights(fit.residuals, fit.scales) * problem.z.shape[1]
            last, fit = fit, problem.measure(_least_squares(*problem.tied(w), coef), coef)
            if last.loss - fit.loss <= 1e-5 * last.loss:
                break
        factors.append(fit.factor)
        problem = replace(problem, z=fit.residuals)
    return factors


def _least_squares(z: Array, w: Array, coef: Array) -> Array:
    """Solve for the factor by a QR factorisation that takes in one time after another.

    On trending data the loadings are huge and almost opposite. A sweep's normal equations then
    keep too few digits to reach the factor from nothing.
    """
    m, n = z.shape
    k = coef.shape[1] - 2
    root = np.sqrt(w) if w.size else np.ones((m, n))
    # Columns are f[t] to f[t + k], then the right-hand side. The first k + 1 rows carry over.
    stack = np.zeros((k + 1 + m, k + 2))
    stack[: k + 1, : k + 1] = _PULL * np.eye(k + 1)
    finished = np.empty((n, k + 2))
    for t in range(n):
        stack[k + 1 :, :-1] = coef[:, :-1] * root[:, t, None]
        stack[k + 1 :, -1] = (z[:, t] - coef[:, -1]) * root[:, t]
        triangle = np.asarray(np.linalg.qr(stack, mode="r"))[: k + 1]
        finished[t] = triangle[0]
        stack[: k + 1] = 0.0
        stack[:k, :k], stack[:k, -1], stack[k, k] = triangle[1:, 1:-1], triangle[1:, -1], _PULL
    f = np.empty(n + k)
    f[n:] = np.linalg.solve(stack[:k, :k], stack[:k, -1])
    for t in reversed(range(n)):
        f[t] = (finished[t, -1] - finished[t, 1:-1] @ f[t + 1 : t + k + 1]) / finished[t, 0]
    return f
