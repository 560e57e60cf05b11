"""From the views' errors to a row's score and status, and to whether it may be learnt."""

import numpy as np

from streamdpc._compile import Array, inlined, lean_kernel
from streamdpc.engine import model as at
from streamdpc.engine.lines import ALARM, SUDDEN_VIEW, TYPICAL, WATCH

STATUSES = ("warming_up", "normal", "anomaly", "shifted", "rebaselined")
WARMING_UP, NORMAL, ANOMALY, SHIFTED, REBASELINED = range(5)

# This many suspect rows in a row are a lasting change, not a burst of noise.
_LASTING = 8
# Evidence is 0 at a line and -1 on a typical row. A hold ends this far under the watch lines, so
# that a fault near them is not learnt in instalments.
_RELEASE = 0.25
# A lasting change scores just over the line, which leaves the top of the scale to new events.
_LASTING_WEIGHT = 0.1
# An error as far past the line as the line is past a typical row scores about 0.85.
_STEEPNESS = 5.0


@lean_kernel
def _evidence(log_error: float, line: float, typical: float) -> float:
    """Put a view's error on the common scale: 0 at the line, -1 on a typical row."""
    return (log_error - line) / (line - typical)


@inlined
def weigh(
    logs: tuple[float, float, float], n_views: int, beyond: float, lines: Array, counters: Array
) -> tuple[float, float, float]:
    """Return the evidence against the watch lines, against the alarm lines, and of something new.

    ``beyond`` is the factor by which the row's readings were cut off.
    """
    suspicion = evidence = -np.inf
    for view in range(n_views):
        typical = lines[TYPICAL, view]
        suspicion = max(suspicion, _evidence(logs[view], lines[WATCH, view], typical))
        alarm = _evidence(logs[view], lines[ALARM, view], typical)
        if alarm > evidence:
            evidence, counters[at.LEADER] = alarm, view
    uncut = logs[SUDDEN_VIEW] + 2 * np.log(beyond)
    new = _evidence(uncut, lines[ALARM, SUDDEN_VIEW], lines[TYPICAL, SUDDEN_VIEW])
    if new > 0:
        counters[at.LEADER] = SUDDEN_VIEW
    return suspicion, evidence, new


@inlined
def update_hold(suspicion: float, may_hold: bool, counters: Array) -> None:
    """Begin, lengthen or end a hold. A hold reaches back to the first of its suspect rows."""
    counters[at.RUN] = counters[at.RUN] + 1 if suspicion > 0 else 0
    counters[at.ENDED] = counters[at.HELD] if suspicion <= -_RELEASE else 0
    if counters[at.HELD]:
        counters[at.HELD] = 0 if counters[at.ENDED] else counters[at.HELD] + 1
    elif counters[at.RUN] >= _LASTING and may_hold:
        counters[at.HELD] = _LASTING
    counters[at.CALM] = 0 if suspicion > 0 or counters[at.HELD] else counters[at.CALM] + 1


@lean_kernel
def score_and_status(evidence: float, new: float, held: bool) -> tuple[float, int]:
    """The odds of the score grow slowly, so large errors keep their order."""
    if evidence > 0:
        odds = 1.0 + _STEEPNESS * max(new, _LASTING_WEIGHT * np.log1p(evidence))
    else:
        odds = np.exp(evidence)
    score = odds / (1.0 + odds)
    if score <= 0.5:
        return score, NORMAL
    return score, SHIFTED if held and new <= 0 else ANOMALY
