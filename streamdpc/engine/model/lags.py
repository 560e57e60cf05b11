"""How each row has followed from those before it, over the stream's whole life.

Each channel's reading is regressed on the last readings and the slow means of the channels in its
block. One matrix takes their levels, steps and slow means to the whitened residuals.
"""

import numpy as np

from streamdpc._compile import Array, inner_kernel
from streamdpc.decomposition.linalg import multiply
from streamdpc.engine.model.life import Life

# A reading, the last one and the slow mean, from a level, a step and the slow mean.
_READINGS = np.array([[1.0, 0.5, 0.0], [1.0, -0.5, 0.0], [0.0, 0.0, 1.0]])
# What is added to the variances of the regressors, and of the residuals, beside what few rows need.
_RIDGE, _SHRINKAGE = 0.003, 0.05


def fit_lags(life: Life, points: Array, is_young: np.ndarray, weights: Array, floor: Array) -> None:
    """Fit to the moments' points. Those whose slow mean ``is_young`` tell nothing by it."""
    m, width, u = len(floor), life.sizes.channel_block, points - life.usual
    level, step, slow = u[:, : 2 * m : 2], u[:, 1 : 2 * m : 2], u[:, 2 * m : 3 * m]
    triples = np.stack([level, step, np.where(is_young, slow - step / 2, slow)], 2)[weights > 0]
    n, weights = len(triples), weights[weights > 0]
    triples = np.nan_to_num(triples) * np.sqrt(weights / weights.sum())[:, None, None]
    for low in range(0, m, width):
        block, k = slice(low, low + width), min(width, m - low)
        now, last, lasting = (np.eye(k)[:, :, None] * _READINGS[:, None, None]).reshape(3, k, -1)
        before = np.concatenate([last, lasting * (1 - life.wander[block, None])])
        x = triples[:, block].reshape(n, -1)
        gram = x.T @ x
        system = before @ gram @ before.T + (_RIDGE + 0.1 * k / n) * np.eye(2 * k)
        left = now - np.linalg.solve(system, before @ gram @ now.T).T @ before
        left /= np.sqrt(np.maximum((left @ gram * left).sum(axis=1), floor[block]))[:, None]
        sizes, ways = np.linalg.eigh(left @ gram @ left.T + (_SHRINKAGE + k / n) * np.eye(k))
        life.lags[block, : 3 * k] = ways / np.sqrt(sizes) @ ways.T @ left


@inner_kernel
def residuals(life: Life, room: Array, out: Array) -> float:
    """Fill ``out`` for the latest point, and return its mean square. That is NaN in a long gap."""
    m, width, total = out.shape[0], life.lags.shape[1] // 3, 0.0
    for j in range(m):
        for i, entry in enumerate((2 * j, 2 * j + 1, 2 * m + j)):
            room[3 * j + i] = life.point[entry] - life.usual[entry]
    for low in range(0, m, width):
        high = min(low + width, m)
        multiply(life.lags[low:high], room[3 * low : 3 * high], out[low:high])
    for j in range(m):
        total += out[j] * out[j]
    return total / m
