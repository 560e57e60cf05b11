"""How each row has followed from those before it, over the stream's whole life.

Each channel's reading is regressed on the last readings and the slow means of the channels in its
block. One matrix takes a block's levels and steps, then its slow means, to the whitened residuals.
"""

import numpy as np

from streamdpc._compile import Array, Singles, inner_kernel
from streamdpc.decomposition.linalg import multiply
from streamdpc.engine.model.life import Life

# What is added to the variances of the regressors, and of the residuals, beside what few rows need.
_RIDGE, _SHRINKAGE = 0.003, 0.05


def fit_lags(life: Life, points: Array, is_young: np.ndarray, weights: Array, floor: Array) -> None:
    """Fit to the moments' points. Those whose slow mean ``is_young`` tell nothing by it."""
    m, width, counts = len(floor), life.sizes.channel_block, weights > 0
    u = points[counts, : 3 * m] - life.usual[: 3 * m]
    level, half, slow = u[:, : 2 * m : 2], u[:, 1 : 2 * m : 2] / 2, u[:, 2 * m :]
    lasts = 1 - life.wander
    readings = np.stack([level + half, level - half, (slow - half * is_young[counts]) * lasts], 1)
    readings[np.isnan(readings)] = 0.0
    readings *= np.sqrt(weights[counts] / weights.sum())[:, None, None]
    for low in range(0, m, width):
        block, k = slice(low, low + width), min(width, m - low)
        now, last, lasting = _whitened_residuals(readings[:, :, block], floor[block])
        out = life.lags[block]
        out[:, : 2 * k : 2], out[:, 1 : 2 * k : 2] = now + last, (now - last) / 2
        out[:, 2 * k : 3 * k] = lasting * lasts[block]


def _whitened_residuals(readings: Array, floor: Array) -> Array:
    """Regress the first of (moments, 3, k) readings on the others. Return a matrix for each."""
    n, _, k = readings.shape
    x = readings.reshape(n, -1)
    gram = x.T @ x
    system = gram[k:, k:] + (_RIDGE + 0.1 * k / n) * np.eye(2 * k)
    left = np.concatenate([np.eye(k), -np.linalg.solve(system, gram[k:, :k]).T], 1)
    covariance = left @ gram @ left.T
    scale = np.maximum(covariance.diagonal(), floor) ** -0.5
    covariance = covariance * scale * scale[:, None] + (_SHRINKAGE + k / n) * np.eye(k)
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    return (root * scale @ left).reshape(k, 3, k).swapaxes(0, 1)


@inner_kernel
def residuals(life: Life, room: Singles, out: Singles) -> float:
    """Fill ``out`` for the latest point, and return its mean square. That is NaN in a long gap."""
    m, width, total = out.shape[0], life.lags.shape[1] // 3, 0.0
    for low in range(0, m, width):
        k = min(width, m - low)
        for first, place in ((2 * low, room[: 2 * k]), (2 * m + low, room[2 * k : 3 * k])):
            point, usual = life.point[first:], life.usual[first:]
            for i in range(place.shape[0]):
                place[i] = point[i] - usual[i]
        multiply(life.lags[low : low + k], room[: 3 * k], out[low:])
    for j in range(m):
        total += out[j] * out[j]
    return total / m
