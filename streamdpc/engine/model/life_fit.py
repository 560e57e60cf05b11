"""Fit the long model to the memory's moments."""

import numpy as np

from streamdpc._compile import Array, Floats, kernel
from streamdpc.engine.memory.moments import ACCEPTED, LEVEL, ORDINARY, PINNED, SLOW_RATE, Moments
from streamdpc.engine.model.lags import fit_lags
from streamdpc.engine.model.life import NEIGHBOURS, Life
from streamdpc.engine.model.scaling import FAR
from streamdpc.engine.model.whitening import diagonal, fit_whitener

# Wiggles under this share of a channel's lifetime deviation are not magnified.
FLOOR = 0.025
_AGES = 6  # that a life is cut into, to see what has changed between them
# What wanders like a random walk may go on to this many times its variance so far.
_WANDER = 100.0


def fit_life(life: Life, moments: Moments, values: Array, served: np.ndarray, least: Array) -> None:
    """``values`` are the moments' (4, moments, channels), in the window's units, and are used up.

    No channel is finer than its ``least``. Only moments that have ``served`` their probation
    count. With no known-good history, channels may wander, and `shift` counts the newer moments
    too: it looks for sudden change.
    """
    m, weights, is_anchored = values.shape[2], moments.weights(), moments.is_anchored
    old = weights * served
    recent = old if is_anchored else weights
    anchor = weights * (moments.standing != ORDINARY) if is_anchored else old
    level, step, slow, motion = _standardize(life, values, old, least)
    floor = np.maximum(FLOOR, least * life.per_unit) ** 2

    lately = wander = is_free = np.zeros(m)
    if not is_anchored:
        parts = level, step, slow, level - slow
        lately, wander = (_wander(parts, w, moments.row, floor) for w in (recent, old))
    if lately.any() or wander.any():
        is_free = _freedom(level, step, old, floor)
    lately = np.maximum(lately, wander)
    life.wander = lately * is_free
    filled = np.where(np.isnan(slow), level, slow)
    pairs = _paired(level - life.wander * filled, step)
    points = np.concatenate([pairs, filled, motion], 1)
    usual, spread = _spread(points, old)

    ridge = _paired(floor + life.wander * spread[: 2 * m : 2] ** 2, floor)
    together = _paired(lately * (1 - is_free), 0.0)
    usual[: 2 * m], life.relations = _fit(pairs, recent, ridge, together, life.sizes.pair_block)
    ridge = floor / 2 + _WANDER * wander * is_free
    usual[2 * m : 3 * m], life.reference = _fit(
        slow, anchor, ridge, wander * (1 - is_free), life.sizes.channel_block
    )
    life.usual = usual
    life.stiffness[: 3 * m] = np.concatenate([diagonal(life.relations), diagonal(life.reference)])
    fit_lags(life, points, np.isnan(slow), recent, floor)

    spread[2 * m : 3 * m] *= np.sqrt(1 + 4 * _WANDER * wander)
    spread[: 2 * m] = np.sqrt(_paired(0.25 + 4 * _WANDER * lately * (1 - is_free), 2.0))
    channel = np.concatenate([np.arange(m).repeat(2), np.arange(2 * m) % m])
    life.gain = 1 / np.maximum(spread, np.maximum(FLOOR, 3 * least * life.per_unit)[channel])
    life.gain[(np.isnan(level).mean(axis=0) > 0.5)[channel]] = 1e-3  # mostly absent
    chosen = np.flatnonzero(served)[moments.chosen(served).sample(NEIGHBOURS)]
    _fit_neighbours(life, points[chosen], moments.standing[chosen] != ORDINARY)

    low, high = (f.reduce(level, initial=0.0) for f in (np.fmin, np.fmax))
    zero = -life.centre * life.per_unit  # a channel that has never been negative is not expected so
    life.span = np.stack([np.maximum(low - 1, np.where(low > zero - 1e-3, zero, -FAR)), high + 1])
    life.smoothness = (np.abs(np.abs(step) - motion) < 0.1 * motion).mean(axis=0) ** 2
    earned = moments.standing == PINNED if is_anchored else moments.standing != ACCEPTED
    life.earned_centre, deviation = _spread(level, old * earned)
    life.earned_gain = 1 / np.maximum(deviation, 0.01)


def _standardize(life: Life, values: Array, weights: Array, least: Array) -> Array:
    """Fit the scales of the whole life, and return the values on them."""
    origin = np.fmax.reduce(values[LEVEL], initial=-np.inf)  # a constant must come out exact
    origin[np.isinf(origin)] = 0.0
    centre, scale = _spread(values[LEVEL] - origin, weights)
    life.centre = centre = origin + centre
    rounding = np.maximum(1e-12 * np.abs(centre), 1e-140)
    # Any move of a constant channel counts as one deviation, whatever its units.
    life.limit = limit = np.where((scale <= rounding) & (least == 0), 1.0, FAR)
    life.per_unit = 1 / np.maximum(scale, np.maximum(least, rounding))
    with np.errstate(over="ignore"):
        values[::2] -= centre
        values *= life.per_unit
    return np.minimum(np.maximum(values, -limit, out=values), limit, out=values)


def _paired(levels: Array, steps: Array | float) -> Array:
    """Put each channel's two side by side."""
    out = np.empty((*levels.shape[:-1], 2 * levels.shape[-1]))
    out[..., ::2], out[..., 1::2] = levels, steps
    return out


def _fit(x: Array, weights: Array, ridge: Array, wander: Array, width: int) -> tuple[Array, Floats]:
    """Return the mean and whitener of some entries. Those that ``wander`` may go on together."""
    x, weights = x[weights > 0], weights[weights > 0]
    (mean, deviation), n = _spread(x, weights), len(x)
    x -= mean
    rows = x * np.sqrt(weights / weights.mean())[:, None]
    if wander.any():
        _, sizes, ways = np.linalg.svd(_age_means(x, weights), full_matrices=False)
        further = np.sqrt(_WANDER * n / _AGES * ways[0] ** 2 @ wander)
        rows = np.concatenate([rows, further * sizes[0] * ways[:1]])
    return mean, fit_whitener(rows, 0.0, np.inf, width, ridge + 0.07 * width / n * deviation**2)


def _freedom(level: Array, step: Array, weights: Array, floor: Array) -> Array:
    """Return from 0 to 1 how free of the others each channel is.

    Unrelated walks seem related by chance. But what such a relation leaves lasts from row to row,
    and what a true one leaves is noise, in which half a step is as large as a level. A channel
    that follows the others a row or two late gives half that ratio.
    """
    both = (x[weights > 0] - _spread(x, weights)[0] for x in (level, step / 2))
    of_levels, of_steps = (diagonal(fit_whitener(x, 0.0, np.inf, 0, floor)) for x in both)
    return _ramp(of_levels / of_steps, 0.5, 0.3)


def _fit_neighbours(life: Life, points: Array, is_vouched: np.ndarray) -> None:
    known, k = (np.where(np.isnan(points), life.usual, points) * life.gain).T, len(points)
    steps = slice(1, life.sizes.pairs, 2)
    life.signs[:, :k], known[steps] = np.sign(known[steps]), np.abs(known[steps])
    life.known[:, :k], life.is_vouched[:k] = known, is_vouched
    life.n_known, life.nearest, life.rows_to_search = k, 0, 0


def _wander(parts: tuple[Array, ...], weights: Array, rows: Array, floor: Array) -> Array:
    """Return from 0 to 1 how much each channel is like a random walk.

    A walk differs from age to age, and has had few turns about its mean. Those are counted from
    the slow mean, less the noise, and from the steps. ``parts`` are the levels, steps and slow
    means, and the first less the last.
    """
    mean, deviation = _spread(parts[0], weights)
    between = (_age_means(parts[0] - mean, weights) ** 2).mean(axis=0) / (deviation**2 + floor)
    steps, lasting, quick = (_spread(x, weights)[1] ** 2 + 1e-12 for x in parts[1:])
    pace = np.minimum(SLOW_RATE / 2 * (quick - steps / 5) / lasting, steps / (deviation**2 + 1e-12))
    turns = np.ptp(rows[weights > 0]) * pace
    return _ramp(between, 0.08, 0.2) * _ramp(turns, 65, 30)


def _ramp(x: Array, zero_at: float, one_at: float) -> Array:
    return ((x - zero_at) / (one_at - zero_at)).clip(0, 1)


def _spread(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return each column's weighted mean and deviation, over the cells that are not NaN."""
    mean = _means(x, weights, np.zeros(x.shape[1]), False)
    return mean, np.sqrt(_means(x, weights, mean, True))


@kernel
def _means(x: Array, weights: Array, origin: Array, squared: bool) -> Array:
    sums, total = np.zeros(x.shape[1]), np.zeros(x.shape[1])
    for t in range(x.shape[0]):
        weight = weights[t]
        for j in range(x.shape[1] if weight else 0):
            value = x[t, j] - origin[j]
            value *= value if squared else 1.0
            sums[j] += 0.0 if np.isnan(value) else weight * value
            total[j] += 0.0 if np.isnan(value) else weight
    for j in range(x.shape[1]):
        sums[j] /= max(total[j], 1e-300)
    return sums


def _age_means(x: Array, weights: Array) -> Array:
    """Cut the moments that have weight into ages, and return the mean of each."""
    age = np.cumsum(weights > 0) * _AGES // (np.count_nonzero(weights) + 1)
    table = (age == np.arange(_AGES)[:, None]) * weights
    x = np.where(np.isnan(x), 0.0, x) if np.isnan(x.min(initial=0)) else x
    return table @ x / np.maximum(table.sum(axis=1), 1e-300)[:, None]
