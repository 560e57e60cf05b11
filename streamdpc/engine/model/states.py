"""The other states that a stream has been in, and when it may be in them again.

An episode is a stretch of suspect rows. Episodes that look alike are one state, which keeps a
sample of their rows and the times at which they began. A state is normal at any time once it is
known, and otherwise only when its beginnings keep to a schedule.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.model.scaling import sample_of
from streamdpc.engine.model.schedules import MOST_SCHEDULES, Schedule, schedules_of
from streamdpc.engine.model.whitening import fit_whitener
from streamdpc.engine.structs import Struct, fitted, running

_MOST_ROWS = 96
_MOST_STARTS = 24
# Two episodes are alike if no channel's medians differ by this many joint deviations.
_ALIKE = 3.0
# A state with few rows borrows spread from the window, as if it had this many rows of it.
_BORROWED = 3.0


class States(Struct):
    """The states that may excuse a row, for the row's step. Values are in the window's units."""

    mean: Array = fitted("slots", "channels")
    per_unit: Array = fitted("slots", "channels")
    whitener: Array = fitted("slot_channels", "channel_block")
    line: Array = fitted("slots")  # for the whitened mean square
    longest_stay: Array = fitted("slots")  # in rows; 0 if the state is known, and so has no limit
    anchor: Array = fitted("slots", MOST_SCHEDULES)  # a time at which it began
    period: Array = fitted("slots", MOST_SCHEDULES)  # or 0
    leeway: Array = fitted("slots", MOST_SCHEDULES)
    due: Array = fitted("slots")  # when it is missed if it has not come, or 0
    last_seen: Array = running("slots")


@dataclass
class Regime:
    rows: Array  # a sample, by the window's columns; never changed
    starts: Array
    n_rows: int
    longest: int
    is_known: bool

    @property
    def is_blip(self) -> bool:
        return self.longest < 3

    @cached_property
    def summary(self) -> Array:
        """Each column's count, median, and variance about that."""
        ordered, known = np.sort(self.rows, axis=0), np.isfinite(self.rows).sum(axis=0)
        centre = np.where(known, ordered[known // 2 % len(ordered), np.arange(len(known))], 0.0)
        squares = np.add.reduce(np.fmax((ordered - centre) ** 2, 0.0))  # a gap counts as zero
        return np.array([known, centre, squares / np.maximum(known, 1)])

    def joined(self, later: "Regime") -> "Regime":
        return Regime(
            thinned(np.concatenate([self.rows, later.rows])),
            np.concatenate([self.starts, later.starts])[-_MOST_STARTS:],
            self.n_rows + later.n_rows,
            max(self.longest, later.longest),
            self.is_known or later.is_known,
        )

    def schedules(self, step: float, is_dated: bool) -> list[Schedule]:
        return _schedules(self.starts.tobytes(), step, is_dated, self.is_blip)

    def due(self, schedules: list[Schedule]) -> float:
        """Return when it is next missed, if it is no mere blip and has never yet stayed away."""
        if len(schedules) != 1 or len(self.starts) < 4 or self.is_blip:
            return 0.0
        anchor, period, leeway = schedules[0]
        is_regular = (np.abs(np.diff(self.starts) - period) < leeway).all()
        return anchor + period + leeway if is_regular else 0.0


@lru_cache(maxsize=256)
def _schedules(starts: bytes, step: float, is_dated: bool, is_blip: bool) -> list[Schedule]:
    return schedules_of(np.frombuffer(starts), step, is_dated, is_blip)


def _moments(regimes: list[Regime], columns: np.ndarray, usual: Array) -> tuple[Array, Array]:
    """Return each state's medians and deviations, given the channels' ``usual`` deviations."""
    known, centre, variance = np.array([r.summary for r in regimes]).take(columns, 2).swapaxes(0, 1)
    n_rows = np.array([[r.n_rows] for r in regimes])
    variance = (n_rows * variance + _BORROWED * usual**2) / (n_rows + _BORROWED)
    least = np.maximum(1e-9 * np.abs(centre), 1e-140)
    return centre, np.where(known, np.maximum(np.sqrt(variance), least), 1e140)


def are_like(new: Regime, others: list[Regime], columns: np.ndarray, usual: Array) -> np.ndarray:
    centres, spreads = _moments([new, *others], columns, usual)
    return (np.abs(centres[1:] - centres[0]) < _ALIKE * np.hypot(spreads[1:], spreads[0])).all(1)


def thinned(rows: Array) -> Array:
    if len(rows) > _MOST_ROWS:
        picks = sample_of(len(rows))
        return rows[picks[np.linspace(0, len(picks) - 1, _MOST_ROWS).astype(int)]]
    return rows.copy()


def describe(states: States, slot: int, regime: Regime, columns: np.ndarray, usual: Array) -> None:
    """Fill a slot with the state's Gaussian."""
    (centre,), (spread,) = _moments([regime], columns, usual)
    z, m = (regime.rows[:, columns] - centre) / spread, len(columns)
    states.mean[slot], states.per_unit[slot] = centre, 1 / spread
    # It is shrunk hard, since the sample is small.
    states.whitener[slot * m : (slot + 1) * m] = fit_whitener(z, np.ones(m), max(len(z) // 4, 1))
    states.line[slot] = (1 + 5 * np.sqrt(2 / m) + 12 / m) * (1 + 2 * min(m, 64) / max(len(z), 20))
    states.longest_stay[slot] = 0 if regime.is_known else 2 * regime.longest + 10
