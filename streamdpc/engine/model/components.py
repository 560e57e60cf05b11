"""Fit the window's components, from the previous factors where there are any."""

from collections.abc import Sequence

import numpy as np

from streamdpc._compile import Array, kernel
from streamdpc.decomposition.loss import PAPER_BIWEIGHT
from streamdpc.decomposition.selection import Plan, fit_components
from streamdpc.decomposition.solver import Component, Problem
from streamdpc.decomposition.sweep import UNWEIGHTED, fit_factor, fit_loadings, standardized
from streamdpc.engine.model.scaling import Panel
from streamdpc.engine.settings import Settings

# On trending data neighbouring loadings come out huge and almost opposite, which a causal filter
# cannot follow. This ridge keeps them moderate.
_RIDGE = 0.02
# The most components and lags that "auto" considers.
AUTO_COMPONENTS = 4
_AUTO_LAGS = 5


def problem_of(panel: Panel, robust: bool) -> Problem:
    z, seen = panel.z, UNWEIGHTED
    if panel.gaps:
        z, seen = np.nan_to_num(z), 1.0 - np.isnan(z)
    return Problem(z, seen, PAPER_BIWEIGHT if robust else None, _RIDGE)


def room_for_components(panel: Panel, settings: Settings) -> int:
    """As many components as channels would reconstruct anything, faults included."""
    wanted = AUTO_COMPONENTS if settings.n_components == "auto" else settings.n_components
    return max(min(wanted, len(panel.z) - int(np.count_nonzero(panel.constant)) - 1), 0)


def cold_components(panel: Panel, settings: Settings) -> list[Component]:
    most = room_for_components(panel, settings)
    plan = Plan(
        n_components="auto" if settings.n_components == "auto" else most,
        n_lags=settings.n_lags,
        max_components=most,
        max_lags=min(_AUTO_LAGS, panel.z.shape[1] // 10),
        criterion="noise",
        tol=1e-3,  # loose, since each later refit carries on from here
        max_iter=20,
    )
    return fit_components(problem_of(panel, settings.robust), plan)


def warm_components(panel: Panel, factors: Sequence[Array], robust: bool) -> list[Component]:
    """Carry each factor on by one sweep. Its sign and timing stay as they are.

    The window has moved by a fraction of its length, so the old factor is nearly right.
    """
    problem = problem_of(panel, robust)
    components = []
    for factor in factors:
        f = standardized(factor)
        given = problem.seen, f, problem.ridge
        if robust:
            start = problem.measure(f, fit_loadings(_tamed(problem.z, panel.reach), *given))
            coef, w, guess = (
                start.coef,
                problem.weights(start.residuals, start.scales),
                start.scales,
            )
        else:
            coef, w, guess = fit_loadings(problem.z, *given), problem.seen, None
        component = problem.complete(fit_factor(problem.z, w, coef, f, problem.ridge), w, guess)
        components.append(component)
        problem = problem.on(component.residuals)
    return components


@kernel
def _tamed(z: Array, reach: Array) -> Array:
    out = np.empty(z.shape)
    for j in range(z.shape[0]):
        limit = reach[j]
        for t in range(z.shape[1]):
            out[j, t] = min(max(z[j, t], -limit), limit)
    return out
