"""A refit: choose the rows of the whole life that are normal, and fit a new model to them.

Their features ``z`` are (features, channels, rows).
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import RLock

import numpy as np
from threadpoolctl import ThreadpoolController

from streamdpc.next_engine._compile import Flags, Floats, Records, Singles
from streamdpc.next_engine.fit.components import refit_components
from streamdpc.next_engine.memory.memory import Memory, Sample, among
from streamdpc.next_engine.memory.window import deviations, standardised
from streamdpc.next_engine.settings import Settings
from streamdpc.next_engine.step.model import DISTANCE, LEVEL, RESIDUAL, TREND, Model, block_width
from streamdpc.next_engine.step.state import BASE, FAST, LAG1, LAG2, MOTION, NOW, SLOW, Running

logger = logging.getLogger("streamdpc")

_NEIGHBOURS, _FEWEST_REFERENCE = 192, 30
_LOCK, _controller = RLock(), cache(ThreadpoolController)
# These floors are shares of a channel's lifetime deviation, so that no wiggle is magnified much.
_RESIDUAL_FLOOR, _FAST_FLOOR, _SLOW_FLOOR, _SPREAD_FLOOR = 0.025, 0.074, 0.037, 0.05
_SHRINKAGE = 0.03  # of the residuals' covariance towards its diagonal, and more for few rows
_RIDGE, _RIDGE_BY_FACTOR = 0.002, 0.05  # for each row, and for each factor value
_EDGE = 1.5  # times the squared distance that 99% of the reference rows stay within
_N_AGES, _WANDER = 4, 6.0  # a life's parts, and how many times further than those it may go
CONSTANT = 1e-5  # a standardised channel that varies by less has only been rounded


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS rounds differently with more threads, and a replay must repeat to the last bit."""
    with _LOCK, _controller().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def refit(
    model: Model, settings: Settings, memory: Memory, running: Running, episode: int, levels: bool
) -> Model:
    """Leave the open ``episode`` out. With ``levels``, all that is kept gets new scales too."""
    life, sensors, (values, notes, factors) = memory.life, running.modelled, memory.window.last()
    is_normal, is_old = life.normal_rows(episode)
    if not is_normal.any():
        return model
    z, new = np.ascontiguousarray(standardised(values, sensors).T), model
    is_good = ~among(notes["episode"], life.doubted(episode))
    if levels:
        centre, scale = _fit_scales(life.sample.values[NOW : LAG1 + 1], is_old, z, is_good, sensors)
        memory.rescale(running, centre, scale)
        z = (z - centre[:, None]) * scale[:, None]
    exemplars, rounding = life.sample.values.take(life.exemplars(), 2), sensors["step"] ** 2 / 12
    try:
        if levels:
            new = fit_levels(new, life.sample, is_old, exemplars, rounding)
        new = refit_components(new, z, is_good, factors, settings) if len(values) else new
        new = fit_prediction(new, life.sample.values.compress(is_normal, 2), exemplars, rounding)
        new = Model(*(np.ascontiguousarray(array, np.float32) for array in new))
        if not np.isfinite(sum(array.sum() for array in new)):
            raise np.linalg.LinAlgError("the fit is not finite")
    except np.linalg.LinAlgError as error:
        logger.warning("a refit failed (%s), so the last good model stays in use", error)
        return model
    return new


def _fit_scales(
    pairs: Singles, is_old: Flags, z: Singles, is_good: Flags, sensors: Records
) -> tuple[Singles, Singles]:
    """Return each channel's centre and scale, and note its bounds and step in ``sensors``.

    One that mostly repeats itself is coarse, and its step is its smallest move in the window.
    """
    now, before = pairs.compress(is_old, 2)
    steps, is_coarse = np.zeros(len(now)), 2 * (now == before).sum(axis=1) > now.shape[1]
    if is_coarse.any():
        moves = np.abs(np.diff(z[is_coarse]))
        # A move in a fault counts only if there is more than one blip up and down.
        moves *= (is_good[1:] & is_good[:-1]) | ((moves > 0).sum(axis=1, keepdims=True) > 2)
        moves = np.column_stack([moves, sensors["step"][is_coarse]])
        steps[is_coarse] = np.nan_to_num(np.where(moves > 0, moves, np.inf).min(axis=1), posinf=0)
    centre, deviation = now.mean(axis=1), now.std(axis=1)
    deviation[deviation <= CONSTANT * (1 + np.abs(centre))] = 1.0
    bounds = np.array([now.min(axis=1) - deviation, now.max(axis=1) + deviation])
    sensors["least"], sensors["most"] = sensors["centre"] + bounds * deviations(sensors)
    sensors["step"] = steps
    return centre, (1 / np.maximum(deviation, steps / 3)).astype(np.float32)


def _in_blocks(x: Floats) -> Floats:
    """Cut the channels into (blocks, width), padded with zeros."""
    width = block_width(len(x))
    if missing := -len(x) % width:
        x = np.concatenate([x, np.zeros((missing, *x.shape[1:]), x.dtype)])
    return x.reshape(len(x) // width, width, *x.shape[1:])


def precision_of(departures: Floats, floor: Floats) -> Singles:
    """Invert the (channels, rows) departures' mean squares and products, with a floor added."""
    blocks, (m, n) = _in_blocks(departures), departures.shape
    covariance = (blocks @ blocks.swapaxes(1, 2)).astype(float) / n
    diagonal = np.einsum("bii->bi", covariance)
    diagonal += 1e-5 * diagonal + _in_blocks(floor) + 1e-30  # the share covers singles' rounding
    return np.linalg.inv(covariance).reshape(-1, blocks.shape[1])[:m].astype(np.float32)


def gradients_of(precision: Singles, departures: Floats) -> Floats:
    products = _in_blocks(precision) @ _in_blocks(departures)
    return products.reshape(len(products) * products.shape[1], -1)[: len(departures)]


def fit_levels(
    model: Model, sample: Sample, is_old: Flags, exemplars: Singles, rounding: Floats
) -> Model:
    """Fit all that says where the rows lie. ``rounding`` is a variance that each channel has.

    A stream that has wandered, from one part of its life to another, may go on in those ways
    until it has reference rows.
    """
    z = anchor = sample.values[:LAG1].compress(is_old, 2)
    if np.count_nonzero(is_old & sample.is_reference) >= _FEWEST_REFERENCE:
        anchor = z.compress(sample.is_reference[is_old], 2)
    near = z.take(np.argsort(sample.lot[is_old], kind="stable")[:_NEIGHBOURS], 2)
    means, precision, n = model.means.copy(), model.precision.copy(), z.shape[2]
    means[LEVEL], means[TREND:] = z[FAST].mean(axis=1), anchor[SLOW:BASE].mean(axis=2)
    level, (slow, fast) = (
        z[FAST] - means[LEVEL, :, None],
        anchor[SLOW:BASE] - means[TREND:, :, None],
    )
    ways = np.column_stack([part.sum(axis=1) for part in np.array_split(level, _N_AGES, axis=1)])
    ways *= _WANDER * (anchor is z) * (_N_AGES / n) ** 0.5  # so that each weighs as its rows do
    precision[LEVEL] = precision_of(np.hstack([level, ways]), _FAST_FLOOR**2 + rounding)
    precision[TREND] = precision_of(np.hstack([slow, ways]), _SLOW_FLOOR**2 + rounding)
    # The departure must not shrink when a change is adopted, so its floor is the reference's own.
    variance = anchor[NOW].var(axis=1)
    floor = _FAST_FLOOR**2 * np.where(variance > CONSTANT**2, variance, 1.0) + rounding
    precision[DISTANCE] = precision_of(fast, floor)
    precision[DISTANCE] /= _edge(precision[DISTANCE], fast)
    variances = np.maximum(z[:NOW].var(axis=2), _SPREAD_FLOOR**2 + rounding / 10)
    variances[SLOW:] += np.vecdot(ways, ways) / n
    spread = 1 / np.sqrt(variances)
    near = (np.dstack([near[:NOW], exemplars[:NOW]]) * spread[:, :, None])[[MOTION, FAST, BASE]]
    return model._replace(means=means, precision=precision, spread=spread, neighbours=near)


def _edge(precision: Singles, departures: Singles) -> float:
    """Return the squared distance, as the step measures it, that normal rows stay within."""
    (m, width), n = precision.shape, departures.shape[1]
    gradients = gradients_of(precision, departures)
    diagonal = precision[range(m), np.arange(m) % width]
    worst = (np.square(gradients) / diagonal[:, None]).max(axis=0) / (2 * np.log(m) + 3)
    squares = np.sort(np.maximum((gradients * departures).mean(axis=0), worst))
    # New rows lie further out than those that were fitted, the more so the fewer those were.
    return max(_EDGE * squares[int(0.99 * n)] * (1 + 6 * width / n), 1.0)


def fit_prediction(model: Model, z: Singles, exemplars: Singles, rounding: Floats) -> Model:
    """Regress each channel on the factor values of the past rows, on its own past, and on 1."""
    q, (_, m, n) = len(model.projection), z.shape
    shared = np.vstack([_factors(model, z), np.ones((1, n), np.float32)])
    own = z[BASE : LAG2 + 1].swapaxes(0, 1)  # (channels, BASE to LAG2, rows)
    gram = np.empty((m, q + 5, q + 5))  # the sums of products of those two
    gram[:, : q + 1, : q + 1] = shared @ shared.T
    gram[:, q + 1 :, : q + 1] = (z[BASE : LAG2 + 1] @ shared.T).swapaxes(0, 1)
    gram[:, : q + 1, q + 1 :] = gram[:, q + 1 :, : q + 1].swapaxes(1, 2)
    gram[:, q + 1 :, q + 1 :] = np.vecdot(own[:, None], own[:, :, None])
    order = np.array([*range(q), *(q + 1 + i - BASE for i in (BASE, LAG1, LAG2)), q])
    left = gram[:, order[:, None], order] + (_RIDGE * n + _RIDGE_BY_FACTOR * q) * np.eye(q + 4)
    slopes = np.linalg.solve(left, gram[:, order, q + 1 + NOW - BASE, None])[:, :, 0].T
    means, precision = model.means.copy(), model.precision.copy()
    means[RESIDUAL] = slopes[-1]
    model = model._replace(slopes=slopes[:-1].astype(np.float32), means=means)

    residuals = _residuals(model, z)
    variance = np.maximum(np.vecdot(residuals, residuals) / n, _RESIDUAL_FLOOR**2) + rounding
    shrinkage = _SHRINKAGE + block_width(m) / n
    precision[RESIDUAL] = precision_of(residuals, shrinkage * variance + rounding)
    table = np.empty((2, exemplars.shape[2], 2 * m))
    if exemplars.size:
        residuals = _residuals(model, exemplars)
        for k, departures in enumerate((residuals, exemplars[FAST] - means[LEVEL, :, None])):
            table[k] = np.vstack([departures, gradients_of(precision[k], departures)]).T
    return model._replace(variance=variance, precision=precision, exemplars=table)


def _factors(model: Model, z: Singles) -> Singles:
    return model.projection @ z[LAG1:].reshape(-1, z.shape[2])[: model.projection.shape[1]]


def _residuals(model: Model, z: Singles) -> Singles:
    residuals = z[NOW] - model.slopes[:-3].T @ _factors(model, z) - model.means[RESIDUAL, :, None]
    for slope, feature in zip(model.slopes[-3:], (BASE, LAG1, LAG2), strict=True):
        residuals -= slope[:, None] * z[feature]
    return residuals
