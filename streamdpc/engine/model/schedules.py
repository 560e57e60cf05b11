"""Tell whether the times at which something began keep to a schedule, or merely recur."""

from math import comb
from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.model.seasons import DAY

MOST_SCHEDULES = 4
_HOUR = 3600.0
# A start may be off by this share of its period: half an hour in a day. Once a daily schedule is
# found, it may be off by over an hour, as at a change to summer time.
_LEEWAY, _DAILY_LEEWAY = 0.025, 0.047
_TURNS = 6  # of a period, that are looked back on
_SHORTEST = 20  # rows in a period
# Starts at random must be less likely than this to keep a schedule as well.
_CHANCE = 0.01


class Schedule(NamedTuple):
    anchor: float  # a time at which it began
    period: float
    leeway: float

    def allows(self, time: float) -> bool:
        return (time - self.anchor + self.leeway) % self.period <= 2 * self.leeway


def schedules_of(starts: Array, step: float, is_dated: bool, is_blip: bool) -> list[Schedule]:
    """Return the schedules that the latest starts keep. A blip's must go by the calendar."""
    found: list[Schedule] = []
    for i in range(len(starts) - 1, max(len(starts) - 8, 1), -1):
        anchor, ages = float(starts[i]), starts[i] - starts[:i]
        if any(schedule.allows(anchor) for schedule in found):
            continue
        if is_dated and _chance(ages, DAY, step, 1) < _CHANCE:
            found.append(Schedule(anchor, DAY, _DAILY_LEEWAY * DAY))
            continue
        periods = ages[ages > _SHORTEST * step][::-1][:3]
        if is_blip:
            periods = periods[
                is_dated & (periods > _HOUR / 2) & ((periods + step) % _HOUR <= 2 * step)
            ]
        for tried, period in enumerate(periods.tolist(), 1):
            if tried * _chance(ages, period, step, 2) < _CHANCE:
                found.append(Schedule(anchor, period, 1.5 * max(_LEEWAY * period, step)))
                break
    return found[:MOST_SCHEDULES]


def _chance(ages: Array, period: float, step: float, first_turn: int) -> float:
    """Return how likely as many random starts are to fall as near to whole periods ago."""
    leeway = max(_LEEWAY * period, step)
    n_turns = int(min((ages.max() + leeway) / period, _TURNS))
    misses = np.abs(ages - period * np.arange(first_turn, n_turns + 1)[:, None]).min(axis=1)
    hits = misses[misses <= leeway]
    if len(hits) < 3 - first_turn:  # with the latest start, and the one that gave the period
        return 1.0
    span = n_turns * period + leeway
    p = min(np.count_nonzero(ages <= span) * (2 * hits.max() + step) / span, 1.0)
    return comb(len(misses), len(hits)) * p ** len(hits)
