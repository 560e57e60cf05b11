"""From the checks' errors to one score and status.

Each error is put on a common scale of evidence: 0 at a line, and -1 on a typical row.
"""

from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array, inlined, inner_kernel
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.lines import Lines

# Only this check tells news from a change that is under way: in a hold, or under a stale model.
SPIKE = NAMES.index("spike")

STATUSES = ("warming_up", "normal", "anomaly", "shifted", "rebaselined")
WARMING_UP, NORMAL, ANOMALY, SHIFTED, REBASELINED = range(5)

# A lasting change scores just over the line, which leaves the top of the scale to new events.
_LASTING_WEIGHT = 0.1
# An error as far past the line as the line is past a typical row scores about 0.85.
_STEEPNESS = 5.0


class Evidence(NamedTuple):
    suspicion: float  # against the watch lines
    overall: float  # against the alarm lines
    sudden: float  # the same, from the sudden checks alone
    leader: int  # the check that speaks for the row
    is_certain: bool  # a check with a fixed line alarms, and those are not a matter of chance


@inlined
def weigh(log_errors: Array, lines: Lines, is_stale: bool, held: bool) -> Evidence:
    suspicion = overall = sudden = -np.inf
    leader = sudden_leader = 0
    certain = False
    for i in range(log_errors.shape[0]):
        if lines.is_on[i] and (i == SPIKE or not is_stale):
            error, typical = log_errors[i], lines.typical[i]
            if lines.is_fixed[i] and error <= 0:
                continue
            suspicion = max(suspicion, (error - lines.watch[i]) / (lines.watch[i] - typical))
            evidence = (error - lines.alarm[i]) / (lines.alarm[i] - typical)
            certain |= evidence > 0 and lines.is_fixed[i] > 0
            if evidence > overall:
                overall, leader = evidence, i
            if evidence > sudden and lines.is_sudden[i] and (i == SPIKE or not held):
                sudden, sudden_leader = evidence, i
    return Evidence(suspicion, overall, sudden, sudden_leader if sudden > 0 else leader, certain)


@inner_kernel
def score_and_status(evidence: Evidence, held: bool) -> tuple[float, int]:
    """The odds of the score grow slowly, so large errors keep their order."""
    if evidence.overall > 0:
        lasting = _LASTING_WEIGHT * np.log1p(evidence.overall)
        odds = 1.0 + _STEEPNESS * max(evidence.sudden, lasting)
    else:
        odds = np.exp(evidence.overall)
    score = odds / (1.0 + odds)
    if score <= 0.5:
        return score, NORMAL
    return score, SHIFTED if held and evidence.sudden <= 0 else ANOMALY
