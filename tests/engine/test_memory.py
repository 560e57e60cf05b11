"""Which moments the memory keeps."""

import numpy as np
from numpy.testing import assert_allclose

from streamdpc.engine.memory.memory import JOURNAL_OFFERS, Memory
from streamdpc.engine.memory.moments import ACCEPTED, ORDINARY, PINNED, SUSPECT, capacity
from streamdpc.engine.memory.window import Capacity, Window

COLUMNS = np.arange(2)


def filled(*stretches):
    """Offer a moment of every tenth row of each (start, stop, spell, standing)."""
    memory = Memory(Window(Capacity(1, 2, 0)), 0, None)
    for start, stop, spell, standing in stretches:
        for rows in np.array_split(np.arange(start, stop, 10.0), -(-(stop - start) // 300)):
            values = np.zeros((len(rows), 4, 2))
            values[:, 0] = 1e9 + rows[:, None]
            memory.add(values, COLUMNS, np.c_[rows, rows, 0 * rows + spell], standing)
            assert len(memory.moments.row) <= capacity(2) + JOURNAL_OFFERS
    return memory


def test_thinning_spares_history_and_a_rare_state_and_keeps_the_rest_even():
    moments = filled(
        (1, 2000, 0, PINNED), (2001, 2400, 2001, ACCEPTED), (2401, 300_000, 0, ORDINARY)
    ).moments
    assert (moments.standing == PINNED).sum() > 100
    assert (moments.standing == ACCEPTED).sum() == 40
    thirds = np.histogram(moments.row[moments.standing == ORDINARY], 3, (0, 300_000))[0]
    assert thirds.min() > thirds.max() / 2


def test_faults_take_little_room_however_many_they_are():
    faults = [(start, start + 500, start, SUSPECT) for start in range(10_000, 90_000, 1000)]
    assert (filled((1, 10_000, 0, ORDINARY), *faults).moments.standing == SUSPECT).mean() < 0.3


def test_the_newest_faults_are_remembered_however_short_they_are():
    long = [(start, start + 500, start, SUSPECT) for start in range(10_000, 50_000, 1000)]
    short = [(start, start + 15, start, SUSPECT) for start in range(50_000, 51_000, 100)]
    moments = filled((1, 10_000, 0, ORDINARY), *long, *short, (51_000, 60_000, 0, ORDINARY)).moments
    assert list(moments.spell[moments.spell >= 50_000]) == [s for s, *_ in short[2:] for _ in "ab"]


def test_the_newest_half_of_a_life_is_on_probation_unless_it_is_vouched_for():
    moments = filled((1, 1900, 0, ORDINARY), (1901, 2000, 1901, ACCEPTED)).moments
    served = moments.row[moments.has_served(2000, 300)]
    assert set(served) == {*range(1, 1000, 10), *range(1901, 2000, 10)}


def test_single_precision_loses_nothing_to_a_large_offset():
    memory = filled((1, 1000, 0, ORDINARY))
    levels = memory.values_of(memory.moments, COLUMNS)[0, :, 0]
    assert_allclose(levels - 1e9, memory.moments.row, atol=1e-3)
