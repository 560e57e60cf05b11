"""Keep a stream's candidate seasons, and put the one that helps most to use."""

import logging
from typing import Any

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc.engine.intake.clock import Clock
from streamdpc.engine.model.cycles import History
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.seasons import DAY, WEEK, Profile, Season, paces_at, record
from streamdpc.engine.model.window import Window
from streamdpc.engine.settings import Settings

logger = logging.getLogger("streamdpc")

_FEWEST_ROWS = 4  # in a period
# The periods must have been seen this often for a median to shrug one off.
_FEWEST_PERIODS = 3
# A time is lively if its log surprise is this far above the usual, which chance seldom gives.
_LIVELY = 0.5
# More than this many times the usual surprise is an event on a schedule, and not a lively time.
_LIVELIEST = 10.0


def _neighbours(bins: Array) -> tuple[Array, Array]:
    """Return the bin before each, and the one after."""
    around = np.concatenate([bins[-1:], bins, bins[:1]])
    return around[:-2], around[2:]


def _paces(season: Season) -> Array | float:
    """Return how many times the usual surprise is normal in each bin."""
    surprise = season.usual(-1)
    known = np.isfinite(surprise) & (season.bins[1] >= _FEWEST_PERIODS)
    ordered = np.sort(surprise[known])
    n = len(ordered)
    median = (ordered[(n - 1) // 2] + ordered[n // 2]) / 2 if n else 0.0
    if not n or ordered[-1] <= median + _LIVELY:
        return 1.0
    excess = np.where(known, surprise - median, 0.0)
    # A bin that alone is lively is an event, and not a time of more noise.
    excess = np.minimum(excess, np.maximum(*_neighbours(excess)) + _LIVELY)
    return np.minimum(np.exp(1.5 * (excess - _LIVELY).clip(0.0, 10.0)), _LIVELIEST)


class Seasonality:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.seasons: list[Season] = []
        self.history: History | None = None  # while a cycle is being looked for
        self.is_dated: bool | None = None  # None until the first rows
        self.in_use = 0.0  # a period
        self.told: list[float] = []

    def record(self, window: Window, profile: Profile, clock: Clock) -> None:
        """Take in those of the window's rows that have not been seen yet."""
        new, window.recorded = slice(window.recorded, window.size), window.size
        if new.stop > new.start and self.settings.seasons:
            times, surprise = window.times[new], window.notes.surprise[new]
            if len(profile.pace):  # the surprises as they would have been with no pace
                surprise = surprise + np.log(paces_at(profile, times))
            self._take(np.concatenate([window.rows[new], surprise[:, None]], 1), times, clock)

    def _take(self, rows: Array, positions: Array, clock: Clock) -> None:
        """Take in rows, with their log surprise as a last column."""
        step = self._step(clock)
        if clock.is_dated != self.is_dated:
            self.is_dated, width = clock.is_dated, rows.shape[1]
            periods = self.settings.periods(clock.is_dated, step)
            periods = [period for period in periods if period >= _FEWEST_ROWS * step]
            self.seasons = [Season.blank(period, period / step, width) for period in periods]
            searches = self.settings.seasons == "auto" and width > 1
            self.history = History.blank(width - 1) if searches else None
        for season in self.seasons:
            record(season, rows, positions, self._memory(season, step))
        if self.history is not None:
            self.history = self.history.extended(rows)
            if self.history.is_full:
                if not self.in_use:
                    self._try_cycle(self.history, rows.shape[1], clock)
                self.history = self.history.halved()

    def _try_cycle(self, history: History, width: int, clock: Clock) -> None:
        """Put the clearest cycle in the place of the last one, with the history as its past."""
        step, n_fixed = self._step(clock), sum(s.period[0] in (DAY, WEEK) for s in self.seasons)
        if not (rows := history.period()):
            return
        if any(abs(season.period[0] / (rows * step) - 1) < 0.02 for season in self.seasons):
            return
        season = Season.blank(rows * step, rows, width)
        stride, n = (
            int(history.stride[0]),
            min(len(history.blocks), round(4 * rows / history.stride[0])),
        )
        past = np.full((n * stride, width), np.nan)
        past[:, : history.blocks.shape[1]] = history.blocks[-n:].repeat(stride, axis=0)
        ages = len(history.pending) + np.arange(len(past))[::-1]
        record(season, past, clock.position - ages * step, self._memory(season, step))
        self.seasons[n_fixed:] = [season]

    @staticmethod
    def _step(clock: Clock) -> float:
        return (clock.step or DAY) if clock.is_dated else 1.0

    @staticmethod
    def _memory(season: Season, step: float) -> float:
        """Return the rows over which a season is judged: a week, so that days and weeks compare."""
        period = season.period[0]
        return max((WEEK if period in (DAY, WEEK) else 5 * period) / step, 200.0)

    def move_columns(self, sources: Indices) -> None:
        self.seasons = [
            season.with_columns(np.append(sources, season.median.shape[1] - 1))
            for season in self.seasons
        ]
        if self.history is not None:
            self.history = History.blank(len(sources))

    def choose(self, columns: Indices, clock: Clock) -> tuple[Season | None, Season | None]:
        """Return the season that helps these columns most, and the one that sets the pace."""
        seasoned = [s for s in self.seasons if s.bins[1].max() >= _FEWEST_PERIODS]
        best, least = None, 1.0
        for season in seasoned:
            share = np.add.reduce(self._shares(season, clock)[columns]) / len(columns)
            if season.period[0] == self.in_use:  # a change costs the check its past errors
                share -= 0.1 * (1 - share)
            if share < least:
                best, least = season, share
        self.in_use = 0.0 if best is None else float(best.period[0])
        if self.in_use and self.in_use not in self.told:
            self.told = [*self.told[-8:], self.in_use]
            logger.info("found %s", self.name(self.in_use, clock))
        return best, seasoned[0] if seasoned else None

    def name(self, period: float, clock: Clock) -> str:
        names = {DAY: "a daily season", WEEK: "a weekly season"} if clock.is_dated else {}
        return names.get(period, f"a cycle of {period / self._step(clock):.4g} rows")

    def _shares(self, season: Season, clock: Clock) -> Array:
        seen = np.count_nonzero(season.bins[1]) / season.bins.shape[1]
        return season.error_shares(seen * season.period[0] / self._step(clock))

    def load(self, model: Model, season: Season | None, pace: Season | None, clock: Clock) -> None:
        """Fill the profile of a model that has room for these seasons."""
        profile, scaling = model.profile, model.scaling
        if season is not None:
            columns = scaling.columns
            bias, error = season.record[1:3, columns] * season.frame[1, columns]
            level = (season.usual(columns) + bias - scaling.centre) * scaling.per_unit
            spread = season.spread.take(columns, 1).astype(np.float64)
            earlier, later = _neighbours(spread)
            spread = (earlier + spread + later) / 4 + 0.25
            usable = (self._shares(season, clock)[columns] < 1) & (np.abs(level) < 1e4)
            usual = (spread * (error * scaling.per_unit)).clip(1e-3, 1e6)
            profile.period = season.period[0]
            profile.level[:] = np.where(usable, level, 0.0)
            profile.weight[:] = usable / usual
        if pace is not None:
            profile.pace_period, profile.pace[:] = pace.period[0], _paces(pace)

    def capture(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        values = {name: getattr(self, name) for name in ("is_dated", "in_use", "told")}
        parts: dict[str, Any] = {f"season.{i}": season for i, season in enumerate(self.seasons)}
        if self.history is not None:
            parts["cycles"] = self.history
        arrays = {
            f"{p}.{name}": a for p, part in parts.items() for name, a in part._asdict().items()
        }
        return values | {"n_seasons": len(self.seasons)}, arrays

    def restore(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.is_dated, self.in_use, self.told = values["is_dated"], values["in_use"], values["told"]
        self.seasons = [
            Season(*(arrays[f"season.{i}.{name}"].copy() for name in Season._fields))
            for i in range(values["n_seasons"])
        ]
        if "cycles.blocks" in arrays:
            self.history = History(*(arrays[f"cycles.{name}"].copy() for name in History._fields))
