"""Tell a sensor's fault from a change in the process, as the rows come."""

from typing import Any

import numpy as np

from streamdpc.engine.checks import NAMES
from streamdpc.engine.core import Engine
from streamdpc.engine.feed import Feed
from streamdpc.engine.intake.kinds import CHANGE
from streamdpc.estimates.filling import Filler

MISSING, STUCK, WRONG = range(3)
TOGETHER = 5  # rows; channels that jump this close together have a common cause
_LONE_SHARE = 0.5  # of the blame; with less, an alarm is about the process
_LIVELY = 0.2  # a channel that moves on fewer of its rows is switched, and its steps are meant
# In a filler's errors, each of which is about two deviations: what is off, and what plainly is.
_OFF, _PLAINLY_OFF = 2.0, 4.0
_FAR_OUT = 2.5  # in deviations of the channel's whole life
_PATIENCE = 200  # rows; a change that lasts longer, and is no alarm, is the process's
_STUCK, _COMMON = NAMES.index("stuck"), NAMES.index("common")


def suspects_of(feed: Feed, jumped: set[int], is_alarm: bool) -> dict[int, tuple[int, int]]:
    """Return, by column, what may be wrong with it, and how many rows back it was right."""
    state = feed.engine.draft
    stuck: Any = state.checks[_STUCK]
    columns, wrong = state.model.scaling.columns, set(jumped)
    if is_alarm and feed.result.leader.item() not in (_STUCK, _COMMON) and len(columns) > 1:
        wrong.update(np.flatnonzero(feed.engine.explain()[0] > _LONE_SHARE).tolist())
    lively = columns[state.model.resolution.move_rate > _LIVELY].tolist()
    found = dict.fromkeys(wrong.intersection(lively), (WRONG, 1))
    frozen = np.flatnonzero(stuck.part > 1).tolist() if is_alarm and stuck.is_on else []
    if 2 * len(frozen) <= len(columns):  # or else the machine has stopped
        found |= {int(columns[i]): (STUCK, int(stuck.length[i])) for i in frozen}
    return {j: about for j, about in found.items() if state.intake.kind[j] < CHANGE}


def is_a_crowd(n_others: int, n_columns: int) -> bool:
    """Whether so many other channels have jumped that it is the process which has."""
    return n_others > n_columns // 10


def has_gone_wrong(
    engine: Engine, filler: Filler, j: int, read: float, due: float, error: float, is_alarm: bool
) -> bool:
    """Either it has left for a value far out, or the others plainly call for another."""
    life, i = engine.state.model.life, engine.state.model.scaling.columns.tolist().index(j)
    off, centre = abs(read - due), life.centre[i]
    is_out = abs(read - centre) > abs(due - centre) and off * life.per_unit[i] > _FAR_OUT
    is_belied = is_alarm and off > _PLAINLY_OFF * filler.errors[-1] * filler.frame[1, j]
    return bool(off > _OFF * error and (is_out or is_belied))


def is_still_wrong(off: float, size: float, error: float, n_rows: int, is_alarm: bool) -> bool:
    """A fault keeps about its first ``size``, where a real change moves on."""
    is_kept = abs(off - size) < max(abs(size) / 2, 1.5 * error) and abs(off) > 0.4 * abs(size)
    return is_kept and (is_alarm or n_rows <= _PATIENCE)
