"""A bounded sample of a stream's whole life.

A moment describes one row and what led up to it, so that it means something without its
neighbours. A spell is a run of plainly unusual rows. Its moments are thinned apart from all others,
so a state that ran for one day in a year is not thinned away.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from streamdpc._compile import Array, Indices, Singles

# What a moment holds of each channel: the mean of this reading and the last, the step between
# them, a slow running mean, and the running mean of the steps' sizes.
LEVEL, STEP, SLOW, MOTION = range(4)
HAS_ORIGIN = np.array([[1.0], [0.0], [1.0], [0.0]])  # every other one is a difference
SLOW_RATE = 0.03
JUMP = 5.0  # a step of this many times the motion is one
# An ordinary moment is normal once its probation is over, a suspect one is not, and the others
# are vouched for: by the user or a hold that ran out, or as known-good history.
ORDINARY, SUSPECT, ACCEPTED, PINNED = range(4)
# The parts of the sample that go to each standing: to its calm moments, and to its spells.
_SHARES = np.array([[2.0, 2.0], [0.3, 0.3], [1.0, 1.0], [2.0, 1.0]])
# However short, the newest suspect spells keep a few moments, so that they can still be accepted.
_SPELLS_SPARED, _MOMENTS_SPARED = 8, 2


@register_jitable
def capacity(n_columns: int) -> int:
    """Return how many moments are kept. A covariance needs more of them the wider it is."""
    return min(336 + 2 * n_columns, 1024)


@register_jitable
def lot(row: Any) -> Any:
    """Spread row numbers evenly over [0, 1) by the golden ratio, which no cycle keeps step with."""
    return row * 0.6180339887498949 % 1.0


class Moments(NamedTuple):
    values: Singles  # (moments, 4, columns), in the memory's frame; NaN where there was no reading
    row: Array  # counted from the baseline's first, which is 1
    time: Array
    spell: Array  # the row at which its spell began, or 0
    standing: Indices

    @classmethod
    def blank(cls, width: int) -> "Moments":
        none = np.empty(0)
        return cls(np.empty((0, 4, width), np.float32), none, none, none, np.empty(0, np.int64))

    @property
    def is_anchored(self) -> bool:
        """Whether there is enough known-good history to be the reference for slow change."""
        return int(np.count_nonzero((self.standing == PINNED) & (self.spell == 0))) >= 50

    def chosen(self, which: np.ndarray) -> "Moments":
        return Moments(*[array[which] for array in self])

    def joined(self, later: "Moments") -> "Moments":
        pairs: Any = zip(self, later, strict=True)
        return Moments(*map(np.concatenate, pairs))

    def has_served(self, age: int, warmup: float) -> np.ndarray:
        """Mark those that are not on probation, in a stream of ``age`` rows.

        The newest half of its life is, so that a slow fault cannot teach itself.
        """
        last = max(age / 2, self.row.min(initial=age) + warmup)
        return (self.standing != ORDINARY) | (self.row <= last)

    def sample(self, most: int) -> Indices:
        """Pick an even sample of each group, with more of the longer ones.

        A spell's largest steps are dropped last: they are the way in and out of it.
        """
        if len(self.row) <= most:
            return np.arange(len(self.row))
        (group, size, span), is_way = self._groups(), self.spell > 0
        if is_way.any():
            steps = np.abs(self.values[:, STEP])
            is_way[is_way] = (steps[is_way] > np.fmax.reduce(steps[~is_way], initial=0)).any(axis=1)
        order = np.lexsort((lot(self.row) - is_way, group))
        rank = np.empty(len(order))
        rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(size) - size, size)
        kind, claim = 2 * self.standing + (self.spell > 0), np.sqrt(span)[group]
        share = _SHARES.ravel()[kind] * claim / np.bincount(kind, claim / size[group])[kind]
        newest = np.unique(group[self.standing == SUSPECT])[-_SPELLS_SPARED:]
        is_spared = (self.standing == SUSPECT) & (group >= newest.min(initial=len(size)))
        turn = np.where(is_spared & (rank < _MOMENTS_SPARED), 0.0, (rank + 1) / share)
        return np.sort(np.lexsort((-self.row, turn))[:most])

    def weights(self) -> Array:
        """Return how much each counts in a fit: in full, unless it stands for only a few rows.

        The state that was accepted last is the present one, and counts for a fifth at least.
        """
        group, size, span = self._groups()
        rows = (span / size)[group]
        weights = np.minimum(rows / min(rows.max(), 16), 1.0)
        values = self.values[unusual := self.spell.nonzero()[0]]
        is_jump = (np.abs(values[:, STEP]) > JUMP * values[:, MOTION]).any(axis=1)
        weights[unusual[is_jump]] = 1e-9  # the way into a state keeps no relation
        is_accepted = self.standing == ACCEPTED
        newest = is_accepted & (self.spell == self.spell[is_accepted].max(initial=0))
        weights[newest] *= max(weights[~newest].sum() / 4 / (weights[newest].sum() or 1.0), 1.0)
        return weights

    def _groups(self) -> tuple[Indices, Indices, Array]:
        """Return each moment's group, and each group's count and the rows that it spans."""
        keys = 4 * self.spell + self.standing
        group = np.unique(keys).searchsorted(keys)
        size = np.bincount(group)
        rows, ends = self.row[group.argsort(kind="stable")], size.cumsum()
        return group, size, np.maximum.reduceat(rows, ends - size) - rows[ends - size] + 1
