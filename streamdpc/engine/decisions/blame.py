"""Explain a row as the checks that speak for it see it: who is to blame, and by how much."""

from typing import Any

import numpy as np
from numba import literal_unroll

from streamdpc._compile import Array, inner_kernel, lean_kernel
from streamdpc.engine.decisions.expectation import SHIFT, expect
from streamdpc.engine.decisions.pooling import SPIKE
from streamdpc.engine.intake.kinds import OVERFLOW, as_reading, least_value
from streamdpc.engine.model.departures import peel
from streamdpc.engine.model.resolution import one_step
from streamdpc.engine.state import State


@inner_kernel
def _attribute(state: State) -> None:
    """Fill in the state's parts and expected values.

    A second check adds less blame than the leader, so that a stuck sensor hides no other.
    A spike gets a second opinion from the long model, which knows more states than the window.
    """
    model, checks, parts, own, i = state.model, state.checks, state.parts, state.expected, 0
    leader, second, weight = state.leader, state.second, 0.6
    if state.lines.is_sudden[leader]:
        second = SHIFT if leader == SPIKE else -1
        weight = weight if state.learning.held_rows else 1.5
    for j in range(parts.shape[0]):
        parts[j] = 0.0
    for check in literal_unroll(checks):
        if (i == leader) | (i == second):
            check.blame(model, own)
            total = 1e-300 if i == leader else 1.0
            for j in range(parts.shape[0]):
                total += own[j]
            for j in range(parts.shape[0]):
                parts[j] += own[j] / total * (1.0 if i == leader else weight)
        i += 1  # noqa: SIM113
    expect(state, leader, state.is_alarm)


@inner_kernel
def _is_wrong_way(state: State, j: int) -> bool:
    """Say whether a channel has departed in the direction that does not matter, or is back."""
    model = state.model
    direction = state.intake.direction[model.scaling.columns[j]]
    is_return = state.lines.is_sudden[state.leader] > 0 and not model.calm_rows
    margin = is_return * 3 * model.usual_step[j] / model.scaling.per_unit[j]
    is_read = direction != 0 and not np.isnan(model.readings[j])
    return is_read and direction * (model.values[j] - state.expected[j]) < margin


@inner_kernel
def is_harmless(state: State) -> bool:
    """Say whether an alarm is only about such departures. They are still not learnt.

    Blame smears, so the other channels are judged again without them.
    """
    state.is_alarm, harmless, total = True, 0.0, 0.0
    _attribute(state)
    life, is_out, parts = state.model.life, state.model.channel_room, state.parts
    for j in range(parts.shape[0]):
        total += parts[j]
    for j in range(parts.shape[0]):
        is_out[j] = parts[j] > 0.1 * total and _is_wrong_way(state, j)
        harmless += is_out[j] * parts[j]
    checks: Any = state.checks
    peel(life, life.relations, checks[SHIFT].room, is_out)
    for j in range(parts.shape[0]):
        harmless *= is_out[j] <= 1 or _is_wrong_way(state, j)
    return harmless > 0.4 * total


@lean_kernel
def explain(state: State, row: Array, shares: Array, expected: Array) -> None:
    """Give each column of the ``row`` just judged its share, and its expected reading or NaN."""
    _attribute(state)
    n_overflowing = 0.0
    for j in range(shares.shape[0]):
        shares[j], expected[j] = abs(row[j]) >= OVERFLOW, np.nan
        n_overflowing += shares[j]
    total = n_overflowing + 1e-300
    for j, column in enumerate(state.model.scaling.columns):
        expected[column] = as_reading(state.intake, column, state.expected[j])
        if not n_overflowing:
            shares[column] = state.parts[j] * (1e-9 if _is_wrong_way(state, j) else 1.0)
            total += shares[column]
    for j in range(shares.shape[0]):
        shares[j] /= total


@inner_kernel
def is_negligible(state: State, leader: int) -> bool:
    """Say whether most of the blame is on departures of one step, or under ``min_change``."""
    model, small, attributed = state.model, 0.0, False
    for j, column in enumerate(model.scaling.columns):
        least = max(least_value(state.intake, column), one_step(model.resolution, j))
        if least and not np.isnan(model.readings[j]):  # a silent or stuck one is no small matter
            if not attributed:
                state.leader, state.second, state.is_alarm = leader, -1, True
                _attribute(state)
                attributed = True
            small += state.parts[j] * (abs(model.values[j] - state.expected[j]) < least)
    return small > 0.5
