"""Have the factors themselves jumped, so that all channels move at once?

Such a move breaks no relation, so to `spike` it is one entry among many.
"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past
from streamdpc.engine.structs import fitted, running, scratch

# No channel counts as more than this many deviations squared, and the largest does not count.
_LARGEST = 36.0


class Common(Check):
    tail: ClassVar[Tail | None] = Tail(weight=0.3, fraction=0.05, steepest=0.7, span=1)
    is_sudden: ClassVar[bool] = True
    say: ClassVar[float] = 0.5

    autoregression: Array = fitted("channels")
    weight: Array = fitted("channels")  # the inverse variance of what that leaves
    last: Array = running("channels")
    part: Array = scratch("channels")

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        rows = past.believed
        squares = np.einsum("tj,tj->j", rows, rows) - (rows[0] ** 2 + rows[-1] ** 2) / 2
        ar = self.autoregression = np.einsum("tj,tj->j", rows[1:], rows[:-1]) / (squares + 1e-300)
        self.weight = 1 / np.maximum(squares / len(rows) * (1 - ar * ar), past.least_variance)
        self.last = rows[-1]

    def measure(self, model: Model) -> float:
        m, total, largest, scale = self.last.shape[0], 0.0, 0.0, 1 / model.allowance
        for j in range(m):
            mean = model.mean[j] if abs(model.mean[j]) > 3 else 0.0  # in a state far from its own
            news = model.usable[j] - mean - self.autoregression[j] * (self.last[j] - mean)
            self.last[j] = model.believed[j]
            square = news * news * self.weight[j] * scale
            self.part[j] = 1.0 if np.isnan(square) else min(square, _LARGEST)
        for j in range(m):
            total, largest = total + self.part[j], max(largest, self.part[j])
        return (total - largest) / (m - 1) if model.sensors.newest.shape[0] else 0.0

    def blame(self, model: Model, out: Array) -> None:
        for j in range(out.shape[0]):
            out[j] = self.part[j]
