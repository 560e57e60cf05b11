"""Say which channel broke, and take its fault out of the row.

A channel's blame is how much of the row's error a fault in that channel alone could explain:
(s' P u)^2 / (s' P s), for error u, whitener P and the fault's signature s. A real fault in one
channel always gets the most, however the filter and the correlations smear it over the others.
"""

import numpy as np

from streamdpc._compile import Array, Indices, inlined, kernel, lean_kernel
from streamdpc.decomposition.linalg import combine, multiply
from streamdpc.engine import model as at
from streamdpc.engine.lines import LEVEL_VIEW
from streamdpc.engine.tracking import innovate
from streamdpc.engine.whitening import distance, fill_missing
from streamdpc.engine.window import OVERFLOW

# A move of this many of a channel's own deviations is a fault, whatever the others do.
_PLAINLY_WRONG = 8.0
# An event that touches more channels than this is taken out only in part.
_MOST_CORRECTIONS = 6


@kernel
def measure_unit_faults(table: Array, loadings: Array, newest: Indices, sudden: Array) -> None:
    """Fill in s' P s, for the signature s that a unit fault in each channel leaves."""
    d, m = loadings.shape
    q = m + newest.shape[0]
    kalman = table[at.STEADY_FILTER :]
    signature, work = np.empty(q), np.empty(max(q, d))
    for j in range(m):
        for a in range(d):
            work[a] = -kalman[a, j]
        combine(work, loadings, signature)
        signature[j] += 1.0
        for c in range(newest.shape[0]):
            signature[m + c] = kalman[newest[c], j]
        table[at.SUDDEN_UNIT, j] = distance(sudden, signature, work) + 1e-300


@inlined
def _pull_on_channels(
    u: Array, loadings: Array, newest: Indices, sudden: Array, tracker: Array
) -> float:
    """Return u' P u, and leave each channel's s' P u in the WORK row.

    That is P u, taken backwards through the filter's correction.
    """
    d, m = loadings.shape
    pull, back = tracker[at.WORK], tracker[at.SCRATCH]
    size = distance(sudden, u, pull)
    multiply(loadings, pull, back)
    for c in range(newest.shape[0]):
        back[newest[c]] -= pull[m + c]
    for a in range(d):
        for j in range(m):
            pull[j] -= back[a] * tracker[at.FILTER + a, j]
    for j in range(m):
        pull[j] = 0.0 if np.isnan(tracker[at.Z, j]) else pull[j]
    return size


@inlined
def take_fault_out(
    line: float, table: Array, loadings: Array, newest: Indices, sudden: Array, tracker: Array
) -> None:
    """Correct the channel most to blame, then the next, until the row's distance is under ``line``.

    Only the fault goes. Were the row's ordinary news dropped too, the channels that follow with a
    delay would surprise the filter in turn, and the alarm would feed itself.
    """
    m = loadings.shape[1]
    fault, pull, unit = tracker[at.FAULT], tracker[at.WORK], table[at.SUDDEN_UNIT]
    for j in range(m):
        move = tracker[at.Z, j] - tracker[at.MEAN, j]
        fault[j] = move if abs(move) > _PLAINLY_WRONG else 0.0
    for corrections in range(_MOST_CORRECTIONS + 1):
        innovate(table, loadings, newest, tracker)
        fill_missing(sudden, tracker[at.INNOVATION])
        size = _pull_on_channels(tracker[at.INNOVATION], loadings, newest, sudden, tracker)
        if size <= line or corrections == _MOST_CORRECTIONS:
            break
        worst = 0
        for j in range(m):
            if pull[j] * pull[j] * unit[worst] > pull[worst] * pull[worst] * unit[j]:
                worst = j
        fault[worst] += pull[worst] / unit[worst]


@lean_kernel
def blame(
    row: Array,
    columns: Indices,
    table: Array,
    loadings: Array,
    newest: Indices,
    sudden: Array,
    level: Array,
    tracker: Array,
    shares: Array,
) -> None:
    """Give each window column its share of the row that ``tracker`` has just judged."""
    m, pull = loadings.shape[1], tracker[at.WORK]
    total = 0.0
    for j in range(shares.shape[0]):
        shares[j] = abs(row[j]) >= OVERFLOW
        total += shares[j]
    if total == 0 and tracker[at.COUNTERS, at.LEADER] == LEVEL_VIEW:
        distance(level, tracker[at.LEVEL], pull)
        for j in range(m):
            shares[columns[j]] = pull[j] * pull[j] / level[j, j % level.shape[1]]
    elif total == 0:
        _pull_on_channels(tracker[at.SURPRISE], loadings, newest, sudden, tracker)
        for j in range(m):
            shares[columns[j]] = pull[j] * pull[j] / table[at.SUDDEN_UNIT, j]
    total = 1e-300
    for j in range(shares.shape[0]):
        total += shares[j]
    for j in range(shares.shape[0]):
        shares[j] /= total
