"""From the checks' errors to one score and status.

Each error is put on a common scale of evidence: 0 at a line, and -1 on a typical row.
"""

from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array, inner_kernel
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.lines import Lines
from streamdpc.engine.memory.memory import NO_ERROR

# Only this check tells news from a change that is under way: in a hold, or under a stale model.
SPIKE = NAMES.index("spike")

STATUSES = ("warming_up", "normal", "anomaly", "shifted", "rebaselined")
WARMING_UP, NORMAL, ANOMALY, SHIFTED, REBASELINED = range(5)

# A row is suspect if the checks' mean is over 0, or if one alone is this far over its watch line.
_ALONE = 0.3


class Evidence(NamedTuple):
    suspicion: float  # the most against a watch line
    excess: float  # the same as a plain logarithm, of the checks that a schedule may excuse
    is_certain: bool  # a check with a fixed line alarms, and those are not a matter of chance
    is_alarm: bool
    overshoot: float  # the most by which a log error is over its alarm line
    mean: float  # of all the checks' evidence, which ranks the row
    spike: float  # those two checks' own evidence
    season: float
    leader: int  # the check that speaks for the row
    second: int  # the next that objects, or -1


@inner_kernel
def softened(evidence: float) -> float:
    """Keep any one extreme from drowning the others in a mean."""
    return np.log1p(evidence) if evidence > 0 else max(evidence, -1.5)


@inner_kernel
def weigh(log_errors: Array, lines: Lines, room: float, is_stale: bool, held: bool) -> Evidence:
    """Weigh a row's errors. ``room`` is taken off them for the alarm, but not for learning."""
    suspicion = most = spike = season = -np.inf
    excess = overshoot = total = says = unease = holding = 0.0
    leader, second, certain = 0, -1, False
    for i in range(log_errors.shape[0]):
        error, typical, is_fixed = log_errors[i], lines.typical[i], lines.is_fixed[i]
        if not lines.is_on[i] or (is_stale and i != SPIKE) or error <= (not is_fixed) * NO_ERROR:
            continue
        rank = softened((error - typical) / lines.spread[i] - 1)
        spike = rank if i == SPIKE else spike
        season = season if lines.may_hold[i] else rank
        rank *= lines.say[i]
        total, says, certain = total + rank, says + lines.say[i], certain or is_fixed > 0
        if lines.may_hold[i]:
            suspicion = max(suspicion, (error - lines.watch[i]) / (lines.watch[i] - typical))
            unease, holding = unease + rank, holding + lines.say[i]
            if not is_fixed:
                excess, error = max(excess, error - lines.watch[i]), error - room
        overshoot = max(overshoot, error - lines.alarm[i])
        evidence = (error - lines.alarm[i]) / (lines.alarm[i] - typical)
        if most > 0 and not lines.is_sudden[i]:
            second = i if second < 0 and evidence > 0 else second
        elif evidence > most and not (held and lines.is_sudden[i] and i != SPIKE):
            most, leader = evidence, i
    if holding and not certain:
        suspicion = max(suspicion - (not is_stale) * _ALONE, unease / holding)
    mean = total / says if says else -1.5
    return Evidence(
        suspicion, excess, certain, most > 0, overshoot, mean, spike, season, leader, second
    )


@inner_kernel
def score_and_status(rank: float, is_alarm: bool, is_shifted: bool) -> tuple[float, int]:
    """Any one check can raise an alarm. On either side of the line, their mean ranks the rows."""
    odds = np.exp(rank)
    if not is_alarm:
        return 0.5 * odds / (odds + 0.3), NORMAL
    return 1 - 0.5 / (1 + odds), SHIFTED if is_shifted else ANOMALY
