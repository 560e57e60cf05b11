"""What `stuck` and `silent` share: a run of rows, judged against that channel's earlier runs."""

from typing import Any, ClassVar

import numpy as np

from streamdpc._compile import Array, Indices, inner_kernel, lean_kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.lowering import compiled_method
from streamdpc.engine.memory.seasons import DAY
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past
from streamdpc.engine.structs import running, scratch

# A run is a fault at twice the longest so far. A channel that spends its time in runs gets more
# room, the more their lengths vary and the fewer it has had.
_FACTOR, _FEW_RUNS = 2.0, 200.0
# And until it has had many, a few short ones say little: it gets this many rows over their count.
_DOUBT = 20_000
_SHORTEST_NIGHT, _LONGEST_NIGHT = DAY / 8, 2 * DAY / 3


class Runs(Check):
    tail: ClassVar[Tail | None] = None

    length: Array = running("channels")  # of the present run
    longest: Array = running("channels")  # of the runs that were no alarm
    in_runs: Array = running("channels")  # the rows in those runs
    rows: Array = running("channels")  # all the others
    is_accepted: Array = running("channels")  # the present run has become normal
    part: Array = running("channels")  # its length over its limit, squared
    began: Array = running("channels")  # the present run's time
    night_length: Array = running("channels")  # the time for which it is excused, as a night
    # When the last long run began, and how long it lasted. A channel may leave the model meanwhile.
    last_night: Array = running(2, "columns")
    position: float = scratch()
    column: int = scratch()

    @compiled_method
    def take(self, j: int, value: float, is_vouched: bool) -> None:
        """Lengthen or end the channel's run."""
        raise NotImplementedError

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        """A refit has learnt the runs that are under way, so those that alarm are now normal."""
        if not self.rows.all():
            _catch_up(self, past.window, model.scaling.columns)
        learnt = self.part > (1.0 if afresh else 4.0)
        self.is_accepted[learnt], self.part[learnt] = True, 0.0

    def allow(self, chosen: np.ndarray, n_rows: int | None) -> None:
        """Take a run that alarmed for ``n_rows`` as normal, or else the one that is under way."""
        self.is_accepted[chosen & ((self.length > 0) | (n_rows is None))] = True
        if n_rows is not None:
            self.longest[chosen] = np.maximum(_FACTOR * self.longest[chosen], 10) + n_rows

    def has_nights(self, position: float) -> np.ndarray:
        """Mark the columns that have lately had one."""
        return (self.last_night[1] > 0) & (position - self.last_night[0] < 2 * DAY)

    def measure(self, model: Model) -> float:
        error, self.position = 0.0, model.position
        for j in range(self.part.shape[0]):
            self.column = model.scaling.columns[j]
            self.take(j, model.values[j], model.is_vouched)
            error = max(error, self.part[j])
        return error

    def blame(self, model: Model, out: Array) -> None:
        for j in range(out.shape[0]):
            out[j] = self.part[j] > 1


@lean_kernel
def _catch_up(runs: Any, rows: Array, columns: Indices) -> None:
    """Go through the window for channels that are new, from each one's first reading."""
    for j in range(columns.shape[0]):
        runs.position, runs.column = 0.0, columns[j]
        if not runs.rows[j]:
            for t in range(rows.shape[0]):
                value = rows[t, columns[j]]
                if runs.rows[j] or value - value == 0:
                    runs.take(j, value, True)


@lean_kernel
def share(runs: Runs, j: int) -> float:
    """Return the share of its time that the channel spends in runs."""
    return runs.in_runs[j] / max(runs.in_runs[j] + runs.rows[j], 1.0)


@lean_kernel
def lengthen(runs: Runs, j: int, longest: float, shortest: float, is_excused: bool) -> None:
    usual, n_runs = share(runs, j), 1 + runs.rows[j]
    factor = _FACTOR + usual * (_FACTOR * (1 + longest) * (1 - usual) + _FEW_RUNS / n_runs)
    limit = max(factor * longest, shortest, usual * usual * _DOUBT / n_runs)
    is_night = _is_night(runs, j)
    runs.length[j] += 1
    is_excused = is_excused or is_night or runs.is_accepted[j] > 0
    runs.part[j] = 0.0 if is_excused else (runs.length[j] / limit) ** 2


@inner_kernel
def _is_night(runs: Runs, j: int) -> bool:
    """Say whether the run is so far like a long one that alarmed the day before."""
    now, column, last = runs.position, runs.column, runs.last_night
    if not runs.length[j]:
        is_due = abs(now - last[0, column] - DAY) < last[1, column] / 4
        runs.began[j], runs.night_length[j] = now, is_due * 1.5 * last[1, column]
    lasted, allowed = now - runs.began[j], runs.night_length[j]
    is_new = runs.part[j] > 1 and (lasted > last[1, column] or now - last[0, column] > 3 * DAY)
    if lasted > _SHORTEST_NIGHT and (is_new or lasted < allowed):
        last[0, column] = runs.began[j]
        last[1, column] = min(max(lasted, allowed / 1.5), _LONGEST_NIGHT)
    return lasted < allowed


@lean_kernel
def end(runs: Runs, j: int, counts: bool) -> None:
    """End the channel's run, which may be empty. If it ``counts`` it may be the longest."""
    runs.rows[j] += 1
    if runs.length[j]:
        is_plain = runs.part[j] <= 1 and not runs.night_length[j]
        if is_plain or share(runs, j) > 0.5:  # an alarm or a night is learnt only if it is usual
            runs.in_runs[j] += runs.length[j]
            runs.longest[j] = max(runs.longest[j], runs.length[j] * counts)
        runs.length[j] = runs.part[j] = runs.is_accepted[j] = 0.0
