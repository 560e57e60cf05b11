"""What is learnt, and when. There is one rule: a row earns its place by being calm.

A plainly unusual row begins a spell, whose moments are remembered but are not normal. A run of
suspect rows starts a hold, and until it ends there is no refit. A hold that ends by itself is
taken out of the window. One that runs to its limit is accepted: it joins the window, and its
moments are normal at once.

`observe` runs on each row, in the step. When it says so, the engine acts.
"""

from math import exp

import numpy as np

from streamdpc._compile import inner_kernel, lean_kernel
from streamdpc.engine.checks.noise import with_surprise
from streamdpc.engine.decisions.pooling import Evidence
from streamdpc.engine.intake.clock import Clock
from streamdpc.engine.model.model import Model
from streamdpc.engine.settings import Settings
from streamdpc.engine.structs import Struct, fitted

# This many suspect rows in a row are a lasting change, not a burst of noise.
_LASTING = 8
# A row is plain this far over a watch line. A hold ends as far under them, so that a fault near
# them is not learnt in parts.
_MARGIN = 0.25
# A hold that ends by itself this soon was a burst, unless this many of its rows were plain. The
# window and the lines learn it, so that a stream prone to bursts raises its own lines.
BRIEF, _FAULTY = 60, 16
# Each hold that runs out cuts the next to this share, since the stream is one that often shifts.
# The limit grows back by a factor of e over `_REGROWTH` rows learnt.
_SHORTENING, _REGROWTH = 0.25, 10_000
_SHORTEST_HOLD = 100
# Rows in which the running means catch up with a new baseline. They are not scored.
_SETTLING = 5
# A machine that starts has this many rows to come back to normal.
_LONGEST_START = 100
# A young model, and the long one at any age, is refitted when its rows have grown by this share.
_GROWTH = 0.2
# A refit restarts the checks from the window's end, so it waits for this many calm rows.
_CALM_BEFORE_REFIT, _LONGEST_WAIT = 20, 100
_MATURE = 5000  # rows learnt
_MOST_TURNS = 6  # from one refit to the next, however well the model fits
# Each calm row takes this many off the rows lately held.
_FORGIVEN = 1 / 3
_NEVER = 2**52  # rows; as many as a float can count


class Learning(Struct):
    age: int  # rows since the baseline was set
    suspect_rows: int  # in a row, over a watch line
    calm_rows: int  # in a row, under all of them
    plain_rows: int  # since the last calm one
    spell: int  # the row at which the present one began, or 0
    held_rows: int  # in the present hold
    released_rows: int  # in the hold that the latest row ended
    hold_limit: float
    # Holds that follow each other closely count as one, or a stream could be held for ever.
    rows_lately_held: float

    rows_to_refit: int
    learnt_rows: int  # that refits have taken in since the baseline was set
    life_age: int  # the stream's age when the long model was last fitted
    calibration_left: int  # rows of warm-up whose errors the lines still need
    is_warm: bool  # the model was fitted at the end of warm-up, or since
    pinned_until: int  # the last row of known-good history
    is_vouched: bool = fitted()  # the rows now coming are such history
    n_errors: int  # in the journal
    n_offers: int

    off_rows: int  # that have been passed over since the last row, as the machine was off
    starting_rows: int  # that are left for it to come back to normal, and are not scored

    is_stale: bool  # the model is from before the present baseline
    stale_surprise: float  # the running mean of the surprises that the stale model has had
    is_new_baseline: bool  # the next row is the first under it


@lean_kernel
def allowance(learning: Learning) -> float:
    """Under a stale model, only what is new beside the recent rows counts.

    A change in a few channels varies more from row to row than the errors that set the lines.
    """
    return max(1.5 * learning.stale_surprise - 0.5, 1.0) if learning.is_stale else 1.0


@lean_kernel
def is_settling(learning: Learning) -> bool:
    return learning.is_stale and learning.age <= _SETTLING


@lean_kernel
def resume(learning: Learning, clock: Clock) -> None:
    """A stop is an outage, however short. The start lasts until the rows are calm again."""
    if learning.off_rows:
        clock.position += 0 if clock.is_dated else learning.off_rows
        clock.lapse = max(clock.lapse, learning.off_rows + 1.0)
        learning.off_rows, learning.calm_rows, learning.starting_rows = 0, 0, _LONGEST_START
    elif learning.starting_rows:
        learning.starting_rows = 0 if learning.calm_rows >= _LASTING else learning.starting_rows - 1


@inner_kernel
def observe(learning: Learning, model: Model, evidence: Evidence) -> None:
    """Begin, lengthen or end a spell and a hold. Both reach back to their first suspect row."""
    suspicion = evidence.suspicion
    if learning.is_stale:
        learning.stale_surprise = with_surprise(learning.stale_surprise, allowance(learning), model)
    has_spells = learning.hold_limit >= 1 and not (learning.is_stale or learning.calibration_left)
    learning.suspect_rows = learning.suspect_rows + 1 if suspicion > 0 else 0
    learning.released_rows = learning.held_rows if suspicion <= -_MARGIN else 0
    if learning.held_rows:
        learning.held_rows = 0 if learning.released_rows else learning.held_rows + 1
    elif learning.suspect_rows >= _LASTING and has_spells and not learning.is_vouched:
        learning.held_rows = _LASTING
    learning.plain_rows *= not learning.calm_rows
    learning.plain_rows += _FAULTY if evidence.is_certain else suspicion > _MARGIN
    learning.calm_rows = 0 if suspicion > 0 or learning.held_rows else learning.calm_rows + 1
    if learning.calm_rows:
        lately = learning.rows_lately_held + learning.released_rows
        learning.rows_lately_held, learning.spell = max(lately - _FORGIVEN, 0), 0
    elif (
        has_spells
        and not learning.spell
        and (learning.plain_rows or learning.suspect_rows >= _LASTING)
    ):
        learning.spell = learning.age


@lean_kernel
def has_run_out(learning: Learning) -> bool:
    return 0 < learning.held_rows >= int(learning.hold_limit) - learning.rows_lately_held


@lean_kernel
def is_refit_due(learning: Learning) -> bool:
    urgent = learning.is_stale or learning.calibration_left > 0
    wait = 0 if urgent or learning.calm_rows >= _CALM_BEFORE_REFIT else _LONGEST_WAIT
    return not learning.held_rows and learning.rows_to_refit + wait <= 0


def was_fault(learning: Learning) -> bool:
    """Say whether the hold that has just ended is to be forgotten."""
    return learning.released_rows > BRIEF or learning.plain_rows >= _FAULTY


def limit_holds(learning: Learning, settings: Settings) -> None:
    learning.hold_limit = min(settings.adapt_after, _NEVER)


def begin(learning: Learning, settings: Settings) -> None:
    limit_holds(learning, settings)
    learning.calibration_left = settings.calibration
    learning.rows_to_refit = settings.warmup - settings.calibration


def end_hold(learning: Learning, settings: Settings, has_run_out: bool) -> None:
    if has_run_out:
        shortest = min(_SHORTEST_HOLD, settings.adapt_after)
        learning.hold_limit = max(learning.hold_limit * _SHORTENING, shortest)
    learning.held_rows = learning.suspect_rows = learning.spell = 0
    learning.rows_lately_held = 0


def start_baseline(learning: Learning, surprises: np.ndarray, settings: Settings) -> None:
    """Make the rows to come the only normal, given the last ones' log surprises."""
    limit, known = learning.hold_limit, surprises[~np.isnan(surprises)]
    learning.running_fields()[:] = 0
    learning.hold_limit, learning.rows_to_refit = limit, settings.first_fit
    learning.is_stale = learning.is_new_baseline = True
    learning.stale_surprise = exp(np.median(known)) if len(known) else 1.0


def _interval(learning: Learning, settings: Settings) -> int:
    if not learning.learnt_rows:
        return settings.first_fit
    young = max(int(learning.learnt_rows * _GROWTH), 10)
    return min(
        settings.refit_every, settings.window_size, young, learning.calibration_left or young
    )


def restart_window(learning: Learning, size: int, settings: Settings) -> None:
    """The window has been cut short, so its model is a young one again."""
    learning.learnt_rows = size
    learning.rows_to_refit = _interval(learning, settings)


def turn(learning: Learning, settings: Settings) -> int:
    return learning.learnt_rows // _interval(learning, settings)


def has_grown(learning: Learning) -> bool:
    """Say whether the long model is due to be fitted again."""
    return learning.age >= (1 + _GROWTH) * learning.life_age


def may_skip(learning: Learning, settings: Settings) -> bool:
    """Say whether a model that still fits can do without this refit."""
    is_due = learning.is_stale or not turn(learning, settings) % _MOST_TURNS
    return learning.learnt_rows >= _MATURE and not (is_due or learning.calibration_left)


def take_in(learning: Learning, calibrates: bool, settings: Settings) -> None:
    """Count the rows since the last refit as learnt, and set when the next is due."""
    arrived = max(_interval(learning, settings) - learning.rows_to_refit, 0)
    if calibrates:
        learning.calibration_left = max(learning.calibration_left - arrived, 0)
    grown = learning.hold_limit * exp(min(arrived / _REGROWTH, 50))
    learning.hold_limit = min(grown, settings.adapt_after, _NEVER)
    learning.learnt_rows += arrived
    learning.rows_to_refit, learning.suspect_rows = _interval(learning, settings), 0
