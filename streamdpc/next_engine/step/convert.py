"""Place a row in time, and turn each kind of reading into a value that has a normal level.

A level stays as it is. A total or a differenced channel gives its change for each row, a price
its log return over its recent volatility, and an angle is unwound so that north is no jump.
"""

import numpy as np

from streamdpc.next_engine._compile import Array, Record, Records, inner, kernel
from streamdpc.next_engine.intake.kinds import (
    ANGLE,
    CHANGE,
    FOUND_TOTAL,
    LEVEL,
    OVERFLOW,
    PRICE,
    TOTAL,
)

ORIGIN, UNIT = range(2)  # the lines of a row's bases
_OUTAGE = 12.0  # usual steps. Rows that come at random have so long a one in 160,000
_STEP_RATE, _FEWEST_STEPS = 0.02, 10
_LATEST = 1e12  # seconds; far past the last year that a date can have
# Volatility is that of the last few weeks of days, as is usual for risk. A share of the slow
# variance keeps a quiet spell from making all moves loud.
_FAST_RATE, _SLOW_RATE, SLOW_SHARE = 0.06, 0.004, 0.15
_LARGEST_SQUARE = 16.0  # a shock counts as at most four deviations, unless the last was as large
_FEWEST_RETURNS = 10
# An angle is unwound to the turn nearest a heading, which follows it at the first rate. One that
# points away turns with the other angles, so that a vane which comes right has lost no turn.
_HEADING_RATE, _FAR_HEADING_RATE = 0.3, 0.002


@kernel
def tick(clocks: Records, notes: Records) -> None:
    """Place each row, and note whether it follows an outage. A stop is one, however short.

    A time that stands still or goes back is taken as it is, and is no step.
    """
    clock = clocks[0]
    for t in range(len(notes)):
        note, step = notes[t], notes[t].time - clock.time
        note.follows_outage = note.follows_stop = clock.off_rows > 0
        if not abs(note.time) < _LATEST:
            note.time = clock.time + (clock.usual_step if clock.is_dated else 1.0 + clock.off_rows)
        elif not clock.is_dated:
            clock.is_dated = True
        elif step > 0:
            if clock.n_steps and step > _OUTAGE * clock.usual_step:
                step = _OUTAGE * clock.usual_step
                note.follows_outage |= clock.n_steps >= _FEWEST_STEPS
            clock.n_steps += 1
            clock.usual_step += max(_STEP_RATE, 1 / clock.n_steps) * (step - clock.usual_step)
        clock.time, clock.off_rows = note.time, 0


@inner
def position_at(time: float, period: float, n_bins: int) -> int:
    """Count a period's bins since time began. A time on a bin's edge always falls the same way."""
    return int(np.floor(time / period * n_bins + 1e-6))


@kernel
def convert(sensors: Records, values: Array, notes: Records, bases: Array) -> None:
    """Replace readings by values. ``bases`` gets what `as_reading` needs to undo that."""
    for t in range(len(values)):
        turn, n_near = 0.0, 0
        for j in range(len(sensors)):
            sensor, x = sensors[j], values[t, j]
            if notes[t].follows_outage and sensor.kind >= CHANGE:  # no one step lies across it
                sensor.rows_since = 0
            last, n_rows, unit = sensor.last, sensor.rows_since, 1.0
            if sensor.kind == PRICE:
                variance = max(sensor.fast_variance, SLOW_SHARE * sensor.slow_variance)
                unit = np.sqrt(n_rows * variance)
                if -OVERFLOW < x <= 0:
                    sensor.has_had_bad_price, values[t, j], x = True, np.nan, np.nan
            elif sensor.kind >= CHANGE and n_rows:
                unit = 1.0 * n_rows
            if sensor.kind == LEVEL or not abs(x) < OVERFLOW:
                sensor.rows_since += n_rows > 0
            elif sensor.kind == ANGLE:
                last = last if n_rows else x
                off = (x - last + 180) % 360 - 180
                values[t, j], is_near = last + off, abs(off) < 90
                turn, n_near = turn + is_near * off, n_near + is_near
                sensor.last, sensor.rows_since = last + is_near * _HEADING_RATE * off, 1
            else:
                x = np.log(x) if sensor.kind == PRICE else x
                is_total = sensor.kind == TOTAL or (sensor.kind == FOUND_TOTAL and x < last / 2)
                if sensor.kind == PRICE and n_rows:
                    unit = _follow_volatility(sensor, x - last, unit)
                is_step = n_rows and not (is_total and x < last)  # a restart is none
                values[t, j] = (x - last) / (unit if unit else 1.0) if is_step else np.nan
                sensor.last, sensor.rows_since = x, 1
            bases[t, ORIGIN, j], bases[t, UNIT, j] = last if n_rows else np.nan, unit
        for j in range(len(sensors)):
            off = values[t, j] - sensors[j].last
            if sensors[j].kind == ANGLE and 90 <= abs(off) <= 180:
                pull = _HEADING_RATE * (turn / n_near if n_near else off)
                sensors[j].last += pull + _FAR_HEADING_RATE * off


@inner
def _follow_volatility(sensor: Record, change: float, unit: float) -> float:
    """Take in a log return, and return its unit. The first move counts as a usual one."""
    if not change:  # a pegged or untraded price says nothing of how far it moves when it does
        return unit
    square, last = change * change, sensor.last_return
    sensor.n_returns += 1
    if sensor.n_returns > _FEWEST_RETURNS and unit > 0:
        shown = min(last * last, (last + change) * (last + change))  # a way back shows nothing
        square = min(square, max(_LARGEST_SQUARE * unit * unit, shown))
    square /= sensor.rows_since
    sensor.fast_variance += max(_FAST_RATE, 1 / sensor.n_returns) * (square - sensor.fast_variance)
    sensor.slow_variance += max(_SLOW_RATE, 1 / sensor.n_returns) * (square - sensor.slow_variance)
    sensor.last_return = change
    return unit if unit else abs(change)


@inner
def as_reading(sensor: Record, base: Array, value: float) -> float:
    """Return the reading that would have given this value."""
    if sensor.kind < CHANGE:
        return value % 360 if sensor.kind == ANGLE else value
    reading = base[ORIGIN] + value * base[UNIT]
    return np.exp(reading) if sensor.kind == PRICE else reading
