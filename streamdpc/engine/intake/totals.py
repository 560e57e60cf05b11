"""Recognise running totals among the channels whose kind was not given."""

import logging
from collections.abc import Hashable, Sequence

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc.engine.intake.kinds import CHANGE, FOUND_TOTAL, LEVEL, OVERFLOW, PRICE, Intake

logger = logging.getLogger("streamdpc")

_FEWEST_RISES = 10
# Restarts are at most this share of a total's rises. Past twice that it is no total after all.
_MOST_FALLS = 0.05
_LATE_RISE = 0.05  # a lifetime's count grows by less than this share in a window


def review(
    intake: Intake,
    rows: Array,
    keys: Sequence[Hashable],
    usual: int,
    new: list[int],
    has_history: bool,
) -> None:
    """Look for totals among the ``new`` columns, and for supposed ones that are none."""
    for j in np.flatnonzero(intake.kind == FOUND_TOTAL).tolist():
        if _recant(intake, j, rows[:, j], usual):
            logger.warning("%.80r has been falling, so it is no running total after all", keys[j])
    for j in sorted({*new, *np.flatnonzero(intake.is_undecided).tolist()}):
        if intake.kind[j] == usual != PRICE and _recognise(intake, j, rows[:, j], has_history):
            logger.warning(
                "%.80r only rises, so it is scored as a running total; "
                "its kind can be set to level",
                keys[j],
            )


def changes_of_total(values: Array, rows: Indices) -> Array | None:
    """Return the changes a row, if these readings only rise or restart. A restart is NaN."""
    steps = (values[1:] - values[:-1]) / (rows[1:] - rows[:-1])
    if _mostly_rise(steps) and not (values[1:] >= values[:-1] / 2)[steps < 0].any():
        return np.where(steps < 0, np.nan, steps)
    return None


def _mostly_rise(steps: Array) -> bool:
    n_rises = np.count_nonzero(steps > 0)
    return bool(n_rises >= _FEWEST_RISES and np.count_nonzero(steps < 0) <= _MOST_FALLS * n_rises)


def _recognise(intake: Intake, j: int, column: Array, has_history: bool) -> bool:
    """If a window's column only rises or restarts, make it a total's changes, and say so."""
    known = (np.abs(column) < OVERFLOW).nonzero()[0]
    values = column[known]
    # A meter that has stood still from the start, as at night, has not yet shown what it is.
    was_undecided, n_moves = intake.is_undecided[j], np.count_nonzero(np.diff(values))
    intake.is_undecided[j] = n_moves < (_FEWEST_RISES if was_undecided else 1)
    if n_moves < _FEWEST_RISES and intake.kind[j] == LEVEL:
        return False
    # A valve too can rest and then open, and a mistake would cost what history has taught.
    if was_undecided and has_history and not (n_moves and np.ptp(values) < _LATE_RISE * values[0]):
        return False
    if intake.kind[j] == LEVEL:
        if (changes := changes_of_total(values, known)) is None:
            return False
        intake.last[j], intake.age[j] = values[-1], len(column) - known[-1]
        column[known] = np.r_[np.nan, changes]
    elif _mostly_rise(values) and not (values[values < 0] > -values.max()).any():
        column[known] = np.where(values < 0, np.nan, values)
    else:
        return False
    intake.kind[j], intake.any_converted = FOUND_TOTAL, True
    return True


def _recant(intake: Intake, j: int, column: Array, kind: int) -> bool:
    """If a supposed total has been falling, give it back its ``kind``, and say so."""
    if np.count_nonzero(column < 0) <= max(2 * _MOST_FALLS * len(column), _FEWEST_RISES):
        return False
    if kind != CHANGE:
        known = np.flatnonzero(np.abs(column) < OVERFLOW)
        climbed = np.cumsum(column[known] * np.diff(known, prepend=known[0] - 1))
        column[known] = intake.last[j] - climbed[-1] + climbed
    intake.kind[j] = kind
    return True
