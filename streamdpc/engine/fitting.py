"""A refit: the components on the window, the long model on the memory, and then each check."""

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc._memory import expect_temporaries
from streamdpc.decomposition.solver import Component
from streamdpc.engine.decisions.learning import has_grown
from streamdpc.engine.intake.kinds import CHANGE, PRICE
from streamdpc.engine.memory.memory import Memory
from streamdpc.engine.memory.moments import (
    ACCEPTED,
    ORDINARY,
    PINNED,
    SUSPECT,
    Moments,
    capacity,
    lot,
)
from streamdpc.engine.memory.window import Window
from streamdpc.engine.model.components import cold_components, room_for_components, warm_components
from streamdpc.engine.model.life import described
from streamdpc.engine.model.life_fit import fit_life
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past, fit_model
from streamdpc.engine.model.resolution import fit_resolution
from streamdpc.engine.model.scaling import Panel, standardize
from streamdpc.engine.settings import Settings
from streamdpc.engine.state import State

# A factor's value counts as no larger than this, so that a burst does not set its scale.
_LARGEST_FACTOR = 10.0
# A change that is too small to matter counts as at most this many deviations.
_NEGLIGIBLE = 4.0


def refitted(
    old: State, memory: Memory, n: int, columns: Indices, settings: Settings, is_new_state: bool
) -> State:
    """Fit to these columns of the window's first ``n`` rows, and to the memory if it has grown.

    It may raise `FloatingPointError`. Either way ``old`` is used up:
    it is the new state too, if its sizes still serve.
    """
    afresh, window = old.learning.is_stale or not old.sizes.channels, memory.window
    state, before, after = old, old.model.scaling.columns.tolist(), columns.tolist()
    if before != after:
        position = {column: j for j, column in enumerate(before)}
        sources = np.array([position.get(column, -1) for column in after])
        state = old.resized(old.sizes._replace(channels=len(after)), channels=sources)
    state.model.scaling.columns = columns

    least = _least_deviation(state, window.rows[:n], columns)
    life = state.model.life
    # What is small beside a channel's whole life is not magnified when the window is quiet, least
    # of all if a historian draws straight lines between its real samples.
    lifetime = np.divide(
        life.limit > 1, life.per_unit, np.zeros(len(after)), where=life.per_unit > 0
    )
    floor = (not afresh) * lifetime * np.maximum(0.01, 0.1 * life.smoothness)
    panel = standardize(window.rows[:n], columns, np.maximum(least, floor))
    expect_temporaries(panel.z)
    components = _components(panel, old, window, afresh, settings)
    lags = [component.n_lags for component in components]
    sizes = state.sizes._replace(factors=len(lags), states=sum(lags) + len(lags))
    if sizes != state.sizes:
        state = state.resized(sizes)

    learning = state.learning
    state.model.gaps.has_level[:] = state.intake.kind[columns] < CHANGE
    past = fit_model(state.model, panel, components, settings.robust, window.notes)
    is_young = afresh or not learning.is_warm
    if is_young or not set(after) <= set(before):
        _remember_window(state, memory, past, is_young)
    if is_young or before != after or has_grown(learning):
        refit_life(state, memory, settings)
    for c, component in enumerate(components):
        window.notes.factors[:n, c] = component.factor[:n]
    for check in state.checks:
        check.refit(state.model, past, afresh or is_new_state)
    if not state.is_finite():
        raise FloatingPointError("the fit is not finite")

    learning.is_stale, learning.is_warm = False, not learning.calibration_left
    return state


def refit_life(state: State, memory: Memory, settings: Settings) -> None:
    columns, learning = state.model.scaling.columns, state.learning
    normal = memory.moments.chosen(memory.moments.standing != SUSPECT)
    least = _least_deviation(state, memory.window.rows[:0], columns)
    served = normal.has_served(learning.age, settings.warmup if settings.adapt_after else np.inf)
    fit_life(state.model.life, normal, memory.values_of(normal, columns), served, least)
    learning.life_age = learning.age


def _least_deviation(state: State, rows: Array, columns: Indices) -> Array:
    """Return what each channel is taken to vary by at least, given its step and `min_change`."""
    is_price, resolution = state.intake.kind[columns] == PRICE, state.model.resolution
    least = np.where(is_price, 0.0, state.intake.min_change[columns])
    fit_resolution(resolution, rows, columns, least)
    # A pegged price's zeros say nothing of its moves, whose size is 1.
    return np.where(is_price, np.maximum(1 - 2 * resolution.move_rate, 0.0), least / _NEGLIGIBLE)


def _remember_window(state: State, memory: Memory, past: Past, is_all: bool) -> None:
    """Give the memory the window's moments: as all that it has, or for a new channel's sake."""
    scaling, life, learning = state.model.scaling, state.model.life, state.learning
    n, m = past.believed.shape
    life.per_unit = scaling.per_unit
    values = described(life, scaling.centre + past.believed / scaling.per_unit, past.known)
    rows = learning.age - np.arange(n)[::-1]
    about = np.c_[rows, memory.window.times[:n], np.full(n, 0 if is_all else rows[0])]
    standing = np.where(rows <= learning.pinned_until, PINNED, ORDINARY if is_all else ACCEPTED)
    kept = (lot(rows) < capacity(m) / n) & (np.arange(n) >= min(10, n // 4))
    if is_all:
        memory.moments = Moments.blank(memory.frame.shape[1])
    memory.add(values[kept], scaling.columns, about[kept], standing[kept])


def _components(
    panel: Panel, old: State, window: Window, afresh: bool, settings: Settings
) -> list[Component]:
    room = room_for_components(panel, settings)
    if settings.n_components == "auto":
        room = min(room, old.sizes.factors or room)
    if afresh or old.sizes.factors != room:
        return cold_components(panel, settings)
    factors = carried_factors(old.model, window, panel.z.shape[1])
    return warm_components(panel, factors, settings.robust)


def carried_factors(model: Model, window: Window, n: int) -> list[Array]:
    """Return each factor over the first ``n`` rows: the last fit's values, then the filter's."""
    factors, noted, state = [], window.notes.factors[: window.size], model.reading_state
    for c, (newest, k) in enumerate(zip(model.sensors.newest.tolist(), model.n_lags, strict=True)):
        f = np.concatenate([noted[:, c], state[newest + 1 - k : newest + 1]])[: n + k]
        factors.append(np.fmin(np.fmax(f, -_LARGEST_FACTOR), _LARGEST_FACTOR))
    return factors
