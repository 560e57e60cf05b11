"""Say which channel broke.

A channel's blame is how much of the row's error a fault in that channel alone could explain:
(s' P u)^2 / (s' P s), for error u, whitener P and the fault's signature s. A real fault in one
channel always gets the most, however the filter and the correlations smear it over the others.
"""

import numpy as np

from streamdpc._compile import Array, Indices, kernel, lean_kernel
from streamdpc.engine import model as at
from streamdpc.engine.filter import correct
from streamdpc.engine.lines import LEVEL_VIEW
from streamdpc.engine.whitening import distance
from streamdpc.engine.window import OVERFLOW


@kernel
def measure_unit_faults(table: Array, loadings: Array, newest: Indices, sudden: Array) -> None:
    """Fill in s' P s, by putting a unit fault in each channel through the filter."""
    d, m = loadings.shape
    q = m + newest.shape[0]
    fit, signature, work = np.empty(m), np.empty(q), np.empty(max(q, d))
    for j in range(m):
        fault, factors = np.zeros(m), np.zeros(d)
        fault[j] = 1.0
        correct(
            factors, table[at.STEADY_COVARIANCE :], fault, loadings, table[at.PRECISION], fit, work
        )
        for i in range(m):
            signature[i] = fault[i] - fit[i]
        for c in range(newest.shape[0]):
            signature[m + c] = factors[newest[c]]
        table[at.SUDDEN_UNIT, j] = distance(sudden, signature, work) + 1e-300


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
    d, m = loadings.shape
    pull, back = tracker[at.WORK], tracker[at.FORECAST]
    total = 0.0
    for j in range(shares.shape[0]):
        shares[j] = abs(row[j]) >= OVERFLOW
        total += shares[j]
    if total == 0 and tracker[at.COUNTERS, at.LEADER] == LEVEL_VIEW:
        distance(level, tracker[at.LEVEL], pull)
        for j in range(m):
            shares[columns[j]] = pull[j] * pull[j] / level[j, j % level.shape[1]]
    elif total == 0:
        # s' P u for all channels at once: P u, taken backwards through the filter's correction.
        distance(sudden, tracker[at.INNOVATION], pull)
        for a in range(d):
            back[a] = 0.0
            for j in range(m):
                back[a] -= loadings[a, j] * pull[j]
        for c in range(newest.shape[0]):
            back[newest[c]] += pull[m + c]
        for a in range(d):
            weight = 0.0
            for b in range(d):
                weight += table[at.STEADY_COVARIANCE + a, b] * back[b]
            for j in range(m):
                pull[j] += weight * loadings[a, j] * table[at.PRECISION, j]
        for j in range(m):
            seen = not np.isnan(tracker[at.Z, j])
            shares[columns[j]] = pull[j] * pull[j] / table[at.SUDDEN_UNIT, j] if seen else 0.0
    total = 1e-300
    for j in range(shares.shape[0]):
        total += shares[j]
    for j in range(shares.shape[0]):
        shares[j] /= total
