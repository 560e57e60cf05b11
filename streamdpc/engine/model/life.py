"""The long model: what the memory's normal moments say of a row. `life_fit` fills it.

A point is a moment in the deviations of the stream's whole life. It has each channel's level and
step side by side, then all the slow means, then all the motions. A channel that wanders has no
level to keep, so its level is taken from its slow mean.
"""

import numpy as np

from streamdpc._compile import Array, Singles, inner_kernel, kernel, lean_kernel
from streamdpc.engine.memory.moments import LEVEL, MOTION, SLOW, SLOW_RATE, STEP
from streamdpc.engine.structs import Struct, fitted, running, scratch

NEIGHBOURS = 144  # the known moments that a row is looked up among
_MOTION_RATE = 0.1
# Neighbouring rows say much the same, so one in this many is looked up.
_EVERY = 4


class Life(Struct):
    centre: Array = fitted("channels")
    per_unit: Array = fitted("channels")
    limit: Array = fitted("channels")  # a point is cut off here
    span: Array = fitted(2, "channels")  # the least and most that a channel can be expected to read
    smoothness: Array = fitted("channels")  # 1 if a step is as large as the last few, as on a line
    wander: Array = fitted("channels")  # from 0 to 1
    usual: Array = fitted("features")  # the mean point
    # These are read for every row, and as singles they fit the processor's cache twice as well.
    relations: Singles = fitted("pairs", "pair_block")  # the whitener of levels and steps
    reference: Singles = fitted("channels", "channel_block")  # that of the slow means
    stiffness: Singles = fitted("features")  # the diagonals of those two
    lags: Singles = fitted("channels", "triple_block")  # see `lags.py`
    gain: Array = fitted("features")  # what each entry weighs in a search
    known: Singles = fitted("features", NEIGHBOURS)  # points times their gain, with steps unsigned
    signs: Singles = fitted("channels", NEIGHBOURS)  # of those steps
    is_vouched: Singles = fitted(NEIGHBOURS)
    earned_centre: Array = fitted("channels")  # of the levels, less those that were adopted
    earned_gain: Array = fitted("channels")
    n_known: int = fitted()

    moment: Array = running(4, "channels")  # in the window's units
    last: Array = running("channels")  # the last readings, less a lone spike
    last_calm: Array = running("channels")  # those of the last unsuspected row
    is_absent: Array = running("channels")  # it is in a long gap
    rows_since_calm: int
    rows_since_jump: int  # the slow means start again at one, so that it leaves no trail
    nearest: int
    distance: float  # the mean square of what lies between
    rows_to_search: int
    rows_on_way: int  # that are left of an outage, or of a jump that the memory knows
    excuse: float  # what the window's errors are divided by, after a move that the memory knows

    now: Array = scratch("channels")  # the readings, with gaps filled
    cleaned: Array = scratch("channels")  # the same, less a lone spike
    has_spike: bool = scratch()
    point: Array = scratch("features")
    other: Array = scratch("pairs")  # room for some entries of the nearest moment's
    distances: Singles = scratch(NEIGHBOURS)


@lean_kernel
def maturity(life: Life) -> float:
    """Return how much of their usual span the slow means have behind them."""
    return min(life.rows_since_jump * SLOW_RATE, 1.0)


@inner_kernel
def describe(life: Life, has_jumped: bool, after_calm: bool) -> None:
    """Move the moment on to the row in ``now`` and ``cleaned``, and make its point."""
    moment, point, m = life.moment, life.point, life.now.shape[0]
    life.rows_since_jump = 1 if has_jumped else life.rows_since_jump + 1
    life.rows_since_calm = 1 if after_calm else life.rows_since_calm + 1
    rate = max(SLOW_RATE, 1 / life.rows_since_jump)
    for j in range(m if after_calm else 0):
        life.last_calm[j] = life.last[j]
    for j in range(m):
        now, last, motion = life.now[j], life.last[j], moment[MOTION, j]
        moment[LEVEL, j], moment[STEP, j] = (now + last) / 2, now - last
        size = min(abs(now - last), 3 * motion + 1 / life.per_unit[j])  # one jump is no motion
        moment[MOTION, j] = motion + _MOTION_RATE * (size - motion)
    for j in range(m):
        kept = life.last[j] = life.cleaned[j]
        moment[SLOW, j] += rate * (kept - moment[SLOW, j])
    for j in range(m):
        centre, most = life.centre[j], life.limit[j]
        gain = life.per_unit[j] + (np.nan if life.is_absent[j] else 0.0)
        slow = point[2 * m + j] = _within((moment[SLOW, j] - centre) * gain, most)
        point[2 * j] = _within((moment[LEVEL, j] - centre) * gain, most) - life.wander[j] * slow
        point[2 * j + 1] = _within(moment[STEP, j] * gain, most)
        point[3 * m + j] = _within(moment[MOTION, j] * gain, most)


@inner_kernel
def _within(value: float, most: float) -> float:
    return most if value > most else -most if value < -most else value


@kernel
def described(life: Life, rows: Array, known: Array) -> Array:
    """Follow (T, m) rows from nothing, and return their moments. ``known`` has NaN in long gaps."""
    out = np.empty((rows.shape[0], *life.moment.shape))
    for t in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            life.now[j] = life.cleaned[j] = rows[t, j]
            if not t:
                life.last[j], life.moment[MOTION, j] = rows[0, j], 0.0
        describe(life, t == 0, t >= 0)
        for i in range(4):
            for j in range(rows.shape[1]):
                out[t, i, j] = life.moment[i, j] + 0 * known[t, j]
    return out


@inner_kernel
def look_up(life: Life, at_once: bool) -> None:
    """Find the nearest known moment, if it is time to."""
    life.rows_to_search -= 1
    if life.rows_to_search > 0 and not at_once:
        return
    life.rows_to_search, distances, m = _EVERY, life.distances, life.now.shape[0]
    for k in range(NEIGHBOURS):
        distances[k] = 0.0
    count, trust = 0, np.float32(maturity(life))
    for j in range(m):
        if not np.isnan(life.point[2 * j]):
            count += 4
            a, b, c, d = 2 * j, 2 * j + 1, 2 * m + j, 3 * m + j
            w, x = _sought(life, a), abs(_sought(life, b))
            y, z = _sought(life, c), _sought(life, d)
            ws, xs, ys, zs = life.known[a], life.known[b], life.known[c], life.known[d]
            for k in range(NEIGHBOURS):
                dw, dx, dy, dz = w - ws[k], x - xs[k], y - ys[k], z - zs[k]
                distances[k] += dw * dw + dx * dx + trust * dy * dy + dz * dz
    nearest, least = 0, distances[0]
    for k in range(life.n_known):
        if distances[k] < least:
            nearest, least = k, distances[k]
    life.nearest, life.distance = nearest, least / count + 1e-3 if count else 0.0


@inner_kernel
def level_of(life: Life, j: int) -> float:
    """Return a channel's level from the centre of its life, whether it wanders or not."""
    return life.point[2 * j] + life.wander[j] * life.point[2 * life.now.shape[0] + j]


@inner_kernel
def estrangement(life: Life) -> float:
    """Return the log of how much further out the levels are, had no hold ever been adopted."""
    near = far = 0.0
    for j in range(life.now.shape[0]):
        level = level_of(life, j)
        level = 0.0 if life.is_absent[j] else level
        near += 1 + level * level
        far += 1 + ((level - life.earned_centre[j]) * life.earned_gain[j]) ** 2
    return np.log(max(far / near, 1.0))


@inner_kernel
def _sought(life: Life, i: int) -> np.float32:
    return np.float32(life.point[i] * life.gain[i])


@inner_kernel
def nearest_entry(life: Life, i: int) -> float:
    """Return one entry of the nearest known moment's point."""
    is_step = i % 2 == 1 and i < life.relations.shape[0]
    sign = life.signs[i // 2, life.nearest] if is_step else 1.0
    return sign * life.known[i, life.nearest] / life.gain[i]


@inner_kernel
def loudness(life: Life, usual_step: Array, per_unit: Array, sizes: Array) -> tuple[int, float]:
    """Return the channel that moves by the most of the window's usual steps, and by how many."""
    m, loudest, most = life.now.shape[0], 0, 0.0
    for j in range(m):
        size = max(abs(life.point[2 * j + 1]) * (1 / 3), life.point[3 * m + j])
        sizes[j] = size * per_unit[j] / (life.per_unit[j] * (usual_step[j] + 1e-3))
    for j in range(m):
        if sizes[j] > most:
            loudest, most = j, sizes[j]
    return loudest, most


@inner_kernel
def familiarity(life: Life, j: int) -> float:
    """Return what share of a channel's loudness the nearest moment had, or 0 if under a third."""
    step, motion = 2 * j + 1, 3 * life.now.shape[0] + j
    known = max(abs(nearest_entry(life, step)) / 3, nearest_entry(life, motion))
    share = known / max(abs(life.point[step]) / 3, life.point[motion], 1e-300)
    return min(share, 1.0) if share > 1 / 3 else 0.0
