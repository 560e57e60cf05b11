"""Give a judged row its reason, the channels that are to blame, and what each should have read."""

import numpy as np

from streamdpc.next_engine import checks as names
from streamdpc.next_engine._compile import (
    Array,
    Indices,
    Record,
    Records,
    Singles,
    inner,
    kernel,
    stage,
)
from streamdpc.next_engine.checks import COMMON, DRIFT, NOISE, SEASON, SHIFT, SPIKE, STUCK
from streamdpc.next_engine.intake.kinds import OVERFLOW
from streamdpc.next_engine.step import convert, state
from streamdpc.next_engine.step.distances import distance, impute
from streamdpc.next_engine.step.features import find_residual
from streamdpc.next_engine.step.model import LEVEL, RESIDUAL, TREND, Fitted, Model
from streamdpc.next_engine.step.state import (
    BASE,
    CONDITION,
    FAST,
    LAG1,
    MISS,
    MOTION,
    NOW,
    SLOW,
    Rows,
)

# The lines of `room`. A share is signed by the way that its channel departed.
_SHARE, _IS_OUT, _EXPECTED, _DEPARTURE, _GRADIENT, _OFFSET, _ROOM = range(7)
_MOST_BLAMED = 4
# A share grows with the squared departure up to about this, and then with its logarithm, so that
# a large fault hides no second one. On that scale, a stuck or silent channel has the second.
_PLAIN, _RUN_SHARE = 10.0, 10.0
# A lasting change raises nearly all errors, and a slow mean's the most. So the more telling checks
# get a lead, as a log error. A sudden one has it only if it is so far over the running noise.
_LEADS, _NEWS = np.array([20.0, 3.0, 3.7, 0.5, 0.0, 20.4, 3.7]), 1.5
_OFF_SEASON = 2.0  # a running miss of so many usual ones is to blame
_ONE_STEP = 1.4  # expected values lie between a coarse sensor's steps, so this is still one
_HARMLESS_SCORE = 0.4  # about that of a row at the watch threshold


@kernel
def explain(
    fitted: Fitted, sensors: Records, rows: Rows, journal: Singles, bases: Array, chosen: Indices
) -> Array:
    """Return the shares and the expected readings of the ``chosen`` among some rows just judged.

    It notes their reasons, and takes back an alarm that is only for departures that do not matter.
    """
    (model, (period, bins, _, _), thresholds), m = fitted, len(fitted[0].variance)
    out, room = np.empty((len(chosen), 2, m)), np.empty((_ROOM + journal.shape[1] // m, m), "f4")
    for i in range(len(chosen)):
        t, z = chosen[i], room[_ROOM:]
        note, flat = rows.notes[t], z.reshape(-1)
        for j in range(len(flat)):
            flat[j] = journal[t, j]
        note.reason, is_alarm = _reason(note, thresholds.checks), note.score > 0.5
        _blame(model, thresholds.checks, note, z, flat, room)
        if note.status == names.ANOMALY and note.reason not in (SPIKE, COMMON):
            note.status = names.SHIFTED if note.is_fault or note.reason >= STUCK else note.status
        _expect(model, is_alarm, z, flat[LAG1 * m :], room)
        for j in range(m if is_alarm and note.reason == SEASON else 0):
            usual = bins[convert.position_at(note.time, period, len(bins)) % len(bins), :, j]
            room[_EXPECTED, j], miss = usual[0] if usual[1] else room[_EXPECTED, j], z[MISS, j]
            room[_SHARE, j], room[_IS_OUT, j] = miss * abs(miss), abs(miss) > _OFF_SEASON
        _settle(sensors, rows.values[t], bases[t % len(bases)], note, room, out[i])
    return out


@inner
def _reason(note: Record, checks: Records) -> int:
    """Name the check that is furthest over its high point, or else a long run."""
    errors, reason, most = note.log_errors, SPIKE, -np.inf
    for i in range(len(errors)):
        over = min(errors[i] - checks[i].high, checks[i].most - 0.5)
        if over > 0:
            is_old = i in (SPIKE, COMMON) and errors[SPIKE] - errors[NOISE] < _NEWS
            over = 0.0 if is_old else over + _LEADS[i]
        if checks[i].weight and over > most:
            reason, most = i, over
    return reason if note.reason < STUCK or most > _LEADS[SPIKE] + _NEWS else note.reason


@stage
def _blame(
    model: Model, checks: Records, note: Record, z: Singles, flat: Singles, room: Singles
) -> None:
    """Leave out the worst channel until the rest are normal, and take the fault out of the past."""
    errors, k, check, departure = note.log_errors, LEVEL, checks[SHIFT], room[_DEPARTURE]
    is_sudden, has_shifted = note.reason in (SPIKE, COMMON), errors[SHIFT] > check.high
    if is_sudden or (errors[SPIKE] > checks[SPIKE].high and not has_shifted):
        k, check = RESIDUAL, checks[SPIKE]
    elif errors[DRIFT] > checks[DRIFT].high and not has_shifted:
        k, check = TREND, checks[DRIFT]
    precision, (m, width), is_noisy = model.precision[k], model.precision.shape[1:], k == RESIDUAL
    find_residual(z, flat[LAG1 * m :], model.projection, model.slopes, model.means, departure)
    for j in range(m):
        room[_OFFSET, j] = z[SLOW if k == TREND else FAST, j] - model.means[k, j]
        departure[j] = departure[j] if k == RESIDUAL else room[_OFFSET, j]
        room[_IS_OUT, j] = z[CONDITION, j]
        room[_SHARE, j] = _RUN_SHARE if z[CONDITION, j] == state.IN_LONG_RUN else 0.0
    small = 1 / m if note.reason < STUCK else 1e-6  # a long run needs no help from the others
    for n_blamed in range(_MOST_BLAMED + 1):
        impute(precision, departure, room[_IS_OUT])
        error, worst = distance(precision, departure, room[_GRADIENT]), -1
        for j in range(m):  # those that are still in get small shares
            if not room[_IS_OUT, j]:
                slope = room[_GRADIENT, j]
                size = np.log(1 + slope * slope / precision[j, j % width] / _PLAIN) * small
                room[_SHARE, j] = size if slope > 0 else -size
                worst = j if worst < 0 or size > abs(room[_SHARE, worst]) else worst
        is_done = error <= np.exp(check.high + check.width) and (n_blamed or note.reason >= STUCK)
        if worst < 0 or is_done or n_blamed == _MOST_BLAMED:
            break
        room[_IS_OUT, worst], room[_SHARE, worst] = 1, room[_SHARE, worst] / small
        if not n_blamed and note.reason == NOISE and k == LEVEL:  # an offset raises the noise too
            offset = room[_GRADIENT, worst] / precision[worst, worst % width]
            is_noisy = z[MOTION, worst] > abs(offset)
            note.reason = NOISE if is_noisy or not check.weight else SHIFT
    for i in range(BASE, len(z) + MISS if note.score > 0.5 and not is_sudden else 0):
        if i != NOW and is_noisy:
            impute(model.precision[LEVEL], z[i], room[_IS_OUT])
        elif i != NOW:
            for j in range(m):
                z[i, j] -= room[_OFFSET, j] - departure[j]


@stage
def _expect(model: Model, is_alarm: bool, z: Singles, past: Singles, room: Singles) -> None:
    """Add to each channel's prediction what the trusted channels' residuals imply of its own."""
    precision, residual = model.precision[RESIDUAL], room[_DEPARTURE]
    width = precision.shape[1]
    find_residual(z, past, model.projection, model.slopes, model.means, residual)
    for j in range(len(residual)):
        room[_IS_OUT, j] = room[_IS_OUT, j] if is_alarm else z[CONDITION, j]
        room[_EXPECTED, j] = z[NOW, j] - residual[j]
        residual[j] = 0.0 if room[_IS_OUT, j] else residual[j]
    impute(precision, residual, room[_IS_OUT])
    distance(precision, residual, room[_GRADIENT])
    for j in range(len(residual)):
        room[_EXPECTED, j] += residual[j] - room[_GRADIENT, j] / precision[j, j % width]


@inner
def _settle(
    sensors: Records, row: Array, bases: Array, note: Record, room: Singles, out: Array
) -> None:
    """Put the shares and the expected readings in ``out``, and excuse what does not matter."""
    total, n_blamed, n_harmless = 0.0, 0, 0
    for j in range(out.shape[1]):
        sensor, share = sensors[j], room[_SHARE, j]
        unit = 1 / sensor.scale if sensor.scale else 0.0
        value = sensor.centre + room[_EXPECTED, j] * unit
        if note.score > 0.5:  # channels that are far out themselves can call for any value at all
            value = min(max(value, sensor.least), sensor.most)
        out[0, j], out[1, j] = abs(share) + 1e-30, convert.as_reading(sensor, bases[:, j], value)
        if note.score == 1:
            out[0, j] = abs(row[j]) >= OVERFLOW
        elif note.score > 0.5 and room[_IS_OUT, j] and share:
            change = abs(convert.as_reading(sensor, bases[:, j], row[j]) - out[1, j])
            is_small = abs(row[j] - value) < _ONE_STEP * sensor.step * unit
            is_small, n_blamed = is_small or change < sensor.min_change, n_blamed + 1
            if share != _RUN_SHARE and (is_small or share * sensor.direction < 0):
                out[0, j], n_harmless = out[0, j] * 1e-9, n_harmless + 1
        total += out[0, j]
    for j in range(out.shape[1]):
        out[0, j] /= total
    if n_harmless == n_blamed > 0 and note.reason < STUCK:
        note.score, note.status = _HARMLESS_SCORE, names.NORMAL
