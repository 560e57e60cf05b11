"""Have the slow means left where they used to be? They show what is too small for `shift`.

Once there is known-good history, only that and what has been accepted say where that was.
"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array, Singles
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.departures import depart, trace
from streamdpc.engine.model.life import level_of, maturity
from streamdpc.engine.model.model import Model
from streamdpc.engine.structs import scratch


class Drift(Check):
    tail: ClassVar[Tail | None] = Tail(weight=0.05, steepest=0.5, span=20, least=9.0)
    suits_prices: ClassVar[bool] = False

    room: Singles = scratch(3, "channels")

    def measure(self, model: Model) -> float:
        life = model.life
        error = depart(life, life.reference, self.room)
        # A mean that the level has already left is only a trail, and a young one is noisier.
        size, back, m = 1e-300, 0.0, self.room.shape[1]
        for j in range(m):
            lag = life.point[2 * m + j] - level_of(life, j)
            size += self.room[1, j] * self.room[0, j]
            back += self.room[1, j] * (0.0 if np.isnan(lag) else lag)
        trust = min(max(3 * (1 - back / size), 0.0), 1.0) * maturity(life)
        return max(error * trust * trust, min(error, 1.0))

    def blame(self, model: Model, out: Array) -> None:
        trace(model.life, model.life.reference, self.room, out)
