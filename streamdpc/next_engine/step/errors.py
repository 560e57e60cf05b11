"""Measure a row's errors: one for each check, each near 1 on a normal row, as logarithms."""

import numpy as np

from streamdpc.next_engine._compile import Record, Records, Singles, inner, stage, summing
from streamdpc.next_engine.checks import COMMON, DRIFT, NOISE, NOVEL, SEASON, SHIFT, SPIKE
from streamdpc.next_engine.step import features, state
from streamdpc.next_engine.step.convert import position_at
from streamdpc.next_engine.step.distances import distance, dot, impute, unexplained
from streamdpc.next_engine.step.features import Intake, add, find_residual
from streamdpc.next_engine.step.model import DISTANCE, LEVEL, RESIDUAL, TREND, Fitted, Model
from streamdpc.next_engine.step.state import BASE, FAST, LAG1, MISS, MOTION, NOW, SLOW, Running

# The step's `room` has a line for each departure, then for each one's gradient, then these.
_GRADIENT, GAPS, _SQUARES, ROOM = 4, 8, 9, 10
_SURPRISE = 1.5  # the evidence of `spike` at which a row is a surprise
_FAR_OUT, _IN_RANGE = 10.0, 5.0  # in lifetime deviations
_NOISE_RATE = 0.1
_NOISE_HEADROOM = 3.0  # a log error counts towards the noise up to this far over its high point
_SEASON_RATE, _SEASON_FLOOR = 0.2, 0.2
_LARGEST_MISS = 30.0  # in a season's usual misses


@stage
def predict(model: Model, z: Singles, flat: Singles, room: Singles) -> None:
    """Put in ``room`` what the past leaves of the newest row, and fill in the row's gaps."""
    m = z.shape[1]
    residual, gaps, imputed, implied = room[RESIDUAL, :m], room[GAPS, :m], room[1, :m], room[2, :m]
    find_residual(z, flat[LAG1 * m :], model.projection, model.slopes, model.means, residual)
    if dot(gaps, gaps):
        for j in range(m):
            imputed[j], implied[j] = residual[j], z[NOW, j]
        impute(model.precision[RESIDUAL], imputed, gaps)
        impute(model.precision[LEVEL], implied, z[state.CONDITION])
        features.fill_gaps(gaps, implied, imputed, z, residual)


@stage
def measure_sudden(
    model: Model, checks: Records, intake: Intake, running: Running, note: Record, room: Singles
) -> None:
    """Measure `spike`, `common` and `noise` on the residual, and move the running means.

    This is the only feedback. A first surprise may be a lone spike, and leaves no trace in the
    features. A second is a jump, which starts the means again, as does the return from one.
    """
    z, smoother = running.features, running.smoother[0]
    errors, spike, residual = note.log_errors, checks[SPIKE], room[RESIDUAL, : z.shape[1]]
    error = distance(model.precision[RESIDUAL], residual, room[_GRADIENT + RESIDUAL])
    errors[SPIKE] = _log(error * max(min(intake.largest, 1e100) / features.FARTHEST, 1.0))
    errors[COMMON] = _log(_common_error(residual, model.variance))
    is_return = False  # by a long step into a channel's usual range
    for j in range(z.shape[1] if smoother.n_surprises > 1 else 0):
        is_return |= abs(z[NOW, j] - z[LAG1, j]) > _FAR_OUT and abs(z[NOW, j]) < _IN_RANGE
    is_surprise = errors[SPIKE] > spike.high + _SURPRISE * spike.width and not is_return
    smoother.n_surprises = smoother.n_surprises + 1 if is_surprise else 0
    if is_return:
        smoother.log_noise = min(smoother.log_noise, checks[NOISE].high - 1)
    if note.follows_outage or is_return:
        errors[SPIKE] = errors[COMMON] = np.nan
    elif intake.n_read:  # a running mean of fourth roots, in which no one row is too large
        most = max(spike.high, smoother.log_noise) + _NOISE_HEADROOM * (smoother.n_surprises != 1)
        ratio = np.exp((min(np.log(error + 0.05), most) - smoother.log_noise) / 4)
        smoother.log_noise += 4 * np.log(1 + _NOISE_RATE * (ratio - 1))
    errors[NOISE] = smoother.log_noise
    if note.follows_outage or is_return or smoother.n_surprises == 2:
        smoother.n_rows = 0
    elif smoother.n_surprises == 1:
        add(z[NOW], -1.0, residual)
    features.move_means(z, smoother, running.episode[0].starting_rows > 0)


@stage
def measure_lasting(fitted: Fitted, running: Running, note: Record, room: Singles) -> None:
    """Measure the other errors on the running means, and excuse what has been accepted."""
    model, profile, checks, z = fitted[0], fitted[1], fitted[2].checks, running.features
    errors, m, n_rows = note.log_errors, z.shape[1], running.smoother[0].n_rows
    for k in range(LEVEL, DISTANCE + 1):
        mean = z[SLOW if k == TREND else FAST]
        for j in range(m):
            room[k, j] = mean[j] - model.means[k, j]
        # A mean that has just started again is of few rows, and so is noisier than usual.
        trust = min(n_rows * (features.SLOW_RATE if k == TREND else 0.25), 1.0)
        error = trust * distance(model.precision[k], room[k, :m], room[_GRADIENT + k])
        if k == DISTANCE:
            note.departure = np.sqrt(abs(error))
        else:
            errors[SHIFT if k == LEVEL else DRIFT] = _log(error)
    # The slow mean lags behind a fault that has ended, so count it only as far as the fast agrees.
    over = errors[DRIFT] - checks[DRIFT].high
    if over > 0:
        gradient = room[_GRADIENT + TREND, :m]
        agreement = dot(gradient, room[DISTANCE]) / dot(gradient, room[TREND])
        errors[DRIFT] -= over * min(max(1 - 2.0 * agreement, 0.0), 1.0)
    errors[NOVEL] = _log(_novel_error(z, model.spread, model.neighbours, room[_SQUARES]))
    errors[SEASON], n = np.nan, len(profile.bins)
    if n:
        usual = profile.bins[position_at(note.time, profile.period, n) % n]
        errors[SEASON] = _log(_season_error(usual, z))
    if errors[SPIKE] > checks[SPIKE].high or errors[SHIFT] > checks[SHIFT].high:
        for k, first, second in ((RESIDUAL, SPIKE, COMMON), (LEVEL, SHIFT, DRIFT)):
            share = unexplained(model.exemplars[k], room[k, :m], room[_GRADIENT + k])
            errors[first] = _log(share * np.exp(1.0 * errors[first]))
            errors[second] = _log(share * np.exp(1.0 * errors[second]))


@inner
def _log(error: float) -> float:
    """An exact fit is not infinitely good, and rounding may take an error under zero."""
    return np.log(abs(error) + 1e-3)


@inner
def _common_error(residual: Singles, variance: Singles) -> float:
    """Return the mean square of the channels' own residuals, less the largest."""
    total = largest = 0.0
    for j in range(len(residual)):
        square = np.float64(residual[j] * residual[j] / variance[j])
        total, largest = total + square, max(largest, square)
    return (total - largest) / (len(residual) - 1) if len(residual) > 2 else np.nan


@summing
def _novel_error(z: Singles, spread: Singles, neighbours: Singles, squares: Singles) -> float:
    """Return the squared distance to the nearest neighbour. ``squares`` is room for them all."""
    _, m, n = neighbours.shape
    for k in range(n):
        squares[k] = 0
    for j in range(m):
        motion = z[MOTION, j] * spread[MOTION, j]
        fast, base = z[FAST, j] * spread[FAST, j], z[BASE, j] * spread[BASE, j]
        for k in range(n):
            a, b = motion - neighbours[0, j, k], fast - neighbours[1, j, k]
            c = base - neighbours[2, j, k]
            squares[k] += a * a + b * b + c * c
    least = squares[0]
    for k in range(n):
        least = squares[k] if squares[k] < least else least
    return least / m


@inner
def _season_error(usual: Singles, z: Singles) -> float:
    """Return the mean square of the channels' running misses from a bin of the profile."""
    total, count = 0.0, 0
    for j in range(z.shape[1]):
        miss = features.TINY
        if usual[1, j] and not z[state.CONDITION, j]:
            miss, count = np.float64((z[NOW, j] - usual[0, j]) * usual[1, j]), count + 1
        z[MISS, j] += _SEASON_RATE * (min(max(miss, -_LARGEST_MISS), _LARGEST_MISS) - z[MISS, j])
        total += z[MISS, j] * z[MISS, j]
    return _SEASON_FLOOR + total / count if count else np.nan
