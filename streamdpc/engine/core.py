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
from streamdpc.engine.regimes import Regimes
from streamdpc.engine.seasonality import Seasonality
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
        self.seasonality, self.regimes = Seasonality(settings), Regimes()
        self.is_trusting = False  # the rows being learnt are known to be normal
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

    def judge_one(self, packed: bytes, time: float, results: Results) -> None:
        """Put packed floats into the window's free row, and score it."""
        window = self.window
        size, start = window.size, window.size * window.stride
        window.row_bytes[start : start + len(packed)], window.time_cells[size] = packed, time
        self._judged = _step()(self.state, self.draft, window.notes, size, size + 1, results)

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
            intake.kind[j] = settings.kind_of(key)
            intake.min_change[j] = settings.min_change_of(key)
        intake.any_converted = bool(intake.kind.any())

    def change(self, settings: Settings) -> None:
        """Take settings that differ only in the `CHANGEABLE` ones."""
        if settings.adapt_after != self.settings.adapt_after:
            learning.limit_holds(self.state.learning, settings)
        self.settings = settings
        for j, key in enumerate(self.channels.keys):
            self.state.intake.min_change[j] = settings.min_change_of(key)
        self.set_lines()

    def _move_columns(self, kept: Indices) -> None:
        sources = np.full(self.window.capacity.columns, -1)
        sources[: len(kept)] = kept
        self.seasonality.move_columns(sources)
        self.regimes.move_columns(sources)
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
            else:
                if state.learning.ended_rows:
                    self._note_episode(state.learning.ended_rows, window.size - 1)
                if learning.must_settle(self.state.learning, window.size):
                    self._settle()
        if window.size == window.length:
            self.reserve(1)

    def _settle(self, accepted: bool = False) -> None:
        window, state = self.window, self.state
        self._record()
        if state.learning.held_rows and window.fitted:  # the hold has run out, and its state stays
            self.regimes.add(window.rows[: window.fitted], [], state.model, known=True)
        is_visit = accepted or state.visit.is_excused
        progress, model, settings = state.learning, state.model, self.settings
        if learning.settle(progress, window, model.tolerance, is_visit, settings):
            covers_all = state.sizes.channels == len(self.channels.keys)
            if not (
                covers_all and learning.put_off(progress, window, state.lines, model, settings)
            ):
                self._refit()
        if self.state.learning.is_new_baseline:
            self._load_regimes()

    def _record(self) -> None:
        """Show the seasons the rows that they have not seen, before any is forgotten."""
        self.seasonality.record(self.window, self.state.model.profile, self.state.intake.clock)

    def _note_episode(self, n_rows: int, stop: int, known: bool = False) -> None:
        state = self.state
        rows = self.window.rows[max(stop - n_rows + state.learning.dropped_rows, 0) : stop]
        start, known = state.learning.episode_start, known or self.is_trusting
        if len(rows) and self.regimes.add_episode(
            rows, start, state.visit.origin, state.model, known
        ):
            self._load_regimes()

    def _resize(self, **sizes: int) -> None:
        if (wanted := self.state.sizes._replace(**sizes)) != self.state.sizes:
            self.adopt(self.state.resized(wanted))

    def _load_regimes(self) -> None:
        chosen = self.regimes.in_use(self.state.intake.clock)
        self._resize(slots=len(chosen))
        self.regimes.load(self.state.model, chosen)
        self.state.visit.stay_rows = 0

    def _load_seasons(self) -> None:
        before, clock = self.seasonality.in_use, self.state.intake.clock
        chosen = self.seasonality.choose(self.state.model.scaling.columns, clock)
        bins, pace_bins = (0 if season is None else len(season.median) for season in chosen)
        self._resize(bins=bins, pace_bins=pace_bins)
        self.seasonality.load(self.state.model, *chosen, clock)
        if self.seasonality.in_use != before:
            self.history[NAMES.index("season")] = np.empty(0, np.float32)

    def accept(self) -> None:
        """Make the state of the open episode, or else of the last one, a normal one."""
        progress = self.state.learning
        if progress.held_rows:
            self._settle(accepted=True)
        elif progress.episode_rows:
            self._note_episode(progress.episode_rows, self.window.size, known=True)
        elif self.regimes.all:
            self.regimes.all[-1].is_known = True
            self._load_regimes()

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
            if learning.is_overlong(self.state.learning, self.settings):
                self._record()
            learning.bound_hold(self.state.learning, self.window, self.settings)
        self.window.reserve(n, len(self.channels.keys))

    def rebaseline(self) -> None:
        """Make the rows to come the only normal."""
        self.seasonality, self.regimes = Seasonality(self.settings), Regimes()
        if self.ready:
            learning.start_baseline(self.state.learning, self.window, 0, self.settings)
            self._resize(bins=0, pace_bins=0, slots=0)
            self.state.visit.stay_rows = 0
            for check in self.state.checks:
                check.forget()
        else:
            self.window.keep_last(0)
            state = State(Sizes(len(CHECKS), self.state.sizes.columns))
            for (_, new, field), (_, old, _) in zip(
                state.intake.named(), self.state.intake.named(), strict=True
            ):
                setattr(new, field.name, getattr(old, field.name))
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
            before = self.state.model.scaling.columns.tolist()
            self._fit(columns, range(max(window.size - n_new, 0), window.size))
            if self.state.sizes.channels:
                self._load_seasons()
                if before != self.state.model.scaling.columns.tolist():
                    self._load_regimes()
        learning.schedule(self.state.learning, window, self.settings)
        self.set_lines()
        self.ready = not self.state.learning.calibration_left
        self.refit_seconds += perf_counter() - began

    def _fit(self, columns: Indices, new: range) -> None:
        backup = self.state.backup()
        try:
            state = refitted(self.state, self.window, new, columns, self.settings)
        except FloatingPointError as error:
            logger.warning("a refit failed (%s), so the last good model stays in use", error)
            self.state.revert(backup)
        else:
            if state is not self.state:
                self.adopt(state)

    def _review_totals(self, columns: Indices) -> None:
        intake, rows, keys = (
            self.state.intake,
            self.window.rows[: self.window.size],
            self.channels.keys,
        )
        usual = kinds.DIFFERENCING[self.settings.differencing]
        joining = set(columns.tolist()) - set(self.state.model.scaling.columns.tolist())
        unasked = [j for j in sorted(joining) if keys[j] not in (self.settings.kinds or ())]
        recanted = totals.recant_any(intake, rows, keys, usual)
        if totals.recognise_any(intake, rows, keys, usual, unasked) or recanted:
            self.seasonality = Seasonality(self.settings)
        self.state.learning.is_stale |= recanted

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
