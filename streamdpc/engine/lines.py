"""Where each view's error starts to count as unusual.

Lines come from the errors of rows that were scored before they were learnt, since errors inside
the window run too small. Everything here is the logarithm of an error.
"""

from math import log

import numpy as np
from numpy.typing import NDArray

from streamdpc._compile import Array

SUDDEN_VIEW, SPREAD_VIEW, LEVEL_VIEW = range(3)  # columns of the lines
# Rows of the lines. What is learnt depends on the watch line, which ignores `false_alarm_rate`:
# asking for fewer alarms must not teach the model more faults.
TYPICAL, WATCH, ALARM, CEILING = range(4)

_WATCH_RATE = 0.01
# Each view's share of the false alarms. Those of the lasting views come in runs, and cost more.
_SHARES = (0.7, 0.1, 0.2)
# The tail is fitted to this top share of the errors. Neighbouring rows of a lasting view say
# much the same, so it needs more of them.
_TAILS = (0.05, 0.1, 0.1)
_FEWEST_IN_TAIL = 20
# The squared error of Student's t with 3 degrees of freedom has a tail of slope 2/3. Anything
# much heavier has no variance: it is made of events, which must not raise the line. The
# lasting views get more room, since their false alarms last.
_STEEPEST = (0.7, 1.0, 1.0)
# For the same reason, an error as large as one reading this many deviations out is left out.
_GROSS = 40.0
# The running means stop this far over their lines, so they fall back as soon after a huge fault
# as after a small one.
_HEADROOM = 0.3
# Enough errors to place a line at the default rate, and to span several windows.
_HISTORY = 5000


def _provisional_lines(n_entries: int) -> Array:
    """Lines for a stream with no history of errors: only a plain spike is over them."""
    line = log(3 + 100 / n_entries)
    return np.array([[0.0] * 3, [line] * 3, [line] * 3, [line] * 3])


def extended(history: NDArray[np.float32], errors: NDArray[np.float32]) -> NDArray[np.float32]:
    """Add (rows, 3) errors to the (3, rows) history.

    Rows with no error at all are left out. They come from a feed that stands still, and say
    nothing of its noise.
    """
    usable = errors.T.compress(errors[:, SUDDEN_VIEW] > -20, axis=1)[:, -_HISTORY:]
    surplus = max(history.shape[1] + usable.shape[1] - _HISTORY, 0)
    return np.concatenate([history[:, surplus:], usable], axis=1)


def fit_lines(history: NDArray[np.float32], n_entries: int, false_alarm_rate: float) -> Array:
    """Fit each view's tail as a Pareto law, and read the lines off it."""
    if history.shape[1] < _FEWEST_IN_TAIL:
        return _provisional_lines(n_entries)
    lines = np.empty((4, 3))
    for view, errors in enumerate(np.sort(history, axis=1)):
        typical = errors.item(len(errors) // 2)
        gross = max(typical, 0.0) + log(3 + _GROSS**2 / n_entries)
        n = int(errors.searchsorted(np.float32(gross)))
        tail = min(max(int(n * _TAILS[view]), _FEWEST_IN_TAIL), n // 3)
        censored = max(tail // 10, 1)  # the very largest count only as large
        foot, top = errors.item(n - tail - 1), errors.item(n - censored - 1)
        excess = float(np.add.reduce(errors[n - tail : n - censored], dtype=np.float64))
        slope = min((excess + censored * top - tail * foot) / (tail - censored), _STEEPEST[view])
        least = typical + 0.02  # errors may all be equal
        watch = max(foot + slope * log(tail / n / (_WATCH_RATE * _SHARES[view])), least)
        alarm = max(foot + slope * log(tail / n / (false_alarm_rate * _SHARES[view])), least)
        highest = max(watch, alarm)
        lines[:, view] = typical, watch, alarm, highest + _HEADROOM * (highest - typical)
    return lines
