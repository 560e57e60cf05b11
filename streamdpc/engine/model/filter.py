"""Reconstruct a row that the fit has not seen, from that row and earlier ones.

The paper's factor is two-sided. With the loadings fixed, though, the newest k + 1 values of each
factor are the state of a Kalman filter. Each row shifts that state along by one and brings one
new value per factor, under a wide prior. No value outlives its k + 1 rows and none has a
variance above the prior's, so the filter is stable for any loadings and any gaps.

It works with information, the inverse of the covariance, to which each reading adds a term. So a
missing cell only takes its term away, and nothing as wide as the row is worked out again.
"""

import numpy as np

from streamdpc._compile import Array, Indices, lean_kernel
from streamdpc.decomposition.linalg import invert, multiply
from streamdpc.engine.structs import Struct, fitted, running, scratch

# The prior variance of a new factor value, whose own variance is 1. A flat prior lets the filter
# run away when the newest loadings are small.
PRIOR = 3.0
# The covariance has settled when a row changes it by less than this share.
_SETTLED = 1e-3
# The filter forgets its start within this many rows.
RUN_UP = 100


class Sensors(Struct):
    """How the readings bear on the state."""

    loadings: Array = fitted("states", "channels")
    newest: Indices = fitted("factors")  # where each factor's newest value is in the state
    precision: Array = fitted("channels")  # the inverse variance of what the components leave
    weights: Array = fitted("states", "channels")  # the loadings times that
    information: Array = fitted("states", "states")  # what a row with no gaps adds


class Filter(Struct):
    """The new state is ``covariance @ (weights @ row + carry @ state)``."""

    information: Array = running("states", "states")
    covariance: Array = running("states", "states")
    carry: Array = running("states", "states")
    square_room: Array = scratch("states", "states")
    room: Array = scratch("states")


@lean_kernel
def settle(kalman: Filter, sensors: Sensors, whole_row: Array) -> None:
    """Take new loadings and precisions, and tune the filter to them until it stops changing."""
    d, m = sensors.loadings.shape
    is_new = d and not kalman.information[0, 0]
    for a in range(d):
        for j in range(m):
            sensors.weights[a, j] = sensors.loadings[a, j] * sensors.precision[j]
        for b in range(a + 1):
            total = 0.0
            for j in range(m):
                total += sensors.weights[a, j] * sensors.loadings[b, j]
            sensors.information[a, b] = sensors.information[b, a] = total
        kalman.information[a, a] += is_new / PRIOR
    for _ in range(RUN_UP):
        if tune(kalman, sensors, whole_row):
            break


@lean_kernel
def tune(kalman: Filter, sensors: Sensors, z: Array) -> bool:
    """Move the filter on by a row with the gaps of ``z``, and say whether it has settled."""
    (d, m), information, new = sensors.loadings.shape, kalman.information, kalman.square_room
    _age(kalman, sensors.newest)
    for a in range(d):
        for b in range(d):
            information[a, b] += sensors.information[a, b]
    for j in range(m):
        for a in range(d if np.isnan(z[j]) else 0):
            for b in range(d):
                information[a, b] -= sensors.weights[a, j] * sensors.loadings[b, j]
    for a in range(d):
        for b in range(a + 1):
            new[a, b] = new[b, a] = information[b, a] = information[a, b]
    invert(new, kalman.room)
    change = size = 0.0
    for a in range(d):
        for b in range(d):
            change += abs(new[a, b] - kalman.covariance[a, b])
            size += abs(new[a, b])
            kalman.covariance[a, b] = new[a, b]
    return change <= _SETTLED * size


@lean_kernel
def _age(kalman: Filter, newest: Indices) -> None:
    """Forget each factor's oldest value, shift the others along, and give the new ones a prior."""
    information, row, d, oldest = kalman.information, kalman.room, kalman.room.shape[0], 0
    for last in newest:
        inverse = 1.0 / information[oldest, oldest]
        for b in range(d):
            row[b] = information[oldest, b]
        for a in range(d):
            for b in range(d):
                information[a, b] -= row[a] * inverse * row[b]
        for b in range(d):
            information[oldest, b] = information[b, oldest] = 0.0
        oldest = last + 1
    for a in range(d):
        for b in range(d):
            kalman.carry[a, b] = information[a + 1, b] if a + 1 < d else 0.0
        for b in range(d):
            information[a, b] = kalman.carry[a, b + 1] if b + 1 < d else 0.0
    for a in newest:
        information[a, a] = 1 / PRIOR


@lean_kernel
def update(kalman: Filter, sensors: Sensors, earlier: Array, z: Array, state: Array) -> None:
    """Leave in ``state`` where the row ``z`` takes the ``earlier`` one, three values at a time.

    The two may be the same array.
    """
    weights, carry, told = sensors.weights, kalman.carry, kalman.room
    d, m = weights.shape
    for a in range(0, d, 3):
        b, c = min(a + 1, d - 1), min(a + 2, d - 1)
        s0 = s1 = s2 = 0.0
        first, second, third = weights[a], weights[b], weights[c]
        for j in range(m):
            x = 0.0 if np.isnan(z[j]) else z[j]
            s0, s1, s2 = s0 + first[j] * x, s1 + second[j] * x, s2 + third[j] * x
        first, second, third = carry[a], carry[b], carry[c]
        for i in range(d):
            x = earlier[i]
            s0, s1, s2 = s0 + first[i] * x, s1 + second[i] * x, s2 + third[i] * x
        told[a], told[b], told[c] = s0, s1, s2
    multiply(kalman.covariance, told, state)
