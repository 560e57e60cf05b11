"""Where each check's error starts to count as unusual.

Lines come from the errors of rows that were scored before they were learnt, since errors inside
the window run too small. Everything here is the logarithm of an error.
"""

from collections.abc import Sequence
from math import exp, log

import numpy as np

from streamdpc._compile import Array, Singles, lean_kernel
from streamdpc.engine.checks import NAMES
from streamdpc.engine.checks.base import Check
from streamdpc.engine.structs import Struct, fitted

# What is learnt depends on the watch lines, which ignore `false_alarm_rate`: asking for fewer
# alarms must not teach the model more faults.
_WATCH_RATE = 0.01
_FEWEST_IN_TAIL = 20
# A Pareto tail overshoots a light one. With this many errors beyond it, a line needs no tail.
_FEWEST_BEYOND = 8
# An error as large as one reading this many deviations out is an event, and raises no line.
_GROSS = 40.0
# A check's ceiling is this far over its lines, as a share of their distance from a typical row.
_HEADROOM = 0.3
# Enough errors to place a line at the default rate, and to span several windows.
HISTORY = 5000
# Errors within this many rows are one burst. It takes this many errors to show a habit of them.
_BURST, _HABIT = 20, 2000
_FEWEST_BURSTS = 4
# Bursts that are this far over all smaller ones are a class of their own: faults, however many.
_APART = 1.0
# Errors are usual if their median is within this share of the way from the typical one to the watch
# line, and no more than this share of them pass that line.
_NEAR, _MOST_SUSPECT = 0.25, 3 * _WATCH_RATE
NO_ERROR = -20.0
# The typical error and the lines of a check that has no tail.
_FIXED = log(0.25), 0.0, 0.0


class Lines(Struct):
    typical: Array = fitted("checks")
    watch: Array = fitted("checks")
    alarm: Array = fitted("checks")
    is_on: Array = fitted("checks")
    is_sudden: Array = fitted("checks")
    may_hold: Array = fitted("checks")
    is_fixed: Array = fitted("checks")


def extended(
    history: list[Singles], checks: Sequence[Check], errors: Singles, surprise: Singles
) -> list[Singles]:
    """Add (rows, checks) errors to each check's history.

    Rows with no surprise at all are left out. They come from a feed that stands still, and say
    nothing of its noise.
    """
    usable = errors.T.compress(surprise > NO_ERROR, axis=1)
    return [
        np.concatenate([old, new[new > NO_ERROR]])[-HISTORY:] if check.tail else old
        for old, new, check in zip(history, usable, checks, strict=True)
    ]


def fit_lines(
    lines: Lines, checks: Sequence[Check], history: Sequence[Singles], false_alarm_rate: float
) -> None:
    """Set the lines and the checks' ceilings. The checks that are on share the false alarms."""
    weights = [check.tail.weight if check.tail else 0.0 for check in checks]
    total_on = sum(w for w, check in zip(weights, checks, strict=True) if check.is_on) or 1.0
    holding = sum(w for w, c in zip(weights, checks, strict=True) if c.is_on and c.may_hold) or 1.0
    found, n_entries = [], lines.sizes.entries
    for check, errors, weight in zip(checks, history, weights, strict=True):
        rates = _WATCH_RATE * weight / holding, false_alarm_rate * weight / total_on
        typical, watch, alarm = _FIXED
        if tail := check.tail:
            ordered = errors.copy()
            ordered.sort()
            typical, watch, alarm = _read_off(
                ordered, tail.fraction, tail.steepest, *rates, n_entries
            )
        highest = max(watch, alarm)
        if check.is_sudden:
            alarm = _over_habitual_bursts(errors, alarm, false_alarm_rate)
        check.line = exp(highest)
        check.ceiling = exp(highest + _HEADROOM * (highest - typical))
        found.append(
            (typical, watch, alarm, check.is_on, check.is_sudden, check.may_hold, not tail)
        )
    columns = np.array(found).T
    lines.typical, lines.watch, lines.alarm = columns[:3]
    lines.is_on, lines.is_sudden, lines.may_hold, lines.is_fixed = columns[3:]


def are_usual(lines: Lines, errors: Singles) -> bool:
    """Say whether (rows, checks) errors are like those that the lines were read off."""
    ordered = np.sort(errors.T)
    middle, high = ordered[:, [len(errors) // 2, int((1 - _MOST_SUSPECT) * len(errors))]].T
    off = (middle - lines.typical) / (lines.watch - lines.typical)
    is_usual = (off < _NEAR) | (lines.is_fixed > 0)
    is_usual &= high <= lines.watch
    # Rows that are rebuilt much better than usual show that a new model would see more.
    return bool(off[NAMES.index("spike")] > -_NEAR and is_usual[lines.is_on > 0].all())


def _over_habitual_bursts(errors: Singles, line: float, rate: float) -> float:
    """Raise a line until no more bursts pass it than ``rate`` allows, or the rest stand apart.

    Real feeds have bursts of every size, far more often than a fitted tail has it.
    """
    allowed, n = max(int(rate * len(errors)), _FEWEST_BURSTS), len(errors) // _BURST
    if len(errors) < _HABIT or n <= 2 * allowed:
        return line
    peaks = np.maximum.reduceat(errors, np.arange(len(errors) % _BURST, len(errors), _BURST))
    for peak in sorted(peaks[peaks > line].tolist())[: 1 - allowed]:
        if peak > line + _APART:
            break
        line = peak
    return line


@lean_kernel
def _read_off(
    errors: Singles,
    fraction: float,
    steepest: float,
    watch_rate: float,
    rate: float,
    n_entries: int,
) -> tuple[float, float, float]:
    """Fit a Pareto tail to sorted errors. Return the typical one, and the watch and alarm lines."""
    n = errors.shape[0]
    if n < _FEWEST_IN_TAIL:  # only a plain spike is over these
        return 0.0, log(3 + 100 / n_entries), log(3 + 100 / n_entries)
    typical = errors[n // 2] + 0.0
    gross = max(typical, 0.0) + log(3 + _GROSS**2 / n_entries)
    while errors[n - 1] >= gross:
        n -= 1
    tail = min(max(int(n * fraction), _FEWEST_IN_TAIL), n // 3)
    censored = max(tail // 10, 1)  # the very largest count only as large
    foot, excess = errors[n - tail - 1] + 0.0, 0.0
    for i in range(n - tail, n):
        excess += errors[min(i, n - censored - 1)] - foot
    slope = min(excess / (tail - censored), steepest)
    watch, alarm = foot + slope * log(tail / n / watch_rate), foot + slope * log(tail / n / rate)
    if n * rate >= _FEWEST_BEYOND:
        alarm = min(alarm, errors[n - 1 - int(n * rate)])
    least = typical + 0.02  # errors may all be equal
    return typical, max(watch, least), max(alarm, least)
