"""Has a relation slowly moved away from a reference that is older than the window?"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.checks.offsets import Offsets, blame_offsets, measure_offsets, set_limits
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past
from streamdpc.engine.model.relations import RANGE, fit_reference

_RATE = 0.02
# Real relations move a little, and a line read off past errors would rise with the creep. So the
# line is a size that matters: this many deviations of the relation's noise.
_LIMIT = 6.0
# The reference stops learning at this share of the limit, or it would follow the creep.
_FROZEN = 0.35
# An offset that grows by this share of the limit at a refit comes from the refit.
_LEAP = 0.7


class Drift(Check):
    tail: ClassVar[Tail | None] = None

    offsets: Offsets

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        before = np.abs(self.offsets.mean) * np.sqrt(self.offsets.weight)
        if not (afresh or past.has_new_channels):
            self._refer(model, past.believed[len(past.believed) - past.n_new :])
            now = np.abs(self.offsets.mean) * np.sqrt(self.offsets.weight)
            # A creep goes on through a refit. An offset that only a new relation sees is none.
            if (now < before + _LEAP).all():
                return
        model.relations.reference_rows = 0
        self._refer(model, past.believed)

    def _refer(self, model: Model, new_rows: Array) -> None:
        relations, offsets = model.relations, self.offsets
        fit_reference(relations, model.scaling, new_rows)
        offsets.zero, offsets.home = relations.reference_residual, relations.reference_prediction
        offsets.mean = -offsets.zero / np.sqrt(1 + (offsets.home / RANGE) ** 2)  # the window's
        set_limits(offsets, model, _LIMIT * relations.noise)

    def measure(self, model: Model, calm_rows: int) -> float:
        error = measure_offsets(self.offsets, model, _RATE)
        model.relations.is_creeping = error > _FROZEN**2
        return error

    def blame(self, model: Model, out: Array) -> None:
        blame_offsets(self.offsets, model, out)
