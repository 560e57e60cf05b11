"""Keep a stream's candidate seasons, and choose the one that helps most."""

import logging
from typing import Any

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc.engine.intake.clock import Clock
from streamdpc.engine.memory.cycles import History
from streamdpc.engine.memory.seasons import DAY, WEEK, Season, record
from streamdpc.engine.memory.window import Window

logger = logging.getLogger("streamdpc")

# The periods must have been seen this often for a median to shrug one off.
FEWEST_PERIODS = 3


class Seasonality:
    def __init__(self, wanted: Any) -> None:
        self.wanted = wanted  # the setting `seasons`
        self.seasons: list[Season] = []
        self.history: History | None = None  # while a cycle is being looked for
        self.is_dated: bool | None = None  # None until the first rows
        self.in_use = 0.0  # a period
        self.told: list[float] = []

    def record(self, window: Window, clock: Clock) -> None:
        """Take in those of the window's rows that have not been seen yet."""
        new, window.recorded = slice(window.recorded, window.size), window.size
        if new.stop == new.start or not self.wanted:
            return
        rows = np.concatenate([window.rows[new], window.notes.excess[new, None]], 1)
        step, positions = self._step(clock), window.times[new]
        if clock.is_dated != self.is_dated:
            self.is_dated, width = clock.is_dated, rows.shape[1]
            periods = [period for period in self._periods(clock) if period >= 4 * step]
            self.seasons = [Season.blank(period, period / step, width) for period in periods]
            searches = self.wanted == "auto" and width > 1
            self.history = History.blank(width - 1) if searches else None
        for season in self.seasons:
            record(season, rows, positions, self._memory(season, step))
        if self.history is not None:
            self.history = self.history.extended(rows)
            if self.history.is_full:
                if not self.in_use:
                    self._try_cycle(self.history, rows.shape[1], clock)
                self.history = self.history.halved()

    def _periods(self, clock: Clock) -> list[float]:
        """Return the seasons to try: in seconds, or in rows if the stream has no times."""
        if self.wanted == "auto":
            return [DAY, WEEK] if clock.is_dated else []
        return [
            float(period[:-1]) if isinstance(period, str) else period * self._step(clock)
            for period in self.wanted
            if clock.is_dated or not isinstance(period, str)
        ]

    def _try_cycle(self, history: History, width: int, clock: Clock) -> None:
        """Put the clearest cycle in the place of the last one, with the history as its past."""
        step, n_fixed = self._step(clock), sum(s.period[0] in (DAY, WEEK) for s in self.seasons)
        if not (rows := history.period()):
            return
        if any(abs(season.period[0] / (rows * step) - 1) < 0.02 for season in self.seasons):
            return
        season = Season.blank(rows * step, rows, width)
        stride = int(history.stride[0])
        n = min(len(history.blocks), round(4 * rows / stride))
        past = np.full((n * stride, width), np.nan)
        past[:, : history.blocks.shape[1]] = (history.origin + history.blocks[-n:]).repeat(
            stride, 0
        )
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
        return max((2 * WEEK if period in (DAY, WEEK) else 5 * period) / step, 200.0)

    def move_columns(self, sources: Indices) -> None:
        self.seasons = [
            season.with_columns(np.append(sources, season.median.shape[1] - 1))
            for season in self.seasons
        ]
        if self.history is not None:
            self.history = History.blank(len(sources))

    def seasoned(self) -> list[Season]:
        return [season for season in self.seasons if season.bins[1].max() >= FEWEST_PERIODS]

    def trusted(self) -> list[Season]:
        """Return those whose times may excuse an event: all but a cycle that foretells nothing."""
        known = (DAY, WEEK, self.in_use)
        return [s for s in self.seasoned() if self.wanted != "auto" or s.period[0] in known]

    def choose(self, columns: Indices, clock: Clock) -> Season | None:
        """Return the season that helps these columns most."""
        best, least = None, 1.0
        for season in self.seasoned():
            share = np.add.reduce(self.shares(season, clock)[columns]) / len(columns)
            if season.period[0] == self.in_use:  # a change costs the check its past errors
                share -= 0.1 * (1 - share)
            if share < least:
                best, least = season, share
        self.in_use = 0.0 if best is None else float(best.period[0])
        if self.in_use and self.in_use not in self.told:
            self.told = [*self.told[-8:], self.in_use]
            logger.info("found %s", self.name(self.in_use, clock))
        return best

    def name(self, period: float, clock: Clock) -> str:
        names = {DAY: "a daily season", WEEK: "a weekly season"} if clock.is_dated else {}
        return names.get(period, f"a cycle of {period / self._step(clock):.4g} rows")

    def shares(self, season: Season, clock: Clock) -> Array:
        seen = np.count_nonzero(season.bins[1]) / season.bins.shape[1]
        return season.error_shares(seen * season.period[0] / self._step(clock))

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
