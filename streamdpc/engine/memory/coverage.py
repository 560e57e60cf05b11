"""Decide which of the window's channels have enough readings to be modelled."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamdpc._compile import Array
from streamdpc.engine.intake.kinds import OVERFLOW

_FEWEST_READINGS = 20
_LONG_GAP = 0.25  # as a share of the window


class Coverage(NamedTuple):
    present: NDArray[np.bool_]  # the channel has a reading somewhere in the window
    usable: NDArray[np.bool_]
    span: int  # the newest rows, in which no usable channel has a long gap


def is_whole(rows: Array) -> bool:
    return not rows.size or bool(-OVERFLOW < rows.min() <= rows.max() < OVERFLOW)


def coverage(rows: Array, first_fit: int, has_nights: NDArray[np.bool_]) -> Coverage:
    """The others' errors differ with and without a channel, so one that was long absent waits.

    It is usable once it has a history, and the window must then start where that history does.
    One that is away each night stays, or it would spend its days rejoining.
    """
    n = len(rows)
    seen = np.abs(rows) < OVERFLOW
    count = seen.sum(axis=0)
    usable = count >= min(_FEWEST_READINGS, n // 3)
    spans = np.full(len(count), n)
    for j in np.flatnonzero(usable & ~has_nights & (count < (1 - _LONG_GAP) * n)):
        edges = np.concatenate([[-1], np.flatnonzero(seen[:, j]), [n]])
        for gap in np.flatnonzero(np.diff(edges) > _LONG_GAP * n + 1)[-1:]:
            spans[j] = n - edges[gap + 1]
    usable &= spans >= (1 - _LONG_GAP) * min(first_fit, n)
    return Coverage(count > 0, usable, int(spans[usable].min(initial=n)))
