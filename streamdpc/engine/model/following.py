"""The model's part of the step: all that it makes of one new row."""

import numpy as np

from streamdpc._compile import Array, inner_kernel, lean_kernel
from streamdpc.engine.intake.kinds import Intake
from streamdpc.engine.memory.moments import JUMP, MOTION, STEP
from streamdpc.engine.model.faults import take_fault_out
from streamdpc.engine.model.gaps import MEAN_RATE, PLAINLY_WRONG, interrupt, is_adrift
from streamdpc.engine.model.life import describe, familiarity, look_up, loudness
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.resolution import note_value
from streamdpc.engine.model.scaling import standardize_row
from streamdpc.engine.model.tracking import absorb, innovate, predict, reconstruct
from streamdpc.engine.model.whitening import distance, fill_missing, size_or_lone

# The cosine above which two surprises point the same way.
_ALIKE = 0.5
# A correction rests on the rows before it, so one after another can run away. Past this share of
# recent rows only plain faults are taken out, and the filter, which is stable, is left to itself.
_TOO_OFTEN = 0.5
# A surprise under this many times the tolerance is as likely noise, and correcting it does harm.
_CLEAR = 1.25
# A channel is loud when it moves by this many of the window's usual steps.
_LOUD = 3.0
# Single entries have heavier tails than their mean.
_LONE_MARGIN = 1.5


@inner_kernel
def follow(
    model: Model, row: Array, stuck: Array, heeds: bool, allowance: float, take_jumps: bool
) -> None:
    """Take in a window's row, but for channels with ``stuck`` over 1.

    Surprises are divided by ``allowance``. One is dropped as a spike. If it repeats, or with
    ``take_jumps``, it moves the mean.
    """
    interrupt(model.gaps, model.lapse)
    standardize_row(model.scaling, row, model.values, model.readings)
    for j in range(model.values.shape[0]):
        note_value(model.resolution, j, model.values[j])
    for j in range(model.values.shape[0]):
        model.suspicion[j] *= 1 - MEAN_RATE if model.suspicion[j] > 1e-6 else 0.0
        model.readings[j] += np.nan if heeds & (stuck[j] > 1) else 0.0
    model.allowance = allowance
    whole = predict(model)
    innovate(model)
    size, alike = _measure(model, whole)
    model.surprise = max(size / (model.inflation * allowance), 1e-12)
    after_surprise = model.was_surprised
    repeats = alike and after_surprise
    model.was_surprised = model.surprise > model.tolerance
    if model.was_surprised:
        is_clear = model.surprise > _CLEAR * model.tolerance and model.surprise_rate < _TOO_OFTEN
        take_fault_out(model, is_clear or take_jumps)
    model.surprise_rate += MEAN_RATE * (model.was_surprised - model.surprise_rate)
    for j in range(model.fault.shape[0]):  # an echo in a channel that follows is no jump
        fault = model.fault[j]
        again = fault * model.last_fault[j] > 0
        model.jump[j] = fault * (take_jumps or (repeats and again))
    absorb(model, whole)
    reconstruct(model, model.believed, model.reading_state, model.reconstruction)
    _place_in_life(model, after_surprise, model.lapse > 0)


@inner_kernel
def _place_in_life(model: Model, after_surprise: bool, after_outage: bool) -> None:
    """Describe the row as a moment, and find the known one that is most like it."""
    life, scaling, has_jumped, has_spike = model.life, model.scaling, after_outage, False
    is_judge = life.excuse < 10  # the window cannot tell spikes in a state that is not its own
    for j in range(life.now.shape[0]):
        life.now[j] = life.cleaned[j] = model.values[j]
    n_unusual = 0  # most rows have no gap and no fault, nor just after one
    for j in range(life.now.shape[0]):
        n_unusual += np.isnan(model.readings[j]) | (model.fault[j] != 0) | (life.is_absent[j] > 0)
    for j in range(life.now.shape[0] if n_unusual or after_outage else 0):
        guess = scaling.centre[j] + model.believed[j] / scaling.per_unit[j]
        is_missing = np.isnan(model.readings[j])
        is_back = (life.is_absent[j] > 0) & (not is_missing)
        life.is_absent[j] = is_missing & is_adrift(model.gaps, j)
        life.now[j] = guess if is_missing else life.now[j]
        is_spike = (model.fault[j] != 0) & (model.last_fault[j] == 0) & is_judge
        life.cleaned[j] = guess if is_spike else life.now[j]
        life.last[j] = life.cleaned[j] if is_back | after_outage else life.last[j]
        has_spike, has_jumped = has_spike | is_spike, has_jumped | is_back
    n_jumps = 0
    for j in range(life.now.shape[0]):
        model.last_fault[j] = model.fault[j]
        step = abs(life.cleaned[j] - life.last[j]) * life.per_unit[j]
        n_jumps += ((model.jump[j] != 0) & (step > 0)) | (step > PLAINLY_WRONG)
    life.has_spike = has_spike
    describe(life, has_jumped or n_jumps > 0, model.calm_rows > 0)
    loudest, loud = loudness(life, model.usual_step, scaling.per_unit, model.channel_room)
    look_up(life, model.was_surprised or after_surprise or loud > _LOUD)
    # The window is no judge of a state that is louder than its own, or of the way into another.
    known = familiarity(life, loudest)
    room = min(max(loud * known / _LOUD, 1.0), 1e6) ** 6
    is_way = room > 1 and abs(life.moment[STEP, loudest]) > JUMP * life.moment[MOTION, loudest]
    life.rows_on_way = 3 if is_way or after_outage else max(life.rows_on_way - 1, 0)
    room, trail = max(room, life.excuse), min(room, 3 * model.surprise)
    life.excuse = max(trail, life.excuse) * (1 - MEAN_RATE) ** 2  # as its running means catch up
    model.allowance *= room
    model.surprise = max(
        model.surprise / room, min(model.surprise, max(0.5 / (known or 1) ** 2, 1))
    )


@lean_kernel
def _measure(model: Model, whole: bool) -> tuple[float, bool]:
    """Return the innovations' mean square, and whether they point as the last row's did.

    A missing entry counts as a typical one.
    """
    u, whitened = model.innovations, model.entry_room
    for c in range(0 if whole else model.sensors.newest.shape[0]):
        a = model.sensors.newest[c]  # a factor whose channels are missing is only a guess
        if model.filter.covariance[a, a] > 4 * model.steady.covariance[a, a]:
            u[model.mean.shape[0] + c] = np.nan
    missing = 0 if whole else fill_missing(model.whitener, u)
    size = distance(model.whitener, u, whitened)
    along, unit = 0.0, 1.0 / np.sqrt(size + 1e-300)
    for i in range(u.shape[0]):
        along += whitened[i] * unit * model.direction[i]
        model.direction[i] = u[i] * unit
    return size_or_lone(
        (size + missing) / u.shape[0], whitened, model.stiffness, _LONE_MARGIN
    ), along > _ALIKE


@lean_kernel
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
