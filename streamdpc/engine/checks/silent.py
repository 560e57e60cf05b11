"""Has a channel been missing for far longer than it ever is?"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array, Indices, inlined, lean_kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.checks.runs import Runs, accept, blame_runs, end, lengthen, limit, worst
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past

# Any sensor may drop a few readings.
_SHORTEST = 10.0


class Silent(Check):
    tail: ClassVar[Tail | None] = None

    runs: Runs

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        if not self.runs.rows.all():
            _learn_new_channels(self.runs, past.window, model.scaling.columns)
        accept(self.runs, afresh)

    def measure(self, model: Model, calm_rows: int) -> float:
        for j in range(model.values.shape[0]):
            _take(self.runs, j, model.values[j])
        return worst(self.runs)

    def blame(self, model: Model, out: Array) -> None:
        blame_runs(self.runs, out)


@inlined
def _take(runs: Runs, j: int, value: float) -> None:
    if np.isnan(value):
        lengthen(runs, j, limit(runs, j, runs.longest[j], _SHORTEST))
    else:
        end(runs, j, True)


@lean_kernel
def _learn_new_channels(runs: Runs, rows: Array, columns: Indices) -> None:
    for j in range(columns.shape[0]):
        for t in range(0 if runs.rows[j] else rows.shape[0]):
            if runs.rows[j] or not np.isnan(
                rows[t, columns[j]]
            ):  # it was not silent before it came
                _take(runs, j, rows[t, columns[j]])
                runs.part[j] = 0.0
