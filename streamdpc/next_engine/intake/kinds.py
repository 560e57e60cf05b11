"""The kinds of channel, and how a running total is recognised."""

import logging
from collections.abc import Hashable

import numpy as np

from streamdpc.next_engine._compile import Array, Indices, Record

# A reading this large cannot be squared and summed. Like infinity, it alarms and is not learnt.
OVERFLOW = 1e150

LEVEL, ANGLE, CHANGE, FOUND_TOTAL, TOTAL, PRICE = range(6)  # from CHANGE on, they are differenced
KINDS = {"level": LEVEL, "total": TOTAL, "angle": ANGLE, "price": PRICE}
DIFFERENCING = {None: LEVEL, "diff": CHANGE, "log": PRICE}
logger = logging.getLogger("streamdpc")

_FEWEST_RISES = 10
# Restarts are at most this share of a total's rises. Past twice that it is no total after all.
_MOST_FALLS = 0.05
_LATE_RISE = 0.05  # a lifetime's count grows by less than this share in a window
_FOUND = "%.80r only rises, so it is scored as a running total; its kind can be set to level"


def usable(values: Array) -> Array:
    """Return the values with NaN for each that overflows."""
    return np.where(np.abs(values) < OVERFLOW, values, np.nan)


def review(
    sensor: Record, column: Array, key: Hashable, usual: int, is_old: bool, has_history: bool
) -> None:
    """If a window's column turns out to be of another kind, give it that kind, and convert it."""
    if sensor["kind"] != FOUND_TOTAL:
        if _recognise(sensor, column, is_old, has_history):
            logger.warning(_FOUND, key)
    elif np.count_nonzero(column < 0) > max(2 * _MOST_FALLS * len(column), _FEWEST_RISES):
        logger.warning("%.80r has been falling, so it is no running total after all", key)
        sensor["kind"], known = usual, (np.abs(column) < OVERFLOW).nonzero()[0]
        if usual != CHANGE:
            climbed = np.cumsum(column[known] * np.diff(known, prepend=known[0] - 1))
            column[known] = sensor["last"] - climbed[-1] + climbed


def changes_of_total(values: Array, rows: Indices) -> Array | None:
    """Return the changes a row, if these readings only rise or restart. A restart is NaN."""
    steps = (values[1:] - values[:-1]) / (rows[1:] - rows[:-1])
    is_restart = values[1:] < values[:-1] / 2
    if _mostly_rise(steps) and is_restart[steps < 0].all() and values.min() >= 0:
        return np.where(steps < 0, np.nan, steps)
    return None


def _mostly_rise(steps: Array) -> bool:
    n_rises = np.count_nonzero(steps > 0)
    return bool(n_rises >= _FEWEST_RISES and np.count_nonzero(steps < 0) <= _MOST_FALLS * n_rises)


def _recognise(sensor: Record, column: Array, is_old: bool, has_history: bool) -> bool:
    """If a window's column only rises or restarts, make it a total's changes, and say so."""
    known = (np.abs(column) < OVERFLOW).nonzero()[0]
    values = column[known]
    # A meter that has stood still from the start, as at night, has not yet shown what it is.
    n_moves = np.count_nonzero(np.diff(values))
    sensor["may_be_total"] = n_moves < (_FEWEST_RISES if is_old else 1)
    if n_moves < _FEWEST_RISES and sensor["kind"] == LEVEL:
        return False
    # A valve too can rest and then open, and a mistake would cost what history has taught.
    if is_old and has_history and not (n_moves and np.ptp(values) < _LATE_RISE * values[0]):
        return False
    if sensor["kind"] == LEVEL:
        if (changes := changes_of_total(values, known)) is None:
            return False
        sensor["last"], sensor["rows_since"] = values[-1], len(column) - known[-1]
        column[known] = np.r_[np.nan, changes]
    elif _mostly_rise(values) and not (values[values < 0] > -values.max()).any():
        column[known] = np.where(values < 0, np.nan, values)
    else:
        return False
    sensor["kind"], sensor["may_be_total"] = FOUND_TOTAL, False
    return True
