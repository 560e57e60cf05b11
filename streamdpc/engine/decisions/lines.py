"""Where each check's error starts to count as unusual.

Lines come from the errors of rows that were scored before they were learnt, since errors inside
the window run too small. Everything here is the logarithm of an error.
"""

from collections.abc import Sequence
from math import exp, log

import numpy as np

from streamdpc._compile import Array, Singles
from streamdpc.engine.checks.base import Check, Tail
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
_HISTORY = 5000
# Errors within this many rows are one burst. It takes this many errors to show a habit of them.
_BURST, _HABIT = 20, 2000
_FEWEST_BURSTS = 4
# Bursts that are this far over all smaller ones are a class of their own: faults, however many.
_APART = 1.0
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
        np.concatenate([old, new[new > NO_ERROR]])[-_HISTORY:] if check.tail else old
        for old, new, check in zip(history, usable, checks, strict=True)
    ]


def fit_lines(
    lines: Lines, checks: Sequence[Check], history: Sequence[Singles], false_alarm_rate: float
) -> None:
    """Set the lines and the checks' ceilings. The checks that are on share the false alarms."""
    weights = [check.tail.weight if check.tail else 0.0 for check in checks]
    total_on = sum(w for w, check in zip(weights, checks, strict=True) if check.is_on) or 1.0
    holding = sum(w for w, c in zip(weights, checks, strict=True) if c.is_on and c.may_hold) or 1.0
    found = []
    for check, errors, weight in zip(checks, history, weights, strict=True):
        rates = _WATCH_RATE * weight / holding, false_alarm_rate * weight / total_on
        typical, watch, alarm = _FIXED
        if check.tail:
            typical, watch, alarm = _read_off(
                np.sort(errors), check.tail, rates, lines.sizes.entries
            )
        highest = max(watch, alarm)
        if check.is_sudden:
            alarm = _over_habitual_bursts(errors, alarm, false_alarm_rate)
        check.line = exp(highest)
        check.ceiling = exp(highest + _HEADROOM * (highest - typical))
        found.append((typical, watch, alarm))
    lines.typical, lines.watch, lines.alarm = np.array(found).T
    lines.is_on[:] = [check.is_on for check in checks]
    lines.is_sudden[:] = [check.is_sudden for check in checks]
    lines.may_hold[:] = [check.may_hold for check in checks]
    lines.is_fixed[:] = [not check.tail for check in checks]


def _over_habitual_bursts(errors: Singles, line: float, rate: float) -> float:
    """Raise a line until no more bursts pass it than ``rate`` allows, or the rest stand apart.

    Real feeds have bursts of every size, far more often than a fitted tail has it.
    """
    allowed, n = max(int(rate * len(errors)), _FEWEST_BURSTS), len(errors) // _BURST
    if len(errors) < _HABIT or n <= 2 * allowed:
        return line
    peaks = np.sort(errors[-n * _BURST :].reshape(n, _BURST).max(axis=1))[: n - allowed + 1]
    for peak in peaks[peaks > line].tolist():
        if peak > line + _APART:
            break
        line = peak
    return line


def _read_off(errors: Singles, shape: Tail, rates: Sequence[float], n_entries: int) -> list[float]:
    """Fit a Pareto tail to sorted errors. Return the typical one, and the watch and alarm lines."""
    if len(errors) < _FEWEST_IN_TAIL:  # only a plain spike is over these
        return [0.0, *(log(3 + 100 / n_entries) for _ in rates)]
    typical = errors.item(len(errors) // 2)
    gross = max(typical, 0.0) + log(3 + _GROSS**2 / n_entries)
    n = int(errors.searchsorted(np.float32(gross)))
    tail = min(max(int(n * shape.fraction), _FEWEST_IN_TAIL), n // 3)
    censored = max(tail // 10, 1)  # the very largest count only as large
    foot, top = errors.item(n - tail - 1), errors.item(n - censored - 1)
    excess = float(np.add.reduce(errors[n - tail : n - censored], dtype=np.float64))
    slope = min((excess + censored * top - tail * foot) / (tail - censored), shape.steepest)
    least = typical + 0.02  # errors may all be equal
    watch, alarm = (foot + slope * log(tail / n / rate) for rate in rates)
    if n * rates[1] >= _FEWEST_BEYOND:
        alarm = min(alarm, errors.item(n - 1 - int(n * rates[1])))
    return [typical, max(watch, least), max(alarm, least)]
