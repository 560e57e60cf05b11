"""`stuck` and `silent`: a run of equal or of missing readings, beside the channel's earlier runs.

A channel may have one value at which it rests, such as zero at night. Runs there are judged
apart, so they neither alarm nor excuse a freeze at any other value.
"""

import numpy as np

from streamdpc.next_engine._compile import Record, inner

_SHORTEST_STUCK, _SHORTEST_SILENT = 5.0, 10.0  # any sensor may repeat or drop a few readings
# A run is a fault at twice the longest so far. A channel that spends its time in runs gets more
# room, the more their lengths vary and the fewer it has had.
MARGIN, _FEW_RUNS = 2.0, 200.0
_HABIT = 30.0  # times its share of runs: how far past its limit a run is still learnt
_DOUBT = 20_000  # and until it has had many, it gets this many rows over their count


@inner
def follow_run(run: Record, goes_on: bool, is_repeat: bool, value: float, is_trusted: bool) -> bool:
    """Lengthen or end the run, and say whether it is too long. None begins before a reading."""
    if goes_on and run.rows_outside:
        if not run.length:
            run.limit = _limit(run, is_repeat)
        run.length += 1
        if is_trusted:
            run.limit = max(run.limit, MARGIN * run.length)
        return run.length > run.limit
    if run.length:
        was_rest = is_repeat and _was_rest(run)
        # A run that alarmed is learnt only as far as the channel is given to runs.
        if run.length <= run.limit * (1 + _HABIT * run.rows_inside / run.rows_outside):
            run.rows_inside += run.length
            if run.length > run.longest and not was_rest:
                run.longest = run.length
    run.rows_outside += is_repeat or not goes_on
    run.length, run.value = 0, value
    return False


@inner
def _limit(run: Record, is_repeat: bool) -> float:
    n_runs, longest = run.rows_outside + 1.0, 1.0 * run.longest
    share, is_at_rest = run.rows_inside / (run.rows_inside + n_runs), run.value == run.rest_value
    if is_repeat and (run.rows_outside == 1 or (is_at_rest and share > 0.5)):
        return np.inf  # it has never moved, or is where it spends most of its time
    # A rest that has come once may have been just a long run, which could come anywhere.
    if is_at_rest or (run.rest_is_normal and not run.rest_has_recurred):
        longest = max(longest, 1.0 * run.rest_length)
    margin = MARGIN + share * (MARGIN * (1 + longest) * (1 - share) + _FEW_RUNS / n_runs)
    shortest = _SHORTEST_STUCK if is_repeat else _SHORTEST_SILENT
    return max(max(margin * longest, shortest), share * share * _DOUBT / n_runs)


@inner
def _was_rest(run: Record) -> bool:
    """Say whether the run that is ending was at the resting value, which it may now become."""
    is_normal, is_longer = run.length <= run.limit, run.length > run.rest_length
    if run.value == run.rest_value:
        run.rest_has_recurred |= 2 * run.length >= run.rest_length
        run.rest_length = run.length if is_longer else run.rest_length
        return True
    is_settled = run.rest_has_recurred and run.rest_length > _SHORTEST_STUCK
    if not (is_longer if is_normal else not is_settled):
        return False
    if run.rest_is_normal and not run.rest_has_recurred and run.rest_length > run.longest:
        run.longest = run.rest_length
    run.rest_value, run.rest_length = run.value, run.length
    run.rest_is_normal, run.rest_has_recurred = is_normal, False
    return True
