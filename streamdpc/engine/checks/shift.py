"""Has a channel left its level, or its relation to the others, as its whole life shows them?"""

from typing import ClassVar

from streamdpc._compile import Array, Singles
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.departures import depart, trace
from streamdpc.engine.model.model import Model
from streamdpc.engine.structs import scratch

_RATE = 0.2  # some five rows, so that an alarm ends soon after its cause


class Shift(Check):
    tail: ClassVar[Tail | None] = Tail(weight=0.3, least=2.0)
    say: ClassVar[float] = 3.0
    suits_prices: ClassVar[bool] = False

    mean: float
    room: Singles = scratch(3, "pairs")

    def measure(self, model: Model) -> float:
        life = model.life
        size = depart(life, life.relations, self.room)
        error = self.mean + _RATE * (size - self.mean)
        is_plain_spike = life.has_spike and model.surprise > 4 * model.tolerance
        if is_plain_spike or life.rows_on_way:  # those are left to `spike`
            return self.mean
        if not life.has_spike:  # a lone spike is no shift
            self.mean = min(error, self.ceiling)
        return error if size else 0.0

    def blame(self, model: Model, out: Array) -> None:
        trace(model.life, model.life.relations, self.room, out)
