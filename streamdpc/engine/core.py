"""The engine: one stream's window and state, and the calls that change them."""

import logging
from collections.abc import Callable, Hashable, Iterable
from functools import cache
from math import exp
from time import perf_counter
from typing import Any

import numpy as np
from numba import typeof

from streamdpc._compile import Array, Indices, Singles
from streamdpc.engine.checks import CHECKS, NAMES
from streamdpc.engine.decisions import learning
from streamdpc.engine.decisions.blame import explain
from streamdpc.engine.decisions.lines import extended, fit_lines
from streamdpc.engine.fitting import refitted
from streamdpc.engine.intake import kinds, totals
from streamdpc.engine.intake.channels import Channels
from streamdpc.engine.model.components import AUTO_COMPONENTS
from streamdpc.engine.model.coverage import coverage, is_whole
from streamdpc.engine.model.window import Capacity, Notes, Window
from streamdpc.engine.settings import Settings
from streamdpc.engine.sizes import Sizes
from streamdpc.engine.state import State
from streamdpc.engine.step import Results, Room, advance

logger = logging.getLogger("streamdpc")


@cache
def _step() -> Callable[..., tuple[int, bool]]:
    """Return `advance` itself. Numba's search for the right version takes as long as a row."""
    state, notes, results = (cls._numba_type_ for cls in (State, Notes, Results))
    dispatcher: Any = advance
    return dispatcher.compile((state, state, notes, typeof(0), typeof(0), results))


class Engine:
    """Rows go into the window's free places; `judge` scores them and `commit` learns them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.channels = Channels()
        auto = settings.n_components == "auto"
        n_factors = AUTO_COMPONENTS if auto else int(settings.n_components)
        self.window = Window(Capacity(1, 0, len(CHECKS), n_factors))
        self.refit_seconds = 0.0
        self._begin(State(Sizes(len(CHECKS))))

    def _begin(self, state: State) -> None:
        self.history: list[Singles] = [np.empty(0, np.float32)] * len(CHECKS)
        learning.begin(state.learning, self.settings)
        self.adopt(state)

    def adopt(self, state: State) -> None:
        """Take a state as the present one."""
        self.state = state
        self.draft = state.twin()  # the state after the rows being judged
        self.ready = not state.learning.calibration_left

    def judge(self, n: int, results: Results) -> int:
        """Score up to ``n`` rows past the window's end, changing nothing. Return how many."""
        size = self.window.size
        self._judged = _step()(self.state, self.draft, self.window.notes, size, size + n, results)
        return self._judged[0]

    def explain(self, leader: int, is_alarm: bool) -> tuple[Array, Array]:
        """Return each column's share and expected reading, for the one row just judged."""
        shares, expected = np.empty((2, len(self.channels.keys)))
        explain(self.draft, leader, is_alarm, self.window.rows[self.window.size], shares, expected)
        return shares, expected

    def add_channels(self, keys: Iterable[Hashable]) -> None:
        first = len(self.channels.keys)
        self.channels.add(keys)
        self.reserve(1)
        if self.window.capacity.columns != self.state.sizes.columns:
            self._move_columns(np.arange(first))
        intake, settings = self.state.intake, self.settings
        for j, key in enumerate(self.channels.keys[first:], first):
            intake.kind[j], intake.min_change[j] = (
                settings.kind_of(key),
                settings.min_change_of(key),
            )
        intake.any_converted = bool(intake.kind.any())

    def _move_columns(self, kept: Indices) -> None:
        sources = np.full(self.window.capacity.columns, -1)
        sources[: len(kept)] = kept
        self.adopt(
            self.state.resized(self.state.sizes._replace(columns=len(sources)), columns=sources)
        )

    def commit(self) -> None:
        """Learn the rows that `judge` has just scored."""
        window, (done, stopped) = self.window, self._judged
        window.size += done
        self.state, self.draft = self.draft, self.state
        if stopped:
            state = self.state
            if state.intake.has_news:
                self._report_bad_prices()
            if state.is_broken:
                logger.warning("a stream's state was not finite, and is rebuilt from its window")
                self.rebuild()
            elif learning.must_settle(state.learning, window.size) and learning.settle(
                state.learning, window, state.model.tolerance, self.settings
            ):
                self._refit()
        if window.size == window.length:
            self.reserve(1)

    def _report_bad_prices(self) -> None:
        counts, before = self.state.intake.n_bad_prices, self.draft.intake.n_bad_prices
        for j in np.flatnonzero((counts > 0) & (before == 0)):
            logger.warning(
                "%.80r holds a price of zero or less, which is read as missing",
                self.channels.keys[j],
            )

    def rows_to_judge(self) -> int:
        return learning.rows_to_judge(self.state.learning, self.window)

    def reserve(self, n: int) -> None:
        """Make room for ``n`` more rows."""
        if self.window.size + n > self.window.length:
            learning.bound_hold(self.state.learning, self.window, self.settings)
        self.window.reserve(n, len(self.channels.keys))

    def rebaseline(self) -> None:
        """Make the rows to come the only normal."""
        if self.ready:
            learning.start_baseline(self.state.learning, self.window, 0, self.settings)
        else:
            self.window.keep_last(0)
            state = State(Sizes(len(CHECKS), self.state.sizes.columns))
            for name in kinds.Intake._fields:
                setattr(state.intake, name, getattr(self.state.intake, name))
            self._begin(state)

    def rebuild(self) -> None:
        """Work out the model and the checks again from the window. Any hold goes on."""
        window, state = self.window, self.state
        progress = state.learning.running_fields().copy()
        for part in (state.model, *state.checks):
            np.nan_to_num(part.running_fields(), copy=False, posinf=0.0, neginf=0.0)
        state.is_broken = False
        if state.learning.is_stale or not window.fitted:
            return
        self._fit(state.model.scaling.columns, range(window.fitted, window.fitted))
        self.set_lines()
        results, t = Results(Room(window.size, 0)), window.fitted
        self.state.is_replay = True
        while t < window.size:
            t += _step()(self.state, self.draft, window.notes, t, window.size, results)[0]
            self.state, self.draft = self.draft, self.state
        self.state.is_replay = False
        self.state.learning.running_fields()[:] = progress

    def set_lines(self) -> None:
        state = self.state
        if state.sizes.channels:
            kinds_in_use = state.intake.kind[state.model.scaling.columns]
            for_prices = self.settings.checks == "all" and (kinds_in_use == kinds.PRICE).all()
            for check, name in zip(state.checks, NAMES, strict=True):
                check.is_on = name in self.settings.check_names and (
                    check.suits_prices or not for_prices
                )
            fit_lines(state.lines, state.checks, self.history, self.settings.false_alarm_rate)
            state.model.tolerance = exp(state.lines.watch[NAMES.index("spike")])

    def _refit(self) -> None:
        began = perf_counter()
        window, state = self.window, self.state
        calibrates = state.sizes.channels > 0 and not state.learning.is_stale
        if calibrates:
            new = slice(window.fitted, window.size)
            notes = window.notes
            self.history = extended(
                self.history, state.checks, notes.errors[new], notes.surprise[new]
            )
        n_new = window.size - window.fitted
        learning.take_in(state.learning, window, calibrates, self.settings)
        if len(columns := self._usable_columns()):
            self._review_totals(columns)
            self._fit(columns, range(max(window.size - n_new, 0), window.size))
        learning.schedule(self.state.learning, window, self.settings)
        self.set_lines()
        self.ready = not self.state.learning.calibration_left
        self.refit_seconds += perf_counter() - began

    def _fit(self, columns: Indices, new: range) -> None:
        state = self.state.resized(self.state.sizes)
        try:
            state = refitted(self.state, self.window, new, columns, self.settings)
        except FloatingPointError as error:
            logger.warning("a refit failed (%s), so the last good model stays in use", error)
        if state is not self.state:
            self.adopt(state)

    def _review_totals(self, columns: Indices) -> None:
        """Look for totals among the channels that are about to join the model."""
        intake, rows, keys = (
            self.state.intake,
            self.window.rows[: self.window.size],
            self.channels.keys,
        )
        usual, modelled = (
            kinds.DIFFERENCING[self.settings.differencing],
            self.state.model.scaling.columns,
        )
        for j in (
            np.flatnonzero(intake.kind == kinds.FOUND_TOTAL).tolist()
            if intake.any_converted
            else ()
        ):
            if totals.recant(intake, j, rows[:, j], usual):
                logger.warning(
                    "%.80r has been falling, so it is no running total after all", keys[j]
                )
                self.state.learning.is_stale = True
        for j in sorted(set(columns.tolist()) - set(modelled.tolist())):
            unasked = intake.kind[j] == usual != kinds.PRICE and keys[j] not in (
                self.settings.kinds or ()
            )
            if unasked and totals.recognise(intake, j, rows[:, j]):
                logger.warning(
                    "%.80r only rises, so it is scored as a running total; "
                    "its kind can be set to level",
                    keys[j],
                )

    def _usable_columns(self) -> Indices:
        """Drop channels that have been gone for a whole window, and list those with history."""
        width = len(self.channels.keys)
        rows = self.window.rows[: self.window.size, :width]
        if is_whole(rows):
            return np.arange(width)
        kept, usable, span = coverage(rows, self.settings.first_fit)
        if span < len(rows):
            self.window.keep_last(span)
            self.state.learning.learnt_rows = span
        scaling = self.state.model.scaling
        kept[scaling.columns] = True  # in case this refit fails
        if not kept.all():
            self.window.keep_columns(np.flatnonzero(kept).tolist())
            self.channels.keep(np.flatnonzero(kept).tolist())
            scaling.columns = np.cumsum(kept)[scaling.columns] - 1
            self._move_columns(np.flatnonzero(kept))
        return np.flatnonzero(usable[kept])
