"""One row: reconstruct it, judge it, and decide whether it may be learnt.

The row loop and the block path both run `advance`. docs/method.md has the reasons in full.
"""

import numpy as np
from numpy.typing import NDArray

from streamdpc._compile import Array, Indices, inlined, lean_kernel
from streamdpc.engine import model as at
from streamdpc.engine.blame import blame, take_fault_out
from streamdpc.engine.lines import (
    ALARM,
    CEILING,
    LEVEL_VIEW,
    SPREAD_VIEW,
    SUDDEN_VIEW,
    TYPICAL,
    WATCH,
)
from streamdpc.engine.tracking import absorb, innovate, predict, reconstruct, standardize_row
from streamdpc.engine.views import level_error, spread_error, sudden_error
from streamdpc.engine.window import FACTOR_NOTES, OVERFLOW

STATUSES = ("warming_up", "normal", "anomaly", "shifted", "rebaselined")
WARMING_UP, NORMAL, ANOMALY, SHIFTED, REBASELINED = range(5)

# Columns of the results. Given room from SHARES on, an alarm's channels get their shares there.
SCORE, RECONSTRUCTION_ERROR, STATUS, SHARES = range(4)

# This many suspect rows in a row are a lasting change, not a burst of noise.
_LASTING = 8
# Evidence is 0 at a line and -1 on a typical row. A hold ends this far under the watch lines, so
# that a fault near them is not learnt in instalments.
_RELEASE = 0.25
# A lasting change scores just over the line, which leaves the top of the scale to new events.
_LASTING_WEIGHT = 0.1
# An error as far past the line as the line is past a typical row scores about 0.85.
_STEEPNESS = 5.0
# Rows that the tracker is given to find its feet under a new baseline.
_FOOTING = 5
# A refit waits for this many calm rows, since it restarts the tracker from the window's end.
_CALM_BEFORE_REFIT = 20
MOST_DELAY = 100


@inlined
def _plain_error(row: Array, columns: Indices, table: Array, fit: Array) -> float:
    """Return the sum of squared residuals in the data's units."""
    total = 0.0
    for j in range(columns.shape[0]):
        residual = row[columns[j]] - table[at.CENTRE, j] - fit[j] / table[at.GAIN, j]
        total += 0.0 if np.isnan(residual) else residual * residual
    return total


@lean_kernel
def _evidence(log_error: float, line: float, typical: float) -> float:
    """Put a view's error on the common scale: 0 at the line, -1 on a typical row."""
    return (log_error - line) / (line - typical)


@inlined
def _hold(suspicion: float, may_hold: bool, counters: Array) -> None:
    """Begin, lengthen or end a hold. A hold reaches back to the first of its suspect rows."""
    counters[at.RUN] = counters[at.RUN] + 1 if suspicion > 0 else 0
    counters[at.ENDED] = counters[at.HELD] if suspicion <= -_RELEASE else 0
    if counters[at.HELD]:
        counters[at.HELD] = 0 if counters[at.ENDED] else counters[at.HELD] + 1
    elif counters[at.RUN] >= _LASTING and may_hold:
        counters[at.HELD] = _LASTING
    counters[at.CALM] = 0 if suspicion > 0 or counters[at.HELD] else counters[at.CALM] + 1


@lean_kernel
def advance(
    rows: Array,
    notes: NDArray[np.float32],
    start: int,
    stop: int,
    before: Array,
    tracker: Array,
    results: Array,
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
) -> int:
    """Judge ``rows[start:stop]``, moving a copy of ``before`` on in ``tracker``.

    Return the number of rows done. It is negative if the last of them leaves the engine
    something to do: a hold has ended or run out, or the refit that is ``due`` can be made.
    """
    for a in range(before.shape[0]):
        for i in range(before.shape[1]):
            tracker[a, i] = before[a, i]
    counters = tracker[at.COUNTERS]
    m = loadings.shape[1]
    q = m + newest.shape[0]
    watch = np.exp(lines[WATCH, SUDDEN_VIEW])
    spread_top, level_top = np.exp(lines[CEILING, SPREAD_VIEW]), np.exp(lines[CEILING, LEVEL_VIEW])
    for t in range(start, stop):
        row = rows[t]
        whole, beyond = standardize_row(row, columns, table, tracker[at.Z])
        predict(table, loadings, newest, whole, tracker)
        innovate(table, loadings, newest, tracker)

        sudden, gaps, repeats = sudden_error(sudden_whitener, whole, tracker)
        # Under a new baseline the old model stands in, and only what is new to it counts.
        age = counters[at.AGE]
        allowance = max(counters[at.SPREAD], 1.0) if age >= 0 else 1.0
        sudden = max(sudden / (youth * allowance), 1e-12)

        # A surprise is dropped as a spike. If it repeats, it is a jump that the tracker takes.
        counters[at.SURPRISED] = sudden > watch
        if sudden > watch:
            take_fault_out(watch * youth * q, table, loadings, newest, sudden_whitener, tracker)
        absorb(repeats or 0 <= age < _FOOTING, table, m, q, tracker)
        reconstruct(table, loadings, tracker)
        top = spread_top if age < 0 else np.inf
        trust = min(watch / sudden, 1.0)
        spread = spread_error(min(sudden, watch) * allowance, trust, top, counters)
        level = level_error(level_whitener, table, level_top * youth, tracker) / youth

        logs = (np.log(sudden), np.log(max(spread, 1e-12)), np.log(max(level, 1e-12)))
        suspicion = evidence = -np.inf
        for view in range(3 if age < 0 else 1):
            typical = lines[TYPICAL, view]
            suspicion = max(suspicion, _evidence(logs[view], lines[WATCH, view], typical))
            alarm = _evidence(logs[view], lines[ALARM, view], typical)
            if alarm > evidence:
                evidence, counters[at.LEADER] = alarm, view
        uncut = logs[SUDDEN_VIEW] + 2 * np.log(beyond)
        new = _evidence(uncut, lines[ALARM, SUDDEN_VIEW], lines[TYPICAL, SUDDEN_VIEW])
        counters[at.LEADER] = SUDDEN_VIEW if new > 0 else counters[at.LEADER]

        _hold(suspicion, hold_limit > 0 and age < 0, counters)
        if evidence > 0:
            evidence = max(new, _LASTING_WEIGHT * np.log1p(evidence))

        # The verdict. The odds of the score grow slowly, so large errors keep their order.
        odds = 1.0 + _STEEPNESS * evidence if evidence > 0 else np.exp(evidence)
        score = odds / (1.0 + odds)
        status = NORMAL if score <= 0.5 else SHIFTED if counters[at.HELD] and new <= 0 else ANOMALY
        if age >= 0:
            counters[at.AGE] += 1
            if age < _FOOTING:
                score, status = 0.0, NORMAL
        overflows = 0
        for j in range(row.shape[0]):
            overflows += abs(row[j]) >= OVERFLOW
        if overflows:
            score, status = 1.0, ANOMALY
        for view in range(3):
            notes[t, view] = logs[view] if age < 0 and gaps < m else np.nan
        for c in range(newest.shape[0]):
            notes[t, FACTOR_NOTES + c] = tracker[at.FACTORS, newest[c - 1] + 1 if c else 0]
        done = t + 1 - start
        results[done - 1, SCORE] = score
        results[done - 1, RECONSTRUCTION_ERROR] = _plain_error(row, columns, table, tracker[at.FIT])
        results[done - 1, STATUS] = status
        if score > 0.5 and results.shape[1] > SHARES:
            shares = results[done - 1][SHARES:]
            blame(
                row,
                columns,
                table,
                loadings,
                newest,
                sudden_whitener,
                level_whitener,
                tracker,
                shares,
            )

        if counters[at.HELD]:
            if counters[at.HELD] >= hold_limit:
                return -done
        elif (
            counters[at.ENDED]
            or t + 1 >= due + (counters[at.CALM] < _CALM_BEFORE_REFIT) * MOST_DELAY
        ):
            return -done
    return stop - start
