"""One row's way through the engine: the intake, the model, the checks, the decisions.

The row loop and the block path both run `advance`, on readings that have been put into the
window's free places.
"""

from typing import NamedTuple

import numpy as np
from numba import literal_unroll

from streamdpc._compile import Array, Indices, inlined, inner_kernel, lean_kernel
from streamdpc.engine.checks import NAMES, Checks
from streamdpc.engine.decisions.blame import NOVEL, explain, is_negligible
from streamdpc.engine.decisions.learning import (
    allowance,
    is_settling,
    must_settle,
    observe,
)
from streamdpc.engine.decisions.pooling import (
    ANOMALY,
    NORMAL,
    REBASELINED,
    SPIKE,
    WARMING_UP,
    Evidence,
    score_and_status,
    weigh,
)
from streamdpc.engine.decisions.visits import follow_visit
from streamdpc.engine.intake.clock import tick
from streamdpc.engine.intake.kinds import OVERFLOW, convert
from streamdpc.engine.model.following import follow, has_evidence, reconstruction_error
from streamdpc.engine.model.gaps import interrupt
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.seasons import pace_at
from streamdpc.engine.model.window import Notes
from streamdpc.engine.state import State
from streamdpc.engine.structs import Struct, copy_running, runs_finite, scratch

_SILENT = NAMES.index("silent")
# The line for spikes was not made for another state, so there only this much evidence counts.
_PLAIN = 0.5
_LEAST_LOG = np.log(1e-12)


class Room(NamedTuple):
    rows: int
    columns: int  # 0 if no blame is wanted


class Results(Struct):
    score: Array = scratch("rows")
    reconstruction_error: Array = scratch("rows")
    status: Indices = scratch("rows")
    leader: Indices = scratch("rows")  # the check that speaks for the row
    # These two are filled in on alarms, on each calm row that is the highest so far, or `in_full`.
    shares: Array = scratch("rows", "columns")
    expected: Array = scratch("rows", "columns")
    in_full: bool = scratch()


@lean_kernel
def advance(
    before: State, state: State, notes: Notes, start: int, stop: int, results: Results
) -> tuple[int, bool]:
    """Judge the window's rows from ``start`` to ``stop``, moving a copy of ``before`` on.

    Return how many were done, and whether the last of them leaves the engine something to do.
    """
    copy_running(before, state)
    model, learning, clock = state.model, state.learning, state.intake.clock
    highest_calm = 0.0
    for t in range(start, stop):
        row, i = notes.rows[t], t - start
        score, status, leader, error = 0.0, WARMING_UP, 0, 0.0
        calm = learning.calm_rows > 0 or not model.mean.shape[0]
        if not state.is_replay:
            tick(clock, notes.times[t])
            notes.times[t], notes.lapse[t] = clock.position, min(clock.lapse, 1e6)
            if state.intake.any_converted:
                convert(state.intake, row, calm)
        notes.surprise[t] = np.nan
        if model.mean.shape[0]:
            settling = is_settling(learning)
            model.position = notes.times[t]
            interrupt(model.gaps, notes.lapse[t])
            pace = pace_at(model.profile, model.position)
            follow(model, row, allowance(learning) * pace, settling, calm)
            state.is_broken = not _measure(
                state.checks, model, learning.calm_rows, state.log_errors
            )
            evidence = _weigh(state)
            if not state.is_broken:
                observe(learning, model, evidence)
            _note(state, notes, t)
            evidence = _with_visit(state, evidence)
            if not learning.calibration_left:
                score, status = score_and_status(evidence, learning.held_rows > 0)
                leader, error = evidence.leader, reconstruction_error(model, state.intake, row)
                if _overflows(row):
                    score, status, leader = 1.0, ANOMALY, 0
                elif _is_empty(model) and not (score > 0.5 and leader == _SILENT):
                    score, status = 0.0, WARMING_UP
                elif settling or state.is_broken:
                    score, status = 0.0, NORMAL
        if learning.is_new_baseline:
            status, learning.is_new_baseline = REBASELINED, False

        results.score[i], results.reconstruction_error[i] = score, error
        results.status[i], results.leader[i] = status, leader
        if score > highest_calm and results.shares.shape[1]:
            highest_calm = highest_calm if score > 0.5 or results.in_full else score
            explain(state, leader, score > 0.5, row, results.shares[i], results.expected[i])
        if (
            state.is_broken
            or state.intake.has_news
            or learning.ended_rows
            or must_settle(learning, t + 1)
        ):
            return i + 1, True
    return stop - start, False


@inner_kernel
def _measure(checks: Checks, model: Model, calm_rows: int, log_errors: Array) -> bool:
    """Put the row to each check, and say whether all is still finite."""
    finite, i = runs_finite(model), 0
    for check in literal_unroll(checks):
        error = check.measure(model, calm_rows)
        finite &= runs_finite(check) and error >= 0
        log_errors[i] = np.log(min(error, 1e300)) if error > 1e-12 else _LEAST_LOG
        i += 1  # noqa: SIM113
    return finite


@inlined
def _weigh(state: State) -> Evidence:
    """Weigh the errors. A check that objects only to what is too small to matter has no say."""
    errors, lines = state.log_errors, state.lines
    for _ in range(errors.shape[0]):
        evidence = weigh(errors, lines, state.learning.is_stale, state.learning.held_rows > 0)
        if evidence.suspicion < 0 > evidence.overall and not state.learning.held_rows:
            break
        leader = evidence.leader
        if errors[leader] <= lines.typical[leader] or not is_negligible(state, leader):
            break
        errors[leader] = lines.typical[leader]
    return evidence


@inlined
def _with_visit(state: State, evidence: Evidence) -> Evidence:
    """In another normal state, only that state can say what is wrong, but for a silent channel."""
    visit, learning = state.visit, state.learning
    if not learning.ended_rows:  # the engine wants the episode's origin first
        follow_visit(visit, state.model, state.model.position, not learning.calm_rows)
    if (
        learning.ended_rows
        or not (visit.is_excused or visit.has_strayed)
        or evidence.leader == _SILENT
    ):
        return evidence
    if visit.suits_model and evidence.leader == SPIKE and evidence.sudden > _PLAIN:
        return evidence  # a state's Gaussian knows no lags
    size = np.log(visit.misfit) / 3 if visit.has_strayed else visit.misfit / 2 - 1
    return Evidence(evidence.suspicion, size, -1.0, min(size, 1.0), NOVEL, False)


@inlined
def _note(state: State, notes: Notes, t: int) -> None:
    """Keep what the next refit wants to know of the row."""
    model = state.model
    counts = has_evidence(model) and not (state.learning.is_stale or state.is_broken)
    notes.surprise[t] = np.log(model.surprise) if counts else np.nan
    for i in range(state.log_errors.shape[0]):
        notes.errors[t, i] = state.log_errors[i]
    for c in range(model.sensors.newest.shape[0]):
        notes.factors[t, c] = model.reading_state[model.sensors.newest[c - 1] + 1 if c else 0]


@inlined
def _is_empty(model: Model) -> bool:
    count = 0
    for j in range(model.values.shape[0]):
        count += not np.isnan(model.values[j])
    return count == 0


@inlined
def _overflows(row: Array) -> bool:
    count = 0
    for j in range(row.shape[0]):
        count += abs(row[j]) >= OVERFLOW
    return count > 0
