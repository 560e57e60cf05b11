"""One row: reconstruct it, judge it, and decide whether it may be learnt.

The row loop and the block path both run `advance`. docs/method.md has the reasons in full.
"""

import numpy as np
from numpy.typing import NDArray

from streamdpc._compile import Array, Indices, inlined, lean_kernel
from streamdpc.engine import model as at
from streamdpc.engine.blame import blame, take_fault_out
from streamdpc.engine.lines import CEILING, LEVEL_VIEW, SPREAD_VIEW, SUDDEN_VIEW, WATCH
from streamdpc.engine.tracking import absorb, innovate, predict, reconstruct, standardize_row
from streamdpc.engine.verdict import ANOMALY, NORMAL, score_and_status, update_hold, weigh
from streamdpc.engine.views import level_error, spread_error, sudden_error
from streamdpc.engine.window import FACTOR_NOTES, OVERFLOW

# Columns of the results. Given room from SHARES on, an alarm's channels get their shares there.
SCORE, RECONSTRUCTION_ERROR, STATUS, SHARES = range(4)

# Rows that the tracker is given to find its feet under a new baseline.
_FOOTING = 5
# A refit waits for this many calm rows, since it restarts the tracker from the window's end.
_CALM_BEFORE_REFIT = 20
MOST_DELAY = 100
_TINY = 1e-12  # an error of zero has no logarithm


@inlined
def _plain_error(row: Array, columns: Indices, table: Array, fit: Array) -> float:
    """Return the sum of squared residuals in the data's units."""
    total = 0.0
    for j in range(columns.shape[0]):
        residual = row[columns[j]] - table[at.CENTRE, j] - fit[j] / table[at.PER_UNIT, j]
        total += 0.0 if np.isnan(residual) else residual * residual
    return total


@inlined
def _overflows(row: Array) -> bool:
    count = 0
    for j in range(row.shape[0]):
        count += abs(row[j]) >= OVERFLOW
    return count > 0


@inlined
def _needs_engine(size: int, due: int, hold_limit: int, counters: Array) -> bool:
    """Say whether a hold has ended or run out, or the refit that is ``due`` can be made."""
    if counters[at.HELD]:
        return counters[at.HELD] >= hold_limit
    delay = MOST_DELAY if counters[at.CALM] < _CALM_BEFORE_REFIT else 0
    return counters[at.ENDED] > 0 or size >= due + delay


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
    sudden: Array,
    level: Array,
) -> int:
    """Judge ``rows[start:stop]``, moving a copy of ``before`` on in ``tracker``.

    Return the number of rows done. It is negative if the last of them leaves the engine
    something to do.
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
        row, result = rows[t], results[t - start]
        whole, beyond = standardize_row(row, columns, table, tracker[at.Z])
        predict(table, loadings, newest, whole, tracker)
        innovate(table, loadings, newest, tracker)

        # Under a new baseline the old model stands in, and only what is new to it counts.
        standing_in = counters[at.AGE] >= 0
        unsteady = standing_in and counters[at.AGE] < _FOOTING
        counters[at.AGE] += standing_in
        allowance = max(counters[at.SPREAD], 1.0) if standing_in else 1.0
        error, gaps, repeats = sudden_error(sudden, whole, tracker)
        error = max(error / (youth * allowance), _TINY)

        # A surprise is dropped as a spike. If it repeats, it is a jump that the tracker takes.
        counters[at.SURPRISED] = error > watch
        if error > watch:
            take_fault_out(watch * youth * q, table, loadings, newest, sudden, tracker)
        absorb(repeats or unsteady, table, m, q, tracker)
        reconstruct(table, loadings, tracker)

        top, trust = np.inf if standing_in else spread_top, min(watch / error, 1.0)
        spread = spread_error(min(error, watch) * allowance, trust, top, counters)
        shift = level_error(level, table, level_top * youth, tracker) / youth
        logs = (np.log(error), np.log(max(spread, _TINY)), np.log(max(shift, _TINY)))
        suspicion, evidence, new = weigh(logs, 1 if standing_in else 3, beyond, lines, counters)
        update_hold(suspicion, hold_limit > 0 and not standing_in, counters)

        score, status = score_and_status(evidence, new, counters[at.HELD] > 0)
        if _overflows(row):
            score, status = 1.0, ANOMALY
        elif unsteady:
            score, status = 0.0, NORMAL
        result[SCORE], result[STATUS] = score, status
        result[RECONSTRUCTION_ERROR] = _plain_error(row, columns, table, tracker[at.FIT])
        if score > 0.5 and results.shape[1] > SHARES:
            blame(row, columns, table, loadings, newest, sudden, level, tracker, result[SHARES:])

        for view in range(3):
            notes[t, view] = np.nan if standing_in or gaps >= m else logs[view]
        for c in range(newest.shape[0]):
            notes[t, FACTOR_NOTES + c] = tracker[at.FACTORS, newest[c - 1] + 1 if c else 0]
        if _needs_engine(t + 1, due, hold_limit, counters):
            return -(t + 1 - start)
    return stop - start
