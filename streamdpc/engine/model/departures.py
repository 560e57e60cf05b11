"""How far some entries of a row's point are from normal, and which channels took them there."""

import numpy as np

from streamdpc._compile import Array, Singles, inner_kernel
from streamdpc.engine.model.life import Life, nearest_entry
from streamdpc.engine.model.whitening import distance, fill_missing, size_or_lone

# A channel whose own part is this large, five deviations squared, is at fault.
_AT_FAULT = 25.0
# A departure that touches more channels than this is traced only in part.
_MOST_TRACED = 4


@inner_kernel
def depart(life: Life, whitener: Singles, room: Singles) -> float:
    """Return the whitened mean square of those entries of the point that ``whitener`` is for.

    They are taken from the mean point, or else from the nearest moment if that is vouched for and
    closer. So a rare state is normal, and a fault within it still shows. The last row of ``room``
    is left with the origin that was taken.
    """
    origin, first = room[2], _first(life, whitener)
    error, least = _size(life, whitener, room, life.usual[first:]), np.inf
    if error >= 2 and life.is_vouched[life.nearest]:
        for i in range(origin.shape[0]):
            life.other[i] = nearest_entry(life, first + i)
        least = _size(life, whitener, room, life.other)
    taken = life.other if least < error else life.usual[first:]
    for i in range(origin.shape[0]):
        origin[i] = taken[i]
    return min(error, least)


@inner_kernel
def _size(life: Life, whitener: Singles, room: Singles, origin: Array) -> float:
    q, u, first, missing = whitener.shape[0], room[0], _first(life, whitener), 0
    for i in range(q):
        u[i] = life.point[first + i] - origin[i]
        missing += np.isnan(u[i])
    if missing:
        fill_missing(whitener, u)
    size = (distance(whitener, u, room[1]) + missing) / q
    return size_or_lone(size, room[1], life.stiffness[first:], 1.0) if missing < q else 0.0


@inner_kernel
def _first(life: Life, whitener: Singles) -> int:
    """Return where the whitener's entries begin: the slow means come after the pairs."""
    return 0 if whitener.shape[0] == life.relations.shape[0] else life.relations.shape[0]


@inner_kernel
def leave_out(life: Life, whitener: Singles, room: Singles, is_out: Array) -> None:
    """Put what the others expect in place of the channels that ``is_out`` marks, or are missing."""
    copies, first = whitener.shape[0] // is_out.shape[0], _first(life, whitener)
    for i in range(whitener.shape[0]):
        room[0, i] = np.nan if is_out[i // copies] > 0 else life.point[first + i] - room[2, i]
    fill_missing(whitener, room[0])
    distance(whitener, room[0], room[1])


@inner_kernel
def peel(life: Life, whitener: Singles, room: Singles, out: Array) -> None:
    """Leave out the worst channel and judge the rest again, so that it hides no second fault.

    ``out`` marks those that are left out already, and gains the part of each that joins them.
    """
    for n_traced in range(_MOST_TRACED + 1):
        leave_out(life, whitener, room, out)
        worst, most = 0, 0.0
        for j in range(out.shape[0]):
            part = _part(whitener, room[1], j, out.shape[0])
            if part > most:
                worst, most = j, part
        if most < _AT_FAULT or n_traced == _MOST_TRACED:
            break
        out[worst] = most


@inner_kernel
def trace(life: Life, whitener: Singles, room: Singles, out: Array) -> None:
    """Fill ``out`` with each channel's part in the departure that `depart` has just measured."""
    for j in range(out.shape[0]):
        out[j] = 0.0
    peel(life, whitener, room, out)
    for j in range(out.shape[0]):
        part = max(out[j], _part(whitener, room[1], j, out.shape[0]))
        out[j] = np.log1p((part / _AT_FAULT) ** 2)


@inner_kernel
def _part(whitener: Singles, whitened: Singles, j: int, m: int) -> float:
    copies, total = whitener.shape[0] // m, 0.0
    for i in range(copies * j, copies * (j + 1)):
        total += whitened[i] ** 2 / whitener[i, i % whitener.shape[1]]
    return total
