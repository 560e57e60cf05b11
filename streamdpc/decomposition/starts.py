"""Where the solver starts."""

import numpy as np

from streamdpc._compile import Array, kernel
from streamdpc.decomposition.linalg import cross

# A cell this many deviations from its running median is a spike. A start must be clean more than
# it must be faithful, so the bar is low.
_SPIKE = 4.0
# Spikes fall close together by chance, and a few that outvote the median spoil the whole fit.
_MEDIAN_WIDTH = 11
# Enough to tell apart two directions whose variances differ by a ten-thousandth.
_SQUARINGS = 18


def centred(z: Array, seen: Array) -> Array:
    """Return the panel less its channel means, with zeros in missing cells."""
    if not seen.size:
        return z - z.mean(axis=1, keepdims=True)
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1.0)
    return (z - (z * seen).sum(axis=1, keepdims=True) / count) * seen


def _leading_direction(gram: Array) -> Array:
    """Square the matrix until one direction is left. LAPACK would set its threads spinning."""
    for _ in range(_SQUARINGS):
        gram = gram / (gram.trace() or 1.0)
        gram = cross(gram, gram)
        if gram.trace() > 1 - 1e-8:
            break
    return gram[gram.diagonal().argmax()]


def first_principal_component(z: Array, seen: Array) -> Array:
    """Return the ordinary first component's scores, signed so that its loadings sum above 0."""
    z = centred(z, seen)
    m, n = z.shape
    across = np.ascontiguousarray(z.T)
    if m <= n:
        scores = cross(_leading_direction(cross(z, z))[None], across)[0]
    else:
        scores = _leading_direction(cross(across, across))
    return scores if (z * scores).sum() >= 0 else -scores


def padded_starts(z: Array, seen: Array, n_lags: int) -> list[Array]:
    """Return the first ordinary component with its k zeros at the end, around it, and in front.

    The paper pads at the end only, which often stops far above the optimum. No one position is
    always best.
    """
    scores = first_principal_component(z, seen)
    fronts = sorted({0, n_lags // 2, n_lags})
    return [np.concatenate([np.zeros(k), scores, np.zeros(n_lags - k)]) for k in fronts]


@kernel
def _running_median(z: Array) -> Array:
    """Bubble-sort the upper half of all of a channel's windows at once."""
    m, n = z.shape
    width = min(_MEDIAN_WIDTH, n)
    out, windows = np.empty((m, n)), np.empty((width, n - width + 1))
    for j in range(m):
        for i in range(width):
            for t in range(windows.shape[1]):
                windows[i, t] = z[j, t + i]
        for top in range(width - 1, width // 2 - 1, -1):
            for i in range(top):
                low, high = windows[i], windows[i + 1]
                for t in range(windows.shape[1]):
                    low[t], high[t] = min(low[t], high[t]), max(low[t], high[t])
        for t in range(n):
            out[j, t] = windows[width // 2, min(max(t - width // 2, 0), n - width)]
    return out


def despiked(z: Array, seen: Array) -> Array:
    """Return the panel with each spike replaced by the running median."""
    if z.shape[1] < 3:
        return z
    if seen.size:
        z = np.array([_bridged(row, known > 0) for row, known in zip(z, seen, strict=True)])
    median = _running_median(z)
    steps = np.abs(np.diff(z, axis=1))
    # The upper quartile of a normal step is 1.63 deviations. Unlike the median, it is not zero
    # for a coarse sensor that mostly repeats its reading.
    quartile = 3 * steps.shape[1] // 4
    deviation = np.partition(steps, quartile, axis=1)[:, quartile, None] / 1.63
    # At the ends the median is off centre, and a trend moves away from it with each row.
    t = np.arange(z.shape[1])
    off_centre = np.maximum(_MEDIAN_WIDTH // 2 - np.minimum(t, t[::-1]), 0)
    return np.where(np.abs(z - median) > (_SPIKE + off_centre) * deviation, median, z)


def _bridged(row: Array, known: np.ndarray) -> Array:
    """Fill a channel's gaps with its median, which no neighbouring spike can move."""
    return np.where(known, row, np.median(row[known]) if known.any() else 0.0)
