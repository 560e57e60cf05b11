"""What a detector has learnt, as plain arrays. Nothing here changes it."""

from collections.abc import Iterable, Sequence

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.core import Engine
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.memory.seasons import Season
from streamdpc.estimates.regression import carried

N_SEASONS = 3  # a day, a week and a cycle
FAR = 20.0  # deviations; a reading further out counts as that far


class Evidence:
    """The window's rows by its columns, as the engine has converted them, and standardised."""

    def __init__(self, engine: Engine, faults: Iterable[Sequence[float]] = ()) -> None:
        """``faults`` has spans that are left out: a column, and a first and last time."""
        window, model = engine.window, engine.state.model
        self.engine, self.times = engine, window.times[: window.size]
        self.values = values_of(window.rows[: window.size, : len(engine.channels.keys)])
        for j, first, last in faults:
            self.values[(self.times >= first) & (self.times <= last), int(j)] = np.nan
        # A hold's rows teach nothing.
        self.n_normal = max(window.size - engine.state.learning.held_rows, min(window.size, 50))
        normal = carried(self.values[: self.n_normal])
        low, self.centre, high = np.quantile(normal, [0.01, 0.5, 0.99], axis=0)
        scales = normal.clip(low, high).std(axis=0), normal.std(axis=0)
        is_real = [scale > 1e-12 * np.abs(self.centre) for scale in scales]
        self.scale = np.select(is_real, scales, np.abs(self.centre) + (self.centre == 0))
        self.z = self.standardised(carried(self.values))
        self.n_lags = max(
            model.n_lags,
            default=2 if engine.settings.n_lags == "auto" else int(engine.settings.n_lags),
        )
        # What a standardised row tells each factor at each lag.
        self.factors = np.zeros((model.sizes.states, len(self.scale)))
        columns = model.scaling.columns
        self.factors[:, columns] = (
            model.sensors.weights * model.scaling.per_unit * self.scale[columns]
        )

    def standardised(self, values: Array) -> Array:
        return (values - self.centre) / self.scale

    def factor_states(self) -> Array:
        """Return the filter's state after each row, from that row and earlier ones."""
        steady = self.engine.state.model.steady
        states, carry = (
            self.z.clip(-FAR, FAR) @ (steady.covariance @ self.factors).T,
            steady.covariance @ steady.carry,
        )
        for t in range(1, len(states)):
            states[t] += carry @ states[t - 1]
        return states

    def seasons(self, times: Array) -> Array:
        """Return `seasons_at`, standardised."""
        return np.nan_to_num(self.standardised(seasons_at(self.engine, times))).clip(-FAR, FAR)


def values_of(rows: Array) -> Array:
    return np.where(np.abs(rows) < OVERFLOW, rows, np.nan)


def seasons_at(engine: Engine, times: Array) -> Array:
    """Return (N_SEASONS, times, columns): what other periods read then. NaN if that is unknown."""
    width = len(engine.channels.keys)
    usual = np.full((N_SEASONS, len(times), width), np.nan)
    for out, season in zip(usual, engine.memory.seasonality.seasons, strict=False):
        if season.bins[1].min() >= 2 or season.bins[1].max() >= 3:
            out[:] = _usual(season, times)[:, :width]
    return usual


def _usual(season: Season, times: Array) -> Array:
    """A time's own period is left out, or the season would seem to foretell it."""
    depth, n_bins, _ = season.past.shape
    stretch = np.floor(times / season.period[0] * n_bins + 1e-6)
    b = stretch.astype(np.int64) % n_bins
    ago, past = ((season.bins[0, b] - stretch) // n_bins).astype(np.int64), season.past[:, b]
    own = np.flatnonzero((ago >= 0) & (ago < depth))
    past[(season.bins[1, b].astype(np.int64) - ago)[own] % depth, own] = np.nan
    past.sort(axis=0)
    count = (~np.isnan(past)).sum(axis=0, keepdims=True)
    low, high = (
        np.take_along_axis(past, i, axis=0)[0] for i in ((count - 1) // 2, count // 2 % depth)
    )
    origin, unit = season.frame
    return origin + (low / 2 + high / 2) * unit
