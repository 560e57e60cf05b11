"""All that a stream remembers of its past rows, in bounded room."""

from typing import Any, NamedTuple

import numpy as np

from streamdpc._compile import Array, Indices, Singles
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.memory.moments import HAS_ORIGIN, Moments, capacity, lot
from streamdpc.engine.memory.seasonality import Seasonality
from streamdpc.engine.memory.window import Window
from streamdpc.engine.structs import Struct, fitted, moved

# The memory takes in the step's journal once it has this many rows, or this many moments.
JOURNAL_ROWS, JOURNAL_OFFERS = 300, 32
# Errors kept: enough in a row to place a rare line, and a sample of those that change slowly.
_DENSE, _SPARSE = 2600, 640
NO_ERROR = -20.0  # a logarithm under this says that the check could not judge


class Page(NamedTuple):
    checks: int
    features: int


class Journal(Struct):
    """What the step has noted since the memory last took it in. `Learning` has the counts."""

    errors: Singles = fitted(JOURNAL_ROWS, "checks")  # logarithms, or NaN
    offers: Array = fitted(JOURNAL_OFFERS, "features")  # moments, of the model's channels
    about: Array = fitted(JOURNAL_OFFERS, 3)  # the row, time and spell of each


class Memory:
    """The window, the moments, the seasons, and the errors of rows before they were learnt."""

    def __init__(self, window: Window, n_checks: int, seasons: Any) -> None:
        width = window.capacity.columns
        self.window, self.moments = window, Moments.blank(width)
        self.frame = np.zeros((2, width))  # each column's origin and unit, so that singles will do
        self.errors: list[Singles] = [np.empty(0, np.float32)] * n_checks
        self.seasonality = Seasonality(seasons)

    def add(self, values: Array, columns: Indices, about: Array, standing: Any) -> None:
        """Take in (moments, 4, channels) values. They may be thinned at once."""
        for j in np.flatnonzero(self.frame[1, columns] == 0):
            if len(known := values[np.abs(values[:, 0, j]) < OVERFLOW, 0, j]):
                origin = np.sort(known)[len(known) // 2]
                self.frame[:, columns[j]] = origin, abs(origin) or np.abs(known).mean() or 1.0
        framed = np.full((len(values), 4, self.frame.shape[1]), np.nan, np.float32)
        origin, unit = self.frame.take(columns, 1)
        with np.errstate(all="ignore"):
            framed[:, :, columns] = ((values - HAS_ORIGIN * origin) / unit).clip(-1e30, 1e30)
        new = Moments(framed, about[:, 0], about[:, 1], about[:, 2], np.full(len(values), standing))
        self.moments, most = self.moments.joined(new), capacity(len(columns))
        if len(self.moments.row) > most + JOURNAL_OFFERS:
            self.moments = self.moments.chosen(self.moments.sample(most))

    def values_of(self, moments: Moments, columns: Indices) -> Array:
        """Return these columns of some moments, as (4, moments, columns) in the window's units."""
        origin, unit = self.frame.take(columns, 1)
        values = moments.values.take(columns, 2).swapaxes(0, 1).astype(np.float64, "C")
        values *= unit
        values[::2] += origin
        return values

    def add_errors(self, errors: Singles, age: int, is_dense: list[bool | None]) -> None:
        """Take in (rows, checks) errors that end at row ``age``. None leaves a check out.

        A sparse record takes ever fewer. The errors of a young model are large, and soon dropped.
        """
        sampled = errors[lot(age - np.arange(len(errors))[::-1]) < max(_SPARSE / (age + 1), 1 / 32)]
        for i, dense in enumerate(is_dense):
            if dense is not None:
                new = (errors if dense else sampled)[:, i]
                joined = np.concatenate([self.errors[i], new[new > NO_ERROR]])
                most = _DENSE if dense else min(_SPARSE, max(age * 3 // 5, 100))
                self.errors[i] = joined[-most:]

    def move_columns(self, sources: Indices) -> None:
        """``sources`` has each column's old place, or -1 for one of which nothing is known."""
        self.moments = self.moments._replace(values=moved(self.moments.values, sources, np.nan))
        self.frame = moved(self.frame, sources, 0.0)
        self.seasonality.move_columns(sources)
