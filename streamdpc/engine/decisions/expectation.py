"""Say what each channel should have read, free of the fault that an alarm is about."""

from typing import Any

import numpy as np

from streamdpc._compile import Singles, inner_kernel, lean_kernel
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.pooling import SPIKE
from streamdpc.engine.model.departures import leave_out, peel
from streamdpc.engine.model.life import level_of, nearest_entry
from streamdpc.engine.model.profile import bin_at
from streamdpc.engine.state import State

SHIFT = NAMES.index("shift")
_NOISE, _SEASON, _DRIFT, _NOVEL = map(NAMES.index, ("noise", "season", "drift", "novel"))
# A channel with this share of the largest blame may be at fault.
_BLAMED = 0.25


@inner_kernel
def _given_others(whitener: Singles, room: Singles, j: int) -> tuple[float, float, float, float]:
    """Return what the others expect of a channel's level and step, and with what variances."""
    a, b, width = 2 * j, 2 * j + 1, whitener.shape[1]
    aa, ab, bb = 1.0 * whitener[a, a % width], 1.0 * whitener[a, b % width], whitener[b, b % width]
    inverse = 1 / (aa * bb - ab * ab)
    level = room[2, a] + room[0, a] - (bb * room[1, a] - ab * room[1, b]) * inverse
    step = room[2, b] + room[0, b] - (aa * room[1, b] - ab * room[1, a]) * inverse
    return level, step, bb * inverse, aa * inverse


@lean_kernel
def expect(state: State, leader: int, is_fault: bool) -> None:
    """Fill in the state's expected values, given its parts in the blame.

    A channel should read what the unblamed ones call for. To that is added how far it was from
    that at its last good row, as far as such a gap lasts.
    """
    model, life, out = state.model, state.model.life, state.expected
    checks: Any = state.checks
    pairs, slows, m, most = checks[SHIFT].room, checks[_DRIFT].room, out.shape[0], 0.0
    for j in range(m):
        most = max(most, state.parts[j])
    is_new = state.lines.is_sudden[leader] > 0 and model.calm_rows > 0
    # A surprise smears over related channels, so there the others must be wrong without the first.
    is_smeared = is_fault and leader in (SPIKE, _NOISE)
    least = (1.0 if is_smeared else _BLAMED) * most if is_fault and most else np.inf
    for j in range(m):
        out[j] = np.isnan(model.readings[j]) or state.parts[j] >= least
    if is_smeared:
        peel(life, life.relations, pairs, out)
    else:
        leave_out(life, life.relations, pairs, out)
    leave_out(life, life.reference, slows, out)
    for j in range(m):
        level, step, of_level, of_step = _given_others(life.relations, pairs, j)
        slow, of_slow = (
            slows[2, j] + slows[0, j],
            1 / life.stiffness[2 * m + j],
        )
        level += life.wander[j] * slow
        lasts = (4 * of_level - of_step) / (4 * of_level + of_step)
        lasts = max(lasts, life.wander[j] * of_slow / (of_slow + of_level))
        good = level_of(life, j) - life.point[2 * j + 1] / 2
        if out[j] and not (is_new and good == good):
            good = (life.last_calm[j] - life.centre[j]) * life.per_unit[j]
            lasts **= life.rows_since_calm
        z = level + step / 2 + (lasts * (good - level + step / 2) if good == good else 0.0)
        if out[j] and is_fault and leader == _NOVEL:
            z = nearest_entry(life, 2 * j) + life.wander[j] * nearest_entry(life, 2 * m + j)
        # Unblamed channels that are far out themselves can call for any value at all.
        calm = (life.last_calm[j] - life.centre[j]) * life.per_unit[j]
        if is_fault and life.span[0, j] <= calm <= life.span[1, j] - 1:
            z = min(max(z, life.span[0, j]), life.span[1, j])
        out[j] = life.centre[j] + z / life.per_unit[j]
    if is_fault and leader == _SEASON:
        b, scaling = bin_at(model.profile, model.position), model.scaling
        for j in range(m):
            if model.profile.weight[b, j]:
                out[j] = scaling.centre[j] + model.profile.level[b, j] / scaling.per_unit[j]
