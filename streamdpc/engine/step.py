"""One row: reconstruct it, judge it, and decide whether it may be learnt.

A row is judged in three views, each a whitened error that is near 1 on a normal row:

- sudden: this row's reconstruction error, less what the last few errors foretold;
- spread: the running mean of the sudden error, for a relation that has come loose;
- level: the running mean of each channel's departure from its baseline, for a lasting shift.

The row loop and the block path both run `advance`. docs/method.md has the reasons in full.
"""

import numpy as np
from numpy.typing import NDArray

from streamdpc._compile import Array, Indices, kernel
from streamdpc.engine.blame import blame
from streamdpc.engine.filter import correct, shift_factors, update_covariance
from streamdpc.engine.lines import ALARM, LEVEL_VIEW, SPREAD_VIEW, SUDDEN_VIEW, TYPICAL, WATCH
from streamdpc.engine.model import (
    AGE,
    AR,
    BASELINE,
    CALM,
    CENTRE,
    COMMON,
    COUNTERS,
    COVARIANCE,
    ENDED,
    ERROR,
    FACTORS,
    FIT,
    FOLLOW,
    FORECAST,
    GAIN,
    HELD,
    INNOVATION,
    LAG,
    LATCHED,
    LEADER,
    LEVEL,
    LIMIT,
    MEAN,
    PRECISION,
    RUN,
    SPREAD,
    STEADY,
    SURPRISED,
    WORK,
    Z,
)
from streamdpc.engine.whitening import distance, fill_missing
from streamdpc.engine.window import FACTOR_NOTES, OVERFLOW

STATUSES = ("warming_up", "normal", "anomaly", "shifted", "rebaselined")
WARMING_UP, NORMAL, ANOMALY, SHIFTED, REBASELINED = range(5)

# Columns of the results. Given room from SHARES on, an alarm's channels get their shares there.
SCORE, RECONSTRUCTION_ERROR, STATUS, SHARES = range(4)

# The rate of each running mean. All remember about ten rows: long enough to average noise away,
# and short enough for an alarm to end soon after its cause.
MEAN_RATE = 0.1
LEVEL_RATE = 0.15
_SPREAD_RATE = 0.07
# A steady channel's baseline follows this slowly, and only while nothing is suspect.
BASELINE_RATE = 0.0005
# Readings further out than this many deviations move the tracker no further.
FAR = 1e4
# This many suspect rows in a row are a lasting change, not a burst of noise.
_LASTING = 8
# Evidence is 0 at a line and -1 on a typical row. A hold ends this far under the watch lines, so
# that a fault near them is not learnt in instalments.
_RELEASE = 0.3
# The running means stop this far over their alarm lines, so they fall back as soon after a huge
# fault as after a small one.
_CEILING = 0.3
# A lasting change scores just over the line, which leaves the top of the scale to new events.
_LASTING_WEIGHT = 0.1
# Rows that the tracker is given to find its feet under a new baseline.
_FOOTING = 5
# A refit waits for this many calm rows, since it restarts the tracker from the window's end.
_CALM_BEFORE_REFIT = 20
_MOST_DELAY = 100


@kernel
def _standardize(row: Array, columns: Indices, table: Array, z: Array) -> tuple[bool, float]:
    """Fill ``z``. Return whether it has no gaps, and how many times past `FAR` it reached."""
    total, peak = 0.0, FAR
    for j in range(columns.shape[0]):
        x = row[columns[j]]
        value = (x - table[CENTRE, j]) * table[GAIN, j] if abs(x) < OVERFLOW else np.nan
        if abs(value) > table[LIMIT, j]:
            if table[LIMIT, j] == FAR:
                peak = max(peak, min(abs(value), 1e100))
            value = np.copysign(table[LIMIT, j], value)
        z[j] = value
        total += value
    return not np.isnan(total), peak / FAR


@kernel
def _reconstruct(table: Array, loadings: Array, newest: Indices, whole: bool, tracker: Array) -> None:
    """Run the filter on the standardised row, and fill in its errors and innovations."""
    d, m = loadings.shape
    z, factors, covariance = tracker[Z], tracker[FACTORS], tracker[COVARIANCE:]
    if not (tracker[COUNTERS, STEADY] and whole):
        steady = update_covariance(covariance, z, loadings, table[PRECISION], newest)
        tracker[COUNTERS, STEADY] = steady and whole
    shift_factors(factors, newest, d)
    for a in range(d):
        tracker[FORECAST, a] = factors[a]
    correct(factors, covariance, z, loadings, table[PRECISION], tracker[FIT], tracker[WORK])
    for j in range(m):
        residual = z[j] - tracker[FIT, j]
        tracker[ERROR, j] = residual - tracker[MEAN, j]
    for c in range(newest.shape[0]):
        tracker[ERROR, m + c] = factors[newest[c]] - tracker[MEAN, m + c]
    for i in range(m + newest.shape[0]):
        foretold = table[AR, i] * tracker[LAG, i]
        tracker[INNOVATION, i] = tracker[ERROR, i] - foretold


@kernel
def _plain_error(row: Array, columns: Indices, table: Array, fit: Array) -> float:
    """Return the sum of squared residuals in the data's units."""
    total = 0.0
    for j in range(columns.shape[0]):
        residual = row[columns[j]] - table[CENTRE, j] - fit[j] / table[GAIN, j]
        total += 0.0 if np.isnan(residual) else residual * residual
    return total


@kernel
def _discount(trust: float, newest: Indices, d: int, m: int, tracker: Array) -> None:
    """Keep only the share ``trust`` of what this row told the filter, so a spike has no echo."""
    for c in range(newest.shape[0]):
        tracker[FORECAST, newest[c]] = tracker[FACTORS, newest[c]] - tracker[INNOVATION, m + c]
    for a in range(d):
        tracker[FACTORS, a] += (1.0 - trust) * (tracker[FORECAST, a] - tracker[FACTORS, a])
    for c in range(newest.shape[0]):
        tracker[COVARIANCE + newest[c], newest[c]] += 1.0 - trust
    tracker[COUNTERS, STEADY] = False


@kernel
def _remember(trust: float, jump: float, table: Array, m: int, q: int, tracker: Array) -> None:
    """Update the running means. The errors' mean first takes up the share ``jump`` at once."""
    for j in range(m):
        # A missing reading is taken to be its reconstruction plus its usual residual.
        z, fit = tracker[Z, j], tracker[FIT, j]
        z = fit + tracker[MEAN, j] if np.isnan(z) else z
        departure = z - table[COMMON, j] * fit - tracker[BASELINE, j]
        tracker[WORK, j] = trust * departure
        tracker[LEVEL, j] += trust * LEVEL_RATE * (departure - tracker[LEVEL, j])
    for i in range(q):
        error = tracker[ERROR, i] - (1.0 - trust) * tracker[INNOVATION, i]
        if np.isnan(error):
            error = table[AR, i] * tracker[LAG, i]
        tracker[MEAN, i] += (jump + (1.0 - jump) * MEAN_RATE) * error
        tracker[LAG, i] = (1.0 - jump) * error


@kernel
def _evidence(log_error: float, lines: Array, line: int, view: int) -> float:
    """Put a view's error on the common scale: 0 at the line, -1 on a typical row."""
    return (log_error - lines[line, view]) / (lines[line, view] - lines[TYPICAL, view])


@kernel
def _ceiling(lines: Array, view: int) -> float:
    top = max(lines[ALARM, view], lines[WATCH, view])
    return np.exp(top + _CEILING * (top - lines[TYPICAL, view]))


@kernel
def _hold(suspicion: float, may_hold: bool, counters: Array) -> None:
    """Begin, lengthen or end a hold. A hold reaches back to the first of its suspect rows."""
    counters[RUN] = counters[RUN] + 1 if suspicion > 0 else 0
    counters[ENDED] = counters[HELD] if suspicion <= -_RELEASE else 0
    if counters[HELD]:
        counters[HELD] = 0 if counters[ENDED] else counters[HELD] + 1
    elif counters[RUN] >= _LASTING and may_hold:
        counters[HELD] = _LASTING
    counters[CALM] = 0 if suspicion > 0 or counters[HELD] else counters[CALM] + 1


@kernel
def advance(
    rows: Array,
    notes: NDArray[np.float32],
    start: int,
    stop: int,
    due: int,
    hold_limit: int,
    youth: float,
    lines: Array,
    columns: Indices,
    table: Array,
    loadings: Array,
    newest: Indices,
    sudden_whitener: Array,
    level_whitener: Array,
    before: Array,
    tracker: Array,
    results: Array,
) -> int:
    """Judge ``rows[start:stop]``, moving a copy of ``before`` on in ``tracker``.

    Return the number of rows done. It is negative if the last of them leaves the engine
    something to do: a hold has ended or run out, or the refit that is ``due`` can be made.
    """
    for a in range(before.shape[0]):
        for i in range(before.shape[1]):
            tracker[a, i] = before[a, i]
    counters = tracker[COUNTERS]
    d, m = loadings.shape
    q = m + newest.shape[0]
    watch, level_top = np.exp(lines[WATCH, SUDDEN_VIEW]), _ceiling(lines, LEVEL_VIEW)
    spread_top = _ceiling(lines, SPREAD_VIEW)
    sudden_top = 1.5 * np.exp(lines[ALARM, SUDDEN_VIEW])
    for t in range(start, stop):
        row = rows[t]
        whole, beyond = _standardize(row, columns, table, tracker[Z])
        _reconstruct(table, loadings, newest, whole, tracker)

        # The sudden view. A missing entry counts as a typical one.
        gaps = 0 if whole else fill_missing(sudden_whitener, tracker[INNOVATION])
        sudden = distance(sudden_whitener, tracker[INNOVATION], tracker[WORK])
        sudden = (sudden + gaps) / (q * youth)
        # Under a new baseline the old model stands in, and only what is new to it counts.
        age = counters[AGE]
        allowance = max(counters[SPREAD], 1.0) if age >= 0 else 1.0
        sudden = max(sudden / allowance, 1e-12)

        # One surprise is discounted as a spike. A second is a jump, and the tracker goes with it.
        trust, jump = 1.0, 0.0
        if 0 <= age < _FOOTING:
            jump = 1.0
        elif sudden > watch and counters[SURPRISED]:
            jump = 1.0 - np.sqrt(watch / sudden)
        elif sudden > watch:
            trust = watch / sudden
            _discount(trust, newest, d, m, tracker)
        counters[SURPRISED] = sudden > watch
        _remember(trust, jump, table, m, q, tracker)

        # The lasting views.
        spread = counters[SPREAD]
        spread += trust * _SPREAD_RATE * (min(sudden, sudden_top) * allowance - spread)
        counters[SPREAD] = spread if age >= 0 else min(spread, spread_top)
        level = distance(level_whitener, tracker[LEVEL], tracker[FORECAST]) / (m * youth)
        if level > level_top:
            cut = np.sqrt(level_top / level)
            for j in range(m):
                tracker[LEVEL, j] *= cut

        logs = (np.log(sudden), np.log(max(spread, 1e-12)), np.log(max(level, 1e-12)))
        suspicion = evidence = -np.inf
        for view in range(3 if age < 0 else 1):
            suspicion = max(suspicion, _evidence(logs[view], lines, WATCH, view))
            alarm = _evidence(logs[view], lines, ALARM, view)
            if alarm > evidence:
                evidence, counters[LEADER] = alarm, view
        new = _evidence(logs[SUDDEN_VIEW] + 2 * np.log(beyond), lines, ALARM, SUDDEN_VIEW)
        counters[LEADER] = SUDDEN_VIEW if new > 0 else counters[LEADER]

        _hold(suspicion, hold_limit > 0 and age < 0, counters)
        counters[LATCHED] = counters[HELD] and (counters[LATCHED] or evidence > 0)
        evidence += _RELEASE * counters[LATCHED]
        if evidence > 0:
            evidence = max(new, _LASTING_WEIGHT * np.log1p(evidence))
        follow = BASELINE_RATE if counters[CALM] else 0.0
        for j in range(m):
            tracker[BASELINE, j] += (follow + table[FOLLOW, j]) * tracker[WORK, j]

        # The verdict. The odds of the score grow slowly, so large errors keep their order.
        odds = 1.0 + evidence if evidence > 0 else np.exp(evidence)
        score = odds / (1.0 + odds)
        status = NORMAL if score <= 0.5 else SHIFTED if counters[HELD] and new <= 0 else ANOMALY
        if age >= 0:
            counters[AGE] += 1
            if age < _FOOTING:
                score, status = 0.0, NORMAL
        overflows = 0
        for j in range(row.shape[0]):
            overflows += abs(row[j]) >= OVERFLOW
        if overflows:
            score, status = 1.0, ANOMALY
        for view in range(3):
            notes[t, view] = logs[view] if age < 0 and gaps < m and not overflows else np.nan
        for c in range(newest.shape[0]):
            notes[t, FACTOR_NOTES + c] = tracker[FACTORS, newest[c - 1] + 1 if c else 0]
        done = t + 1 - start
        results[done - 1, SCORE] = score
        results[done - 1, RECONSTRUCTION_ERROR] = _plain_error(row, columns, table, tracker[FIT])
        results[done - 1, STATUS] = status
        if score > 0.5 and results.shape[1] > SHARES:
            shares = results[done - 1][SHARES:]
            blame(row, columns, table, loadings, newest, sudden_whitener, level_whitener, tracker, shares)

        if counters[HELD]:
            if counters[HELD] >= hold_limit:
                return -done
        elif counters[ENDED] or t + 1 >= due + (counters[CALM] < _CALM_BEFORE_REFIT) * _MOST_DELAY:
            return -done
    return stop - start
