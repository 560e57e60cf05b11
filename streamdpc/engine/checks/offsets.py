"""What `shift` and `drift` share: how far each trusted relation is off, lately."""

import numpy as np

from streamdpc._compile import Array, inner_kernel
from streamdpc.engine.model.gaps import is_adrift
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.relations import trace, widening
from streamdpc.engine.structs import Struct, fitted, running, scratch

# The means stop at this many times their limit, so that they soon fall back.
_CEILING = 1.5
# However exact a relation is, an offset that is lost among the channel's usual moves is no fault.
_USUAL_MOVES = 1.5
# Nor is one within this many deviations of how the relation has wandered on new rows.
_RECORDS = 12.0


class Offsets(Struct):
    zero: Array = fitted("channels")  # the residual that counts as none
    home: Array = fitted("channels")  # the prediction at which that was found
    weight: Array = fitted("channels")  # 1 over the square of the limit, or 0 if not trusted
    mean: Array = running("channels")
    along: Array = scratch("channels")
    unit: Array = scratch("channels")


def set_limits(offsets: Offsets, model: Model, limits: Array) -> None:
    """Set the limits, but none closer than its channel and its relation's record allow."""
    record = np.sqrt(model.relations.record) * model.scaling.per_unit
    least = np.maximum(_USUAL_MOVES * model.gaps.usual_move, _RECORDS * record)
    offsets.weight = (model.relations.is_trusted / np.maximum(limits, least)) ** 2


@inner_kernel
def measure_offsets(offsets: Offsets, model: Model, rate: float) -> float:
    """Take in the latest residuals, and return the largest square of a mean over its limit."""
    relations, error = model.relations, 0.0
    for j in range(offsets.mean.shape[0]):
        wider = np.sqrt(widening(relations.prediction[j] - offsets.home[j]))
        offset = (relations.residual[j] - offsets.zero[j]) / wider * relations.is_known[j]
        offsets.mean[j] += rate * (offset - offsets.mean[j])
    for j in range(offsets.mean.shape[0]):
        error = max(error, offsets.mean[j] ** 2 * offsets.weight[j])
    for j in range(offsets.mean.shape[0] if error > _CEILING**2 else 0):
        offsets.mean[j] *= _CEILING / np.sqrt(error)
    return error


@inner_kernel
def blame_offsets(offsets: Offsets, model: Model, out: Array) -> None:
    relations = model.relations
    for j in range(out.shape[0]):  # the weights: loose relations too help to tell who is at fault
        out[j] = 1 / (relations.slow_spread[j] ** 2 + relations.spread[j] ** 2 + 1e-300)
    trace(relations, offsets.mean, out, offsets.along, offsets.unit)
    for j in range(out.shape[0]):
        out[j] = 0.0 if is_adrift(model.gaps, j) else offsets.along[j] ** 2 / offsets.unit[j]
