"""Fill a stretch's gaps with hindsight, from the readings on both sides and the other channels."""

import numpy as np

from streamdpc._compile import Array
from streamdpc.estimates.evidence import FAR
from streamdpc.estimates.regression import (
    blend,
    carried,
    folds_of,
    held_out,
    most_related,
    shifted,
    trailing_mean,
)
from streamdpc.estimates.screening import GOOD, LONGEST, screen

_MOST_INPUTS = 96
_FEWEST_READINGS = 30
_BRIEF = 5  # rows; a gap this short may be bridged though no channel was read in it
_EXPLAINS = 0.5  # of a channel's mean departure: the others may then stand in for it at any length


def cleaned(rows: Array, n_components: int = 2, n_lags: int = 2) -> tuple[Array, np.ndarray]:
    """Return the rows cleaned, and why each cell was replaced. One with no support is NaN."""
    why, rebuilt = screen(rows, n_components, n_lags)
    is_good = why == GOOD
    out = np.where(is_good, rows, np.nan)
    lines = np.stack([_line(column) for column in out.T], axis=1)
    centre, scale = lines.mean(axis=0), lines.std(axis=0)
    scale[scale == 0] = 1.0
    # For the others' sake, a gap follows the components from one of its ends to the other.
    left = np.stack([_line(column) for column in (out - rebuilt).T], axis=1)
    z = ((np.where(is_good, rows, rebuilt + left) - centre) / scale).clip(-FAR, FAR)
    has_others = is_good.any(axis=1)
    for j in np.flatnonzero(~is_good.all(axis=0) & is_good.any(axis=0)).tolist():
        good = out[is_good[:, j], j]
        values = _filled(z, j, is_good[:, j], has_others, n_lags) * scale[j] + centre[j]
        if len(np.unique(good)) <= 2:  # a state has nothing in between
            values = np.where(np.isnan(values), np.nan, carried(out[:, j, None])[:, 0])
        room = np.ptp(good) / 2
        low = max(good.min() - room, 0.0) if good.min() >= 0 else good.min() - room
        out[:, j] = np.where(is_good[:, j], rows[:, j], values.clip(low, good.max() + room))
    return out, why


def _line(column: Array) -> Array:
    known = np.flatnonzero(~np.isnan(column))
    return (
        np.interp(np.arange(len(column)), known, column[known])
        if len(known)
        else np.zeros(len(column))
    )


def _filled(z: Array, j: int, is_good: np.ndarray, has_others: np.ndarray, n_lags: int) -> Array:
    n, rows = len(z), np.arange(len(z))
    y = _line(np.where(is_good, z[:, j], np.nan))
    before = rows - np.maximum.accumulate(np.where(is_good, rows, -n))
    after = np.minimum.accumulate(np.where(is_good, rows, 2 * n)[::-1])[::-1] - rows
    is_bridged = (before <= rows) & (after < n - rows) & (before + after <= LONGEST + 1)
    is_near = np.minimum(before, after) <= _BRIEF / 2
    is_supported = np.where(
        is_bridged, has_others | (before + after <= _BRIEF + 1), has_others & is_near
    )
    out = np.where(is_supported, y, np.nan)
    if is_good.sum() < _FEWEST_READINGS:
        return out
    whole, tried = _guesses(z, j, y, is_good, n_lags)
    fold = folds_of(n)
    misses = np.abs(y - tried[0, fold, rows])[is_good].mean()
    if misses < _EXPLAINS * np.abs(y - y.mean())[is_good].mean():
        left = _line(np.where(is_good, y - whole[0], np.nan))
        fading = np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0, 1) ** np.minimum(
            before, after
        )
        out = np.where(has_others & ~is_bridged, whole[0] + fading * left, out)
    sides = [np.array([trailing_mean(y[::way], k)[::way] for k in (3, 15)]) for way in (1, -1)]
    wanted = np.flatnonzero(is_bridged & is_supported & ~is_good)
    scales = np.minimum(2 ** np.round(np.log2([before[wanted], after[wanted]])), n // 5).astype(int)
    for a, b in np.unique(scales.T, axis=0):
        t = rows[a : n - b]
        line, parts = _parts(y, sides, tried, fold[t], t, t - a, t + b)
        weights = blend(
            parts, np.where(is_good[t] & is_good[t - a] & is_good[t + b], y[t] - line, np.nan)
        )[0]
        t = wanted[(scales[0] == a) & (scales[1] == b)]
        line, parts = _parts(y, sides, whole[:, None], 0 * t, t, t - before[t], t + after[t])
        out[t] = line + parts @ weights
    return out


def _guesses(z: Array, j: int, y: Array, is_good: np.ndarray, n_lags: int) -> tuple[Array, Array]:
    """Return two from the other channels, fitted to its level and to its steps, and held out."""
    lags = range(-n_lags, n_lags + 1)
    others = z[:, most_related(z, j, max(_MOST_INPUTS // len(lags), 1))]
    X = np.concatenate([shifted(others, lag) for lag in lags], axis=1)
    whole, tried = np.zeros((2, len(z))), np.zeros((2, 4, len(z)))
    for i, (inputs, target) in enumerate(
        [(X, y), (X - shifted(X, 1), y - shifted(y, 1))] if X.size else []
    ):
        if (is_known := is_good & shifted(is_good, i)).any():
            fit, folds = held_out(inputs, target[:, None], is_known)
            whole[i], tried[i] = X @ fit[:, 0], folds[:, :, 0] @ X.T
    for level in (whole[0], *tried[0]):
        level += (y - level)[is_good].mean()
    return whole, tried


def _parts(
    y: Array,
    sides: list[Array],
    guesses: Array,
    fold: np.ndarray,
    t: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
) -> tuple[Array, Array]:
    """Return the straight line from row ``a`` to ``b`` at ``t``, and guesses at the way off it."""
    share = (t - a) / (b - a)

    def between(first: Array, last: Array) -> Array:
        return first + share * (last - first)

    line, now = between(y[a], y[b]), guesses[:, fold, t]
    bends = now - between(guesses[:, fold, a], guesses[:, fold, b])
    smoother = between(sides[0][:, a], sides[1][:, b]) - line
    return line, np.vstack([bends, smoother, now[0] - line, line]).T
