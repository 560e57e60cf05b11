"""Have the recent rows been rebuilt badly? More noise does that, and so does a loose relation."""

from typing import ClassVar

from streamdpc._compile import lean_kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past

# Some fifteen rows: enough to average noise away, and few enough for an alarm to end soon.
_RATE = 0.07
# A spike is a lone one after this many calm rows.
_LONE = 3


@lean_kernel
def with_surprise(mean: float, unit: float, model: Model) -> float:
    """Return a running mean with the latest surprise, in ``unit``, taken in.

    A lone spike is no noise, but one surprise after another is.
    """
    weight = min(model.tolerance / model.surprise, 1.0) if model.calm_rows >= _LONE else 1.0
    return mean + weight * _RATE * (unit * min(model.surprise, model.tolerance) - mean)


class Noise(Check):
    tail: ClassVar[Tail | None] = Tail(steepest=0.3)  # a mean of bounded terms has a light one
    suits_prices: ClassVar[bool] = False

    mean: float

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        if afresh:
            self.mean = 1.0

    def measure(self, model: Model) -> float:
        error = with_surprise(self.mean, 1.0, model)
        self.mean = min(error, self.ceiling)
        return error
