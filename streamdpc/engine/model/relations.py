"""What each channel should read, given a few of the others at this row or just before.

The components can rebuild a channel from itself, so they follow its slow faults. A relation never
looks at its own channel. Each is refitted on the window, and so would follow a creep too. But a
linear relation also holds for the mean of any rows. So the long-run mean of the channels is a
reference, and how far it lies off today's relation is how far that relation has moved.
"""

from math import log

import numpy as np

from streamdpc._compile import Array, Indices, inlined, inner_kernel, kernel, lean_kernel
from streamdpc.decomposition.linalg import cholesky, combine, gram_of, solve_cholesky
from streamdpc.engine.model.scaling import FAR, Scaling, sample_of
from streamdpc.engine.sizes import block_width
from streamdpc.engine.structs import Struct, fitted, running, scratch

_MOST_SOURCES = 6
# A relation is tight if it leaves less than the first share of the variance. It stays so up to the
# second, since a quiet load leaves little to explain.
_TIGHT, _STILL_TIGHT = 0.1, 0.3
# Persistence is the share of a residual's variance that is left in its running mean at this rate:
# 0.05 for white noise, and about 0.5 between unrelated random walks, however well they seem to fit.
_PERSISTENCE_RATE = 0.1
STEADY = 0.16
# Persistence is averaged over this many rows: one window can mislead.
_PERSISTENCE_ROWS = 3000
_REFERENCE_ROWS = 10_000
# A row adds to a relation's record as if it were at most this many deviations out.
_RECORD_GROWTH = 3.0
# A relation is known only over the range that the window saw. This many deviations from there,
# its residual is given twice the variance.
RANGE = 2.0


class Relations(Struct):
    n_sources: Array = fitted("channels")
    source: Indices = fitted("channels", _MOST_SOURCES)
    lag: Indices = fitted("channels", _MOST_SOURCES)
    coefficient: Array = fitted("channels", _MOST_SOURCES)
    intercept: Array = fitted("channels")
    spread: Array = fitted("channels")  # the deviation of the residual
    noise: Array = fitted("channels")  # the same, from its changes, which a creep does not swell
    slow_spread: Array = fitted("channels")  # the deviation of its running mean
    autocorrelation: Array = fitted("channels")
    persistence: Array = fitted("channels")
    persistence_rows: Array = fitted("channels")
    is_trusted: Array = fitted("channels")  # it is tight, and its residual does not wander

    reference: Array = fitted("channels")  # in the window's units
    reference_rows: float = fitted()
    reference_residual: Array = fitted("channels")
    reference_prediction: Array = fitted("channels")

    recent: Array = running("depth", "channels")  # rows as believed, newest first
    residual: Array = running("channels")
    foretold: Array = running("channels")  # the part of it that the last calm row's foretold
    # How the relation has done on new rows: the running mean of its residual, and the long-run mean
    # square of that in the window's units. What began with a jump was a fault, and is left out.
    slow_residual: Array = running("channels")
    record: Array = running("channels")
    record_rows: float
    in_fault: bool
    is_creeping: bool  # `drift` suspects one, so nothing that would excuse it is learnt
    is_broken: bool = scratch()  # `shift` finds a trusted one past its limit
    prediction: Array = scratch("channels")
    is_known: Array = scratch("channels")  # neither the channel nor a source of it is missing


@inner_kernel
def relate(relations: Relations, believed: Array, usable: Array, whole: bool, calm: bool) -> None:
    """Take in a row. ``calm`` says whether the one before it was unsuspected."""
    recent, m = relations.recent, believed.shape[0]
    for lag in range(recent.shape[0] - 1, 0, -1):
        for j in range(m):
            recent[lag, j] = recent[lag - 1, j]
    for j in range(m):
        recent[0, j], relations.is_known[j] = believed[j], not np.isnan(usable[j])
    before = relations.residual if calm else relations.foretold
    for j in range(m):
        relations.foretold[j] = relations.autocorrelation[j] * before[j]
    for j in range(m):
        total = relations.intercept[j]
        for k in range(int(relations.n_sources[j])):
            age, source = np.uint64(relations.lag[j, k]), np.uint64(relations.source[j, k])
            total += relations.coefficient[j, k] * recent[age, source]
        relations.prediction[j] = total
    for j in range(m):
        relations.residual[j] = believed[j] - relations.prediction[j]
    for j in range(0 if whole else m):
        for k in range(int(relations.n_sources[j])):
            if np.isnan(usable[np.uint64(relations.source[j, k])]):
                relations.is_known[j] = False


@inner_kernel
def keep_record(relations: Relations, per_unit: Array, jumped: bool, calm: bool) -> None:
    relations.in_fault = jumped or (relations.in_fault and not calm)
    if not (relations.in_fault or relations.is_creeping):
        relations.record_rows = min(relations.record_rows + 1, _REFERENCE_ROWS)
        rate, slow = 1 / relations.record_rows, relations.slow_residual
        for j in range(slow.shape[0]):
            slow[j] += _PERSISTENCE_RATE * (relations.residual[j] * relations.is_known[j] - slow[j])
        for j in range(slow.shape[0]):
            unit, record = 1 / per_unit[j], relations.record[j]
            size, spread = min(abs(slow[j]) * unit, 1e150), relations.slow_spread[j] * unit
            square = min(size * size, _RECORD_GROWTH**2 * max(record, spread * spread))
            relations.record[j] = record + rate * (square - record)


@inlined
def widening(distance: float) -> float:
    """Return the factor on a residual's variance, this far from where its relation was seen."""
    return 1 + distance * distance / RANGE**2


@inner_kernel
def trace(
    relations: Relations, residuals: Array, weights: Array, along: Array, unit: Array
) -> None:
    """Trace residuals back to lasting faults, which also show in the relations that they feed.

    A fault of ``along / unit`` in a channel explains ``along**2 / unit`` of the weighted squares.
    """
    for j in range(residuals.shape[0]):
        along[j], unit[j] = weights[j] * residuals[j], weights[j] + 1e-300
    for j in range(residuals.shape[0]):
        n = int(relations.n_sources[j])
        for k in range(n):
            source, effect = relations.source[j, k], 0.0
            for h in range(n):  # a source may come at several lags
                effect += relations.coefficient[j, h] * (relations.source[j, h] == source)
            along[source] -= weights[j] * relations.coefficient[j, k] * residuals[j]
            unit[source] += weights[j] * relations.coefficient[j, k] * effect


def fit_relations(relations: Relations, rows: Array, known: Array, floor: Array, new: int) -> None:
    """Fit to (T, m) rows as believed, of which the last ``new`` have not met a refit."""
    (n, m), depth = rows.shape, relations.sizes.depth
    sample, width = depth - 1 + sample_of(n - depth + 1), block_width(m)
    for low in range(0, m, width):
        n_candidates = depth * min(width, m - low)
        # What the best of so many candidates would explain by chance.
        chance = (2 * log(n_candidates) + 2) / len(sample)
        _choose_sources(relations, rows, sample, low, min(low + width, m), chance)
    _regress(relations, known.T.copy(), floor, 0 if relations.is_creeping else new)
    relations.recent = rows[::-1][:depth]


@lean_kernel
def fit_reference(relations: Relations, scaling: Scaling, new_rows: Array) -> None:
    """Set the reference against the new relations. Unless it creeps, it first takes in rows."""
    (n, m), reference, z = new_rows.shape, relations.reference, relations.reference_residual
    if n and not (relations.is_creeping and relations.reference_rows):
        relations.reference_rows = min(relations.reference_rows + n, _REFERENCE_ROWS)
        share = min(n / relations.reference_rows, 1.0)
        for j in range(m):
            total = 0.0
            for t in range(n):
                total += new_rows[t, j]
            mean = scaling.centre[j] + total / (n * scaling.per_unit[j])
            reference[j] = share * mean + (1 - share) * reference[j]
    for j in range(m):
        z[j] = min(max((reference[j] - scaling.centre[j]) * scaling.per_unit[j], -FAR), FAR)
    for j in range(m):
        total = relations.intercept[j]
        for k in range(int(relations.n_sources[j])):
            total += relations.coefficient[j, k] * z[relations.source[j, k]]
        relations.reference_prediction[j] = total
    for j in range(m):
        z[j] = (z[j] - relations.reference_prediction[j]) * relations.is_trusted[j]


@kernel
def _choose_sources(
    relations: Relations, rows: Array, sample: Indices, low: int, high: int, chance: float
) -> None:
    """Choose each channel's sources from its block, one at a time, the most telling first."""
    width, n = high - low, sample.shape[0]
    x = np.empty((relations.recent.shape[0] * width, n))
    for c in range(x.shape[0]):
        total, lag, column = 0.0, c // width, np.uint64(low + c % width)
        for t in range(n):
            x[c, t] = rows[np.uint64(sample[t] - lag), column]
        for t in range(n):
            total += x[c, t]
        for t in range(n):
            x[c, t] -= total / n
    gram, count = gram_of(x), x.shape[0]
    basis, variance, covariance = np.empty((_MOST_SOURCES, count)), np.empty(count), np.empty(count)
    for j in range(width):
        for c in range(count):
            variance[c], covariance[c] = gram[c, c], gram[j, c]
        for c in range(j, count, width):
            variance[c] = 0.0
        left, k = gram[j, j], 0
        while k < _MOST_SOURCES:
            best, gain = -1, chance * left + 1e-9 * n
            for c in range(count):
                if covariance[c] ** 2 > gain * variance[c] and variance[c] > 1e-6 * n:
                    best, gain = c, covariance[c] ** 2 / variance[c]
            if best < 0:
                break
            relations.source[low + j, k], relations.lag[low + j, k] = (
                low + best % width,
                best // width,
            )
            scale, direction = 1 / np.sqrt(variance[best]), basis[k]
            for c in range(count):
                direction[c] = gram[best, c] * scale
            for h in range(k):
                overlap = basis[h, best] * scale
                for c in range(count):
                    direction[c] -= overlap * basis[h, c]
            explained = covariance[best] * scale
            for c in range(count):
                variance[c] -= direction[c] ** 2
                covariance[c] -= explained * direction[c]
            left, k = left - gain, k + 1
        relations.n_sources[low + j] = k


@kernel
def _regress(relations: Relations, z: Array, floor: Array, new: int) -> None:
    """Fit each channel of the (m, T) panel to its sources, over the rows where all are known."""
    first = relations.recent.shape[0] - 1
    n = z.shape[1] - first
    room, fit = np.empty((_MOST_SOURCES + 2, n)), np.empty(n)
    for j in range(z.shape[0]):
        k = int(relations.n_sources[j])
        x = room[: k + 2]  # the sources, a row of ones, and the channel
        ones, y, own = x[k], x[k + 1], z[j][first:]
        for t in range(n):
            ones[t] = own[t]
        for h in range(k):
            source = z[relations.source[j, h]][first - relations.lag[j, h] :]
            for t in range(n):
                ones[t] += source[t]
        for t in range(n):
            ones[t] = 0.0 if np.isnan(ones[t]) else 1.0
        for h in range(k + 1):
            source = z[relations.source[j, h]][first - relations.lag[j, h] :] if h < k else own
            kept = x[h] if h < k else y
            for t in range(n):
                value = source[t]
                kept[t] = value if ones[t] else 0.0
        products = gram_of(x)
        gram, b = np.empty((k + 1, k + 1)), products[k + 1]
        for a in range(k + 1):
            for h in range(a + 1):
                gram[a, h] = products[a, h]
        count = max(gram[k, k], 1.0)
        variance = b[k + 1] / count - (b[k] / count) ** 2
        cholesky(gram)
        solve_cholesky(gram, b)
        combine(b, x[: k + 1], fit)
        for t in range(n):
            y[t] -= fit[t]
        for h in range(_MOST_SOURCES):
            relations.coefficient[j, h] = b[h] if h < k else 0.0
            relations.source[j, h] = relations.source[j, h] if h < k else 0
        relations.intercept[j] = b[k]
        _describe_residual(relations, j, y, count, floor[j], new)
        tight = (
            relations.spread[j] ** 2
            < (_STILL_TIGHT if relations.is_trusted[j] else _TIGHT) * variance
            and 2 * count > n
        )
        relations.is_trusted[j] = tight and relations.persistence[j] < STEADY


@inlined
def _describe_residual(
    relations: Relations, j: int, r: Array, count: float, floor: float, new: int
) -> None:
    squares = changes = slow = slow_squares = 0.0
    n, trend = r.shape[0], 0.0
    for t in range(n):
        trend += r[t] * (t - n / 2)
    trend *= 12 / float(n) ** 3
    relations.residual[j] = relations.foretold[j] = r[n - 1]
    for t in range(n):  # a creep must not discredit its own relation
        r[t] -= trend * (t - n / 2)
    for t in range(1, r.shape[0]):
        squares += r[t] * r[t]
        changes += (r[t] - r[t - 1]) ** 2
    for t in range(r.shape[0]):
        slow = (1 - _PERSISTENCE_RATE) * slow + _PERSISTENCE_RATE * r[t]
        slow_squares += slow * slow
    relations.spread[j] = np.sqrt(max(squares / count, floor))
    relations.noise[j] = np.sqrt(max(changes / count / 2, floor))
    relations.slow_spread[j] = np.sqrt(slow_squares / count)
    relations.autocorrelation[j] = max(1 - (relations.noise[j] / relations.spread[j]) ** 2, 0.0)
    rows = relations.persistence_rows[j] = min(
        relations.persistence_rows[j] + new, _PERSISTENCE_ROWS
    )
    now = slow_squares / max(squares, count * floor)
    relations.persistence[j] += min(new / max(rows, 1.0), 1.0) * (now - relations.persistence[j])
