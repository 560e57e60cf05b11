"""Mahalanobis distances, and what they say of single channels.

A precision matrix is the inverse of a covariance. The gradient of a departure is the precision
times it, and gradient[j] / precision[j, j] is how far channel j is from what the others imply.
"""

import numpy as np

from streamdpc.next_engine._compile import Singles, inner, summing

_TOLERANCE = 0.1  # of an exemplar's own squared departure: a row so near to it counts as the same
_NEAR = 0.5  # of the row's own: an exemplar that is further off explains none of it
_IMPUTING_SWEEPS = 3


@summing
def dot(a: Singles, b: Singles) -> np.float32:
    """The sum runs over the length of ``a``."""
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@summing
def distance(precision: Singles, departure: Singles, gradient: Singles) -> float:
    """Fill in ``gradient``. Return the square a channel, or the worst one's if that says more."""
    m, width = precision.shape
    total = worst = 0.0
    for first in range(0, m, width):
        block = departure[first : first + width]
        for i in range(0, len(block), 3):  # three sums at a time keep the processor busy
            a, b, c = first + i, min(first + i + 1, m - 1), min(first + i + 2, m - 1)
            x = y = z = np.float32(0)
            for k in range(len(block)):
                x += block[k] * precision[a, k]
                y += block[k] * precision[b, k]
                z += block[k] * precision[c, k]
            gradient[c], gradient[b], gradient[a] = z, y, x
        for i in range(len(block)):
            slope = gradient[first + i]
            total += slope * block[i]
            worst = max(worst, np.float64(slope * slope / precision[first + i, i]))
    return max(total / m, worst / (2 * np.log(m) + 3))  # about the largest of m squared normals


@inner
def impute(precision: Singles, departure: Singles, is_out: Singles) -> None:
    """Move the entries that are left out to what the others imply, by Gauss and Seidel's sweeps."""
    m, width = precision.shape
    for _ in range(_IMPUTING_SWEEPS):
        for j in range(m):
            if is_out[j]:
                first = j - j % width
                slope = dot(departure[first : first + width], precision[j])
                departure[j] -= slope / precision[j, j - first]


@inner
def unexplained(exemplars: Singles, departure: Singles, gradient: Singles) -> float:
    """Return the share of a squared departure that is left when taken from the nearest exemplar."""
    m = len(departure)
    own = least = np.float64(dot(departure, gradient))
    for i in range(len(exemplars)):
        its = dot(exemplars[i, m:], exemplars[i])
        between = own + its - 2.0 * dot(departure, exemplars[i, m:])
        if between < _NEAR * own:
            least = min(least, between / (1 + _TOLERANCE * its / m))
    return max(least, 0.0) / own if own > 0 else 1.0
