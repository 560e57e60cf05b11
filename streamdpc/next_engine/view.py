"""What others may read of an engine. All is by column, and in the units of the window's values."""

from collections.abc import Hashable

import numpy as np

from streamdpc.next_engine._compile import Array, Flags, Indices
from streamdpc.next_engine.core import Engine, Stage
from streamdpc.next_engine.intake.kinds import ANGLE, usable
from streamdpc.next_engine.memory.memory import among
from streamdpc.next_engine.memory.window import deviations, moved
from streamdpc.next_engine.step.convert import ORIGIN, SLOW_SHARE, UNIT
from streamdpc.next_engine.step.state import REBUILT, REPEATS, Running


class View:
    """It hands out only copies, and is good until the engine next judges or learns a row."""

    def __init__(self, engine: Engine, running: Running) -> None:
        self._engine, self._running, self._sensors = engine, running, running.modelled
        self._memory, self._window, self._m = engine.memory, engine.memory.window, engine.n_modelled
        self.keys, self.kinds = list(engine.channels.keys), running.sensors["kind"].copy()
        self.n_rows, self.is_new_baseline = len(self._window), engine.is_new_baseline
        self.is_warm, self.has_model = engine.stage > Stage.WARMING_UP, self._m > 0
        self.time, self.is_dated, self.usual_step = running.clock.item()[:3]  # see `CLOCK`
        self.n_components, self.n_lags = engine.model.shape_of_components(engine.settings.n_past)

    def _by_column(self, modelled: np.ndarray, blank: float = np.nan) -> np.ndarray:
        return moved(modelled, np.minimum(np.arange(len(self.keys)), self._m), blank=blank)

    def _as_values(self, z: np.ndarray) -> Array:
        return self._sensors["centre"] + z * deviations(self._sensors)

    def has_history(self) -> bool:
        return bool(self._memory.life.history_end or self._window.last().notes["is_history"].any())

    def row(self) -> Array:
        """Return the values of the row last judged."""
        return usable(self._window.buffers.values[self._window.end])

    def reconstruction(self, less_row: bool = False) -> dict[Hashable, float]:
        """Return that row as the components rebuild it, or how far that is from it.

        A differenced channel gives its change, and a price its log return.
        """
        values = self._as_values(self._running.features[REBUILT])
        units = self._engine.bases[0, UNIT]
        if less_row:
            values -= self.row()[: self._m]
        elif self._engine.converts:
            values[self._sensors["kind"] == ANGLE] %= 360
        return dict(zip(self.keys, (values * units[: self._m]).tolist(), strict=False))

    def factors(self) -> list[float]:
        """Return each factor's newest value at that row, and 0 for those not in use."""
        values, k = self._window.buffers.factors[self._window.end], self.n_lags
        newest = values[k :: k + 1].tolist()[: self.n_components]
        return newest + [0.0] * (self._engine.settings.most_components - len(newest))

    def window(self) -> tuple[Array, Array, Flags]:
        """Return the window's values, their times, and which rows are in a fault."""
        (values, notes, _), life = self._window.last(), self._memory.life
        faults = life.faults.union(notes["episode"][notes["is_fault"] & ~notes["is_history"]])
        return usable(values), notes["time"].copy(), among(notes["episode"], faults - life.accepted)

    def differences(self) -> tuple[Array, Indices, Array, Array]:
        """Of a differenced channel, return its last reading, the rows since, the reading before
        the row last judged, and a price's usual log return. A price's readings are logarithms."""
        sensors, origins = self._running.sensors.copy(), self._engine.bases[0, ORIGIN].copy()
        variance = np.maximum(sensors["fast_variance"], SLOW_SHARE * sensors["slow_variance"])
        return sensors["last"], sensors["rows_since"], origins, np.sqrt(variance)

    def lifetime(self) -> tuple[Array, Array]:
        """Return the mean and the deviation over the stream's whole life."""
        return self._by_column(self._sensors["centre"]), self._by_column(deviations(self._sensors))

    def repeats(self) -> tuple[Indices, Array]:
        """Return how many rows each has been stuck for, and the share of rows on which it moves."""
        runs = self._running.runs[REPEATS]
        moves = runs["rows_outside"] / np.maximum(runs["rows_outside"] + runs["rows_inside"], 1)
        stuck = runs["length"] * (runs["length"] > runs["limit"])
        return self._by_column(stuck, 0), self._by_column(moves, 0.0)

    def filter(self) -> Array:
        """Return the (factor values, rows ago, columns) weights that estimate those values."""
        weights, n_rows = self._engine.model.filter[:, :-1], self._engine.settings.n_past + 1
        return self._by_column(weights.reshape(-1, n_rows, self._m) * self._sensors["scale"], 0)

    def season_names(self) -> list[str]:
        return [self._memory.seasons.name_of(period) for period in self._memory.seasons.found]

    def seasons_at(self, times: Array) -> list[Array]:
        """Return, for each season, what its other periods read at these times. NaN if unknown."""
        found = (season.from_other_periods(times) for season in self._memory.seasons.candidates)
        return [self._by_column(self._as_values(z)) for z in found]
