"""What is learnt, and when.

A rolling window would learn a lasting fault as normal. So a run of suspect rows starts a hold:
until it ends there is no refit. A hold that ends by itself is taken out of the window. One that
runs to its limit becomes the new baseline, and the old model stands in until there are rows
enough for a new one.

`observe` runs on each row, in the step. When it says so, the engine calls `settle`.
"""

from math import exp

import numpy as np

from streamdpc._compile import inlined, lean_kernel
from streamdpc.engine.checks.noise import with_surprise
from streamdpc.engine.decisions.lines import HISTORY, Lines, are_usual
from streamdpc.engine.decisions.pooling import Evidence
from streamdpc.engine.model.following import JUMP
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.window import Window
from streamdpc.engine.settings import Settings
from streamdpc.engine.structs import Struct

# This many suspect rows in a row are a lasting change, not a burst of noise.
_LASTING = 8
# A hold ends this far under the watch lines, so that a fault near them is not learnt in parts.
_RELEASE = 0.25
# A hold that ends by itself this soon was a burst. Its rows are learnt, so that a stream prone to
# bursts raises its own lines.
_BRIEF = 60
# A burst with this many surprises or rows of a broken relation, twice what starts a hold, was a
# fault. Were it learnt, it would hide the next of its kind.
_FAULTY = 16
# A fault often flickers before it starts a hold, so this many earlier rows go with it.
_ONSET = 16
# Each hold that runs out cuts the next to this share, since the stream is one that often shifts.
# The limit grows back by a factor of e over `_REGROWTH` rows learnt.
_SHORTENING = 0.25
_REGROWTH = 10_000
_SHORTEST_HOLD = 100
# Rows in which the running means catch up with a new baseline. They are not scored.
_SETTLING = 5
# A young model is refitted each time its rows have grown by this share.
_GROWTH = 0.2
# Once the lines have all their history, a model that still fits may stay for this many intervals,
# if the window has room: no row leaves it without meeting a refit.
_MOST_INTERVALS = 3
# A refit restarts the checks from the window's end, so it waits for this many calm rows.
_CALM_BEFORE_REFIT = 20
_LONGEST_WAIT = 100
# Each calm row takes this many off the rows lately held.
_FORGIVEN = 3
_NEVER = 2**52


class Learning(Struct):
    suspect_rows: int  # in a row, over a watch line
    calm_rows: int  # in a row, under all of them
    held_rows: int  # in the present hold
    dropped_rows: int  # of those, the ones that the window no longer has room for
    released_rows: int  # in the hold that the latest row ended
    broken_rows: int  # since the last calm one, with a trusted relation past its limit
    is_fault: bool  # that hold is known to be no mere burst
    hold_limit: float
    # Holds that follow each other closely count as one, or a stream could be held for ever.
    rows_lately_held: int

    # An episode is a stretch of suspect or held rows. A striking one began with a jump or was held.
    episode_rows: int
    episode_start: float  # its time
    is_striking: bool
    ended_rows: int  # in the striking episode that the latest row ended

    due: int  # the window's size at the next refit
    learnt_rows: int  # that refits have taken in since the baseline was set
    calibration_left: int  # rows of warm-up whose errors the lines still need

    is_stale: bool  # the model is from before the present baseline
    stale_rows: int
    stale_surprise: float  # the running mean of the surprises that the stale model has had
    is_new_baseline: bool  # the next row is the first under it


@inlined
def allowance(learning: Learning) -> float:
    """Under a stale model, only what is new beside the recent rows counts."""
    return max(learning.stale_surprise, 1.0) if learning.is_stale else 1.0


@inlined
def is_settling(learning: Learning) -> bool:
    return learning.is_stale and learning.stale_rows < _SETTLING


@inlined
def observe(learning: Learning, model: Model, evidence: Evidence) -> None:
    """Begin, lengthen or end a hold. A hold reaches back to the first of its suspect rows."""
    suspicion = evidence.suspicion
    learning.broken_rows = (learning.broken_rows + model.relations.is_broken) * (
        not learning.calm_rows
    )
    is_certain = evidence.is_certain or learning.broken_rows >= _FAULTY
    learning.is_fault = is_certain or (learning.is_fault and not learning.calm_rows)
    if learning.is_stale:
        learning.stale_rows += 1
        learning.stale_surprise = with_surprise(
            learning.stale_surprise, allowance(learning), model, learning.calm_rows
        )
    may_hold = learning.hold_limit >= 1 and not (learning.is_stale or learning.calibration_left)
    learning.suspect_rows = learning.suspect_rows + 1 if suspicion > 0 else 0
    learning.released_rows = learning.held_rows if suspicion <= -_RELEASE else 0
    if learning.held_rows:
        learning.held_rows = 0 if learning.released_rows else learning.held_rows + 1
    elif learning.suspect_rows >= _LASTING and may_hold:
        learning.held_rows = _LASTING
    learning.calm_rows = 0 if suspicion > 0 or learning.held_rows else learning.calm_rows + 1

    if learning.calm_rows:
        lately = learning.rows_lately_held + learning.released_rows
        learning.rows_lately_held = max(lately - _FORGIVEN, 0)

    learning.ended_rows = learning.episode_rows * (learning.calm_rows > 0 and learning.is_striking)
    if learning.calm_rows or not may_hold:
        learning.episode_rows, learning.is_striking = 0, False
    else:
        learning.episode_start = learning.episode_start if learning.episode_rows else model.position
        learning.episode_rows += 1
        learning.is_striking |= learning.held_rows > 0 or model.surprise > JUMP * model.tolerance


@lean_kernel
def must_settle(learning: Learning, size: int) -> bool:
    """Say whether a hold has ended or run out, or a refit is due, at this size of the window."""
    if learning.held_rows:
        return learning.held_rows + learning.rows_lately_held >= int(learning.hold_limit)
    urgent = learning.is_stale or learning.calibration_left > 0
    wait = 0 if urgent or learning.calm_rows >= _CALM_BEFORE_REFIT else _LONGEST_WAIT
    return learning.released_rows > 0 or size >= learning.due + wait


def limit_holds(learning: Learning, settings: Settings) -> None:
    learning.hold_limit = min(settings.adapt_after, _NEVER)


def begin(learning: Learning, settings: Settings) -> None:
    limit_holds(learning, settings)
    learning.calibration_left = settings.calibration
    learning.due = settings.warmup - settings.calibration


def rows_to_judge(learning: Learning, window: Window) -> int:
    """Return how many rows to put to the step at once: those until it must stop for a refit."""
    return max(learning.due - window.size, 0) + _LONGEST_WAIT


def settle(
    learning: Learning, window: Window, tolerance: float, is_visit: bool, settings: Settings
) -> bool:
    """Act on what `must_settle` found, and say whether to refit now.

    A move to a state that is known to be normal is no sign of a stream that often shifts.
    """
    if learning.held_rows:  # the hold has run out
        shifts_often = learning.hold_limit < settings.adapt_after / 2 and not is_visit
        shortest = min(_SHORTEST_HOLD, settings.adapt_after)
        learning.hold_limit = max(learning.hold_limit * (1 if is_visit else _SHORTENING), shortest)
        held = learning.held_rows - learning.dropped_rows
        start_baseline(learning, window, window.size if shifts_often else held, settings)
        return window.size >= learning.due
    if released := learning.released_rows:  # the change went away
        stop = window.size - 1
        start = stop - (released - learning.dropped_rows)
        start = min(max(start - _ONSET, window.fitted), start)
        n_surprises = (window.notes.surprise[start:stop] > np.log(tolerance)).sum()
        if learning.is_fault or released > _BRIEF or n_surprises >= _FAULTY:
            window.forget(start, stop)
        learning.dropped_rows = 0
        learning.due = max(learning.due, window.size)
        return False
    return True


def put_off(
    learning: Learning, window: Window, lines: Lines, model: Model, settings: Settings
) -> bool:
    """Put off a refit that is due if a mature model still fits, and say whether it did."""
    interval, n_new = settings.refit_every, window.size - window.fitted
    if (
        learning.learnt_rows < max(HISTORY, settings.window_size)
        or n_new + interval > min(settings.window_size, (_MOST_INTERVALS + 0.5) * interval)
        or learning.calm_rows < _CALM_BEFORE_REFIT
        or learning.calibration_left
        or model.relations.is_creeping
        or not are_usual(
            lines, window.notes.errors[window.size - min(interval, n_new) : window.size]
        )
    ):
        return False
    window.keep_last(max(settings.window_size, n_new + settings.first_fit))  # memory stays bounded
    learning.due = window.size + interval
    return True


def start_baseline(learning: Learning, window: Window, keep: int, settings: Settings) -> None:
    """Make the newest ``keep`` rows, and those to come, the only normal."""
    recent = window.notes.surprise[max(window.size - 10, 0) : window.size]
    recent = recent[~np.isnan(recent)]
    window.keep_last(min(keep, settings.window_size))
    window.fitted = learning.learnt_rows = learning.stale_rows = 0
    learning.held_rows = learning.dropped_rows = learning.suspect_rows = 0
    learning.episode_rows = learning.rows_lately_held = 0
    learning.is_stale = learning.is_new_baseline = True
    learning.stale_surprise = exp(np.median(recent)) if len(recent) else 1.0
    learning.due = settings.first_fit


def is_overlong(learning: Learning, settings: Settings) -> bool:
    return learning.held_rows - learning.dropped_rows > 1.25 * settings.window_size + _BRIEF


def bound_hold(learning: Learning, window: Window, settings: Settings) -> None:
    """However long a hold is, a window of it is enough."""
    if is_overlong(learning, settings):
        held = learning.held_rows - learning.dropped_rows
        learning.dropped_rows += held - settings.window_size
        window.forget(window.size - held, window.size - settings.window_size)


def take_in(learning: Learning, window: Window, calibrates: bool, settings: Settings) -> None:
    """Count the rows since the last refit as learnt, and cut the window to its size."""
    arrived = window.size - window.fitted
    if calibrates:
        learning.calibration_left = max(learning.calibration_left - arrived, 0)
    if not learning.is_stale:
        grown = learning.hold_limit * exp(min(arrived / _REGROWTH, 50))
        learning.hold_limit = min(grown, settings.adapt_after, _NEVER)
    learning.learnt_rows += arrived
    window.keep_last(settings.window_size)
    window.fitted = window.size


def schedule(learning: Learning, window: Window, settings: Settings) -> None:
    """Set when the next refit is due."""
    interval = min(settings.refit_every, settings.window_size)
    interval = min(interval, max(int(learning.learnt_rows * _GROWTH), 10))
    learning.due = window.size + min(interval, learning.calibration_left or interval)
    learning.suspect_rows = 0
    window.trim(2 * interval)
