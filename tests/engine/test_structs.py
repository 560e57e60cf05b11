"""Python and kernels see the same fields."""

from typing import NamedTuple

import numba
import numpy as np
from numpy.testing import assert_array_equal

from streamdpc._compile import Array, Indices, Singles
from streamdpc.engine.structs import Struct, copy_running, fitted, running, scratch


class Sizes(NamedTuple):
    n: int
    k: int = 2


class Inner(Struct):
    count: int
    flag: bool
    values: Array = running("n")


class Outer(Struct):
    small: Singles = fitted("n", 3)
    moving: Inner
    fixed: Inner = fitted()
    places: Indices = scratch("k")
    square: Array = fitted("n", "k")


@numba.njit
def advance(before, after):
    copy_running(before, after)
    after.moving.count += 1
    after.moving.flag = after.moving.count > 1
    for j in range(len(after.moving.values)):
        after.moving.values[j] += after.small[j, 2] * after.fixed.count
    after.places[1] = -7


def test_a_twin_shares_all_but_its_running_fields():
    first = Outer(Sizes(3))
    second = first.twin()
    first.small, first.fixed.count = np.arange(9).reshape(3, 3), 10
    advance(first, second)
    assert (first.moving.count, second.moving.count, second.moving.flag) == (0, 1, False)
    advance(second, first)
    assert (first.moving.count, first.moving.flag) == (2, True)
    assert_array_equal([first.moving.values, second.moving.values], [[40, 100, 160], [20, 50, 80]])
    assert_array_equal(second.places, [0, -7])


def test_resizing_follows_the_items_and_clears_what_it_cannot_place():
    old = Outer(Sizes(3))
    old.moving.values, old.moving.count, old.square = [1, 2, 3], 5, 1.0
    new = old.resized(Sizes(4, 5), n=np.array([2, -1, 0, 1]))
    assert_array_equal(new.moving.values, [3, 0, 1, 2])
    assert new.moving.count == 5
    assert not new.square.any()
