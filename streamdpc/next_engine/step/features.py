"""Bring a row into the running features ``z``, and see what the model makes of them."""

from typing import NamedTuple

import numpy as np

from streamdpc.next_engine._compile import Array, Record, Records, Singles, inner, stage
from streamdpc.next_engine.intake.kinds import OVERFLOW
from streamdpc.next_engine.step import state
from streamdpc.next_engine.step.distances import dot
from streamdpc.next_engine.step.model import RESIDUAL
from streamdpc.next_engine.step.runs import follow_run
from streamdpc.next_engine.step.state import BASE, CONDITION, FAST, LAG1, LAG2, MOTION, NOW, SLOW

# The running means reach back over some 3, 12 and 50 rows, and the motion over 10.
FAST_RATE, BASE_RATE, SLOW_RATE, MOTION_RATE = 0.3, 0.08, 0.02, 0.1
JITTER = 1e-6  # a constant has not moved until it has by this share: singles round by a tenth of it
_FIRST_MOVE = 3.0  # a constant has no unit but its first move, which counts as so many deviations
FARTHEST = 1e4  # a standardised value stops here, so that singles can sum its squares
TINY = 1e-15  # keeps a mean from decaying into denormal numbers, which are slow
_FILLING_RATE = 0.1  # at which a missing value moves towards the level that the others imply
_WILDEST = 10.0  # guess at a missing value


class Intake(NamedTuple):
    n_read: int
    n_stuck: int
    n_silent: int
    largest: float  # standardised value, before it was stopped


@stage
def move_past(z: Singles, smoother: Record) -> None:
    """Make the newest row a past one."""
    for i in range(len(z) + state.MISS - 1, NOW, -1):
        copy(z[i - 1], z[i])
    rate = max(BASE_RATE, 1 / (smoother.n_rows + 1))
    for j in range(z.shape[1]):
        z[BASE, j] += rate * (z[LAG1, j] - z[BASE, j]) + TINY


@inner
def take_in(
    row: Array, sensors: Records, runs: Records, is_trusted: bool, z: Singles, gaps: Singles
) -> Intake:
    """Make ``row`` the newest, and note in ``gaps`` how many rows each channel has just missed.

    A stuck channel counts as missing, so that it has an expected value and returns calmly.
    """
    n_read, n_stuck, n_silent, largest = 0, 0, 0, 0.0
    for j in range(z.shape[1]):
        sensor, gap, repeat = sensors[j], runs[state.GAPS, j], runs[state.REPEATS, j]
        is_missing, move, is_stuck = not abs(row[j]) < OVERFLOW, row[j] - sensor.centre, False
        gaps[j] = gap.length + (repeat.length if repeat.length > repeat.limit else 0)
        is_silent = follow_run(gap, is_missing, False, 0.0, is_trusted)
        if not is_missing:
            if not sensor.scale and abs(move) > JITTER * abs(sensor.centre) + 1 / OVERFLOW:
                sensor.scale = _FIRST_MOVE / abs(move)
            value = row[j] if sensor.scale else sensor.centre
            is_stuck = follow_run(repeat, value == repeat.value, True, value, is_trusted)
        if is_missing or is_stuck:
            z[CONDITION, j] = state.IN_LONG_RUN if is_stuck or is_silent else state.MISSING
            gaps[j] += 1
        else:
            z[NOW, j], z[CONDITION, j] = min(max(move * sensor.scale, -FARTHEST), FARTHEST), 0
            n_read, largest = n_read + 1, max(largest, abs(move * sensor.scale))
        n_stuck, n_silent = n_stuck + is_stuck, n_silent + is_silent
    return Intake(n_read, n_stuck, n_silent, largest)


@inner
def copy(source: Singles, target: Singles) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def add(target: Singles, times: float, source: Singles) -> None:
    for i in range(len(target)):
        target[i] += np.float32(times) * source[i]


@inner
def find_residual(
    z: Singles, past: Singles, projection: Singles, slopes: Singles, means: Singles, out: Singles
) -> None:
    """Take from each channel what the factor values of the ``past``, and its own past, predict."""
    q = len(projection)
    for j in range(len(out)):
        own = slopes[q, j] * z[BASE, j] + slopes[q + 1, j] * z[LAG1, j]
        out[j] = z[NOW, j] - means[RESIDUAL, j] - own - slopes[q + 2, j] * z[LAG2, j]
    for i in range(q):
        add(out, -np.float64(dot(projection[i], past)), slopes[i])


@inner
def fill_gaps(gaps: Singles, implied: Singles, imputed: Singles, z: Singles, out: Singles) -> None:
    """Give missing cells the ``imputed`` residuals, and draw them towards the ``implied`` values.

    A residual that follows a gap counts for less, the longer that was.
    """
    for j in range(len(out)):
        if z[CONDITION, j]:
            guess = z[NOW, j] - out[j] + imputed[j]
            z[NOW, j] = min(max(guess + _FILLING_RATE * (implied[j] - guess), -_WILDEST), _WILDEST)
        trust = 0.0 if z[CONDITION, j] else 1 / np.sqrt(1.0 + 3 * gaps[j])
        out[j] = imputed[j] + trust * (out[j] - imputed[j])


@inner
def move_means(z: Singles, smoother: Record, is_starting: bool) -> None:
    """Take the newest row into the means. While a machine starts they stay short, with no trail."""
    is_first = not smoother.n_rows
    smoother.n_rows = 3 if is_starting and smoother.n_rows > 2 else smoother.n_rows + 1
    fast, slow = max(FAST_RATE, 1 / smoother.n_rows), max(SLOW_RATE, 1 / smoother.n_rows)
    for j in range(z.shape[1]):
        if is_first:
            z[LAG1, j] = z[BASE, j] = z[NOW, j]
        z[FAST, j] += fast * (z[NOW, j] - z[FAST, j]) + TINY
        z[SLOW, j] += slow * (z[NOW, j] - z[SLOW, j]) + TINY
        z[MOTION, j] += MOTION_RATE * (abs(z[NOW, j] - z[LAG1, j]) - z[MOTION, j]) + TINY


@stage
def rebuild(filter: Singles, loadings: Singles, z: Singles, flat: Singles, out: Singles) -> None:
    """Estimate the factors from the newest rows, into ``out``, and rebuild the row from them."""
    copy(loadings[-1], z[state.REBUILT])
    for i in range(len(filter)):
        out[i] = dot(filter[i, :-1], flat[NOW * z.shape[1] :]) + filter[i, -1]
        add(z[state.REBUILT], np.float64(out[i]), loadings[i])


@inner
def reconstruction_error(row: Array, units: Array, sensors: Records, rebuilt: Singles) -> float:
    """Return the sum of squared residuals in the data's units, and infinity if one overflows."""
    total = 0.0
    for j in range(len(rebuilt)):
        if abs(row[j]) >= OVERFLOW:
            return np.inf
        miss = row[j] - sensors[j].centre
        miss -= rebuilt[j] / sensors[j].scale if sensors[j].scale else 0.0
        total += 0.0 if np.isnan(miss) else miss * miss * units[j] * units[j]
    return min(total, OVERFLOW * OVERFLOW)
