"""What each channel has read at each time of a day, a week or a cycle, and how well that foretells.

A season sees every row, faults included, since what comes on schedule is a fault at first. So it
goes by the median of the last few periods.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamdpc.next_engine._compile import Array, Indices, Records, Singles, kernel
from streamdpc.next_engine.memory.window import moved
from streamdpc.next_engine.step.convert import position_at
from streamdpc.next_engine.step.state import NOTE, Running

_LENGTH = 512
_COARSEST = 32  # rows in a block, so the longest cycle that is found is some 5000 rows
_MOST_CHANNELS = 64
# A cycle's autocorrelation rises at least this far from the trough before it.
_PROMINENCE = 0.3
DAY, WEEK = 86_400.0, 604_800.0
DEPTH, FEWEST_PERIODS = 4, 3  # periods that are kept, and that a median needs to shrug one off
_LARGEST_MISS = 4.0  # a miss counts as at most this many usual ones


class Trace(NamedTuple):
    """The rows in which a cycle is looked for. They get coarser as they get more."""

    blocks: Singles  # (blocks, channels): means of `stride` rows each
    pending: Singles  # the rows that do not yet fill a block
    stride: int

    @classmethod
    def blank(cls, n_channels: int) -> "Trace":
        none = np.empty((0, min(n_channels, _MOST_CHANNELS)), np.float32)
        return cls(none, none, 1)

    @property
    def is_full(self) -> bool:
        return len(self.blocks) >= _LENGTH

    def extended(self, rows: Singles) -> "Trace":
        width, stride = self.blocks.shape[1], self.stride
        rows = np.concatenate([self.pending, rows[:, :width]])
        n = len(rows) // stride * stride
        blocks = np.add.reduce(rows[:n].reshape(-1, stride, width), 1) / stride
        return Trace(np.concatenate([self.blocks, blocks]), rows[n:].copy(), stride)

    def halved(self) -> "Trace":
        """Make room, by joining blocks in pairs or else by dropping the older half."""
        if self.stride >= _COARSEST:
            return self._replace(blocks=self.blocks[-_LENGTH // 2 :].copy())
        blocks = self.blocks[len(self.blocks) % 2 :]
        return Trace((blocks[::2] + blocks[1::2]) / 2, self.pending, 2 * self.stride)

    def period(self) -> float | None:
        """Return the length in rows of the clearest cycle, if there is one."""
        x = self.blocks[-_LENGTH:]
        x = x[:, np.isfinite(x).mean(axis=0) > 0.5]
        if not x.size:
            return None
        ordered, n, j = np.sort(x, axis=0), np.isfinite(x).sum(axis=0), np.arange(x.shape[1])
        # Signs about the median heed neither units nor spikes.
        x = np.nan_to_num(np.sign(x - (ordered[(n - 1) // 2, j] + ordered[n // 2, j]) / 2))
        x -= x.mean(axis=0)
        power = (np.abs(np.fft.rfft(x, 2 * _LENGTH, axis=0)) ** 2).sum(axis=1)
        products = np.fft.irfft(power)[:_LENGTH] / np.arange(_LENGTH, 0, -1)
        correlation = np.round(products / (products[0] or 1.0), 9)
        near = correlation[: _LENGTH // 3]
        rise = np.where(near > 0, near - np.minimum.accumulate(near), 0.0)
        rise[:4] = 0.0
        if rise.max() < _PROMINENCE:
            return None
        lag = int(np.argmax(rise >= 0.85 * rise.max()))  # the first peak, and no multiple of it
        lag += int(correlation[lag : lag + lag // 4 + 1].argmax())
        length, turns = float(lag), 1
        while turns * length < 0.7 * _LENGTH:  # later turns place it more exactly
            reach = min(int(length / 5), 2)  # never as far as the next peak
            lags = range(round(turns * length) - reach, round(turns * length) + reach + 1)
            length = min(lags, key=lambda k: round(np.mean((x[k:] - x[:-k]) ** 2), 9)) / turns
            turns *= 2
        # Spells of about one length look like a cycle for a few turns, and then lose step.
        lasts = correlation[round(turns // 2 * length)] > correlation[lag] / 2
        return length * self.stride if lasts else None


class Season(NamedTuple):
    period: float  # in seconds, or in rows if the stream has no times
    n_rows: float  # in a period
    past: Singles  # (DEPTH, bins, channels): the mean in each bin, or NaN
    excess: Singles  # (DEPTH, bins): the most by which a row there was over `watch`
    visits: Indices  # (3, bins): the period that came last, how many have, and the last one's rows
    usual: Singles  # (bins + 1, channels): the medians of `past`, and then their median
    skill: Array  # (3, channels): the rows judged, the mean miss, and that of a constant

    @classmethod
    def blank(cls, period: float, n_rows: float, m: int) -> "Season":
        """Wide streams get fewer bins, which bounds their memory."""
        n = max(min(round(n_rows), (168 if period == WEEK else 144) * (2 if m < 5 else 1)), 2)
        past, usual = np.full((DEPTH, n, m), np.nan, "f4"), np.full((n + 1, m), np.nan, "f4")
        excess, visits = np.zeros((DEPTH, n), "f4"), np.zeros((3, n), np.int64)
        return cls(period, n_rows, past, excess, visits, usual, np.zeros((3, m)))

    def take_in(self, rows: Singles, notes: Records) -> None:
        # Days and weeks are judged over the same two weeks, so that they compare.
        n_periods = 2 * WEEK / self.period if self.period in (DAY, WEEK) else 5
        _follow(self, max(n_periods * self.n_rows, 200.0), rows, notes)

    def find_medians(self) -> None:
        known = np.sort(usual := _median_of_four(self.past), axis=0)
        middle = np.count_nonzero(known == known, axis=0) // 2
        self.usual[:-1], self.usual[-1] = usual, known[middle, range(len(middle))]

    def from_other_periods(self, times: Array) -> Singles:
        """Return the medians with each time's own period left out, or it would seem foretold."""
        (latest, n_visits, _), n = self.visits, self.visits.shape[1]
        turn, b = np.divmod(np.floor(times / self.period * n + 1e-6).astype(np.int64), n)
        past, own = self.past[:, b], ((turn <= latest[b]) & (turn > latest[b] - DEPTH)).nonzero()
        past[turn[own] % DEPTH, own] = np.nan
        is_known = n_visits.min() >= 2 or n_visits.max() >= FEWEST_PERIODS
        return _median_of_four(past) + (0 if is_known else np.nan)


def _median_of_four(past: Singles) -> Singles:
    """Return the median over the first axis, of the entries that are not NaN."""
    a, b, c, d = np.fmin(past, np.inf)
    a, b, c, d = np.minimum(a, b), np.maximum(a, b), np.minimum(c, d), np.maximum(c, d)
    least, low, high, most = np.minimum(a, c), np.maximum(a, c), np.minimum(b, d), np.maximum(b, d)
    second, third = np.minimum(low, high), np.maximum(low, high)
    lower = np.where(third < np.inf, second, least)
    upper = np.where(most < np.inf, third, np.where(second < np.inf, second, least))
    return np.where(least < np.inf, (lower + upper) / 2, np.nan)


@dataclass
class Seasons:
    wanted: Any  # the setting `seasons`
    candidates: list[Season] = field(default_factory=list)
    trace: Trace | None = None  # in which cycles are looked for
    is_dated: bool | None = None  # None until the first rows
    updated_at: int = 0  # the age at which the medians were found
    in_use: float = 0.0  # a period
    found: list[float] = field(default_factory=list)  # the periods that have been in use
    step: float = 0.0  # the usual time between rows, or 0 if they have no times

    def take_in(self, rows: Singles, notes: Records) -> None:
        for season in self.candidates:
            season.take_in(rows, notes)
        self.trace = self.trace and self.trace.extended(rows)

    def update(self, running: Running) -> bool:
        """Begin the seasons, look for a cycle, and find the medians. Say if there are new ones."""
        now, _, self.step, *_ = running.clock.item()
        step, m, age = self.step or 1.0, running.features.shape[1], running.episode["age"].item()
        if self.wanted and self.is_dated != (self.step > 0):
            self.is_dated = self.step > 0
            self.trace = Trace.blank(m) if self.wanted == "auto" else None
            periods = [period for period in self._periods() if period >= 4 * step]
            self.candidates = [Season.blank(period, period / step, m) for period in periods]
        while self.trace and self.trace.is_full:
            n_rows = None if self.in_use else self.trace.period()
            if n_rows and all(abs(s.period / n_rows / step - 1) > 0.02 for s in self.candidates):
                cycle = _from_trace(Season.blank(n_rows * step, n_rows, m), self.trace, now, step)
                self.candidates = [s for s in self.candidates if s.period in (DAY, WEEK)] + [cycle]
            self.trace = self.trace.halved()
        # What came in one period must be known in the next, and the journal may wait 256 rows.
        if age - self.updated_at < min((s.n_rows - 256 for s in self.candidates), default=np.inf):
            return False
        self.updated_at = age
        for season in self.candidates:
            season.find_medians()
        return True

    def _periods(self) -> list[float]:
        if self.wanted == "auto":
            return [DAY, WEEK] if self.step else []
        timed = [float(period[:-1]) for period in self.wanted if isinstance(period, str)]
        counted = [n * (self.step or 1.0) for n in self.wanted if not isinstance(n, str)]
        return sorted(counted + timed if self.step else counted)

    def name_of(self, period: float) -> str:
        names = {DAY: "a daily season", WEEK: "a weekly season"} if self.step else {}
        return names.get(period, f"a cycle of {period / (self.step or 1.0):.4g} rows")

    def rescale(self, centre: Singles, scale: Singles) -> None:
        tables = [table for season in self.candidates for table in (season.past, season.usual)]
        for table in tables + list(self.trace[:2] if self.trace else ()):
            table[:] = (table - centre[: table.shape[-1]]) * scale[: table.shape[-1]]
        for season in self.candidates:
            season.skill[1:] *= scale

    def rearrange(self, sources: Indices) -> None:
        for i, season in enumerate(self.candidates):
            past, usual = moved(season.past, sources), moved(season.usual, sources)
            skill = moved(season.skill, sources, blank=0)
            self.candidates[i] = season._replace(past=past, usual=usual, skill=skill)
        self.trace = self.trace and Trace.blank(len(sources))


def _from_trace(season: Season, trace: Trace, now: float, step: float) -> Season:
    """Give a new cycle the trace as its past."""
    rows = trace.blocks[-round(DEPTH * season.n_rows / trace.stride) :].repeat(trace.stride, 0)
    rows = moved(rows, np.minimum(np.arange(season.past.shape[2]), rows.shape[1]))
    notes = np.zeros(len(rows), NOTE)
    notes["time"] = now - step * (len(trace.pending) + np.arange(len(rows))[::-1])
    for part in zip(np.array_split(rows, DEPTH), np.array_split(notes, DEPTH), strict=True):
        season.take_in(*part)
        season.find_medians()
    return season


@kernel
def _follow(season: Season, n_judged: float, rows: Singles, notes: Records) -> None:
    """Judge the season on each row, over the last ``n_judged``, and then take the row in."""
    period, _, past, excess, visits, usual, skill = season
    depth, n, m = past.shape
    for t in range(len(rows)):
        position = position_at(notes[t].time, period, n)
        turn, b = position // n, position % n
        if visits[0, b] != turn or not visits[1, b]:
            visits[0, b], visits[1, b], visits[2, b] = turn, visits[1, b] + 1, 0
        visits[2, b] += 1
        means, share = past[turn % depth, b], 1 / visits[2, b]
        if share == 1 or notes[t].excess > excess[turn % depth, b]:
            excess[turn % depth, b] = notes[t].excess
        for j in range(m):
            x = rows[t, j]
            if share == 1 or np.isnan(means[j]):
                means[j] = x
            elif not np.isnan(x):
                means[j] += share * (x - means[j])
            if not np.isnan(x - usual[b, j]):
                skill[0, j] += 1
                rate, most = 1 / min(skill[0, j], n_judged), max(skill[1, j], skill[2, j])
                most = _LARGEST_MISS * most if most and skill[0, j] > 5 else np.inf
                skill[1, j] += rate * (min(1.0 * abs(x - usual[b, j]), most) - skill[1, j])
                skill[2, j] += rate * (min(1.0 * abs(x - usual[n, j]), most) - skill[2, j])
