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
# An error as large as one reading this many deviations out is an event, and raises no line.
_GROSS = 40.0
# A check's ceiling is this far over its lines, as a share of their distance from a typical row.
_HEADROOM = 0.3
# Enough errors to place a line at the default rate, and to span several windows.
_HISTORY = 5000
_NO_ERROR = -20.0


class Lines(Struct):
    typical: Array = fitted("checks")
    watch: Array = fitted("checks")
    alarm: Array = fitted("checks")
    is_on: Array = fitted("checks")
    is_sudden: Array = fitted("checks")


def extended(history: list[Singles], errors: Singles, surprise: Singles) -> list[Singles]:
    """Add (rows, checks) errors to each check's history.

    Rows with no surprise at all are left out. They come from a feed that stands still, and say
    nothing of its noise.
    """
    usable = errors.T.compress(surprise > _NO_ERROR, axis=1)
    pairs = zip(history, usable, strict=True)
    return [np.concatenate([old, new[new > _NO_ERROR]])[-_HISTORY:] for old, new in pairs]


def fit_lines(
    lines: Lines, checks: Sequence[Check], history: Sequence[Singles], false_alarm_rate: float
) -> None:
    """Set the lines and the checks' ceilings. The checks that are on share the false alarms."""
    weights = [check.tail.weight for check in checks]
    total_on = sum(w for w, on in zip(weights, lines.is_on.tolist(), strict=True) if on)
    found = []
    for check, errors, weight in zip(checks, history, weights, strict=True):
        rates = _WATCH_RATE * weight / sum(weights), false_alarm_rate * weight / total_on
        typical, watch, alarm = _read_off(np.sort(errors), check.tail, rates, lines.sizes.entries)
        highest = max(watch, alarm)
        check.ceiling = exp(highest + _HEADROOM * (highest - typical))
        found.append((typical, watch, alarm))
    lines.typical, lines.watch, lines.alarm = np.array(found).T


def _read_off(errors: Singles, shape: Tail, rates: Sequence[float], n_entries: int) -> list[float]:
    """Fit a Pareto tail to sorted errors. Return the typical one, and the line for each rate."""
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
    return [typical, *(max(foot + slope * log(tail / n / rate), least) for rate in rates)]
