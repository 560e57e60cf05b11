"""Is this unlike every normal moment that the memory holds?"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.life import nearest_entry
from streamdpc.engine.model.model import Model


class Novel(Check):
    # A rare corner may be missed for long. Its floor leaves most of its false alarms unspent.
    tail: ClassVar[Tail | None] = Tail(weight=0.05, span=200, least=1.1)
    say: ClassVar[float] = 2.0
    suits_prices: ClassVar[bool] = False

    def measure(self, model: Model) -> float:
        return 0.0 if model.life.has_spike and model.calm_rows else model.life.distance

    def blame(self, model: Model, out: Array) -> None:
        life, m = model.life, out.shape[0]
        for j in range(m):
            out[j] = 0.0
            for i in (2 * j, 2 * m + j, 3 * m + j):
                gap = (life.point[i] - nearest_entry(life, i)) * life.gain[i]
                out[j] += 0.0 if np.isnan(gap) else gap * gap
