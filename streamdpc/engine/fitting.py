"""A refit: the components, then the model, then each check."""

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc._memory import expect_temporaries
from streamdpc.decomposition.solver import Component
from streamdpc.engine.intake.kinds import CHANGE, PRICE
from streamdpc.engine.model.components import cold_components, room_for_components, warm_components
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past, fit_model
from streamdpc.engine.model.resolution import fit_resolution
from streamdpc.engine.model.scaling import Panel, standardize
from streamdpc.engine.model.window import Window
from streamdpc.engine.settings import Settings
from streamdpc.engine.state import State

# A factor's value counts as no larger than this, so that a burst does not set its scale.
_LARGEST_FACTOR = 10.0
# A change that is too small to matter counts as at most this many deviations.
_NEGLIGIBLE = 4.0
_LONGEST_RELATION = 5  # rows


def refitted(old: State, window: Window, new: range, columns: Indices, settings: Settings) -> State:
    """Fit to these columns of the window, up to the end of its ``new`` rows.

    It may raise `FloatingPointError`. Either way ``old`` is used up:
    it is the new state too, if its sizes still serve.
    """
    afresh = old.learning.is_stale or not old.sizes.channels
    n, rows = new.stop, window.rows[: new.stop]
    state, before, after = old, old.model.scaling.columns.tolist(), columns.tolist()
    if before != after:
        position = {column: j for j, column in enumerate(before)}
        sources = np.array([position.get(column, -1) for column in after])
        state = old.resized(old.sizes._replace(channels=len(after)), channels=sources)
    state.model.scaling.columns = columns

    least = np.where(state.intake.kind == PRICE, 0.0, state.intake.min_change)[columns]
    fit_resolution(state.model.resolution, rows, columns, least)
    least /= _NEGLIGIBLE
    if state.intake.any_converted:
        # A pegged price's zeros say nothing of its moves, whose size is 1.
        still = np.maximum(1 - 2 * state.model.resolution.move_rate, 0.0)
        least = np.where(state.intake.kind[columns] == PRICE, still, least)
    panel = standardize(rows, columns, least)
    expect_temporaries(panel.z)
    components = _components(panel, old, window, afresh, settings)
    lags = [component.n_lags for component in components]
    depth = min(max(lags, default=0), _LONGEST_RELATION, n // 4) + 1
    sizes = state.sizes._replace(factors=len(lags), states=sum(lags) + len(lags), depth=depth)
    if sizes != state.sizes:
        state = state.resized(sizes)

    state.model.gaps.has_level[:] = state.intake.kind[columns] < CHANGE
    followed = fit_model(state.model, panel, components, settings.robust, len(new), window.notes)
    past = Past(*followed, rows, len(new), not set(after) <= set(before))
    for check in state.checks:
        check.refit(state.model, past, afresh)
    if not state.is_finite():
        raise FloatingPointError("the fit is not finite")

    for c, component in enumerate(components):
        window.notes.factors[:n, c] = component.factor[:n]
    state.learning.is_stale = False
    return state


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
