"""Find one dynamic principal component: accelerated sweeps, raced from several starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array
from streamdpc.decomposition.bridging import bridged
from streamdpc.decomposition.loss import Biweight, m_scales, root_mean_squares, srs_weights
from streamdpc.decomposition.starts import despiked, padded_starts
from streamdpc.decomposition.sweep import (
    UNWEIGHTED,
    fit_factor,
    fit_loadings,
    residuals,
    standardized,
)

# Momentum makes progress in bursts, so convergence is judged over this many sweeps.
_PATIENCE = 5


class Component(NamedTuple):
    """A factor with its best loadings, and what they leave."""

    factor: Array
    coef: Array
    residuals: Array
    scales: Array
    loss: float
    converged: bool = False

    @property
    def n_lags(self) -> int:
        return self.coef.shape[1] - 2


@dataclass(frozen=True)
class Problem:
    """A panel and the loss to minimise on it: SRS if ``biweight`` is given, else MSE.

    ``seen`` is 1 for a reading and 0 for a missing cell, or `UNWEIGHTED` if none is missing.
    A missing cell of ``z`` holds any finite number.
    """

    z: Array
    seen: Array
    biweight: Biweight | None = None
    ridge: float = 0.0

    def on(self, z: Array) -> "Problem":
        """Return the same problem for another panel."""
        return Problem(z, self.seen, self.biweight, self.ridge)

    def weights(self, r: Array, scales: Array) -> Array:
        """Return the cell weights of the next sweep, given the last one's residuals."""
        if self.biweight:
            return srs_weights(r, self.seen, scales, self.biweight.c)
        if self.seen.size:  # MSE averages each channel over its own readings
            return self.seen / np.maximum(self.seen.sum(axis=1, keepdims=True), 1.0)
        return UNWEIGHTED

    def tied(self, w: Array) -> tuple[Array, Array]:
        """Return the panel and weights to solve for. A ridge leaves no cell free to run off."""
        return bridged(self.z, w) if w.size and not self.ridge else (self.z, w)

    def scales(self, r: Array, guess: Array | None = None) -> Array:
        if not self.biweight:
            return root_mean_squares(r, self.seen)
        if guess is None:
            guess = root_mean_squares(r, self.seen)
        return m_scales(r, self.seen, guess, self.biweight.b, self.biweight.c)

    def complete(self, f: Array, w: Array, guess: Array | None = None) -> Component:
        """Fit loadings to the factor under the weights ``w``."""
        f = standardized(f)
        return self.measure(f, fit_loadings(*self.tied(w), f, self.ridge), guess)

    def measure(self, f: Array, coef: Array, guess: Array | None = None) -> Component:
        r = residuals(self.z, f, coef)
        scales = self.scales(r, guess)
        return Component(f, coef, r, scales, float(np.add.reduce(scales * scales)))

    def begin(self, f: Array) -> Component:
        """Complete a factor of which nothing else is known."""
        if not self.biweight:
            return self.complete(f, self.seen)
        f = standardized(f)
        coef = fit_loadings(despiked(self.z, self.seen), self.seen, f, self.ridge)
        return self.resume(f, coef)

    def resume(self, f: Array, coef: Array) -> Component:
        """Complete a factor, telling outlying cells by what loadings ``coef`` leave."""
        if not self.biweight:
            return self.complete(f, self.seen)
        rough = self.measure(f, coef)
        return self.complete(f, self.weights(rough.residuals, rough.scales), rough.scales)


def sweeps(problem: Problem, current: Component) -> Iterator[Component]:
    """Yield the component after each sweep, for ever. The loss never rises.

    Plain alternation can need thousands of sweeps. Each one here overshoots along the factor's
    last move (Nesterov's momentum), and starts afresh whenever that raises the loss.
    """
    behind, streak = current.factor, 0
    while True:
        w = problem.weights(current.residuals, current.scales)
        f = standardized(fit_factor(*problem.tied(w), current.coef, current.factor, problem.ridge))
        ahead = f + streak / (streak + 3) * (f - behind) if streak else f
        trial = problem.complete(ahead, w, current.scales)
        if streak and not trial.loss <= current.loss:
            trial, streak = problem.complete(f, w, current.scales), 0
        if trial.loss <= current.loss:
            current = trial
        behind, streak = f, streak + 1
        yield current


def descend(problem: Problem, start: Component, tol: float, max_iter: int) -> Component:
    """Sweep until the loss falls by less than the share ``tol`` a sweep, or ``max_iter`` times."""
    losses = [start.loss]
    current = start
    for _, current in zip(range(max_iter), sweeps(problem, start), strict=False):
        losses.append(current.loss)
        if len(losses) > _PATIENCE and (
            losses[-1 - _PATIENCE] - current.loss <= _PATIENCE * tol * current.loss
        ):
            return current._replace(converged=True)
    return current._replace(converged=False)


def solve(problem: Problem, n_lags: int, tol: float, max_iter: int) -> Component:
    """Fit a component from nothing.

    A low SRS alone does not prove a good fit, since the loss may give up on whole stretches.
    So S-DPC starts from the DPC of the panel with its spikes taken out.
    """
    if problem.biweight:
        plain = replace(problem, z=despiked(problem.z, problem.seen), biweight=None)
        start = solve(plain, n_lags, tol, max_iter)
        return descend(problem, problem.resume(start.factor, start.coef), tol, max_iter)
    starts = padded_starts(problem.z, problem.seen, n_lags)
    finishers = (descend(problem, problem.begin(f), tol, max_iter) for f in starts)
    return min(finishers, key=lambda component: component.loss)
