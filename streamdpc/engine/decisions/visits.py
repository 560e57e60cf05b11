"""Excuse the rows of an episode that is a visit to another normal state.

They are still held out of the window. Only a clear move counts: were a state that overlaps the
present one to excuse rows, it would hide small faults.
"""

import numpy as np

from streamdpc._compile import Array, inlined, inner_kernel
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.whitening import distance
from streamdpc.engine.structs import Struct, running, scratch

# The last calm row must be this many lines from the state.
_DISTINCT = 2.0
# A row belongs to an end of the move if its squared distance from it is under this share.
_NEAR = 0.1
# The checks get this many rows to calm down after the way back.
_RETURN = 40
# The model follows a state well if its surprise there is usually under this.
_QUIET = 2.0
_SURPRISE_RATE = 0.05


class Visit(Struct):
    origin: Array = running("channels")  # the last calm row
    slot: int
    stay_rows: int  # since the visit began, or 0 if there is none
    rows_back: int
    surprise: float  # the model's, as a running mean over the stay

    is_excused: bool = scratch()
    has_strayed: bool = scratch()  # the row is in the state, and is not normal for it
    misfit: float = scratch()  # its whitened mean square, over the state's line
    suits_model: bool = scratch()  # the model follows this state too, and so can tell a spike
    departure: Array = scratch("channels")
    whitened: Array = scratch("channels")


@inner_kernel
def _misfit(visit: Visit, model: Model, slot: int, values: Array) -> float:
    states, m = model.states, values.shape[0]
    for j in range(m):
        z = (values[j] - states.mean[slot, j]) * states.per_unit[slot, j]
        visit.departure[j] = 0.0 if np.isnan(z) else min(max(z, -1e6), 1e6)
    whitener = states.whitener[slot * m : (slot + 1) * m]
    return distance(whitener, visit.departure, visit.whitened) / (m * states.line[slot])


@inlined
def _is_on_schedule(model: Model, slot: int, position: float) -> bool:
    states, allowed = model.states, False
    for k in range(states.period.shape[1]):
        period, leeway = states.period[slot, k], states.leeway[slot, k]
        if period:
            allowed |= (position - states.anchor[slot, k] + leeway) % period <= 2 * leeway
    return allowed


@inlined
def _is_back(visit: Visit, model: Model) -> bool:
    here = there = 0.0
    for j in range(visit.origin.shape[0]):
        origin, gain = visit.origin[j], model.states.per_unit[visit.slot, j]
        off = min(abs(model.values[j] - origin) * gain, 1e6)
        here += 0.0 if np.isnan(off) else off * off
        there += min(abs(model.states.mean[visit.slot, j] - origin) * gain, 1e6) ** 2
    return here < _NEAR * there


@inner_kernel
def follow_visit(visit: Visit, model: Model, position: float, is_suspect: bool) -> None:
    states = model.states
    visit.is_excused = visit.has_strayed = False
    for slot in range(states.line.shape[0]):
        scheduled = _is_on_schedule(model, slot, position)
        staying = visit.stay_rows > 0 and visit.slot == slot
        if staying and 0 < states.longest_stay[slot] < visit.stay_rows:
            continue
        if not (scheduled or (is_suspect and (staying or not states.longest_stay[slot]))):
            continue
        apart = _misfit(visit, model, slot, visit.origin)
        misfit = _misfit(visit, model, slot, model.values)
        if misfit <= 1:
            states.last_seen[slot] = position
        if is_suspect and apart > _DISTINCT and (misfit <= 1 or misfit < _NEAR * apart):
            visit.stay_rows, visit.rows_back = visit.stay_rows if staying else 0, 0
            visit.slot, visit.misfit, visit.is_excused = slot, misfit, misfit <= 1
            visit.has_strayed = misfit > 1
            if visit.is_excused:
                break
    rate = max(_SURPRISE_RATE, 1 / (visit.stay_rows + 1))
    visit.surprise += rate * (min(model.surprise, model.tolerance) - visit.surprise)
    visit.suits_model = visit.is_excused and visit.stay_rows > 0 and visit.surprise < _QUIET
    if visit.has_strayed:  # for the blame
        _misfit(visit, model, visit.slot, model.values)
    if not is_suspect:
        visit.stay_rows = 0
        for j in range(visit.origin.shape[0]):
            visit.origin[j] = (
                model.scaling.centre[j] + model.believed[j] / model.scaling.per_unit[j]
            )
    elif visit.is_excused or visit.has_strayed:
        visit.stay_rows += 1
    elif visit.stay_rows and visit.rows_back < _RETURN and _is_back(visit, model):
        visit.rows_back += 1
        visit.is_excused, visit.misfit = True, 0.0


@inlined
def explain_stray(visit: Visit, model: Model, parts: Array, expected: Array) -> None:
    """Blame a row, and say what it should read, by the state that it is in."""
    states, m, worst = model.states, parts.shape[0], 0
    for j in range(m):
        precision = states.whitener[visit.slot * m + j, j % states.whitener.shape[1]]
        parts[j], expected[j] = visit.whitened[j] ** 2 / precision, visit.whitened[j] / precision
        worst = j if parts[j] > parts[worst] else worst
    for j in range(m):
        z = visit.departure[j] - (expected[j] if j == worst else 0.0)
        value = states.mean[visit.slot, j] + z / states.per_unit[visit.slot, j]
        expected[j] = (value - model.scaling.centre[j]) * model.scaling.per_unit[j]
