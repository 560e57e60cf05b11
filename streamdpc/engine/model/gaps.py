"""Decide when a channel that has been missing can be judged again.

While a channel is missing, its running mean follows the factors and nothing else, so no estimate
feeds on itself. After a long gap that mean is out of step with the others', and the channel's
moves would look like a fault. So its readings only correct the mean, until the most that it can
still be off is under the channel's noise.
"""

import numpy as np

from streamdpc._compile import Array, inner_kernel, kernel, lean_kernel
from streamdpc.engine.structs import Struct, fitted, running, scratch

MEAN_RATE = 0.1  # of the running means: what is slower than about ten rows is not a move
# A move of this many of a channel's own deviations is a fault, whatever the others do.
PLAINLY_WRONG = 8.0
# A gap is long at this many times the channel's usual spacing. The fit has seen shorter ones.
_LONG = 3.0
# A move of more than this many usual ones, over and above the doubt, is judged all the same.
_PLAUSIBLE = 5.0


class Gaps(Struct):
    long: Array = fitted("channels")  # the rows that make a gap long
    has_level: Array = fitted("channels")  # it is not differenced
    noise: Array = fitted("channels")
    usual_move: Array = fitted("channels")  # the deviation of the channel's moves
    length: Array = running("channels")  # of the present gap
    doubt: Array = running("channels")  # how far the mean may be off; 0 once it has caught up
    rejoins: Array = scratch("channels")  # it has just caught up, so its last error is no guide
    any_open: bool  # some channel has one of these three


@kernel
def fit_gaps(gaps: Gaps, z: Array, noise: Array) -> None:
    """Fit to an (m, T) panel."""
    m, n = z.shape
    for j in range(m):
        count = 0
        for t in range(n):
            count += not np.isnan(z[j, t])
        gaps.long[j], gaps.noise[j] = _LONG * n / max(count, 1), max(noise[j], 1e-3)
        gaps.usual_move[j] = 1.0  # until the window has been followed


@lean_kernel
def interrupt(gaps: Gaps, lapse: float) -> None:
    """An outage is a gap in every channel that has a level to lose."""
    for j in range(gaps.length.shape[0] if lapse else 0):
        gaps.length[j] += lapse * gaps.has_level[j]
        gaps.any_open = True


@lean_kernel
def is_adrift(gaps: Gaps, j: int) -> bool:
    """Say whether the channel is in a long gap, or still catching up after one."""
    return (gaps.length[j] >= gaps.long[j]) | (gaps.doubt[j] > 0)


@inner_kernel
def screen(gaps: Gaps, readings: Array, mean: Array, usable: Array) -> bool:
    """Fill ``usable`` with the readings that can be judged, and say whether all can."""
    m = readings.shape[0]
    missing = 0
    for j in range(m):
        usable[j] = readings[j]
        missing += np.isnan(readings[j])
    if not (missing or gaps.any_open):
        return True
    gaps.any_open = missing > 0
    for j in range(m):
        gaps.rejoins[j] = False
        if not (gaps.length[j] or gaps.doubt[j] or np.isnan(readings[j])):
            continue
        if np.isnan(readings[j]):
            gaps.length[j] += 1
            continue
        move, doubt = abs(readings[j] - mean[j]), gaps.doubt[j] * (1 - MEAN_RATE)
        usual, missed = gaps.usual_move[j], MEAN_RATE * gaps.length[j]
        plausible = move <= min(doubt + _PLAUSIBLE * usual * (1 + missed), PLAINLY_WRONG)
        if gaps.length[j] >= gaps.long[j]:
            doubt += min(missed, 1.0) * (2 * usual + min(move, PLAINLY_WRONG))
        gaps.length[j], gaps.doubt[j] = 0, doubt if doubt > gaps.noise[j] / 2 else 0.0
        gaps.any_open |= doubt > 0
        if doubt and plausible:
            missing += 1
            gaps.rejoins[j] = not gaps.doubt[j]
            usable[j] = np.nan if gaps.doubt[j] else usable[j]
    return missing == 0
