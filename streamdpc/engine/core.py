"""The engine: one stream's memory and state, and the calls that change them."""

import logging
from collections.abc import Callable, Hashable, Iterable
from functools import cache
from math import exp
from time import perf_counter
from typing import Any

import numpy as np
from numba import typeof

from streamdpc._compile import Array, Indices, meanwhile
from streamdpc.engine import keeping
from streamdpc.engine.checks import CHECKS, NAMES
from streamdpc.engine.decisions import learning
from streamdpc.engine.decisions.blame import explain
from streamdpc.engine.decisions.lines import fit_lines
from streamdpc.engine.decisions.pooling import SPIKE
from streamdpc.engine.fitting import refit_life, refitted
from streamdpc.engine.intake import kinds, totals
from streamdpc.engine.intake.channels import Channels
from streamdpc.engine.memory.coverage import coverage, is_whole
from streamdpc.engine.memory.memory import Journal, Memory, Page
from streamdpc.engine.memory.window import Capacity, Notes, Window
from streamdpc.engine.model.components import AUTO_COMPONENTS
from streamdpc.engine.model.profile import fit_profile, scheduled_room
from streamdpc.engine.settings import Settings
from streamdpc.engine.sizes import Sizes
from streamdpc.engine.state import State
from streamdpc.engine.step import Results, advance

logger = logging.getLogger("streamdpc")


@cache
def _step() -> Callable[..., tuple[int, bool]]:
    """Return `advance` itself. Numba's search for the right version takes as long as a row."""
    state, notes, journal, results = (c._numba_type_ for c in (State, Notes, Journal, Results))
    dispatcher: Any = advance
    with meanwhile(dispatcher, rehearse):
        return dispatcher.compile((state, state, notes, journal, typeof(0), typeof(0), results))


def rehearse() -> None:
    """Run all that a stream needs but the step, so that it is compiled."""
    engine, n = Engine(Settings()), Settings.warmup
    engine.add_channels(range(4))
    for _ in range(2):
        engine.reserve(n + 1)
        engine.window.rows[engine.window.size :][:n] = np.random.default_rng(0).normal(size=(n, 4))
        engine.window.size += n
        engine.state.learning.age += n
        engine.state.learning.rows_to_refit -= n
        engine.state.intake.clock.is_dated, engine.state.intake.clock.step = True, 60.0
        engine._act()
    engine.explain()


class Engine:
    """Rows go into the window's free places; `judge` scores them and `commit` learns them."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.channels, self.refit_seconds = settings, Channels(), 0.0
        self.off_when = settings.off_condition()
        auto = settings.n_components == "auto"
        self.window = Window(
            Capacity(1, 0, AUTO_COMPONENTS if auto else int(settings.n_components))
        )
        self.memory = Memory(self.window, len(CHECKS), settings.seasons)
        self.journal = Journal(Page(len(CHECKS), 0))
        self.most_rows = settings.window_size + max(settings.window_size // 8, 100)
        self._begin(State(Sizes(len(CHECKS))))

    def _begin(self, state: State) -> None:
        learning.begin(state.learning, self.settings)
        self.adopt(state)

    def adopt(self, state: State) -> None:
        """Take a state as the present one."""
        self.state = state
        self.draft = state.twin()  # the state after the rows being judged
        self.ready = not state.learning.calibration_left
        if self.journal.sizes.features != state.sizes.features:
            self.journal = self.journal.resized(Page(len(CHECKS), state.sizes.features))

    def judge(self, n: int, results: Results) -> int:
        """Score up to ``n`` rows past the window's end, changing nothing. Return how many."""
        window = self.window
        judged = self._judged = _step()(
            self.state.address,
            self.draft.address,
            window.notes.address,
            self.journal.address,
            window.size,
            n,
            results.address,
        )
        return judged[0]

    def explain(self) -> tuple[Array, Array]:
        """Return each column's share and expected reading, for the one row just judged."""
        shares, expected = np.empty((2, len(self.channels.keys)))
        explain(self.draft, self.window.rows[self.window.size], shares, expected)
        return shares, expected

    def commit(self) -> None:
        """Learn the rows that `judge` has just scored."""
        window, (done, stopped) = self.window, self._judged
        window.size += done
        self.state, self.draft = self.draft, self.state
        if stopped:
            self._act()
        if window.size >= self.most_rows:
            self.memory.seasonality.record(window, self.state.intake.clock)
            window.keep_last(self.settings.window_size)
        if window.size == window.length:
            self.reserve(1)

    def reserve(self, n: int) -> int:
        """Make room for up to ``n`` more rows, and return for how many."""
        n = min(n, self.most_rows - self.window.size)
        self.window.reserve(n, len(self.channels.keys), self.most_rows)
        return n

    def _act(self) -> None:
        """Do what the step has stopped for."""
        state, progress = self.state, self.state.learning
        if state.intake.has_news:
            counts, before = state.intake.n_bad_prices, self.draft.intake.n_bad_prices
            for j in np.flatnonzero((counts > 0) & (before == 0)):
                message = "%.80r holds a price of zero or less, which is read as missing"
                logger.warning(message, self.channels.keys[j])
        if state.is_broken:
            logger.warning("a stream's state was not finite, and is rebuilt from its window")
            self.rebuild()
        elif learning.has_run_out(progress):
            self._accept_hold([progress.spell], has_run_out=True)
        elif progress.released_rows:
            keeping.release(state, self.memory, self.settings)
        elif learning.is_refit_due(progress):
            self._take_turn()
        if keeping.take_full(self.state, self.memory, self.journal) and progress.held_rows:
            self.load_seasons()
            self.set_lines()

    def _take_turn(self) -> None:
        """Refit, unless the model will do. Lines and seasons still keep up at every third turn."""
        if not (learning.may_skip(self.state.learning, self.settings) and self._still_fits()):
            return self._refit()
        keeping.take_rows(self.state, self.memory, self.journal)
        self.window.keep_last(self.settings.window_size)
        if self.state.sizes.channels < len(self.channels.keys) and not np.array_equal(
            self._usable_columns(), self.state.model.scaling.columns
        ):
            return self._refit()
        learning.take_in(self.state.learning, False, self.settings)
        if not learning.turn(self.state.learning, self.settings) % 3:
            self.load_seasons()
            self.set_lines()

    def _still_fits(self) -> bool:
        """Say whether the model has rebuilt the newest rows as usual."""
        window, lines = self.window, self.state.lines
        new = slice(max(window.size - self.settings.refit_every, 0), window.size)
        ordered, typical = np.sort(window.notes.surprise[new]), lines.typical[SPIKE]  # NaN is last
        off = abs(ordered[len(ordered) // 2] - min(typical, 0))
        return ordered[-1] < np.inf and off < (lines.watch[SPIKE] - typical) / 8

    def _accept_hold(self, spells: list[int], has_run_out: bool) -> None:
        progress = self.state.learning
        keeping.accept(self.state, self.memory, self.journal, spells)
        learning.end_hold(progress, self.settings, has_run_out)
        progress.is_new_baseline, progress.life_age = True, 0
        self._refit(is_new_state=True)

    def remembers(self, spells: list[int]) -> bool:
        """Say whether any moment of these spells is left, or the hold is one of them."""
        progress = self.state.learning
        left = np.r_[self.memory.moments.spell, self.journal.about[: progress.n_offers, 2]]
        return progress.spell in spells or bool(np.isin(spells, left).any())

    def accept(self, spells: list[int]) -> None:
        """Make these spells normal."""
        if self.state.learning.held_rows and self.state.learning.spell in spells:
            self._accept_hold(spells, has_run_out=False)
        elif spells and not self.state.learning.is_stale:
            keeping.accept(self.state, self.memory, self.journal, spells)
            refit_life(self.state, self.memory, self.settings)

    def allow_runs(self, name: str, keys: Iterable[Hashable], n_rows: int | None) -> None:
        """Let channels be `stuck` or `silent` for this many rows more, or else until it ends."""
        check: Any = self.state.checks[NAMES.index(name)]
        columns = [self.channels.column.get(key, -1) for key in keys]
        check.allow(np.isin(self.state.model.scaling.columns, columns), n_rows)

    def vouch(self, is_vouched: bool) -> None:
        """Say whether the rows to come are known to be good. At their end they take effect."""
        progress = self.state.learning
        if is_vouched != progress.is_vouched:
            keeping.take(self.state, self.memory, self.journal)
            if progress.held_rows:  # history ends it, and says nothing of the rows that it held
                progress.released_rows, progress.held_rows = progress.held_rows + 1, 0
                keeping.release(self.state, self.memory, self.settings)
            if not is_vouched and self.ready and not progress.is_stale:
                progress.life_age = 0
                self._refit()
            self.state.learning.is_vouched, self.state.learning.spell = is_vouched, 0

    def rebaseline(self) -> None:
        """Make the rows to come the only normal."""
        window, old = self.window, self.memory
        self.memory = Memory(window, len(CHECKS), self.settings.seasons)
        if self.ready:
            for i in map(NAMES.index, ("spike", "common", "noise")):  # the window's checks
                self.memory.errors[i] = old.errors[i]
            surprises = window.notes.surprise[max(window.size - 10, 0) : window.size]
            learning.start_baseline(self.state.learning, surprises, self.settings)
            self.state.ranking.running_fields()[:] = 0
            self._resize(bins=0, room_bins=0)
        else:
            state = State(Sizes(len(CHECKS), self.state.sizes.columns))
            state.restore({n: v for n, v in self.state.kept().items() if n.startswith("intake.")})
            self._begin(state)
        window.keep_last(0)

    def rebuild(self) -> None:
        """Work out the model and the checks again from the window. Any hold goes on."""
        state = self.state
        for part in (state.model, *state.checks):
            np.nan_to_num(part.running_fields(), copy=False, posinf=0.0, neginf=0.0)
        state.is_broken, n = False, self.window.size - state.learning.held_rows
        if n >= self.settings.first_fit and not state.learning.is_stale:
            self.fit(state.model.scaling.columns, n)
            self.set_lines()

    def add_channels(self, keys: Iterable[Hashable]) -> None:
        first = len(self.channels.keys)
        self.channels.add(keys)
        self.reserve(1)
        if self.window.capacity.columns != self.state.sizes.columns:
            self._move_columns(np.arange(first))
        intake, settings = self.state.intake, self.settings
        for j, key in enumerate(self.channels.keys[first:], first):
            intake.kind[j] = settings.kind_of(key)
        intake.any_converted = bool(intake.kind.any())
        self._set_channels()

    def _set_channels(self) -> None:
        intake = self.state.intake
        for j, key in enumerate(self.channels.keys):
            intake.min_change[j] = self.settings.min_change_of(key)
            intake.direction[j] = self.settings.direction_of(key)
        intake.any_directed = bool(intake.direction.any())

    def change(self, settings: Settings) -> None:
        """Take settings that differ only in the `CHANGEABLE` ones."""
        if settings.adapt_after != self.settings.adapt_after:
            learning.limit_holds(self.state.learning, settings)
        self.settings = settings
        self.off_when = settings.off_condition()
        self._set_channels()
        self.set_lines()

    def _move_columns(self, kept: Indices) -> None:
        sources = np.full(self.window.capacity.columns, -1)
        sources[: len(kept)] = kept
        self.memory.move_columns(sources)
        sizes = self.state.sizes._replace(columns=len(sources))
        self.adopt(self.state.resized(sizes, columns=sources))

    def _resize(self, **sizes: int) -> None:
        if (wanted := self.state.sizes._replace(**sizes)) != self.state.sizes:
            self.adopt(self.state.resized(wanted))

    def set_lines(self) -> None:
        state, settings = self.state, self.settings
        if state.sizes.channels:
            kinds_in_use = state.intake.kind[state.model.scaling.columns]
            for_prices = settings.checks == "all" and (kinds_in_use == kinds.PRICE).all()
            for check, name in zip(state.checks, NAMES, strict=True):
                check.is_on = name in settings.check_names and (
                    check.suits_prices or not for_prices
                )
            errors, age = self.memory.errors, state.learning.age
            fit_lines(state.lines, state.checks, errors, settings.false_alarm_rate, age)
            state.model.tolerance = exp(state.lines.watch[SPIKE])

    def _refit(self, is_new_state: bool = False) -> None:
        began, state, progress = perf_counter(), self.state, self.state.learning
        keeping.take(state, self.memory, self.journal)
        if self.ready and keeping.leave_last_state(state, self.memory, self.settings, is_new_state):
            return
        calibrates = state.sizes.channels > 0 and not progress.is_stale
        learning.take_in(progress, calibrates, self.settings)
        self.window.keep_last(self.settings.window_size)
        if len(columns := self._usable_columns()):
            self._review_totals(columns)
            if calibrates and not (
                progress.calibration_left or self.ready or progress.pinned_until
            ):
                keeping.screen_warm_up(self.memory, columns)
            self.fit(columns, self.window.size, is_new_state)
            self.load_seasons()
        self.set_lines()
        self.ready = not self.state.learning.calibration_left
        self.refit_seconds += perf_counter() - began

    def fit(self, columns: Indices, n: int, is_new_state: bool = False) -> None:
        backup = self.state.backup()
        try:
            state = refitted(self.state, self.memory, n, columns, self.settings, is_new_state)
        except FloatingPointError as error:
            logger.warning("a refit failed (%s), so the last good model stays in use", error)
            self.state.revert(backup)
        else:
            if state is not self.state:
                self.adopt(state)

    def load_seasons(self) -> None:
        seasonality, clock = self.memory.seasonality, self.state.intake.clock
        if self.state.sizes.channels:
            before = seasonality.in_use
            season = seasonality.choose(self.state.model.scaling.columns, clock)
            period, room = scheduled_room(seasonality.trusted())
            self._resize(bins=0 if season is None else len(season.median), room_bins=len(room))
            model = self.state.model
            model.profile.room_period, model.profile.room[:] = period, room
            if season is not None:
                shares = seasonality.shares(season, clock)
                fit_profile(model.profile, season, shares < 1, model.scaling)
            share = 1.0 if season is None else shares[model.scaling.columns].mean()
            model.profile.is_strong = share < 1 / 3
            if seasonality.in_use != before:
                self.memory.errors[NAMES.index("season")] = np.empty(0, np.float32)

    def _review_totals(self, columns: Indices) -> None:
        intake, keys, rows = self.state.intake, self.channels.keys, self.window.arrays()["rows"]
        usual, before = kinds.DIFFERENCING[self.settings.differencing], intake.kind.copy()
        joining = set(columns.tolist()) - set(self.state.model.scaling.columns.tolist())
        unasked = [j for j in sorted(joining) if keys[j] not in (self.settings.kinds or ())]
        totals.review(intake, rows, keys, usual, unasked, self.state.learning.pinned_until > 0)
        if (changed := intake.kind != before).any():  # their past is in other units
            self.memory.move_columns(np.where(changed, -1, np.arange(len(changed))))
            if changed[self.state.model.scaling.columns].any():
                self.state.learning.is_stale = True

    def _usable_columns(self) -> Indices:
        """Drop channels that have been gone for a whole window, and list those with history."""
        width = len(self.channels.keys)
        rows = self.window.rows[: self.window.size, :width]
        if is_whole(rows):
            return np.arange(width)
        silent: Any = self.state.checks[NAMES.index("silent")]
        has_nights = silent.has_nights(self.state.intake.clock.position)[:width]
        kept, usable, span = coverage(rows, self.settings.first_fit, has_nights)
        if span < len(rows):
            self.window.keep_last(span)
            learning.restart_window(self.state.learning, span, self.settings)
        scaling = self.state.model.scaling
        kept[scaling.columns] = True  # in case this refit fails
        if not kept.all():
            self.window.keep_columns(np.flatnonzero(kept).tolist())
            self.channels.keep(np.flatnonzero(kept).tolist())
            scaling.columns = np.cumsum(kept)[scaling.columns] - 1
            self._move_columns(np.flatnonzero(kept))
        return np.flatnonzero(usable[kept])
