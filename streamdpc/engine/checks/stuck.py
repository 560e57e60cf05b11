"""Has a channel stood still for far longer than it ever does?

A channel may have one value at which it rests, such as zero at night. Runs there are judged
apart, so they neither alarm nor excuse a freeze at any other value.
"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array, Indices, inlined, lean_kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.checks.runs import Runs, accept, blame_runs, end, go_on, lengthen, limit
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past
from streamdpc.engine.structs import running

# Any sensor may repeat itself a few times.
_SHORTEST = 5.0
# What is known of a resting value: its run was an alarm, or was none, or it has had another.
_SUSPECTED, _SEEN, _CONFIRMED = range(3)


class Stuck(Check):
    tail: ClassVar[Tail | None] = None

    runs: Runs
    value: Array = running("channels")
    rest_value: Array = running("channels")
    rest_length: Array = running("channels")
    rest_standing: Array = running("channels")

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        if not self.runs.rows.all():
            _learn_new_channels(self, past.window, model.scaling.columns)
        accept(self.runs, afresh)

    def measure(self, model: Model, calm_rows: int) -> float:
        runs, values, error = self.runs, model.values, 0.0
        for j in range(values.shape[0]):
            go_on(runs, j, _moves_on(self, j, values[j]))
        for j in range(values.shape[0]):
            if _moves_on(self, j, values[j]):
                self.value[j], model.is_ignored[j] = values[j], False
            else:
                _take(self, j, values[j])
                # The model does without it, so that it has an expected value and returns calmly.
                model.is_ignored[j] = self.is_on and runs.part[j] > 1
                error = max(error, runs.part[j])
        return error

    def blame(self, model: Model, out: Array) -> None:
        blame_runs(self.runs, out)


@inlined
def _moves_on(stuck: Stuck, j: int, value: float) -> bool:
    return (abs(value - stuck.value[j]) > 0) & (stuck.runs.length[j] == 0)


@inlined
def _take(stuck: Stuck, j: int, value: float) -> None:
    runs, length, alarmed = stuck.runs, stuck.runs.length[j], stuck.runs.part[j] > 1
    rest, standing = stuck.rest_length[j], stuck.rest_standing[j]
    at_rest = stuck.value[j] == stuck.rest_value[j]
    if np.isnan(value):
        runs.part[j] = 0.0
    elif value == stuck.value[j]:
        longest = max(runs.longest[j], rest if at_rest or standing == _SEEN else 0.0)
        # It is not stuck if it has never moved, or is where it spends most of its time.
        excused = runs.rows[j] <= 1 or (at_rest and runs.share[j] > 0.5)
        lengthen(runs, j, np.inf if excused else limit(runs, j, longest, _SHORTEST))
    else:
        if at_rest:
            stuck.rest_length[j] = max(rest, length)
            stuck.rest_standing[j] = _CONFIRMED if 2 * length >= rest else standing
        elif (standing != _CONFIRMED or rest <= _SHORTEST) if alarmed else length > rest:
            runs.longest[j] = max(runs.longest[j], rest if standing == _SEEN else 0.0)
            stuck.rest_value[j], stuck.rest_length[j] = stuck.value[j], length
            stuck.rest_standing[j], at_rest = _SUSPECTED if alarmed else _SEEN, True
        end(runs, j, not at_rest)
        stuck.value[j] = value


@lean_kernel
def _learn_new_channels(stuck: Stuck, rows: Array, columns: Indices) -> None:
    for j in range(columns.shape[0]):
        for t in range(0 if stuck.runs.rows[j] else rows.shape[0]):
            value = rows[t, columns[j]]
            if stuck.runs.rows[j] and abs(value) != np.inf:
                _take(stuck, j, value)
                stuck.runs.part[j] = 0.0
            elif abs(value) < np.inf:
                stuck.value[j], stuck.runs.rows[j] = value, 1
