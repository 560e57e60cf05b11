"""Has a channel been missing for far longer than it ever is?"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array, Indices, inlined, lean_kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.checks.runs import (
    Runs,
    accept,
    blame_runs,
    end,
    go_on,
    lengthen,
    limit,
    worst,
)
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
        runs, values, n_runs = self.runs, model.values, 0
        for j in range(values.shape[0]):
            is_plain = (runs.length[j] == 0) & (not np.isnan(values[j]))
            go_on(runs, j, is_plain)
            n_runs += not is_plain
        for j in range(values.shape[0] if n_runs else 0):
            if runs.length[j] or np.isnan(values[j]):
                _take(runs, j, values[j])
        return worst(runs) if n_runs else 0.0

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
            value = rows[t, columns[j]]
            if runs.rows[j] or not np.isnan(value):  # it was not silent before it came
                _take(runs, j, value)
                runs.part[j] = 0.0
