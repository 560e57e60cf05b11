"""From the checks' errors to one score and status.

Each error is put on a common scale of evidence: 0 at a line, and -1 on a typical row.
"""

from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array, inlined, inner_kernel
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.lines import NO_ERROR, Lines

# Only this check tells news from a change that is under way: in a hold, or under a stale model.
SPIKE = NAMES.index("spike")

STATUSES = ("warming_up", "normal", "anomaly", "shifted", "rebaselined")
WARMING_UP, NORMAL, ANOMALY, SHIFTED, REBASELINED = range(5)

# Over the line, a row ranks higher the more checks agree, and the larger a sudden error is.
_STEEPNESS = 2.0
# Under the lines the evidence is a soft maximum, this sharp.
_SHARPNESS = 3.0


class Evidence(NamedTuple):
    suspicion: float  # against the watch lines
    overall: float  # against the alarm lines
    sudden: float  # the same, from the sudden checks alone
    agreement: float  # the checks' mean evidence, each within -1 and 1
    leader: int  # the check that speaks for the row
    is_certain: bool  # a check with a fixed line alarms, and those are not a matter of chance


@inlined
def weigh(log_errors: Array, lines: Lines, is_stale: bool, held: bool) -> Evidence:
    suspicion = overall = sudden = -np.inf
    leader = sudden_leader = certain_leader = 0
    certain, total, agreement, count = False, 1e-300, 0.0, 0
    for i in range(log_errors.shape[0]):
        if lines.is_on[i] and (i == SPIKE or not is_stale):
            error, typical = log_errors[i], lines.typical[i]
            if error <= (0.0 if lines.is_fixed[i] else NO_ERROR):
                continue
            if lines.may_hold[i]:
                suspicion = max(suspicion, (error - lines.watch[i]) / (lines.watch[i] - typical))
            evidence = (error - lines.alarm[i]) / (lines.alarm[i] - typical)
            total, count = total + np.exp(_SHARPNESS * min(max(evidence, -1.0), 0.0)), count + 1
            agreement += min(max(evidence, -1.0), 1.0)
            if evidence > 0 and lines.is_fixed[i]:
                certain, certain_leader = True, i
            if evidence > overall:
                overall, leader = evidence, i
            if evidence > sudden and lines.is_sudden[i] and (i == SPIKE or not held):
                sudden, sudden_leader = evidence, i
    if overall <= 0:  # several checks near their lines say more than one
        overall = np.log(total / max(count, 1)) / _SHARPNESS
    if certain and not lines.may_hold[leader]:  # that one is vaguer about the cause
        leader = certain_leader
    leader = sudden_leader if sudden > 0 else leader
    return Evidence(suspicion, overall, sudden, agreement / max(count, 1), leader, certain)


@inner_kernel
def score_and_status(evidence: Evidence, held: bool) -> tuple[float, int]:
    """The odds of the score grow slowly, so large errors keep their order."""
    if evidence.overall > 0:
        odds = 1.0 + _STEEPNESS * (1.0 + evidence.agreement + max(evidence.sudden, 0.0))
    else:
        odds = np.exp(evidence.overall)
    score = odds / (1.0 + odds)
    if score <= 0.5:
        return score, NORMAL
    return score, SHIFTED if held and evidence.sudden <= 0 else ANOMALY
