"""Find the step of each channel that moves only in steps."""

import numpy as np

from streamdpc._compile import Array, lean_kernel
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.structs import Struct, running

# A step counts once it has been taken this often: more than one blip up and down.
_CONFIRMED = 3
_MOST_VOTES = 16.0
_SAME = 0.02
# A channel that changes more often than this has noise of its own to be judged against, and its
# mean says more than its step.
_RESTLESS = 0.25
_RATE = 0.01
# Expected values lie between the steps, so a departure of a little over one step is still one.
_ONE_STEP = 1.4


class Resolution(Struct):
    last: Array = running("channels")
    has_last: Array = running("channels")
    step: Array = running("channels")  # the leading candidate
    votes: Array = running("channels")
    move_rate: Array = running("channels")  # the running share of readings unlike the last


@lean_kernel
def note_value(resolution: Resolution, j: int, value: float) -> None:
    """A change of the step's size votes for it. A smaller one votes against."""
    last, has_last = resolution.last[j], resolution.has_last[j]
    change, step, votes = abs(value - last), resolution.step[j], resolution.votes[j]
    moved = (change > 0) & (has_last > 0)
    rate = _RATE * has_last if change >= 0 else 0.0
    resolution.move_rate[j] += rate * ((1.0 if moved else 0.0) - resolution.move_rate[j])
    against = -1.0 if (change < step) | (votes < _CONFIRMED) else 0.0
    vote = 1.0 if abs(change - step) <= _SAME * step else against
    votes = min(votes + (vote if moved else 0.0), _MOST_VOTES)
    adopted = moved & (votes <= 0)
    resolution.step[j], resolution.votes[j] = change if adopted else step, 1.0 if adopted else votes
    resolution.last[j] = last if np.isnan(value) else value
    resolution.has_last[j] = max(has_last, 0.0 if np.isnan(value) else 1.0)


@lean_kernel
def one_step(resolution: Resolution, j: int) -> float:
    """Return the largest departure that is a single step, or 0 if the channel has none."""
    is_coarse = resolution.votes[j] >= _CONFIRMED and resolution.move_rate[j] < _RESTLESS
    return _ONE_STEP * resolution.step[j] if is_coarse else 0.0


@lean_kernel
def fit_resolution(resolution: Resolution, rows: Array, columns: np.ndarray, out: Array) -> None:
    """Go through the window for channels that are new, and raise ``out`` to each one's step."""
    for j in range(columns.shape[0]):
        for t in range(0 if resolution.has_last[j] else rows.shape[0]):
            value = rows[t, columns[j]]
            note_value(resolution, j, value if abs(value) < OVERFLOW else np.nan)
        out[j] = max(out[j], one_step(resolution, j))
