"""Explain a row as the check that speaks for it sees it: who is to blame, and by how much."""

import numpy as np
from numba import literal_unroll

from streamdpc._compile import Array, inner_kernel, lean_kernel
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.expectation import expect
from streamdpc.engine.decisions.visits import explain_stray
from streamdpc.engine.intake.kinds import OVERFLOW, as_reading, least_value
from streamdpc.engine.model.resolution import one_step
from streamdpc.engine.model.seasons import bin_at
from streamdpc.engine.state import State

NOVEL, SEASON = NAMES.index("novel"), NAMES.index("season")


@inner_kernel
def _attribute(state: State, leader: int, is_fault: bool) -> None:
    model, checks, i = state.model, state.checks, 0
    if state.visit.has_strayed and leader == NOVEL:
        explain_stray(state.visit, model, state.parts, state.expected)
        return
    for check in literal_unroll(checks):
        if i == leader:
            check.blame(model, state.parts)
        i += 1  # noqa: SIM113
    expect(model, state.parts, is_fault, state.expected)
    for j in range(state.expected.shape[0] if state.visit.is_excused else 0):
        state.expected[j] = model.believed[j]  # the relations are those of another state
    n = model.profile.level.shape[0]
    for j in range(state.expected.shape[0] if n and is_fault and leader == SEASON else 0):
        b = bin_at(model.profile, model.position)
        if model.profile.weight[b, j]:
            state.expected[j] = model.profile.level[b, j]


@lean_kernel
def explain(
    state: State, leader: int, is_alarm: bool, row: Array, shares: Array, expected: Array
) -> None:
    """Give each column of the ``row`` just judged its share, and its expected reading or NaN."""
    scaling = state.model.scaling
    _attribute(state, leader, is_alarm)
    n_overflowing = 0.0
    for j in range(shares.shape[0]):
        shares[j], expected[j] = abs(row[j]) >= OVERFLOW, np.nan
        n_overflowing += shares[j]
    total = n_overflowing + 1e-300
    for j in range(state.parts.shape[0]):
        column, value = (
            scaling.columns[j],
            scaling.centre[j] + state.expected[j] / scaling.per_unit[j],
        )
        expected[column] = as_reading(state.intake, column, value)
        if not n_overflowing:
            shares[column] = state.parts[j]
            total += state.parts[j]
    for j in range(shares.shape[0]):
        shares[j] /= total


@inner_kernel
def is_negligible(state: State, leader: int) -> bool:
    """Say whether most of the blame is on departures of one step, or under ``min_change``."""
    model, scaling = state.model, state.model.scaling
    small = total = 0.0
    attributed = False
    for j in range(state.parts.shape[0]):
        least = max(least_value(state.intake, scaling.columns[j]), one_step(model.resolution, j))
        if np.isnan(model.readings[j]):  # a silent or stuck channel is no small matter
            least = 0.0
        if least and not attributed:
            _attribute(state, leader, least > 0)
            attributed = True
        if least:
            expected = scaling.centre[j] + state.expected[j] / scaling.per_unit[j]
            small += state.parts[j] * (abs(model.values[j] - expected) < least)
    for j in range(state.parts.shape[0]):
        total += state.parts[j]
    return attributed and 2 * small > total
