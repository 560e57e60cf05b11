"""Keep a bounded set of a stream's other states, and put those that are normal to use."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from streamdpc._compile import Array, Indices
from streamdpc.engine.intake.clock import Clock
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.schedules import Schedule
from streamdpc.engine.model.states import Regime, are_like, describe, thinned

_MOST_STATES = 12
_MOST_IN_USE = 5
_MOST_ROWS = 384  # in all the states' samples


class Regimes:
    """They are in the order in which they were last seen."""

    def __init__(self) -> None:
        self.all: list[Regime] = []

    def add_episode(
        self, rows: Array, start: float, origin: Array, model: Model, known: bool
    ) -> bool:
        """Take in the rows of an episode that left ``origin``, less those of its way back.

        Say whether the states in use may have changed.
        """
        scaling = model.scaling
        moves = np.minimum(np.fmax(np.abs(rows[:, scaling.columns] - origin), 0.0), 1e150)
        away = np.minimum(moves * scaling.per_unit, 1e4).max(axis=1)
        rows = rows[away >= np.sort(away)[-1 - len(away) // 30] / 2]
        return self.add(rows, [start], model, known)

    def add(self, rows: Array, starts: list[float], model: Model, known: bool) -> bool:
        sample = thinned(rows)
        sample[~(np.abs(sample) < 1e140)] = np.nan
        new = Regime(sample, np.array(starts, float), len(rows), len(rows), known)
        for i in are_like(new, self.all, model.scaling.columns, _usual(model)).nonzero()[0][-1:]:
            new = self.all.pop(i).joined(new)
        self.all.append(new)
        while len(self.all) > _MOST_STATES or sum(len(r.rows) for r in self.all) > _MOST_ROWS:
            # The longest unseen goes first, unless it has been seen more often than others.
            worth = [(r.is_known, min(len(r.starts), 3) + (r.n_rows > 8)) for r in self.all[:-1]]
            del self.all[worth.index(min(worth))]
        return new.is_known or len(new.starts) >= 3

    def in_use(self, clock: Clock) -> list[tuple[Regime, list[Schedule]]]:
        step = clock.step if clock.is_dated else 1.0
        pairs = ((r, [] if r.is_known else r.schedules(step, clock.is_dated)) for r in self.all)
        return [pair for pair in pairs if pair[0].is_known or pair[1]][-_MOST_IN_USE:]

    @staticmethod
    def load(model: Model, chosen: list[tuple[Regime, list[Schedule]]]) -> None:
        """Fill the states of a model that has a slot for each."""
        states = model.states
        states.period[:] = states.last_seen[:] = 0.0
        for slot, (regime, schedules) in enumerate(chosen):
            describe(states, slot, regime, model.scaling.columns, _usual(model))
            states.due[slot] = regime.due(schedules)
            for k, schedule in enumerate(schedules):
                states.anchor[slot, k], states.period[slot, k], states.leeway[slot, k] = schedule

    def move_columns(self, sources: Indices) -> None:
        self.all = [
            replace(r, rows=np.where(sources >= 0, r.rows[:, sources], np.nan)) for r in self.all
        ]

    def capture(self) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
        values = [asdict(regime) for regime in self.all]
        names = ("rows", "starts")
        return values, {f"regime.{i}.{n}": v.pop(n) for i, v in enumerate(values) for n in names}

    def restore(self, values: list[dict[str, Any]], arrays: dict[str, np.ndarray]) -> None:
        self.all = [
            Regime(arrays[f"regime.{i}.rows"].copy(), arrays[f"regime.{i}.starts"].copy(), **rest)
            for i, rest in enumerate(values)
        ]


def _usual(model: Model) -> Array:
    """Return each channel's deviation in the window."""
    return np.minimum(1 / model.scaling.per_unit, 1e140)
