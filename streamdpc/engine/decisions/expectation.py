"""Say what each channel should have read, free of the fault that an alarm is about."""

import numpy as np

from streamdpc._compile import Array, inner_kernel
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.relations import trace

# A channel with this share of the largest blame may be at fault.
_BLAMED = 0.5
_MOST_CORRECTIONS = 8
_SIGNIFICANT = 9.0  # three deviations
# A channel that leads the others is not foretold by them. If they have this many times the weight
# of its own relation, they still tell how far it is off.
_LEADS = 10.0


@inner_kernel
def expect(model: Model, parts: Array, is_fault: bool, out: Array) -> None:
    """Fill ``out`` with standardised values, given each channel's part in the blame."""
    relations, room, m = model.relations, model.expectation_room, out.shape[0]
    left, weights, along, unit, fault = room[0], room[1], room[2], room[3], room[4]
    most = 0.0
    for j in range(m):
        carried = (
            relations.reference_residual[j] if relations.is_trusted[j] else relations.foretold[j]
        )
        out[j] = relations.prediction[j] + carried
        weights[j], fault[j], most = (
            1 / (relations.spread[j] ** 2 + 1e-300),
            0.0,
            max(most, parts[j]),
        )
        left[j] = model.believed[j] - out[j]
    for _ in range(_MOST_CORRECTIONS if is_fault else 0):
        trace(relations, left, weights, along, unit)
        worst, part = -1, _BLAMED * most
        for j in range(m):
            square = (
                along[j] ** 2 / unit[j]
                if unit[j] > _LEADS * weights[j]
                else left[j] ** 2 * weights[j]
            )
            if parts[j] >= part and square > _SIGNIFICANT:
                worst, part = j, parts[j]
        if worst < 0:
            break
        leads = unit[worst] > _LEADS * weights[worst]
        size = along[worst] / unit[worst] if leads else left[worst]
        fault[worst] += size
        for j in range(m):
            for k in range(int(relations.n_sources[j])):
                out[j] -= size * relations.coefficient[j, k] * (relations.source[j, k] == worst)
            left[j] = model.believed[j] - fault[j] - out[j]
    for j in range(m if is_fault else 0):
        for k in range(int(relations.n_sources[j]) if parts[j] < most and not fault[j] else 0):
            if parts[relations.source[j, k]] >= _BLAMED * most and relations.lag[j, k]:
                out[j] = model.believed[j]  # its source's earlier faults are not known
        if fault[j] and unit[j] > _LEADS * weights[j] and not np.isnan(model.usable[j]):
            out[j] = model.believed[j] - fault[j]
