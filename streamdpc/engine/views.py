"""The three views of a row. Each is a whitened error that is near 1 on a normal row.

- sudden: this row's reconstruction error, less what the last row's foretold;
- spread: the running mean of the sudden error, for a relation that has come loose;
- level: the running mean of each channel's departure from its baseline, for a lasting shift.
"""

import numpy as np

from streamdpc._compile import Array, inlined
from streamdpc.engine import model as at
from streamdpc.engine.whitening import distance, fill_missing

# Both running means remember five to fifteen rows: enough to average noise away, and few enough
# for an alarm to end soon after its cause.
LEVEL_RATE = 0.2
_SPREAD_RATE = 0.07
# How fast a missing channel's estimate is drawn to the level that the others imply. Left alone,
# its errors would add up.
_ANCHOR_RATE = 0.05
# The cosine above which two surprises point the same way.
_ALIKE = 0.5
# A spike is a lone one after this many calm rows.
_LONE = 3


@inlined
def sudden_error(whitener: Array, whole: bool, tracker: Array) -> tuple[float, int, bool]:
    """Return the error, the row's gaps, and whether it repeats the last row's surprise.

    A missing entry counts as a typical one.
    """
    q = whitener.shape[0]
    innovation, pull, last = tracker[at.INNOVATION], tracker[at.WORK], tracker[at.SURPRISE]
    gaps = 0 if whole else fill_missing(whitener, innovation)
    size = distance(whitener, innovation, pull)
    along, unit = 0.0, 1.0 / np.sqrt(size + 1e-300)
    for i in range(q):
        along += pull[i] * unit * last[i]
        last[i] = innovation[i] * unit
    return (size + gaps) / q, gaps, along > _ALIKE and tracker[at.COUNTERS, at.SURPRISED] > 0


@inlined
def spread_error(sudden: float, trust: float, ceiling: float, counters: Array) -> float:
    """Take in a sudden error. A lone spike is no spread, but one surprise after another is."""
    weight = trust if counters[at.CALM] >= _LONE else 1.0
    spread = counters[at.SPREAD] + weight * _SPREAD_RATE * (sudden - counters[at.SPREAD])
    counters[at.SPREAD] = min(spread, ceiling)
    return spread


@inlined
def level_error(whitener: Array, table: Array, ceiling: float, tracker: Array) -> float:
    """Take in the row as believed, which `absorb` has left in the WORK row."""
    m = whitener.shape[0]
    level, pull = tracker[at.LEVEL], tracker[at.SCRATCH]
    reach = 0.0
    for j in range(m):
        common = table[at.COMMON, j] * tracker[at.FIT, j]
        departure = tracker[at.WORK, j] - common - tracker[at.BASELINE, j]
        level[j] += LEVEL_RATE * (departure - level[j])
        tracker[at.BASELINE, j] += table[at.FOLLOW, j] * departure
        reach += 0.0 if table[at.FOLLOW, j] else common * common
    # Loadings are known only over the range that the window saw. Past it, the residual of a
    # wandering channel grows with the distance.
    error = distance(whitener, level, pull) / max(reach, m)
    cut = min(np.sqrt(ceiling / (error + 1e-300)), 1.0)
    for j in range(m):
        level[j] *= cut
        if np.isnan(tracker[at.Z, j]):
            excess = cut * pull[j] / whitener[j, j % whitener.shape[1]]
            tracker[at.MEAN, j] -= _ANCHOR_RATE * excess
    return error
