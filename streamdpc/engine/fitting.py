"""A refit: the components, then the model, then each check."""

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc._memory import expect_temporaries
from streamdpc.decomposition.solver import Component
from streamdpc.engine.model.components import cold_components, room_for_components, warm_components
from streamdpc.engine.model.refit import fit_model
from streamdpc.engine.model.scaling import Panel, standardize
from streamdpc.engine.model.state import Model
from streamdpc.engine.model.window import Window
from streamdpc.engine.settings import Settings
from streamdpc.engine.step import State

# A factor's value counts as no larger than this, so that a burst does not set its scale.
_LARGEST_FACTOR = 10.0


def refitted(old: State, window: Window, n: int, columns: Indices, settings: Settings) -> State:
    """Fit to these columns of the window's first ``n`` rows, or raise `FloatingPointError`.

    Either way ``old`` is used up: it is the new state too, if its sizes still serve.
    """
    afresh = old.learning.is_stale or not old.sizes.channels
    panel = standardize(window.rows[:n], columns)
    expect_temporaries(panel.z)
    components = _components(panel, old, window, afresh, settings)

    sizes = old.sizes._replace(
        channels=len(columns),
        factors=len(components),
        states=sum(component.n_lags + 1 for component in components),
    )
    before, after = old.model.scaling.columns.tolist(), columns.tolist()
    if before == after:
        state = old if sizes == old.sizes else old.resized(sizes)
    else:
        position = {column: j for j, column in enumerate(before)}
        state = old.resized(sizes, channels=np.array([position.get(c, -1) for c in after]))
    state.model.scaling.columns = columns
    past = fit_model(state.model, panel, components, settings.robust)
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
    for c, (newest, k) in enumerate(zip(model.newest.tolist(), model.n_lags, strict=True)):
        f = np.concatenate([noted[:, c], state[newest + 1 - k : newest + 1]])[: n + k]
        factors.append(np.fmin(np.fmax(f, -_LARGEST_FACTOR), _LARGEST_FACTOR))
    return factors
