"""Fit one component after another, and choose how many components and lags."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log, sqrt
from typing import Literal

import numpy as np

from streamdpc._compile import Array
from streamdpc.decomposition.solver import Component, Problem, descend, solve
from streamdpc.decomposition.sweep import design

CRITERIA = ("noise", "loo", "aic", "bic", "bng", "gain")


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `streamdpc.DPC`, which documents them."""

    n_components: int | Literal["auto"]
    n_lags: int | Sequence[int] | Literal["auto"]
    max_components: int
    max_lags: int
    criterion: str
    tol: float
    max_iter: int
    explained: float = 0.9
    min_gain: float = 0.01


def fit_components(
    problem: Problem, plan: Plan, starts: Sequence[Array] | None = None
) -> list[Component]:
    """Fit each component to what the earlier ones leave."""
    automatic = plan.n_components == "auto"
    choosing = automatic or (plan.n_lags == "auto" and plan.criterion == "gain")
    total = total_loss(problem) if choosing else 0.0
    components: list[Component] = []
    for i in range(plan.max_components if plan.n_components == "auto" else plan.n_components):
        if starts is not None:
            component = descend(problem, problem.begin(starts[i]), plan.tol, plan.max_iter)
        elif plan.n_lags == "auto":
            component = _choose_lags(problem, plan, total)
        else:
            k = plan.n_lags if isinstance(plan.n_lags, int) else plan.n_lags[i]
            component = solve(problem, k, plan.tol, plan.max_iter)
        components.append(component)
        if automatic and component.loss <= (1 - plan.explained) * total:
            break
        problem = problem.on(component.residuals)
    return components


def total_loss(problem: Problem) -> float:
    """Return the loss with no component, only an intercept."""
    return problem.begin(np.zeros(problem.z.shape[1])).loss


def _choose_lags(problem: Problem, plan: Plan, total: float) -> Component:
    fits: list[Component] = []
    for k in range(plan.max_lags + 1):
        fit = solve(problem, k, plan.tol, plan.max_iter)
        if fits and fit.loss > fits[-1].loss:  # a poor minimum: one more lag cannot fit worse
            start = problem.begin(np.append(fits[-1].factor, 0.0))
            fit = descend(problem, start, plan.tol, plan.max_iter)
        if plan.criterion == "gain" and fits and fits[-1].loss - fit.loss < plan.min_gain * total:
            break
        fits.append(fit)
    if plan.criterion == "gain":
        return fits[-1]
    return min(fits, key=lambda fit: criterion_value(plan.criterion, problem, fit))


def criterion_value(criterion: str, problem: Problem, fit: Component) -> float:
    """Lower is better. All but "noise" are the criteria of the R package gdpc."""
    m, n = problem.z.shape
    k = fit.n_lags
    if criterion == "loo":
        basis = np.linalg.qr(design(fit.factor, n).T)[0]
        leverage = np.minimum((basis * basis).sum(axis=1), 1 - 1e-9)
        return float((problem.scales(fit.residuals / (1 - leverage)) ** 2).sum())
    log_loss = log(max(fit.loss, 1e-300))
    if criterion == "noise":
        # What a needless lag takes off the log loss by chance, with room to spare: a little for
        # its loadings, and more where few channels leave the factor free to follow the noise.
        return log_loss + k * (3 / n + 2 / (max(m - 1, 1) * sqrt(n)))
    if criterion == "aic":
        return n * log_loss + 2 * m * (k + 2)
    if criterion == "bic":
        return n * log_loss + m * (k + 2) * log(n)
    return min(n, m) * log_loss + (k + 1) * log(min(n, m))
