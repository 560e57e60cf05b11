"""Where each check's error starts to count as unusual.

Lines come from the errors of rows that were scored before they were learnt, since errors inside
a fit run too small. Everything here is the logarithm of an error.
"""

from collections.abc import Sequence
from math import exp, log, sqrt

import numpy as np

from streamdpc._compile import Array, Singles
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.structs import Struct, fitted

# What is learnt depends on the watch lines, which ignore `false_alarm_rate`: asking for fewer
# alarms must not teach the model more faults.
_WATCH_RATE = 0.01
_FEWEST_IN_TAIL = 20
# An error as large as one reading this many deviations out is an event, and raises no line.
_GROSS = 40.0
# A check's ceiling is this far over its lines, as a share of their distance from a typical row.
_HEADROOM = 0.3
# Errors within this many rows are one burst. It takes this many errors to show a habit of them.
_BURST, _HABIT = 20, 2000


class Lines(Struct):
    typical: Array = fitted("checks")
    spread: Array = fitted("checks")  # from there to an error that one row in a hundred has
    watch: Array = fitted("checks")
    alarm: Array = fitted("checks")
    is_on: Array = fitted("checks")
    is_sudden: Array = fitted("checks")
    may_hold: Array = fitted("checks")
    is_fixed: Array = fitted("checks")
    say: Array = fitted("checks")


def fit_lines(
    lines: Lines, checks: Sequence[Check], history: Sequence[Singles], rate: float, age: int
) -> None:
    """Set the lines and the checks' ceilings. The checks that are on share the false alarms."""
    judging = (c for c, errors in zip(checks, history, strict=True) if c.is_on and len(errors))
    total = sum(check.tail.weight for check in judging if check.tail) or 1.0
    found = []
    for check, errors in zip(checks, history, strict=True):
        typical, spread, watch, alarm = log(0.25), log(4), 0.0, 0.0
        if tail := check.tail:
            share = min(tail.weight / total, 1.0)  # one that is off may outweigh all that are on
            rates = _WATCH_RATE * share, rate * share
            if tail.span > 10:  # the newer errors of a slow check are on probation too
                errors = errors[: max(len(errors) // 2, 300)]
            typical, spread, *both = _read_off(errors, tail, rates, lines.sizes.entries, age)
            watch, alarm = (max(line, log(tail.least)) for line in both)
        highest = max(watch, alarm)
        if check.is_sudden:
            alarm = _over_habitual_bursts(errors, alarm, rate)
        check.ceiling = exp(highest + _HEADROOM * (highest - typical))
        traits = check.is_on, check.is_sudden, check.may_hold, not tail, check.say
        found.append((typical, spread, watch, alarm, *traits))
    for name, column in zip(Lines._fields, np.array(found).T, strict=False):
        setattr(lines, name, column)


def _read_off(
    errors: Singles, tail: Tail, rates: tuple[float, float], n_entries: int, age: int
) -> list[float]:
    """Fit a Pareto tail to the errors. Return the typical one, and the line for each rate."""
    if len(errors) < _FEWEST_IN_TAIL:  # only a plain fault is over these
        return [0.0, 1.0, *[log(3 + 100 / n_entries)] * 2]
    ordered = np.sort(errors)
    typical = ordered.item(len(ordered) // 2)
    n = int(ordered.searchsorted(max(typical, 0.0) + log(3 + _GROSS**2 / n_entries)))
    count = min(max(int(n * tail.fraction), _FEWEST_IN_TAIL), n // 3)
    # The very largest count only as large. Among sudden errors more of them are faults.
    censored = max(count // (7 if tail.span == 1 else 10), 1)
    foot, top = ordered.item(n - count - 1), ordered[n - count : n - censored]
    excess = float(top.sum(dtype=float)) + censored * top.item(-1) - count * foot
    slope = min(excess / len(top), tail.steepest)
    # A line that rests on few independent errors is set further out.
    doubt = sqrt(tail.span / max(n, (age - _HABIT) / 3))
    # Few errors may lie close together by chance, most of all those of a slow check.
    found = [typical, max(ordered.item(int(n * 0.99)) - typical, 1.0 if tail.span > 10 else 0.3)]
    for rate in rates:
        line = foot + slope * log(count / n / rate)
        if n * rate >= 8:  # a Pareto tail overshoots a light one, and this line needs none
            line = min(line, ordered.item(n - 1 - int(n * rate)))
        found.append(typical + (1 + doubt / 2) * max(line - typical, 3 * doubt))
    return found


def _over_habitual_bursts(errors: Singles, line: float, rate: float) -> float:
    """Raise a line until no more bursts pass it than ``rate`` allows, or the rest stand apart.

    Real feeds have bursts of every size, far more often than a fitted tail has it. Those that are
    e times the size of all smaller ones are a class of their own: faults, however many.
    """
    allowed, n = max(int(rate * len(errors)), 4), len(errors) // _BURST
    if len(errors) < _HABIT or n <= 2 * allowed:
        return line
    peaks = np.maximum.reduceat(errors, np.arange(len(errors) % _BURST, len(errors), _BURST))
    for peak in sorted(peaks[peaks > line].tolist())[: 1 - allowed]:
        if peak > line + 1:
            break
        line = peak
    return line
