"""Find the channel that a surprise comes from, and take its fault out of the row.

A fault in one channel leaves a signature s in the innovations u. With whitener P, it could explain
(s' P u)^2 / (s' P s) of their size. A real fault in one channel always explains the most, however
the filter and the correlations smear it over the others.
"""

import numpy as np

from streamdpc._compile import Array, inner_kernel, lean_kernel
from streamdpc.decomposition.linalg import combine, multiply
from streamdpc.engine.model.gaps import MEAN_RATE, PLAINLY_WRONG
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.tracking import innovate
from streamdpc.engine.model.whitening import distance, fill_missing

# An event that touches more channels than this is taken out only in part.
_MOST_CORRECTIONS = 6
# One row may not tell two channels apart, so the recent surprises count this much beside it.
_RECENT = 1.5


@lean_kernel
def measure_unit_faults(model: Model, signature: Array) -> None:
    """Fill in s' P s for each channel. ``signature`` is room for one s."""
    sensors, pull, response = model.sensors, model.state_room[0], model.state_room[1]
    d, m = sensors.loadings.shape
    for j in range(m):
        for a in range(d):
            pull[a] = -sensors.weights[a, j]
        multiply(model.steady.covariance, pull, response)
        combine(response, sensors.loadings, signature)
        signature[j] += 1.0
        for c in range(sensors.newest.shape[0]):
            signature[m + c] = -response[sensors.newest[c]]
        model.unit_fault[j] = distance(model.whitener, signature, model.entry_room) + 1e-300


@inner_kernel
def _project(model: Model, u: Array, out: Array) -> float:
    """Fill ``out`` with each channel's s' P u, and return u' P u.

    That is P u, taken backwards through the filter's correction.
    """
    d, m = model.sensors.loadings.shape
    whitened, back, pull = model.entry_room, model.state_room[0], model.state_room[1]
    size = distance(model.whitener, u, whitened)
    multiply(model.sensors.loadings, whitened, back)
    for c in range(model.sensors.newest.shape[0]):
        back[model.sensors.newest[c]] -= whitened[m + c]
    multiply(model.filter.covariance, back, pull)
    for a in range(d):
        for j in range(m):
            whitened[j] -= pull[a] * model.sensors.weights[a, j]
    for j in range(m):
        out[j] = 0.0 if np.isnan(model.usable[j]) else whitened[j]
    return size


@inner_kernel
def explain_surprise(model: Model, out: Array) -> None:
    """Fill ``out`` with how much of the latest row's surprise each channel could explain."""
    _project(model, model.direction, out)
    for j in range(out.shape[0]):
        out[j] = out[j] * out[j] / model.unit_fault[j] + _RECENT * model.suspicion[j]


@lean_kernel
def take_fault_out(model: Model, finely: bool) -> None:
    """Take out plain faults, then if ``finely`` the most likely, until the row is in tolerance.

    Only the fault goes. Were the row's ordinary news dropped too, the channels that follow with a
    delay would surprise the filter in turn, and the alarm would feed itself.
    """
    fault, along, unit = model.fault, model.channel_room, model.unit_fault
    enough = model.tolerance * model.allowance * model.inflation * model.errors.shape[0]
    _project(model, model.direction, along)
    for j in range(fault.shape[0]):
        model.suspicion[j] += MEAN_RATE * along[j] * along[j] / unit[j]
        move = model.moves[j]
        fault[j] = move if abs(move) > PLAINLY_WRONG else 0.0
    for corrections in range(_MOST_CORRECTIONS + 1):
        innovate(model)
        fill_missing(model.whitener, model.innovations)
        size = _project(model, model.innovations, along)
        if size <= enough or not finely or corrections == _MOST_CORRECTIONS:
            break
        worst = 0
        for j in range(fault.shape[0]):
            if along[j] * along[j] * unit[worst] > along[worst] * along[worst] * unit[j]:
                worst = j
        if not along[worst]:
            break
        move = model.moves[worst]
        left = move - fault[worst] - along[worst] / unit[worst]
        fault[worst] = move - min(max(left, -PLAINLY_WRONG), PLAINLY_WRONG)
