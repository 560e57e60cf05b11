"""Find the faulty readings in a stretch of rows, with hindsight."""

from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array
from streamdpc.decomposition.estimators import SDPC
from streamdpc.estimates.regression import carried, jump_sizes, size_of

REASONS = ("", "missing", "infinite", "stuck", "spike", "offset")
GOOD, MISSING, INFINITE, STUCK, SPIKE, OFFSET = range(6)
LONGEST = 500  # rows; a change that lasts longer is the process's
_FEWEST_ROWS, _SHORTEST_STUCK = 50, 8
_LONGEST_SPIKE = 3
# In a channel's deviations: what is far from its middle, and what is a large offset.
_FAR, _LARGE = 3.0, 3.0
_SPIKE = 6.0  # median steps
_OVER = 4  # a stuck spell is this many times as long as the sixth longest run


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
    known = carried(values)
    steps, left = np.diff(known, axis=0, prepend=known[:1]), known - rebuilt
    low, middle, high = np.quantile(known, [0.15, 0.5, 0.85], axis=0)
    spread = np.maximum((high - low) / 2.07, known.std(axis=0) / 3)
    is_jump = np.abs(steps) > jump_sizes(values)
    # A noisy channel has no jumps to speak of, so there an event shows by its level alone.
    is_far = (np.abs(known - middle) > _FAR * spread) | (
        np.abs(left) > 2 * _FAR * np.nan_to_num(size_of(left.T, 0.68))
    )
    n_near = np.any([np.roll(is_jump, k, 0) for k in range(-n_lags, n_lags + 1)], 0)
    for j in np.flatnonzero((is_jump | is_far).any(axis=0)):
        company = n_near.sum(axis=1) - n_near[:, j]
        for start, stop in _excursions(steps[:, j], np.flatnonzero(is_jump[:, j])) + _runs(
            is_far[:, j]
        ):
            is_alone = min(company[start], company[stop]) <= rows.shape[1] // 10
            if is_alone and _is_fault(known[:, j], left[:, j], middle[j], spread[j], start, stop):
                span = why[start:stop, j]
                span[span == GOOD] = SPIKE if stop - start <= _LONGEST_SPIKE else OFFSET
    return Screened(why, rebuilt)


def _runs(is_far: np.ndarray) -> list[tuple[int, int]]:
    """Return the runs that begin and end within the rows. A row or two does not break one."""
    far = np.flatnonzero(is_far)
    runs = np.split(far, np.flatnonzero(np.diff(far) > 4) + 1) if len(far) else []
    return [
        (r[0], r[-1] + 1)
        for r in runs
        if r[0] > 0 and r[-1] + 1 < len(is_far) and r[-1] - r[0] < LONGEST
    ]


def _stuck(values: Array) -> np.ndarray:
    """Mark the repeats in runs that are far longer than the channel's others, while others move."""
    is_repeat = np.diff(values, axis=0, prepend=np.nan) == 0
    is_stuck = np.zeros(values.shape, bool)
    for j in range(values.shape[1]):
        edges = np.flatnonzero(np.diff(is_repeat[:, j], prepend=False, append=False)).reshape(-1, 2)
        lengths, levels = edges[:, 1] - edges[:, 0], values[edges[:, 0], j]
        n_moves = len(values) - lengths.sum()
        typical = np.quantile(np.r_[lengths, np.zeros(max(n_moves - len(lengths), 0))], 0.98)
        is_long = lengths >= max(
            _SHORTEST_STUCK,
            6 * typical + 1,
            _OVER * np.sort(np.r_[0, lengths])[-min(6, len(lengths) + 1)],
        )
        for (start, stop), level in zip(edges[is_long], levels[is_long], strict=True):
            is_rest = np.count_nonzero((levels == level) & (lengths >= (stop - start) / 4)) > 1
            is_limit = (
                not np.nanquantile(values[:, j], 0.01) < level < np.nanquantile(values[:, j], 0.99)
            )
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


def _is_fault(
    values: Array, left: Array, middle: float, spread: float, start: int, stop: int
) -> bool:
    """Whether it leaves its neighbours at once, stays far from them, and comes back at once."""
    around = np.r_[max(start - 3, 0) : start, stop : min(stop + 3, len(values))]
    away = np.median(values[start:stop]) - np.median(values[around])
    edges = np.array([values[start] - values[start - 1], values[stop - 1] - values[stop]])
    noise = np.median(np.abs(np.diff(values[max(start - 30, 0) : stop + 30])))
    is_abrupt = (edges * np.sign(away) > abs(away) / 2).all()
    is_outward = away * (np.median(values[start:stop]) - away / 2 - middle) > 0
    if stop - start <= _LONGEST_SPIKE:
        return bool(is_abrupt and is_outward and abs(away) > _SPIKE * noise)
    unexplained = abs(np.median(left[start:stop])) / (np.median(np.abs(left)) * 1.5 + 1e-300)
    return bool(
        is_abrupt and ((is_outward and abs(away) > _LARGE * spread) or unexplained > 2 * _FAR)
    )
