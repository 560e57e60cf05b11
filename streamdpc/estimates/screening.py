"""Find the faulty readings in a stretch of rows, with hindsight."""

from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array
from streamdpc.decomposition.estimators import SDPC
from streamdpc.estimates.regression import carried, size_of

REASONS = ("", "missing", "infinite", "stuck", "spike", "offset")
GOOD, MISSING, INFINITE, STUCK, SPIKE, OFFSET = range(6)
LONGEST = 500  # rows; a change that lasts longer is the process's
_FEWEST_ROWS, _SHORTEST_STUCK = 50, 8
# A jump is this many times the size that nearly all of the channel's steps stay within.
_JUMP, _NEARLY_ALL = 2.5, 0.99


class Screened(NamedTuple):
    why: np.ndarray  # for each cell, an index into `REASONS`
    rebuilt: Array  # by S-DPC, in the rows' units


def screen(rows: Array, n_components: int, n_lags: int) -> Screened:
    why = np.where(np.isnan(rows), MISSING, np.where(np.abs(rows) < 1e150, GOOD, INFINITE))
    values = np.where(why == GOOD, rows, np.nan)
    if len(rows) < _FEWEST_ROWS:
        return Screened(why, carried(values))
    why[_stuck(values)] = STUCK
    values[why == STUCK] = np.nan
    rebuilt = _rebuilt(values, n_components, n_lags)
    steps = np.diff(carried(values), axis=0, prepend=np.nan)
    steps[np.isnan(values) | np.roll(np.isnan(values), 1, axis=0)] = np.nan
    # A channel that seldom moves is judged by its moves alone.
    usual = np.nan_to_num(
        size_of(np.where(steps == 0, np.nan, steps).T, _NEARLY_ALL - 0.02), nan=np.inf
    )
    is_jump = np.abs(steps) > _JUMP * usual
    n_near = np.any([np.roll(is_jump, k, 0) for k in range(-n_lags, n_lags + 1)], 0).sum(axis=1)
    left = values - rebuilt
    for j in np.flatnonzero(is_jump.any(axis=0)):
        for start, stop in _excursions(steps[:, j], np.flatnonzero(is_jump[:, j])):
            is_alone = min(n_near[start], n_near[stop]) <= max(1, rows.shape[1] // 10)
            if is_alone and _stays_out(values[:, j], left[:, j], start, stop):
                span = why[start:stop, j]
                span[span == GOOD] = SPIKE if stop - start <= 3 else OFFSET
    return Screened(why, rebuilt)


def _stuck(values: Array) -> np.ndarray:
    """Mark the repeats in runs that are far longer than the channel's others, while others move."""
    is_repeat = np.diff(values, axis=0, prepend=np.nan) == 0
    is_stuck = np.zeros(values.shape, bool)
    for j in range(values.shape[1]):
        edges = np.flatnonzero(np.diff(is_repeat[:, j], prepend=False, append=False)).reshape(-1, 2)
        lengths, levels = edges[:, 1] - edges[:, 0], values[edges[:, 0], j]
        n_moves = len(values) - lengths.sum()
        typical = np.quantile(np.r_[lengths, np.zeros(max(n_moves - len(lengths), 0))], 0.98)
        is_long = lengths >= max(_SHORTEST_STUCK, 6 * typical + 1)
        for (start, stop), level in zip(edges[is_long], levels[is_long], strict=True):
            is_rest = np.count_nonzero((levels == level) & (lengths >= (stop - start) / 4)) > 1
            is_limit = level in (np.nanmin(values[:, j]), np.nanmax(values[:, j]))
            moving = (~is_repeat[start:stop] & ~np.isnan(values[start:stop])).sum(axis=1).mean()
            is_live = n_moves > len(values) / 4 and moving >= (~is_repeat).sum(axis=1).mean() / 3
            is_stuck[start:stop, j] = is_live and not (is_rest or is_limit)
    return is_stuck


def _rebuilt(values: Array, n_components: int, n_lags: int) -> Array:
    rebuilt = carried(values)
    is_lively = (np.ptp(rebuilt, axis=0) > 0) & (
        (~np.isnan(values)).sum(axis=0) >= _FEWEST_ROWS // 2
    )
    if (most := min(n_components, int(is_lively.sum()) - 1)) > 0:
        fit = SDPC(most, n_lags, standardize=True, tol=1e-2, max_iter=10).fit(values[:, is_lively])
        rebuilt[:, is_lively] = fit.reconstruct()
    else:
        rebuilt[:] = np.median(rebuilt, axis=0)
    return rebuilt


def _excursions(steps: Array, jumps: np.ndarray) -> list[tuple[int, int]]:
    """Pair each jump with the first that takes the channel about back again."""
    found, free = [], 0
    for i, start in enumerate(jumps):
        if start >= free:
            later = jumps[i + 1 :][jumps[i + 1 :] <= start + LONGEST]
            is_back = np.abs(steps[start] + np.cumsum(steps[later])) < abs(steps[start]) / 2
            if is_back.any():
                found.append((start, stop := later[is_back.argmax()]))
                free = stop + 1
    return found


def _stays_out(values: Array, left: Array, start: int, stop: int) -> bool:
    """Whether it is far from its neighbours, and the components do not account for that."""
    ends = [start - 1, stop]
    away = np.nanmedian(np.abs(values[start:stop] - values[ends].mean()))
    unexplained = np.nanmedian(np.abs(left[start:stop] - left[ends].mean()))
    return bool(
        away > abs(values[start] - values[start - 1]) / 3
        and (stop - start <= 3 or unexplained > away / 3)
    )
