"""What `stuck` and `silent` share: a run of rows, judged against that channel's earlier runs."""

from streamdpc._compile import Array, inlined
from streamdpc.engine.structs import Struct, running

# A run is a fault at twice the longest so far. A channel that spends its time in runs gets more
# room, the more their lengths vary and the fewer it has had.
_FACTOR, _FEW_RUNS = 2.0, 200.0
# And until it has had many, a few short ones say little: it gets this many rows over their count.
_DOUBT = 20_000
# The longest run fades over this many rows: some weeks of minutes.
MEMORY = 30_000.0


class Runs(Struct):
    length: Array = running("channels")  # of the present run
    longest: Array = running("channels")  # of the runs that were no alarm
    share: Array = running("channels")  # of the rows that were in those runs
    rows: Array = running("channels")  # that the share is taken over
    is_accepted: Array = running("channels")  # the present run has become normal
    part: Array = running("channels")  # its length over its limit, squared


@inlined
def limit(runs: Runs, j: int, longest: float, shortest: float) -> float:
    """Return the length at which the channel's run is an alarm."""
    share = runs.share[j]
    unevenness, n_runs = (1 + longest) * (1 - share), 1 + runs.rows[j] * (1 - share)
    factor = _FACTOR + share * (_FACTOR * unevenness + _FEW_RUNS / n_runs)
    return max(factor * longest, shortest, share * share * _DOUBT / n_runs)


@inlined
def lengthen(runs: Runs, j: int, limit: float) -> None:
    runs.length[j] += 1
    runs.part[j] = 0.0 if runs.is_accepted[j] else (runs.length[j] / limit) ** 2


@inlined
def end(runs: Runs, j: int, counts: bool) -> None:
    """End the channel's run, which may be empty. If it ``counts`` it may be the longest."""
    # An alarm is not learnt, unless runs are most of what the channel does.
    length = runs.length[j] if runs.part[j] <= 1 or runs.share[j] > 0.5 else 0.0
    runs.rows[j] = min(runs.rows[j] + length + 1, MEMORY)
    runs.share[j] += (length - (length + 1) * runs.share[j]) / max(runs.rows[j], length + 1)
    runs.longest[j] = max(runs.longest[j] * (1 - 1 / MEMORY), length * counts)
    runs.length[j] = runs.part[j] = runs.is_accepted[j] = 0.0


@inlined
def go_on(runs: Runs, j: int, is_plain: bool) -> None:
    """If the row ``is_plain``, do what `end` does to an empty run. This has no branch."""
    step = 1.0 if is_plain else 0.0
    rows = runs.rows[j] = min(runs.rows[j] + step, MEMORY)
    runs.share[j] -= step * runs.share[j] / max(rows, 1.0)
    runs.longest[j] *= 1 - step * (1 / MEMORY)


@inlined
def worst(runs: Runs) -> float:
    error = 0.0
    for j in range(runs.part.shape[0]):
        error = max(error, runs.part[j])
    return error


@inlined
def blame_runs(runs: Runs, out: Array) -> None:
    least = min(worst(runs), 1.0)
    for j in range(out.shape[0]):
        out[j] = runs.part[j] if runs.part[j] >= least else 0.0


def accept(runs: Runs, afresh: bool) -> None:
    """A refit has learnt the runs that are under way, so those that alarm are now normal."""
    learnt = runs.part > (1.0 if afresh else 4.0)
    runs.is_accepted[learnt], runs.part[learnt] = True, 0.0
