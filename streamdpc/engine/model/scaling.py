"""Put the window's channels on one scale, so that units and offsets do not matter."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array, Indices, kernel, lean_kernel
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.structs import Struct, fitted, scratch

# Quantiles come from this many rows, which is enough to tell a spike and far cheaper than all.
_SAMPLE = 128
# Readings beyond this many robust deviations from the median count as that far for the scale.
_WILD = 5.0
# Readings beyond this many are no measurement at all, and even least squares leaves them out.
_ABSURD = 1000.0
# New readings further out than this many deviations move the model no further.
FAR = 1e4
# Any move of a constant channel counts as this many deviations, whatever its units.
_CONSTANT_MOVE = 30.0


class Scaling(Struct):
    """A reading is standardised as ``(x - centre) * per_unit``, and cut off at ``limit``."""

    columns: Indices = fitted("channels")  # each channel's column in the window
    centre: Array = fitted("channels")
    per_unit: Array = fitted("channels")
    limit: Array = fitted("channels")
    excess: float = scratch()  # how many times past `FAR` the latest row reached, or 1


class Panel(NamedTuple):
    z: Array  # (m, T), with NaN in missing cells
    centre: Array
    scale: Array
    reach: Array  # how far out a cell of z is wild; infinite if the channel mostly stands still
    least: Array  # the least deviation to assume of a cell of z
    constant: np.ndarray
    gaps: bool


@lru_cache(maxsize=64)
def sample_of(n: int) -> Indices:
    """Row numbers spread by the golden ratio, which no periodic signal keeps step with."""
    if n <= _SAMPLE:
        return np.arange(n)
    return np.sort((np.arange(_SAMPLE) * 0.6180339887 % 1 * n).astype(np.int64))


def standardize(rows: Array, columns: Indices, least: Array) -> Panel:
    """Centre and scale the (T, channels) rows by their winsorised mean and deviation.

    No channel is taken to vary by less than its ``least``.
    """
    z = _transposed(rows, columns)
    ordered = z.take(sample_of(len(rows)), axis=1)
    ordered.sort()
    centre, scale, reach = np.empty((3, len(columns)))
    constant = np.empty(len(columns), bool)
    scale[:] = least
    gaps = _scale(z, ordered, centre, scale, reach, constant)
    return Panel(z, centre, scale, reach, least / scale, constant, gaps)


@kernel
def _transposed(rows: Array, columns: Indices) -> Array:
    """Return ``rows[:, columns].T``, with NaN for readings that overflow."""
    n = rows.shape[0]
    out = np.empty((columns.shape[0], n))
    for j in range(columns.shape[0]):
        for t in range(n):
            out[j, t] = rows[t, columns[j]]
        for t in range(n):
            out[j, t] += 0.0 if abs(out[j, t]) < OVERFLOW else np.nan
    return out


@lean_kernel
def _scale(
    z: Array, ordered: Array, centre: Array, scale: Array, reach: Array, constant: np.ndarray
) -> bool:
    m, n = z.shape
    gaps = 0
    for j in range(m):
        known = 0
        for t in range(ordered.shape[1]):
            known += not np.isnan(ordered[j, t])
        median = deviation = 0.0
        if known:
            median = ordered[j, known // 2]
            deviation = (ordered[j, known - 1 - known // 20] - ordered[j, known // 20]) / 3.29
        else:
            for t in range(n):
                median = median if np.isnan(z[j, t]) else z[j, t]
        deviation = max(deviation, scale[j])
        # A channel that mostly stands still keeps its blips: they are all that it has.
        still = known < 10 or median == ordered[j, known // 8] == ordered[j, known - 1 - known // 8]
        wild = np.inf if still else _WILD * deviation
        absurd = np.inf if still else _ABSURD * deviation
        count = total = squares = 0.0
        for t in range(n):
            x = z[j, t] - median
            seen = abs(x) <= absurd
            z[j, t] = x if seen else np.nan
            x = min(max(x, -wild), wild) if seen else 0.0
            count += 1.0 if seen else 0.0
            total += x
            squares += x * x
        gaps += count < n
        mean = total / max(count, 1.0)
        size = np.sqrt(max(squares / max(count, 1.0) - mean * mean, 0.0))
        centre[j] = median + mean
        constant[j] = size <= max(1e-14 * abs(median), 1e-150)
        # A constant channel has no scale, so any move beyond rounding is a large one.
        size = scale[j] = max(
            scale[j], max(1e-12 * abs(centre[j]), 1e-150) if constant[j] else size
        )
        gain = 0.0 if constant[j] else 1.0 / size
        reach[j] = np.inf if constant[j] else wild / size
        for t in range(n):
            z[j, t] = (z[j, t] - mean) * gain
    return gaps > 0


def fit_scaling(scaling: Scaling, panel: Panel, intercept: Array) -> None:
    scaling.centre, scaling.per_unit = panel.centre + intercept * panel.scale, 1 / panel.scale
    scaling.limit = np.where(panel.constant & (panel.least == 0), _CONSTANT_MOVE, FAR)


@lean_kernel
def standardize_row(scaling: Scaling, row: Array, values: Array, z: Array) -> None:
    """Fill ``values`` with the row's channels, and ``z`` with the same standardised."""
    m = z.shape[0]
    for j in range(m):
        values[j] = row[np.uint64(scaling.columns[j])]
    n_far = 0  # they get a slower pass of their own
    for j in range(m):
        values[j] += 0.0 if abs(values[j]) < OVERFLOW else np.nan
        z[j] = (values[j] - scaling.centre[j]) * scaling.per_unit[j]
        n_far += abs(z[j]) > scaling.limit[j]
    peak = FAR
    for j in range(m if n_far else 0):
        limit = scaling.limit[j]
        if abs(z[j]) > limit:
            if limit == FAR:
                peak = max(peak, min(abs(z[j]), 1e100))
            z[j] = np.copysign(limit, z[j])
    scaling.excess = peak / FAR


@kernel
def opening(rows: Array) -> Array:
    """Return the mean of each channel's first ten readings."""
    n, m = rows.shape
    out = np.empty(m)
    for j in range(m):
        total = count = 0.0
        for t in range(n):
            if not np.isnan(rows[t, j]):
                total, count = total + rows[t, j], count + 1.0
                if count == 10:
                    break
        out[j] = total / max(count, 1.0)
    return out
