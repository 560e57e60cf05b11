"""The engine: the loop that alternates steps and refits for one stream."""

import logging
from collections.abc import Hashable, Iterable
from enum import IntEnum
from math import ceil
from time import perf_counter

import numpy as np

from streamdpc.next_engine import checks, roster
from streamdpc.next_engine._compile import Array, Indices, Record, without_dispatch
from streamdpc.next_engine.fit.profile import fit_profile
from streamdpc.next_engine.fit.refit import one_thread, refit
from streamdpc.next_engine.fit.thresholds import fit_thresholds
from streamdpc.next_engine.intake.channels import Channels
from streamdpc.next_engine.memory.memory import JOURNAL_ROWS, Memory
from streamdpc.next_engine.memory.window import moved
from streamdpc.next_engine.settings import WAYS, Settings
from streamdpc.next_engine.step import blame, convert, step
from streamdpc.next_engine.step.model import Model, Profile
from streamdpc.next_engine.step.state import Rows, Running

logger = logging.getLogger("streamdpc")
_step, _explain = without_dispatch(step.step), without_dispatch(blame.explain)

_GROWTH = 1 / 3  # a refit comes when the stream has grown by this share
_FIRST_FIT, _SHORTEST_INTERVAL = 100, 20  # rows. After `rebaseline`, the first fit has the second
_MATURE, _MOST_STRETCH = 900, 10  # older streams stretch `refit_every`, up to so many times


class Stage(IntEnum):
    """The life cycle. A stream gathers rows in one of the first two, replays them, and scores."""

    WARMING_UP = 0
    RESTARTING = 1  # after `rebaseline`
    SCORING = 2
    REPLAYING = 3  # rows that have been converted and placed in time before


class Engine:
    """Rows go into the window's free places. `judge` scores them, and `commit` learns them."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.channels, self.refit_seconds = settings, Channels(), 0.0
        self._begin(Stage.WARMING_UP, settings.warmup, Running.blank(settings.n_past, 0))

    def _begin(self, stage: Stage, n_rows: int, running: Running) -> None:
        """Gather so many rows, knowing nothing."""
        self.stage, self.rows_to_act, self.is_new_baseline = stage, n_rows, stage > 0
        self.memory = Memory(self.settings, len(running.sensors), n_rows)
        self.model, self.profile = Model.blank(0), Profile()
        # The ages of the last fit of the levels, the last lasting change, and the next refit.
        self.levels_at = self.changed_at = self.refit_at = 0
        self.use(running)
        self.set_thresholds()

    def use(self, running: Running) -> None:
        """Take a running state, which may have other channels."""
        keys, sensors, ways = self.channels.keys, running.sensors, self.settings.directions or {}
        sensors["min_change"] = [(self.settings.min_change or {}).get(key, 0) for key in keys]
        sensors["direction"] = [WAYS[ways[key]] if key in ways else 0 for key in keys]
        (self.running, self._bytes), (self.draft, self._draft) = running.packed(), running.packed()
        self.episode: Record = self.running.episode[0]
        self.n_modelled, self.converts = running.features.shape[1], bool(sensors["kind"].any())
        self.bases = np.ones((1, 2, len(keys)))  # of the rows last judged: see `convert`
        if len(self.model.variance) != self.n_modelled:
            self.model, self.profile = Model.blank(self.n_modelled), Profile()

    def judge(self, n: int) -> float:
        """Score ``n`` rows past the window's end, changing nothing. Return the highest score."""
        self._draft[:] = self._bytes
        memory, draft, highest = self.memory, self.draft, 0.0
        rows, start = memory.window.buffers, memory.window.end
        is_placed = is_replay = self.stage is Stage.REPLAYING
        if (self.converts or not self.n_modelled) and not is_replay:
            notes, is_placed = rows.notes[start : start + n], True
            convert.tick(draft.clock, notes)
            if self.converts:
                self.bases = np.empty((n, 2, len(draft.sensors)))
                convert.convert(draft.sensors, rows.values[start : start + n], notes, self.bases)
        if self.n_modelled:
            fitted = self.model, self.profile, self.thresholds
            journal = memory.journal[memory.n_pending : memory.n_pending + n]
            highest = _step(fitted, draft, rows, start, self.bases, journal, is_placed, is_replay)
        else:
            notes["status"] = checks.NORMAL if self.stage else checks.WARMING_UP
        if self.is_new_baseline:
            rows.notes["status"][start] = checks.REBASELINED
        return highest

    def explain(self, chosen: Indices) -> Array:
        """Return (rows, 2, channels): shares and expected readings, of some rows just judged."""
        memory, fitted = self.memory, (self.model, self.profile, self.thresholds)
        rows = memory.window.buffers.part(memory.window.end)
        journal = memory.journal[memory.n_pending :]
        return _explain(fitted, self.draft.sensors, rows, journal, self.bases, chosen)

    def commit(self, n: int) -> None:
        """Learn the rows that `judge` has just scored, no more than ``rows_to_act``."""
        if self.converts:
            had, has = (r.sensors["has_had_bad_price"] for r in (self.running, self.draft))
            for j in (has > had).nonzero()[0]:
                message = "%.80r holds a price of zero or less, which is read as missing"
                logger.warning(message, self.channels.keys[j])
        self._bytes[:], self.is_new_baseline = self._draft, False
        self.memory.window.end += n
        self.memory.n_pending += n if self.n_modelled else 0
        self.rows_to_act -= n
        if self.rows_to_act <= 0:
            self._act()

    def _act(self) -> None:
        if not self.n_modelled:
            return self._end_gathering()
        episode, memory = self.episode, self.memory
        if episode["age"] % JOURNAL_ROWS == 0 or memory.n_pending >= memory.window.length:
            self.remember()
        if episode["age"] % JOURNAL_ROWS == 0:
            memory.life.thin(self._open_episode())
            if memory.seasons.update(self.running):
                self.profile = fit_profile(memory.seasons)
        if episode["held_rows"] >= self.settings.adapt_after > 0:
            self.remember()
            memory.life.adopt(episode["held_since"], self.changed_at)
            self.end_episode(is_normal=True)
        elif episode["age"] >= self.refit_at:
            self.refit()
        self.plan()

    def plan(self) -> None:
        """Count the rows until a refit is due, the journal is full, or a fault may be adopted."""
        age, memory = int(self.episode["age"]), self.memory
        room = min(JOURNAL_ROWS - age % JOURNAL_ROWS, memory.window.length - memory.n_pending)
        hold = ceil(min(self.settings.adapt_after or 1e15, 1e15) - self.episode["held_rows"])
        self.rows_to_act = max(min(self.refit_at - age, room, hold), 1)
        memory.window.reserve(self.rows_to_act)

    def _end_gathering(self) -> None:
        self.memory.window.reserve(_SHORTEST_INTERVAL)
        self.rows_to_act = _SHORTEST_INTERVAL  # in case no channel has enough readings
        self._review_channels(len(self.memory.window) * 3 // 4)
        if self.n_modelled:
            rows = self.memory.window.last().copy()
            is_trusted = self.stage or rows.notes["is_history"].any() or self.running.are_prices
            self.replay(rows if is_trusted else roster.screened(rows, self.running.modelled))

    def replay(self, rows: Rows, is_fault: bool = False) -> None:
        """Learn these rows as the window's first, or else follow them as one that is a fault."""
        self.stage, window, n = Stage.REPLAYING, self.memory.window, len(rows.notes)
        if not is_fault:
            window.length, window.end = self.settings.window_size, 0
            self.memory.seasons.update(self.running)
            wait = min(_FIRST_FIT, max(n // 3, min(n, _SHORTEST_INTERVAL)))
            self.refit_at = int(self.episode["age"]) + wait
        while len(rows.notes):
            if is_fault:
                self.episode["last_suspect"], self.episode["held_rows"] = self.episode["age"], 0
            self.plan()
            n = min(1 if is_fault else len(rows.notes), self.rows_to_act)
            window.write(rows.part(0, n), window.end)
            self.judge(n)
            self.commit(n)
            rows = rows.part(n)
        self.stage = Stage.SCORING
        self.set_thresholds()

    def remember(self) -> None:
        """Hand the journal's rows to the memory. When that is done changes no score."""
        self.memory.take_in(self.running, self.thresholds, is_judged=self.levels_at > 0)

    def _open_episode(self) -> int:
        """Return the episode that is under way and may yet be a fault, or 0."""
        is_trusted = self.memory.window.ends_in_history or not self.settings.adapt_after
        return 0 if is_trusted else int(self.episode["start"])

    def refit(self, has_changed: bool = False) -> None:
        """Replace the model and the thresholds. Fit the levels too, if the life has grown."""
        began, settings, age = perf_counter(), self.settings, int(self.episode["age"])
        self.remember()
        if not settings.adapt_after:
            self.running.allow_runs()
        if self.stage is Stage.SCORING:
            has_changed |= self._review_channels(min(settings.warmup // 2, len(self.memory.window)))
        if not self.n_modelled:
            return self.rebaseline()
        if with_levels := has_changed or age >= (1 + _GROWTH) * self.levels_at:
            self.levels_at = age
        learnt = self.memory, self.running, self._open_episode(), with_levels
        with one_thread():
            self.model = refit(self.model, settings, *learnt)
            if with_levels and len(self.profile.bins):  # its scales have changed
                self.profile = fit_profile(self.memory.seasons)
            self.memory.life.tidy(age, self.memory.window.last().notes["episode"])
            self.set_thresholds()
        # After a change, refits come as often as in youth, and soon grow rare again.
        young = _GROWTH * min(age, 4 * (age - self.changed_at + _FIRST_FIT)) + 1
        old = settings.refit_every * min(max(age / _MATURE, 1), _MOST_STRETCH)
        self.refit_at = age + ceil(min(max(young, _SHORTEST_INTERVAL), old))
        self.plan()
        self.refit_seconds += perf_counter() - began

    def add_channels(self, keys: Iterable[Hashable]) -> None:
        """Give new channels columns, in which they wait."""
        first, rows, settings = len(self.channels.keys), self.memory.window.last(), self.settings
        new = self.channels.add(keys)
        sources = np.append(np.arange(first), np.full(len(new), -1))
        self.memory.window.fill(rows._replace(values=moved(rows.values, sources)))
        sensors = moved(self.running.sensors, sources, blank=0)
        sensors["kind"][first:] = [settings.kind_of(key) for key in new]
        sensors["may_be_total"][first:] = [key not in (settings.kinds or ()) for key in new]
        self.use(self.running._replace(sensors=sensors))

    def _review_channels(self, n_rows: int) -> bool:
        """Let channels with so many rows join the model, and others leave. Say if any has."""
        columns = roster.review(self.memory, self.running, self.channels, self.settings, n_rows)
        has_changed = len(columns.stay) < self.n_modelled or len(columns.join) > 0
        if has_changed:
            self.model, self.profile = Model.blank(0), Profile()
        if len(columns.stay) + len(columns.wait) < len(self.channels.keys):
            self.use(roster.rearrange(self.memory, self.running, self.channels, columns))
        return has_changed

    def set_thresholds(self) -> None:
        life, is_live = self.memory.life, self.stage is not Stage.REPLAYING
        errors, are_prices = life.calm_errors(self._open_episode()), self.running.are_prices
        facts = are_prices, life.has_changed, is_live
        self.thresholds = fit_thresholds(errors, self.settings, *facts)

    def end_episode(self, is_normal: bool) -> None:
        for name in ("start", "evidence", "is_fault", "held_rows", "held_since", "urgency"):
            self.episode[name] = 0
        if is_normal:
            self.running.allow_runs()
            self.is_new_baseline, self.changed_at = True, int(self.episode["age"])
            self.refit(has_changed=True)
            # The running noise was measured against the model that has just been replaced.
            noise, level = self.thresholds.checks[checks.NOISE], self.running.smoother["log_noise"]
            level[:] = np.minimum(level, noise["high"] - noise["width"])

    def accept(self, episodes: set[int]) -> bool:
        """Make these episodes normal, as the operator says. Say if any of their rows is left."""
        self.remember()
        is_open = self.episode["start"] in episodes
        if not (self.memory.life.accept(episodes) or is_open):
            return False
        if is_open and self.episode["held_rows"]:
            self.end_episode(is_normal=True)
        else:
            self.refit(has_changed=True)
        return True

    def mark_history(self, begins: bool) -> None:
        """Known-good rows begin, or have ended and take effect. No episode goes on across that."""
        if self.n_modelled and begins != self.memory.window.ends_in_history:
            self.end_episode(is_normal=False)
            if not begins:
                self.refit(has_changed=True)

    def rebaseline(self) -> None:
        """Make the rows to come the only normal."""
        running = Running.blank(self.settings.n_past, 0)
        running = running._replace(clock=self.running.clock, sensors=self.running.sensors)
        if self.stage is Stage.WARMING_UP:
            self._begin(Stage.WARMING_UP, self.settings.warmup, running)
        else:
            self._begin(Stage.RESTARTING, min(_SHORTEST_INTERVAL, self.settings.warmup), running)

    def change(self, settings: Settings) -> None:
        """Take settings that differ only in the `CHANGEABLE` ones."""
        self.settings = settings
        self.use(self.running)
        if self.n_modelled:
            self.remember()
            self.set_thresholds()
            self.plan()
