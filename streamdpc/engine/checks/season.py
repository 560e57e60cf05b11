"""Is this wrong for the time of day, week or cycle?"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.profile import bin_at
from streamdpc.engine.structs import running, scratch

_RATE = 0.2
# A row counts as at most this many usual errors, so that a spike is left to its own check.
_LARGEST = 12.0


class Season(Check):
    # Its own alarms are in its history, so its tail is kept light.
    tail: ClassVar[Tail | None] = Tail(weight=0.07, steepest=0.45)
    say: ClassVar[float] = 2.0
    may_hold: ClassVar[bool] = False  # its reference does not come from the window
    suits_prices: ClassVar[bool] = False

    mean: Array = running("channels")  # of the departures from the profile, in usual errors
    part: Array = scratch("channels")

    def measure(self, model: Model) -> float:
        profile, m = model.profile, self.mean.shape[0]
        n = profile.level.shape[0]
        b = bin_at(profile, model.position)
        total = count = 0.0
        for j in range(m):
            self.part[j] = 0.0
        for j in range(m if n else 0):
            weight = profile.weight[b, j] * (0.0 if np.isnan(model.readings[j]) else 1.0)
            departure = (model.believed[j] - profile.level[b, j]) * weight
            self.part[j] = min(max(departure, -_LARGEST), _LARGEST)
            count += 1.0 if weight > 0 else 0.0
        for j in range(m):
            mean = self.mean[j] + _RATE * (self.part[j] - self.mean[j])
            mean = self.mean[j] = mean if abs(mean) > 1e-9 else 0.0
            self.part[j] = mean * mean
            total += mean * mean
        return total / count if count else 0.0

    def blame(self, model: Model, out: Array) -> None:
        for j in range(out.shape[0]):
            out[j] = self.part[j]
