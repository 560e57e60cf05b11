"""Follow a stream between refits: what each row was expected to be, and what it was.

The filter runs twice a row. On the moves, which are the readings less their running means, it
gives the errors that are scored. Every channel has the same running mean, so their relations
hold in the moves too; and with slow drift gone, a gap or a spike does not jolt the factors. On
the readings, with gaps filled and spikes taken out, it then gives the reconstruction.
"""

import numpy as np

from streamdpc._compile import Array, Indices, inlined, lean_kernel
from streamdpc.decomposition.linalg import combine
from streamdpc.engine import model as at
from streamdpc.engine.filter import follow, tune
from streamdpc.engine.window import OVERFLOW

_MEAN_RATE = 0.1  # drift slower than about ten rows is left to the level view
# Readings further out than this many deviations move the tracker no further.
FAR = 1e4


@inlined
def standardize_row(row: Array, columns: Indices, table: Array, z: Array) -> tuple[bool, float]:
    """Fill ``z``. Return whether it has no gaps, and how many times past `FAR` it reached."""
    m = columns.shape[0]
    for j in range(m):
        z[j] = row[np.uint64(columns[j])]
    odd = 0  # gaps and readings past their limit, which get a slower pass of their own
    for j in range(m):
        value = (z[j] - table[at.CENTRE, j]) * table[at.PER_UNIT, j]
        z[j] = value if abs(z[j]) < OVERFLOW else np.nan
        odd += not abs(z[j]) <= table[at.LIMIT, j]
    whole, peak = True, FAR
    for j in range(m if odd else 0):
        limit = table[at.LIMIT, j]
        whole &= not np.isnan(z[j])
        if abs(z[j]) > limit:
            if limit == FAR:
                peak = max(peak, min(abs(z[j]), 1e100))
            z[j] = np.copysign(limit, z[j])
    return whole, peak / FAR


@inlined
def predict(table: Array, loadings: Array, newest: Indices, whole: bool, tracker: Array) -> None:
    """Move the filter on to the standardised row."""
    d, m = loadings.shape
    if not (whole and tracker[at.COUNTERS, at.STEADY]):
        kalman, precision = tracker[at.FILTER :], table[at.PRECISION]
        once = np.int64(1)  # Numba would compile `tune` again for a literal
        steady = tune(kalman, tracker[at.Z], loadings, precision, newest, once)
        tracker[at.COUNTERS, at.STEADY] = steady and whole
    for a in range(d):
        tracker[at.EARLIER, a] = tracker[at.MOVES, a]
    for j in range(m):
        tracker[at.FAULT, j] = 0.0


@lean_kernel
def innovate(table: Array, loadings: Array, newest: Indices, tracker: Array) -> None:
    """Filter the row's moves, less any fault found so far, into its errors and innovations."""
    m = loadings.shape[1]
    moves, errors, fit = tracker[at.MOVES], tracker[at.ERROR], tracker[at.FIT]
    for j in range(m):
        errors[j] = tracker[at.Z, j] - tracker[at.MEAN, j] - tracker[at.FAULT, j]
    follow(tracker[at.FILTER :], tracker[at.EARLIER], errors, m, moves)
    combine(moves, loadings, fit)
    for j in range(m):
        errors[j] -= fit[j]
    for c in range(newest.shape[0]):
        errors[m + c] = moves[newest[c]]
    for i in range(m + newest.shape[0]):
        tracker[at.INNOVATION, i] = errors[i] - table[at.AR, i] * tracker[at.LAG, i]


@inlined
def absorb(jump: bool, table: Array, m: int, q: int, tracker: Array) -> None:
    """Take the row in. Its fault is dropped as a spike, or if it is a ``jump``, joins the mean.

    The row as believed, with its gaps filled, is left in the WORK row.
    """
    for i in range(q):
        error, foretold = tracker[at.ERROR, i], table[at.AR, i] * tracker[at.LAG, i]
        tracker[at.LAG, i] = foretold if np.isnan(error) else error
    for j in range(m):
        mean = tracker[at.MEAN, j] + jump * tracker[at.FAULT, j]
        move = tracker[at.FIT, j] + tracker[at.LAG, j]
        tracker[at.WORK, j] = mean + move
        tracker[at.MEAN, j] = mean + _MEAN_RATE * move


@inlined
def reconstruct(table: Array, loadings: Array, tracker: Array) -> None:
    """Filter the row as believed, and leave its reconstruction in the FIT row."""
    d, m = loadings.shape
    factors, earlier = tracker[at.FACTORS], tracker[at.SCRATCH]
    for a in range(d):
        earlier[a] = factors[a]
    follow(table[at.STEADY_FILTER :], earlier, tracker[at.WORK], m, factors)
    combine(factors, loadings, tracker[at.FIT])
