"""Recognise running totals among the channels whose kind was not given."""

import logging
from collections.abc import Hashable, Sequence

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.intake.kinds import CHANGE, FOUND_TOTAL, LEVEL, OVERFLOW, PRICE, Intake

logger = logging.getLogger("streamdpc")

_FEWEST_RISES = 10
# Restarts are at most this share of a total's rises. Past twice that it is no total after all.
_MOST_FALLS = 0.05


def review(
    intake: Intake, rows: Array, keys: Sequence[Hashable], usual: int, new: list[int]
) -> None:
    """Look for totals among the ``new`` columns, and for supposed ones that are none."""
    for j in np.flatnonzero(intake.kind == FOUND_TOTAL).tolist():
        if _recant(intake, j, rows[:, j], usual):
            logger.warning("%.80r has been falling, so it is no running total after all", keys[j])
    for j in new:
        if intake.kind[j] == usual != PRICE and _recognise(intake, j, rows[:, j]):
            logger.warning(
                "%.80r only rises, so it is scored as a running total; "
                "its kind can be set to level",
                keys[j],
            )


def _recognise(intake: Intake, j: int, column: Array) -> bool:
    """If a window's column only rises or restarts, make it a total's changes, and say so."""
    known = (np.abs(column) < OVERFLOW).nonzero()[0]
    values = column[known]
    is_level = intake.kind[j] == LEVEL
    steps = (values[1:] - values[:-1]) / (known[1:] - known[:-1]) if is_level else values
    falls, n_rises = steps < 0, np.count_nonzero(steps > 0)
    if n_rises < _FEWEST_RISES or np.count_nonzero(falls) > _MOST_FALLS * n_rises:
        return False
    if is_level:
        if (values[1:] >= values[:-1] / 2)[falls].any():
            return False
        intake.last[j], intake.age[j] = values[-1], len(column) - known[-1]
        column[known[0]] = np.nan
        known = known[1:]
    elif (steps[falls] > -steps.max()).any():
        return False
    column[known] = np.where(falls, np.nan, steps)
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
