"""Find the factors of new rows under loadings that are already fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamdpc._compile import Array
from streamdpc.decomposition.solver import Problem
from streamdpc.decomposition.starts import despiked
from streamdpc.decomposition.sweep import fit_factor, residuals

_MOST_SWEEPS = 50


def project(problem: Problem, loadings: Sequence[Array]) -> list[Array]:
    """Return each component's factor in turn, for a panel that has had the intercept taken out."""
    factors = []
    for beta in loadings:
        coef = np.column_stack([beta, np.zeros(len(beta))])
        coef = np.ascontiguousarray(coef)
        start = despiked(problem.z, problem.seen) if problem.biweight else problem.z
        nothing = np.zeros(problem.z.shape[1] + beta.shape[1] - 1)
        fit = problem.measure(fit_factor(start, problem.seen, coef, nothing, 0.0), coef)
        for _ in range(_MOST_SWEEPS):
            w = problem.weights(fit.residuals, fit.scales)
            last, fit = fit, problem.measure(fit_factor(problem.z, w, coef, fit.factor, 0.0), coef)
            if last.loss - fit.loss <= 1e-8 * last.loss:
                break
        factors.append(fit.factor)
        problem = replace(problem, z=residuals(problem.z, fit.factor, coef))
    return factors
