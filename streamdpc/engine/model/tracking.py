"""Move the filter through one row.

It runs twice. On the moves it gives the errors that are scored. Every channel has the same
running mean, so their relations hold in the moves too; and with slow drift gone, a gap or a spike
does not jolt the factors. On the readings as believed it then gives the reconstruction.
"""

import numpy as np

from streamdpc._compile import Array, inner_kernel, lean_kernel
from streamdpc.decomposition.linalg import combine
from streamdpc.engine.model.filter import tune, update
from streamdpc.engine.model.gaps import MEAN_RATE, screen
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.scaling import FAR


@lean_kernel
def predict(model: Model) -> bool:
    """Set the filter for the row in ``readings``, and say whether all of it is usable."""
    whole = screen(model.gaps, model.readings, model.mean, model.usable)
    if not (whole and model.is_settled):
        settled = tune(model.filter, model.sensors, model.usable)
        model.is_settled = settled and whole
    for a in range(model.move_state.shape[0]):
        model.earlier_move_state[a] = model.move_state[a]
    for j in range(model.fault.shape[0]):
        model.fault[j] = model.jump[j] = 0.0
        model.moves[j] = model.usable[j] - model.mean[j]
    return whole


@inner_kernel
def innovate(model: Model) -> None:
    """Filter the row's moves, less any fault found so far, into its errors and innovations."""
    errors, state = model.errors, model.move_state
    m = model.mean.shape[0]
    for j in range(m):
        errors[j] = model.moves[j] - model.fault[j]
    update(model.filter, model.sensors, model.earlier_move_state, errors, state)
    combine(state, model.sensors.loadings, model.fitted_moves)
    for j in range(m):
        errors[j] -= model.fitted_moves[j]
    for c in range(model.sensors.newest.shape[0]):
        errors[m + c] = state[model.sensors.newest[c]]
    for i in range(errors.shape[0]):
        model.innovations[i] = errors[i] - model.autoregression[i] * model.last_errors[i]
    for j in range(m if model.gaps.any_open else 0):
        if model.gaps.rejoins[j]:
            model.innovations[j] = np.nan


@inner_kernel
def absorb(model: Model, whole: bool) -> None:
    """Take the row in. Its fault is dropped as a spike, but its jump joins the mean."""
    mean, fit, last = model.mean, model.fitted_moves, model.last_errors
    for j in range(0 if whole else mean.shape[0]):
        if np.isnan(model.usable[j]):  # a channel that is catching up takes its reading
            error = model.readings[j] - mean[j] - fit[j]
            fading = min(max(model.autoregression[j], MEAN_RATE - 1), 1 - MEAN_RATE)
            last[j] = fading * last[j] if np.isnan(error) else error
    for i in range(last.shape[0]):
        last[i] = last[i] if np.isnan(model.errors[i]) else model.errors[i]
    for j in range(mean.shape[0]):
        centre, move = mean[j] + model.jump[j], fit[j] + last[j]
        model.believed[j] = centre + move
        mean[j] = min(max(centre + MEAN_RATE * move, -FAR), FAR)


@lean_kernel
def reconstruct(model: Model, row: Array, state: Array, out: Array) -> None:
    """Move the filter's ``state`` on by a row with no gaps, and rebuild that row in ``out``."""
    update(model.steady, model.sensors, state, row, state)
    combine(state, model.sensors.loadings, out)
