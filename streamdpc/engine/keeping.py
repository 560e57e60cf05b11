"""Hand the step's journal to the memory, as far as its rows have earned their place."""

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc.engine.checks import CHECKS, NAMES
from streamdpc.engine.decisions.learning import BRIEF, was_fault
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.memory.memory import JOURNAL_OFFERS, JOURNAL_ROWS, Journal, Memory
from streamdpc.engine.memory.moments import (
    ACCEPTED,
    HAS_ORIGIN,
    LEVEL,
    ORDINARY,
    PINNED,
    SLOW,
    SLOW_RATE,
    SUSPECT,
)
from streamdpc.engine.model.life_fit import FLOOR
from streamdpc.engine.model.scaling import standardize
from streamdpc.engine.model.whitening import distance, fit_whitener
from streamdpc.engine.settings import Settings
from streamdpc.engine.state import State

# A fault often flickers before it starts a hold, so this many earlier rows go with it.
_ONSET = 16


def take_full(state: State, memory: Memory, journal: Journal) -> bool:
    """Make room in the journal if need be, and say whether the seasons have seen new rows."""
    if is_full := state.learning.n_errors == JOURNAL_ROWS:
        take_rows(state, memory, journal)
    if state.learning.n_offers == JOURNAL_OFFERS:
        _take_offers(state, memory, journal)
    return is_full


def take(state: State, memory: Memory, journal: Journal) -> None:
    _take_offers(state, memory, journal)
    take_rows(state, memory, journal)


def take_rows(state: State, memory: Memory, journal: Journal) -> None:
    """Take in all but the errors of an open hold. Those wait, while it may yet be a burst."""
    learning, n = state.learning, state.learning.n_errors
    memory.seasonality.record(memory.window, state.intake.clock)
    held = min(learning.held_rows, n)
    is_dense: list[bool | None] = [bool(check.tail and check.is_sudden) for check in CHECKS]
    if memory.moments.is_anchored and not learning.is_vouched:
        is_dense[NAMES.index("drift")] = None  # or its line would rise with a slow enough fault
    memory.add_errors(journal.errors[: n - held], learning.age - held, is_dense)
    learning.n_errors = held if learning.held_rows <= BRIEF else 0
    journal.errors[: learning.n_errors] = journal.errors[n - learning.n_errors : n]


def _take_offers(state: State, memory: Memory, journal: Journal) -> None:
    learning, columns = state.learning, state.model.scaling.columns
    if n := learning.n_offers:
        about, learning.n_offers = journal.about[:n], 0
        standing = PINNED if learning.is_vouched else np.where(about[:, 2], SUSPECT, ORDINARY)
        memory.add(journal.offers[:n].reshape(n, 4, -1), columns, about, standing)


def release(state: State, memory: Memory, settings: Settings) -> None:
    """A hold has ended by itself. If it was a fault, the window and the lines never learn it."""
    learning, window = state.learning, memory.window
    if was_fault(learning):
        n = learning.released_rows + _ONSET + 1
        memory.seasonality.record(window, state.intake.clock)
        window.forget(max(window.size - n, 0), window.size - 1)
        learning.n_errors = max(learning.n_errors - n, 0)
        wait = max(learning.rows_to_refit + n, settings.first_fit - window.size)
        learning.rows_to_refit = min(wait, max(settings.refit_every, settings.first_fit))


def accept(state: State, memory: Memory, journal: Journal, spells: list[int]) -> None:
    """Make some spells' moments normal. A hold's errors raise no line, or none would stay low."""
    learning = state.learning
    take(state, memory, journal)
    moments, is_open = memory.moments, learning.held_rows and learning.spell in spells
    learning.n_errors *= not is_open
    chosen = np.isin(moments.spell, spells) & (moments.standing == SUSPECT)
    # A sensor that was stuck was left out of them. Now the value at which it stands is normal.
    origin, unit = memory.frame
    with np.errstate(all="ignore"):
        now = HAS_ORIGIN * (memory.window.rows[memory.window.size - 1] - origin) / unit
    if is_open and chosen.any():
        is_gone = np.isnan(moments.values[chosen][-1, LEVEL]) & (np.abs(now[LEVEL]) < 1e30)
        moments.values[chosen] = np.where(is_gone, now, moments.values[chosen])
    # The slow means were still on their way at its start, so they are set to where they were going.
    for spell in spells:
        early = chosen & (moments.spell == spell) & (moments.row < spell + 3 / SLOW_RATE)
        if early.any():
            moments.values[early, SLOW] = moments.values[early, LEVEL].mean(axis=0)
    memory.moments = moments._replace(standing=np.where(chosen, ACCEPTED, moments.standing))


def leave_last_state(state: State, memory: Memory, settings: Settings, at_once: bool) -> bool:
    """Cut the window at a jump between known states, which would blur the fit to either.

    Say whether the refit must wait for enough rows of the present one. It never waits twice.
    """
    window, moments, least = memory.window, memory.moments, settings.first_fit
    if window.size < 2 * least or not moments.spell[moments.standing > SUSPECT].any():
        return False
    rows = window.rows[: window.size].clip(-OVERFLOW, OVERFLOW)
    steps = np.fmax(np.abs(rows[4:] - rows[:-4]), 0.0)
    is_far = steps > 12 * steps.mean(axis=0)
    since = window.size - 5 - np.flatnonzero((is_far[2:] & is_far[1:-1] & is_far[:-2]).any(axis=1))
    if len(since) and since[-1] >= least:
        window.keep_last(int(since[-1]))
    elif len(since) and since[0] - since[-1] < 8 and not at_once:
        state.learning.rows_to_refit = least - since[-1]
        return True
    return False


def screen_warm_up(memory: Memory, columns: Indices) -> None:
    """Nothing could be held in warm-up, so at its end any fault that has passed is taken out."""
    window = memory.window
    panel = standardize(window.rows[: window.size], columns, np.zeros(len(columns)))
    for start, stop in _passing_faults(np.nan_to_num(panel.z.T))[::-1].tolist():
        n_judged = np.count_nonzero(~np.isnan(window.notes.surprise[start:stop]))
        if n_judged:
            memory.errors = [np.sort(errors)[:-n_judged] for errors in memory.errors]
        window.forget(start, stop)


def _passing_faults(z: Array) -> np.ndarray:
    """Find stretches of (T, m) standardised rows that were far from all the rest, and ended.

    A fault that fills a fifth of the rows hides itself in any fit to them all. So each stretch is
    judged by a fit to the others.
    """
    n, worst, room = len(z), np.zeros(len(z)), np.empty(z.shape[1])
    for tenth in range(7):
        inside = np.isin(np.arange(n) * 10 // n, range(tenth, tenth + 4))
        x = z - z[~inside].mean(axis=0)
        still = 1.0 * (np.abs(x[~inside]).max(axis=0) < 1e-9)
        whitener = fit_whitener(x[~inside], still, n, 0, FLOOR**2)
        sizes = np.array([distance(whitener, row, room) for row in np.ascontiguousarray(x)])
        worst = np.maximum(worst, sizes / (sizes[~inside].max() + 1))
    edges = np.flatnonzero(np.diff(worst > 10, prepend=False, append=False)).reshape(-1, 2)
    return edges[(edges[:, 1] - edges[:, 0] >= 8) & (edges[:, 1] < n)]
