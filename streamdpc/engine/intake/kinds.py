"""Turn each kind of reading into a value that has a normal level, and back.

A level stays as it is. A total or a differenced channel gives its change for each row, a price
its log return over its recent volatility, and an angle is unwound so that north is no jump.
"""

import numpy as np

from streamdpc._compile import Array, inner_kernel, lean_kernel
from streamdpc.engine.intake.clock import Clock
from streamdpc.engine.structs import Struct, fitted, running, scratch

# A reading this large cannot be squared and summed. Like infinity, it alarms and is not learnt.
OVERFLOW = 1e150

LEVEL, ANGLE, CHANGE, FOUND_TOTAL, TOTAL, PRICE = range(6)  # from CHANGE on, they are differenced
KINDS = {"level": LEVEL, "total": TOTAL, "angle": ANGLE, "price": PRICE}
DIFFERENCING = {None: LEVEL, "diff": CHANGE, "log": PRICE}

# Volatility is that of the last few weeks of days, as is usual for risk, and a shock counts as at
# most four deviations unless the last was as large.
# A share of the slow variance keeps a quiet spell from making all moves loud.
_FAST, _SLOW = 0.06, 0.004
_LARGEST_SQUARE = 16.0
_SLOW_SHARE = 0.15
_FEWEST_RETURNS = 10
# An angle is unwound to the turn nearest a heading that follows it at this rate.
_HEADING_RATE = 0.3


class Intake(Struct):
    clock: Clock
    kind: Array = fitted("columns")
    is_undecided: Array = fitted("columns")  # it may yet turn out to be a total
    min_change: Array = fitted("columns")
    direction: Array = fitted("columns")  # 1 if only a rise matters, and -1 if only a fall does
    any_converted: bool = fitted()
    any_directed: bool = fitted()

    last: Array = running("columns")  # the last reading, a price's logarithm, or a heading
    age: Array = running("columns")  # rows since then; 0 if there has been none
    n_returns: Array = running("columns")
    fast_variance: Array = running("columns")
    slow_variance: Array = running("columns")
    last_return: Array = running("columns")
    n_bad_prices: Array = running("columns")
    has_news: bool  # the latest row had a channel's first bad price

    # For the latest row: a change, or a log return, is `unit` times its value, from `origin`.
    origin: Array = scratch("columns")
    unit: Array = scratch("columns")


@inner_kernel
def convert(intake: Intake, row: Array, is_calm: bool) -> None:
    """Replace the readings of a window's row by their values."""
    intake.has_news = False
    turn = n_angles = 0.0
    for j in range(row.shape[0]):
        kind, x, last, age = intake.kind[j], row[j], intake.last[j], intake.age[j]
        if intake.clock.lapse and kind >= CHANGE:  # a change across an outage is no one step
            intake.age[j] = age = 0.0
        intake.origin[j], intake.unit[j] = last if age else np.nan, 1.0
        if kind == PRICE:
            variance = max(intake.fast_variance[j], _SLOW_SHARE * intake.slow_variance[j])
            intake.unit[j] = np.sqrt(variance * age)
            if -OVERFLOW < x <= 0:
                intake.has_news |= intake.n_bad_prices[j] == 0
                intake.n_bad_prices[j] += 1
                row[j] = x = np.nan
        elif kind >= CHANGE:
            intake.unit[j] = max(age, 1.0)
        if kind == LEVEL or not abs(x) < OVERFLOW:
            intake.age[j] += age > 0
            continue
        if kind == ANGLE:
            row[j] = x + 360 * np.floor((last - x) / 360 + 0.5) if age else x
            turn, n_angles = turn + np.sin(np.radians(row[j] - last)), n_angles + 1
            x = last + is_calm * _HEADING_RATE * (row[j] - last) if age else x
        elif kind == PRICE:
            x = np.log(x)
            row[j] = _in_deviations(intake, j, x - last) if age else np.nan
        else:
            restarts = x < last and (kind == TOTAL or (kind == FOUND_TOTAL and x < last / 2))
            row[j] = (x - last) / age if age and not restarts else np.nan
        intake.last[j], intake.age[j] = x, 1
    # In a suspect stretch the headings turn together, so a vane that comes right has lost no turn.
    for j in range(row.shape[0] if n_angles and not is_calm else 0):
        if intake.kind[j] == ANGLE:
            intake.last[j] += _HEADING_RATE * np.degrees(turn / n_angles)


@lean_kernel
def _in_deviations(intake: Intake, j: int, change: float) -> float:
    """Return a log return over its volatility, which then takes it in."""
    unit, n = intake.unit[j], intake.n_returns[j] + 1
    known = n > _FEWEST_RETURNS and unit > 0
    square = change * change
    if not change:  # a pegged or untraded price says nothing of how far it moves when it does
        return 0.0
    if known:
        last = intake.last_return[j]
        shown = min(last * last, (last + change) ** 2)  # the way back from a bad tick shows nothing
        square = min(square, max(_LARGEST_SQUARE * unit * unit, shown))
    intake.last_return[j] = change
    square /= intake.age[j]
    intake.n_returns[j] = n
    intake.fast_variance[j] += max(_FAST, 1 / n) * (square - intake.fast_variance[j])
    intake.slow_variance[j] += max(_SLOW, 1 / n) * (square - intake.slow_variance[j])
    if not unit:  # the first move counts as a usual one
        intake.unit[j] = abs(change)
    return change / intake.unit[j]


@inner_kernel
def as_reading(intake: Intake, j: int, value: float) -> float:
    """Return the reading that would have given this value in the latest row."""
    if intake.kind[j] < CHANGE:
        return value % 360 if intake.kind[j] == ANGLE else value
    reading = intake.origin[j] + value * intake.unit[j]
    return np.exp(reading) if intake.kind[j] == PRICE else reading


def volatility(intake: Intake, j: int) -> float:
    """Return the size of a price's usual log return, in one row."""
    return float(np.sqrt(max(intake.fast_variance[j], _SLOW_SHARE * intake.slow_variance[j])))


@lean_kernel
def least_value(intake: Intake, j: int) -> float:
    """Return the channel's ``min_change`` as a value of the latest row."""
    least = intake.min_change[j]
    if not least or intake.kind[j] < CHANGE:
        return least
    return least / intake.unit[j] / (np.exp(intake.origin[j]) if intake.kind[j] == PRICE else 1.0)
