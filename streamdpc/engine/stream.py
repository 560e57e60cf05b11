"""The engine: one stream's window, model and alarm lines, and when each of them changes."""

import logging
from math import exp
from time import perf_counter
from typing import Any

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc._memory import expect_temporaries
from streamdpc.engine import model as at
from streamdpc.engine.blame import blame
from streamdpc.engine.channels import Channels
from streamdpc.engine.components import (
    AUTO_COMPONENTS,
    cold_components,
    room_for_components,
    warm_components,
)
from streamdpc.engine.coverage import coverage, is_whole
from streamdpc.engine.lines import SUDDEN_VIEW, WATCH, extended, fit_lines
from streamdpc.engine.model import Model
from streamdpc.engine.refit import build_model
from streamdpc.engine.scaling import standardize
from streamdpc.engine.settings import Settings
from streamdpc.engine.step import MOST_DELAY, STATUS, advance
from streamdpc.engine.verdict import REBASELINED, WARMING_UP
from streamdpc.engine.window import FACTOR_NOTES, Window

logger = logging.getLogger("streamdpc")

_NEVER = 2**62
# A young model is refitted each time its rows have grown by this share.
_GROWTH = 0.2
# Each hold that runs out cuts the next to this share: the stream shifts as a habit. The limit
# grows back by a factor of e over `_FORGIVEN` rows learnt.
_HABIT = 0.25
_FORGIVEN = 10_000
_SHORTEST_HOLD = 100
# A hold that ends by itself this soon was a burst. Its rows are learnt, so that a stream prone to
# bursts raises its own lines.
_BRIEF = 60
# A burst with this many surprises, twice what starts a hold, was a fault. Were it learnt, it would
# hide the next of its kind.
_FAULTY = 16
# A fault often flickers before it starts a hold, so this many earlier rows go with it.
_ONSET = 16


class Engine:
    """Rows go into the window's free places; `judge` scores them and `commit` learns them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.channels = Channels()
        auto = settings.n_components == "auto"
        self.window = Window.empty(AUTO_COMPONENTS if auto else int(settings.n_components))
        self.model: Model | None = None
        self.tracker = self.ahead = np.empty((0, 0))  # before and after the rows being judged
        self.history = np.empty((3, 0), np.float32)
        self.lines = np.empty((0, 0))
        self.youth = 1.0  # how far errors of new rows outrun those in a window of few rows
        self.due = settings.warmup - settings.calibration  # the window's size at the next refit
        self.calibration_left = settings.calibration
        self.learnt = 0  # rows that refits have taken in since the baseline was set
        self.hold_limit = float(min(settings.adapt_after, _NEVER))
        self.shed = 0  # rows of the present hold that the window no longer has room for
        self.fresh = False  # the next refit starts from nothing
        self.announce = False  # the next row is the first under a new baseline
        self.refit_seconds = 0.0
        self.prepare()

    def prepare(self) -> None:
        """Work out once what every row needs, after anything but the tracker has changed."""
        self.ready = self.calibration_left <= 0
        exact = self.fresh or not self.ready  # no waiting for calm rows, and no hold
        self._deadline = self.due if exact else _NEVER
        self._arguments: tuple[Any, ...] = (
            _NEVER if exact else self.due,
            0 if exact else int(self.hold_limit),
            self.youth,
            self.lines,
            *(self.model or ()),
        )
        if self.ahead.shape != self.tracker.shape:
            self.ahead = np.empty_like(self.tracker)

    def stretch(self) -> int:
        """Return how many rows to `judge` at once: few enough that the window need not grow."""
        size = self.window.size
        return min(max(self.due - size, 0) + MOST_DELAY, self._deadline - size)

    def judge(self, n: int, results: Array) -> int:
        """Score the ``n`` rows past the window's end, changing nothing. See `advance`."""
        window = self.window
        done = n
        if self.model is not None:
            done = advance(
                window.rows,
                window.notes,
                window.size,
                window.size + n,
                self.tracker,
                self.ahead,
                results,
                *self._arguments,
            )
        if not self.ready:
            results[:n] = 0.0
            results[:n, STATUS] = WARMING_UP
        elif self.announce:
            results[0, STATUS] = REBASELINED
        return done

    def shares(self) -> Array:
        """Return each column's share of the error of the one row just judged."""
        assert self.model is not None
        shares = np.empty(len(self.channels.keys))
        blame(self.window.rows[self.window.size], *self.model, self.ahead, shares)
        return shares

    def commit(self, done: int) -> None:
        """Learn the rows that `judge` has just scored, given what it returned."""
        window = self.window
        window.size += abs(done)
        self.tracker, self.ahead = self.ahead, self.tracker
        self.announce = False
        if done < 0 or window.size >= self._deadline:
            self._settle()
        if window.size == len(window.rows):
            self.reserve(1)

    def reserve(self, n: int) -> None:
        """Make room for ``n`` more rows. However long a hold is, a window of it is enough."""
        window = self.window
        if window.size + n > len(window.rows):
            held = self._held()
            if held > 1.25 * self.settings.window_size + _BRIEF:
                self.shed += held - self.settings.window_size
                window.forget(window.size - held, window.size - self.settings.window_size)
        window.reserve(n, len(self.channels.keys))

    def rebaseline(self, keep: int = 0) -> None:
        """Make the newest ``keep`` rows, and those to come, the only normal."""
        window, settings = self.window, self.settings
        recent = window.notes[max(window.size - 10, 0) : window.size, SUDDEN_VIEW]
        recent = recent[~np.isnan(recent)]
        window.keep_last(min(keep, settings.window_size))
        window.fitted = self.learnt = self.shed = 0
        if not self.ready:
            self.model, self.history = None, self.history[:, :0]
            self.calibration_left = settings.calibration
            self.due = settings.warmup - settings.calibration
        else:
            self.fresh = self.announce = True
            self.due = settings.first_fit
            counters = self.tracker[at.COUNTERS]
            counters[[at.HELD, at.RUN, at.AGE]] = 0
            counters[at.SPREAD] = exp(np.median(recent)) if len(recent) else 1.0
            if window.size >= self.due:
                self._refit()
        self.prepare()

    def _held(self) -> int:
        """Return how many of the window's newest rows are being held."""
        held = 0 if self.model is None else int(self.tracker[at.COUNTERS, at.HELD])
        return held and held - self.shed

    def _settle(self) -> None:
        """Act on what stopped `advance`."""
        window = self.window
        ended = 0 if self.model is None else int(self.tracker[at.COUNTERS, at.ENDED])
        if held := self._held():  # the hold has run out
            habitual = self.hold_limit < self.settings.adapt_after / 2
            shortest = min(_SHORTEST_HOLD, self.settings.adapt_after)
            self.hold_limit = max(self.hold_limit * _HABIT, shortest)
            self.rebaseline(keep=window.size if habitual else held)
        elif ended:  # the change went away
            stop = window.size - 1
            start = stop - (ended - self.shed)
            start = min(max(start - _ONSET, window.fitted), start)
            surprises = window.notes[start:stop, SUDDEN_VIEW] > self.lines[WATCH, SUDDEN_VIEW]
            if ended > _BRIEF or surprises.sum() >= _FAULTY:
                window.forget(start, stop)
            self.shed = 0
            self.due = max(self.due, window.size)
        else:
            self._refit()
        self.prepare()

    def _refit(self) -> None:
        began = perf_counter()
        window, settings = self.window, self.settings
        arrived = window.size - window.fitted
        if self.model is not None and not self.fresh:
            self.history = extended(self.history, window.notes[window.fitted : window.size, :3])
            self.calibration_left = max(self.calibration_left - arrived, 0)
        window.keep_last(settings.window_size)
        window.fitted = window.size
        self.learnt += arrived
        if not self.fresh:
            grown = self.hold_limit * exp(min(arrived / _FORGIVEN, 50))
            self.hold_limit = float(min(grown, settings.adapt_after, _NEVER))

        columns = self._usable_columns()
        try:
            if len(columns):
                self._fit(columns)
        except FloatingPointError as error:
            logger.warning("a refit failed (%s), so the last good model stays in use", error)
        interval = min(settings.refit_every, settings.window_size)
        interval = min(interval, max(int(self.learnt * _GROWTH), 10))
        self.due = window.size + min(interval, self.calibration_left or interval)
        if self.model is not None:
            self.tracker[at.COUNTERS, at.RUN] = 0
            self.lines = fit_lines(self.history, len(self.model.sudden), settings.false_alarm_rate)
        window.trim(2 * interval)
        self.refit_seconds += perf_counter() - began

    def _fit(self, columns: Indices) -> None:
        window, old = self.window, self.model
        n = window.size
        panel = standardize(window.rows[:n], columns)
        expect_temporaries(panel.z)
        room = room_for_components(panel, self.settings)
        if old is not None and self.settings.n_components == "auto":
            room = min(room, len(old.newest) or room)
        if old is None or self.fresh or len(old.newest) != room:
            components = cold_components(panel, self.settings)
        else:
            components = warm_components(panel, self._factors(old), self.settings.robust)
        self.model, tracker = build_model(panel, components, columns, self.settings.robust, old)
        for c, component in enumerate(components):
            window.notes[:n, FACTOR_NOTES + c] = component.factor[:n]
        counters = tracker[at.COUNTERS]
        counters[at.SPREAD], counters[at.AGE] = 1.0, -1
        if old is not None and not self.fresh:
            for name in (at.SPREAD, at.CALM):
                counters[name] = self.tracker[at.COUNTERS, name]
        self.tracker, self.fresh = tracker, False
        self.youth = 1 + len(columns) / n

    def _factors(self, model: Model) -> list[Array]:
        """Return each factor over the window: the last fit's values, then the filter's."""
        factors, n = [], self.window.size
        for c, (newest, k) in enumerate(zip(model.newest.tolist(), model.n_lags, strict=True)):
            f = np.empty(n + k)
            f[:n] = self.window.notes[:n, FACTOR_NOTES + c]
            f[n:] = self.tracker[at.FACTORS, newest + 1 - k : newest + 1]
            factors.append(np.minimum(np.maximum(f, -10.0), 10.0))  # a burst must not set its scale
        return factors

    def _usable_columns(self) -> Indices:
        """Drop channels that have been gone for a whole window, and list those with history."""
        width = len(self.channels.keys)
        rows = self.window.rows[: self.window.size, :width]
        if is_whole(rows):
            return np.arange(width)
        kept, usable, span = coverage(rows, self.settings.first_fit)
        if span < len(rows):
            self.window.keep_last(span)
            self.learnt = span
        if self.model is not None:
            kept[self.model.columns] = True  # in case this refit fails
        if not kept.all():
            self.window.keep_columns(np.flatnonzero(kept).tolist())
            self.channels.keep(np.flatnonzero(kept).tolist())
            if self.model is not None:
                self.model = self.model._replace(columns=np.cumsum(kept)[self.model.columns] - 1)
        return np.flatnonzero(usable[kept])
