"""The two losses, MSE and SRS. Each sums the squared scales of the channels' residuals."""

from dataclasses import dataclass
from functools import cache
from math import erf, exp, pi, sqrt

import numpy as np

from streamdpc._compile import Array, kernel


@dataclass(frozen=True)
class Biweight:
    """Tukey's biweight M-scale: the s at which the mean of rho(r / (c s)) is b."""

    b: float
    c: float


PAPER_BIWEIGHT = Biweight(b=0.1, c=5.13)

# A channel that is fitted exactly has scale 0 and no defined weights. Panels reach the solver
# with a size near 1, so this floor is far below any real noise.
_SMALLEST_SCALE = 1e-12


@cache
def consistent_biweight(b: float) -> Biweight:
    """Return the biweight whose M-scale is the standard deviation of normal data."""
    from scipy.optimize import brentq

    def excess(c: float) -> float:
        inside = erf(c / sqrt(2))
        edge = 2 * c * exp(-c * c / 2) / sqrt(2 * pi)
        m2 = inside - edge  # moments of the normal, cut at -c and c
        m4 = 3 * m2 - edge * c**2
        m6 = 5 * m4 - edge * c**4
        return 1 - inside + 3 * m2 / c**2 - 3 * m4 / c**4 + m6 / c**6 - b

    return Biweight(b, float(brentq(excess, 1.0, 2 / sqrt(b))))


@kernel
def root_mean_squares(r: Array, seen: Array) -> Array:
    """Return each channel's root mean square over the cells that are ``seen``."""
    m, n = r.shape
    out = np.empty(m)
    for j in range(m):
        total = count = 0.0
        for t in range(n):
            weight = seen[j, t] if seen.shape[0] else 1.0
            total += weight * r[j, t] * r[j, t]
            count += weight
        out[j] = np.sqrt(total / max(count, 1.0))
    return out


@kernel
def m_scales(r: Array, seen: Array, guess: Array, b: float, c: float) -> Array:
    """Solve each channel's M-scale equation (section 5.1), starting from ``guess``.

    The mean of rho is concave in v = 1 / (c s)^2, so Newton's method rises to the root without
    overshooting. From the far side it may land below zero, and then takes a fixed step instead.
    """
    m, n = r.shape
    out = np.empty(m)
    largest = 1.0 / (c * _SMALLEST_SCALE) ** 2
    for j in range(m):
        v = 1.0 / (c * max(guess[j], _SMALLEST_SCALE)) ** 2
        for _ in range(200):
            rho = slope = count = 0.0
            for t in range(n):
                weight = seen[j, t] if seen.shape[0] else 1.0
                u = min(r[j, t] * r[j, t] * v, 1.0)
                rest = (1.0 - u) * (1.0 - u) * weight
                rho += weight - rest * (1.0 - u)
                slope += 3.0 * rest * u
                count += weight
            short = b * count - rho
            step = max(short / (slope + 1e-300), -0.9)
            v = min(v * (1.0 + min(step, 1e6)), largest)
            if abs(step) < 1e-5 or v == largest:  # the error left is the square of the step
                break
        out[j] = 1.0 / (c * np.sqrt(v))
    return out


@kernel
def srs_weights(r: Array, seen: Array, scales: Array, c: float) -> Array:
    """Return the weights W under which least squares has the gradient of SRS.

    The paper's W sums its denominator over k + 1 times. That is a misprint: the sum runs over
    all T, as here.
    """
    m, n = r.shape
    out = np.empty((m, n))
    for j in range(m):
        v = 1.0 / (c * scales[j]) ** 2
        total = 0.0
        for t in range(n):
            rest = 1.0 - min(r[j, t] * r[j, t] * v, 1.0)
            out[j, t] = rest * rest * (seen[j, t] if seen.shape[0] else 1.0)
            total += out[j, t] * r[j, t] * r[j, t]
        # With an exact fit the sum vanishes; the channel then weighs as an ordinary one does.
        gain = scales[j] ** 2 / total if scales[j] > 2 * _SMALLEST_SCALE and total > 0 else 1.0 / n
        for t in range(n):
            out[j, t] *= gain
    return out
