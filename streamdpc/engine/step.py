"""One row's way through the engine: the intake, the model, the checks, the decisions.

The row loop and the block path both run `advance`, on readings that have been put into the
window's free places.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import literal_unroll

from streamdpc._compile import Array, Indices, inner_kernel, lean_kernel
from streamdpc.engine.checks import NAMES, Checks
from streamdpc.engine.decisions.blame import explain, is_harmless, is_negligible
from streamdpc.engine.decisions.expectation import SHIFT
from streamdpc.engine.decisions.learning import (
    allowance,
    has_run_out,
    is_refit_due,
    is_settling,
    observe,
    resume,
)
from streamdpc.engine.decisions.pooling import (
    ANOMALY,
    NORMAL,
    REBASELINED,
    WARMING_UP,
    Evidence,
    score_and_status,
    weigh,
)
from streamdpc.engine.decisions.ranking import ranked
from streamdpc.engine.intake.clock import tick
from streamdpc.engine.intake.kinds import OVERFLOW, convert
from streamdpc.engine.memory.memory import JOURNAL_OFFERS, JOURNAL_ROWS, NO_ERROR, Journal
from streamdpc.engine.memory.moments import SLOW, capacity, lot
from streamdpc.engine.memory.window import Notes
from streamdpc.engine.model.following import follow, reconstruction_error
from streamdpc.engine.model.life import maturity
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.profile import room_at
from streamdpc.engine.state import State
from streamdpc.engine.structs import Struct, copy_running, runs_finite, scratch

_STUCK = NAMES.index("stuck")


class Room(NamedTuple):
    rows: int
    columns: int  # 0 if no blame is wanted


class Results(Struct):
    score: Array = scratch("rows")
    reconstruction_error: Array = scratch("rows")
    status: Indices = scratch("rows")
    leader: Indices = scratch("rows")  # the check that speaks for the row
    spell: Indices = scratch("rows")  # see `Learning`
    overshoot: Array = scratch("rows")  # see `Evidence`
    # These two are filled in on alarms, on each calm row that is the highest so far, or `in_full`.
    shares: Array = scratch("rows", "columns")
    expected: Array = scratch("rows", "columns")
    in_full: bool = scratch()


@lean_kernel
def advance(
    before: State, state: State, notes: Notes, journal: Journal, start: int, n: int, out: Results
) -> tuple[int, bool]:
    """Judge ``n`` of the window's rows from ``start`` on, moving a copy of ``before`` on.

    Return how many were done, and whether the last of them leaves the engine something to do.
    """
    copy_running(before, state)
    model, learning, clock = state.model, state.learning, state.intake.clock
    highest_calm = 0.0
    for i in range(n):
        t = start + i
        row, score, status, error = notes.rows[t], 0.0, WARMING_UP, 0.0
        tick(clock, notes.times[t])
        resume(learning, clock)
        notes.times[t], notes.lapse[t] = clock.position, min(clock.lapse, 1e6)
        notes.surprise[t] = notes.excess[t] = np.nan
        if state.intake.any_converted:
            convert(state.intake, row, learning.calm_rows > 0 or not model.mean.shape[0])
        learning.age, learning.rows_to_refit = learning.age + 1, learning.rows_to_refit - 1
        learning.pinned_until = learning.age if learning.is_vouched else learning.pinned_until
        if model.mean.shape[0]:
            evidence = _judge(state, row, notes.lapse[t])
            if not state.is_broken:
                observe(learning, model, evidence)
                _note(state, evidence, notes, journal, t)
            if not learning.calibration_left:
                score, status = _verdict(state, evidence, row)
                error = reconstruction_error(model, state.intake, row)
                out.overshoot[i] = np.inf if score == 1 else evidence.overshoot
        if learning.is_new_baseline:
            status, learning.is_new_baseline = REBASELINED, False

        out.score[i], out.reconstruction_error[i] = score, error
        out.status[i], out.leader[i], out.spell[i] = status, state.leader, learning.spell
        if score > highest_calm and out.shares.shape[1]:
            highest_calm = highest_calm if score > 0.5 or out.in_full else score
            explain(state, row, out.shares[i], out.expected[i])
        is_full = learning.n_errors == JOURNAL_ROWS or learning.n_offers == JOURNAL_OFFERS
        must_act = learning.released_rows or has_run_out(learning) or is_refit_due(learning)
        if is_full or must_act or state.is_broken or state.intake.has_news:
            return i + 1, True
    return n, False


@lean_kernel
def _judge(state: State, row: Array, lapse: float) -> Evidence:
    """Put the row to the model and the checks, and weigh their errors."""
    model, learning, errors, lines = state.model, state.learning, state.log_errors, state.lines
    model.position, model.calm_rows = state.intake.clock.position, learning.calm_rows
    model.is_vouched, model.lapse = learning.is_vouched, lapse
    model.life.rows_since_jump *= not learning.starting_rows  # a start leaves no trail
    stuck: Any = state.checks[_STUCK]
    # The model does without a stuck sensor, so that it has an expected value and returns calmly.
    follow(model, row, stuck.part, stuck.is_on, allowance(learning), is_settling(learning))
    state.is_broken = not _measure(state.checks, model, errors)
    room = room_at(model.profile, model.position)
    for _ in range(errors.shape[0]):  # a check that objects only to what is negligible has no say
        evidence = weigh(errors, lines, room, learning.is_stale, learning.held_rows > 0)
        leader = evidence.leader
        if not (evidence.suspicion > 0 or evidence.is_alarm or learning.held_rows):
            break
        if errors[leader] <= lines.typical[leader] or not is_negligible(state, leader):
            break
        errors[leader] = lines.typical[leader]
    return evidence


@inner_kernel
def _measure(checks: Checks, model: Model, log_errors: Array) -> bool:
    """Put the row to each check, and say whether all is still finite."""
    finite, i = runs_finite(model), 0
    for check in literal_unroll(checks):
        error = check.measure(model)
        finite &= runs_finite(check) and error >= 0
        log_errors[i] = np.log(min(error, 1e300)) if error > 1e-12 else 2 * NO_ERROR
        i += 1  # noqa: SIM113
    return finite


@inner_kernel
def _verdict(state: State, evidence: Evidence, row: Array) -> tuple[float, int]:
    learning, lines, is_alarm = state.learning, state.lines, evidence.is_alarm
    rank = evidence.mean
    if lines.is_on[SHIFT]:  # or else the long model is not wanted
        rank = ranked(state.ranking, state.model, evidence, learning.calm_rows > 0)
    state.leader, state.second = evidence.leader, evidence.second
    if is_alarm and state.intake.any_directed and not evidence.is_certain and is_harmless(state):
        rank, is_alarm = -1.0, False
    is_shifted = learning.held_rows > 0 and not lines.is_sudden[evidence.leader]
    score, status = score_and_status(rank, is_alarm, is_shifted)
    if _overflows(row):
        score, status, state.leader = 1.0, ANOMALY, 0
    elif not (_count_under(state.model.values, OVERFLOW) or evidence.is_certain):
        score, status = 0.0, WARMING_UP
    elif is_settling(learning) or learning.starting_rows or state.is_broken:
        score, status = 0.0, NORMAL
    state.is_alarm = score > 0.5
    return score, status


@inner_kernel
def _note(state: State, evidence: Evidence, notes: Notes, journal: Journal, t: int) -> None:
    """Write down what the memory and the next refit want to know of the row."""
    model, learning, lines, life = state.model, state.learning, state.lines, state.model.life
    for c in range(model.sensors.newest.shape[0]):
        notes.factors[t, c] = model.reading_state[model.sensors.newest[c - 1] + 1 if c else 0]
    if learning.is_stale:
        return
    if _count_under(model.usable, np.inf):
        notes.surprise[t], notes.excess[t] = np.log(model.surprise), evidence.excess
    # A feed that stands still says nothing of its noise, and what is on schedule raises no line.
    is_lively = room_at(model.profile, model.position) >= 1
    for i in range(lines.typical.shape[0]):
        counts = notes.surprise[t] > NO_ERROR and not (is_lively and lines.may_hold[i])
        journal.errors[learning.n_errors, i] = state.log_errors[i] if counts else np.nan
    learning.n_errors += 1

    m, k, age = life.now.shape[0], learning.n_offers, learning.age
    rate = max(8 / (age - learning.spell + 1), 1 / 16) if learning.spell else capacity(m) / age
    is_way_out = learning.plain_rows > 0 and model.was_surprised and life.rows_since_jump > 20
    if (lot(age) < rate or (learning.spell and is_way_out)) and not learning.calibration_left:
        for i in range(4):
            blank = np.nan if i == SLOW and maturity(life) < 0.5 else 0.0
            for j in range(m):
                value = np.nan if life.is_absent[j] else life.moment[i, j]
                journal.offers[k, i * m + j] = value + blank
        about = journal.about[k]
        about[0], about[1], about[2] = age, notes.times[t], learning.spell
        learning.n_offers = k + 1


@inner_kernel
def _count_under(values: Array, size: float) -> int:
    count = 0
    for j in range(values.shape[0]):
        count += abs(values[j]) < size
    return count


@lean_kernel
def _overflows(row: Array) -> bool:
    count = 0
    for j in range(row.shape[0]):
        count += abs(row[j]) >= OVERFLOW
    return count > 0
