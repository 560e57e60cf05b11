"""Follow a stream between refits: what each row was expected to be, and what it was.

The filter runs twice a row. On the moves, which are the readings less their running means, it
gives the errors that are scored. Every channel has the same running mean, so their relations
hold in the moves too; and with slow drift gone, a gap or a spike does not jolt the factors. On
the readings, with gaps filled and spikes taken out, it then gives the reconstruction.
"""

import numpy as np

from streamdpc._compile import Array, Indices, lean_kernel
from streamdpc.engine import model as at
from streamdpc.engine.filter import correct, shift_factors, update_covariance
from streamdpc.engine.window import OVERFLOW

_MEAN_RATE = 0.1  # drift slower than about ten rows is left to the level view
# Readings further out than this many deviations move the tracker no further.
FAR = 1e4


@lean_kernel
def standardize_row(row: Array, columns: Indices, table: Array, z: Array) -> tuple[bool, float]:
    """Fill ``z``. Return whether it has no gaps, and how many times past `FAR` it reached."""
    total, peak = 0.0, FAR
    for j in range(columns.shape[0]):
        x, limit = row[columns[j]], table[at.LIMIT, j]
        value = (x - table[at.CENTRE, j]) * table[at.GAIN, j] if abs(x) < OVERFLOW else np.nan
        if abs(value) > limit:
            if limit == FAR:
                peak = max(peak, min(abs(value), 1e100))
            value = np.copysign(limit, value)
        z[j] = value
        total += value
    return not np.isnan(total), peak / FAR


@lean_kernel
def predict(table: Array, loadings: Array, newest: Indices, whole: bool, tracker: Array) -> None:
    """Move the filter on to the standardised row."""
    d, m = loadings.shape
    if not (whole and tracker[at.COUNTERS, at.STEADY]):
        covariance, precision = tracker[at.COVARIANCE :], table[at.PRECISION]
        steady = update_covariance(covariance, tracker[at.Z], loadings, precision, newest)
        tracker[at.COUNTERS, at.STEADY] = steady and whole
    shift_factors(tracker[at.MOVES], newest, d)
    for a in range(d):
        tracker[at.SHIFTED, a] = tracker[at.MOVES, a]
    for j in range(m):
        tracker[at.FAULT, j] = 0.0


@lean_kernel
def innovate(table: Array, loadings: Array, newest: Indices, tracker: Array) -> None:
    """Filter the row's moves, less any fault found so far, into its errors and innovations."""
    d, m = loadings.shape
    moves, errors, covariance = tracker[at.MOVES], tracker[at.ERROR], tracker[at.COVARIANCE :]
    precision, fit = table[at.PRECISION], tracker[at.FIT]
    for a in range(d):
        moves[a] = tracker[at.SHIFTED, a]
    for j in range(m):
        errors[j] = tracker[at.Z, j] - tracker[at.MEAN, j] - tracker[at.FAULT, j]
    correct(moves, covariance, errors, loadings, precision, fit, tracker[at.WORK])
    for j in range(m):
        errors[j] -= fit[j]
    for c in range(newest.shape[0]):
        errors[m + c] = moves[newest[c]]
    for i in range(m + newest.shape[0]):
        tracker[at.INNOVATION, i] = errors[i] - table[at.AR, i] * tracker[at.LAG, i]


@lean_kernel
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


@lean_kernel
def reconstruct(table: Array, loadings: Array, newest: Indices, tracker: Array) -> None:
    """Filter the row as believed, and leave its reconstruction in the FIT row."""
    factors, covariance = tracker[at.FACTORS], table[at.STEADY_COVARIANCE :]
    shift_factors(factors, newest, loadings.shape[0])
    believed, fit, work = tracker[at.WORK], tracker[at.FIT], tracker[at.SCRATCH]
    correct(factors, covariance, believed, loadings, table[at.PRECISION], fit, work)
