"""The model's part of the step: all that it makes of one new row."""

import numpy as np

from streamdpc._compile import Array, inlined
from streamdpc.engine.intake.kinds import Intake
from streamdpc.engine.model.faults import take_fault_out
from streamdpc.engine.model.gaps import MEAN_RATE
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.relations import keep_record, relate
from streamdpc.engine.model.resolution import note_value
from streamdpc.engine.model.scaling import standardize_row
from streamdpc.engine.model.tracking import absorb, innovate, predict, reconstruct
from streamdpc.engine.model.whitening import distance, fill_missing

# The cosine above which two surprises point the same way.
_ALIKE = 0.5
# A surprise of this many times the tolerance is a jump, and no wandering.
JUMP = 4.0
# A correction rests on the rows before it, so one after another can run away. Past this share of
# recent rows only plain faults are taken out, and the filter, which is stable, is left to itself.
_TOO_OFTEN = 0.5
# A surprise under this many times the tolerance is as likely noise, and correcting it does harm.
_CLEAR = 1.25


@inlined
def follow(model: Model, row: Array, allowance: float, take_jumps: bool, calm: bool) -> None:
    """Take in a window's row. Surprises are divided by ``allowance``.

    A surprise is dropped as a spike. If it repeats, or with ``take_jumps``, it moves the mean.
    """
    standardize_row(model.scaling, row, model.values, model.readings)
    for j in range(model.values.shape[0]):
        note_value(model.resolution, j, model.values[j])
    for j in range(model.values.shape[0]):
        model.suspicion[j] *= 1 - MEAN_RATE if model.suspicion[j] > 1e-6 else 0.0
        model.readings[j] += np.nan if model.is_ignored[j] else 0.0
    model.allowance = allowance
    whole = predict(model)
    innovate(model)
    size, alike = _measure(model, whole)
    model.surprise = max(size / (model.inflation * allowance), 1e-12)
    repeats = alike and model.was_surprised
    model.was_surprised = model.surprise > model.tolerance
    if model.was_surprised:
        is_clear = model.surprise > _CLEAR * model.tolerance and model.surprise_rate < _TOO_OFTEN
        take_fault_out(model, is_clear or take_jumps)
    model.surprise_rate += MEAN_RATE * (model.was_surprised - model.surprise_rate)
    for j in range(model.fault.shape[0]):  # an echo in a channel that follows is no jump
        fault = model.fault[j]
        again = fault * model.last_fault[j] > 0
        model.jump[j], model.last_fault[j] = fault * (take_jumps or (repeats and again)), fault
    absorb(model, whole)
    reconstruct(model, model.believed, model.reading_state, model.reconstruction)
    relate(model.relations, model.believed, model.usable, whole, calm)
    keep_record(
        model.relations, model.scaling.per_unit, model.surprise > JUMP * model.tolerance, calm
    )


@inlined
def _measure(model: Model, whole: bool) -> tuple[float, bool]:
    """Return the innovations' mean square, and whether they point as the last row's did.

    A missing entry counts as a typical one. A lone large entry counts even among very many.
    """
    u, whitened = model.innovations, model.entry_room
    missing = 0 if whole else fill_missing(model.whitener, u)
    size = distance(model.whitener, u, whitened)
    along, unit = 0.0, 1.0 / np.sqrt(size + 1e-300)
    for i in range(u.shape[0]):
        along += whitened[i] * unit * model.direction[i]
        model.direction[i] = u[i] * unit
    q, single = u.shape[0], 0.0
    for i in range(q):
        single = max(single, whitened[i] ** 2 * model.lone_weight[i])
    return max((size + missing) / q, single), along > _ALIKE


@inlined
def has_evidence(model: Model) -> bool:
    """Say whether any channel of the latest row could be judged."""
    count = 0
    for j in range(model.usable.shape[0]):
        count += not np.isnan(model.usable[j])
    return count > 0


@inlined
def reconstruction_error(model: Model, intake: Intake, row: Array) -> float:
    """Return the latest row's sum of squared residuals, in the data's units."""
    scaling, misses, total = model.scaling, model.channel_room, 0.0
    for j in range(misses.shape[0]):
        misses[j] = model.reconstruction[j] / scaling.per_unit[j]
    for j in range(misses.shape[0]):
        misses[j] = row[np.uint64(scaling.columns[j])] - scaling.centre[j] - misses[j]
    for j in range(misses.shape[0] if intake.any_converted else 0):
        misses[j] *= intake.unit[np.uint64(scaling.columns[j])]
    for j in range(misses.shape[0]):
        total += 0.0 if np.isnan(misses[j]) else misses[j] * misses[j]
    return total
