"""What each column usually reads at each time of a period, and how well that has foretold it.

A season sees every row, held or not, since what comes on schedule is held at first. So it takes
the median of the last few periods. Its last column is the rows' log surprise, which tells the
times that are always lively.
"""

from typing import Any, NamedTuple

import numpy as np

from streamdpc._compile import Array, Singles, inlined, kernel
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.structs import Struct, fitted

DAY, WEEK = 86_400.0, 604_800.0
# A season helps a channel if it leaves less than this share of the error that no season leaves.
_HELPS = 0.7
_SPREAD_RATE = 0.15
# An error counts as at most this many usual ones.
_LARGEST = 4.0
_ROUNDING = 1e-6  # of a bin, so that a time on its edge always falls the same way


class Profile(Struct):
    """The season in use, for the row's step. Its values are standardised."""

    period: float = fitted()
    level: Singles = fitted("bins", "channels")
    weight: Singles = fitted("bins", "channels")  # 1 over the usual error, or 0 if it is no help
    pace_period: float = fitted()
    pace: Array = fitted("pace_bins")  # how many times the usual surprise is normal at that time


@inlined
def bin_at(profile: Profile, position: float) -> int:
    n = profile.level.shape[0]
    return int(np.floor(position / profile.period * n + _ROUNDING) % n) if n else 0


@inlined
def pace_at(profile: Profile, position: float) -> float:
    n = profile.pace.shape[0]
    return (
        profile.pace[int(np.floor(position / profile.pace_period * n + _ROUNDING) % n)]
        if n
        else 1.0
    )


class Season(NamedTuple):
    """Arrays that are updated in place. All but ``bins`` have the columns last."""

    period: Array  # of one number: in seconds, or in rows if the stream has no times
    bins: Array  # (3, bins): the stretch last written, the periods seen, the rows in that stretch
    past: Singles  # (periods, bins, columns)
    median: Singles  # (bins, columns)
    spread: Singles  # the running mean of the absolute error
    record: Array  # (5, columns): count, bias, error, the level with no season, the error with none
    frame: Array  # (2, columns): the origin and unit of the others, so that singles will do

    @classmethod
    def blank(cls, period: float, rows: float, width: int) -> "Season":
        """Wide streams get fewer bins, which bounds their memory."""
        is_week = period == WEEK
        most = (336 if width <= 26 else 168) if is_week else (288 if width <= 26 else 96)
        n = max(min(round(rows), most), 2)
        return cls(
            np.array([period]),
            np.zeros((3, n)),
            np.full((4 if is_week else 5, n, width), np.nan, np.float32),
            np.full((n, width), np.nan, np.float32),
            np.zeros((n, width), np.float32),
            np.zeros((5, width)),
            np.zeros((2, width)),
        )

    def with_columns(self, sources: np.ndarray) -> "Season":
        def moved(array: np.ndarray, blank: float) -> np.ndarray:
            return np.where(sources >= 0, array[..., sources], blank).astype(array.dtype, order="C")

        tables: Any = zip(self[2:], (np.nan, np.nan, 0.0, 0.0, 0.0), strict=True)
        return Season(self.period, self.bins, *(moved(*table) for table in tables))

    def usual(self) -> Array:
        """Return the (bins, columns) medians in the window's units."""
        return self.frame[0] + self.median * self.frame[1]

    def error_shares(self, rows: float) -> Array:
        """Return each column's error as a share of that with no season, or 1 if that is no help."""
        count, _, error, _, plain = self.record
        # The median of a channel that is mostly zero beats its mean, with no season at all.
        swing = np.fmax.reduce(self.median) - np.fmin.reduce(self.median)
        swing *= (self.median[1:] != self.median[:-1]).mean(axis=0) > 0.2
        helps = (
            (error < _HELPS * plain)
            & (error > 0)
            & (swing > 2 * error)
            & (count >= max(0.9 * rows, 50))
        )
        return np.where(helps, error / np.where(helps, plain, 1.0), 1.0)


@kernel
def record(season: Season, rows: Array, positions: Array, memory: float) -> None:
    """Judge the season on new rows, then take them in. ``memory`` is in rows."""
    period, bins, past, median, spread, scores, frame = season
    depth, n, width = past.shape
    touched = np.zeros(n, np.int64)
    for t in range(rows.shape[0]):
        place = positions[t] / period[0] * n + _ROUNDING
        stretch = np.floor(place)
        b = int(stretch % n)
        if bins[0, b] != stretch or not bins[1, b]:
            bins[0, b], bins[1, b], bins[2, b] = stretch, bins[1, b] + 1, 0
        bins[2, b] += 1
        touched[b], kept = 1, past[int(bins[1, b] % depth), b]
        for j in range(width):
            x = rows[t, j]
            if bins[2, b] == 1:
                kept[j] = np.nan
            if not abs(x) < OVERFLOW:
                continue
            if not frame[1, j]:
                frame[0, j], frame[1, j] = x, abs(x) if x else 1.0
            x = min(max((x - frame[0, j]) / frame[1, j], -1e30), 1e30)
            kept[j] = x if np.isnan(kept[j]) else kept[j] + (x - kept[j]) / bins[2, b]
            if np.isnan(median[b, j]):
                continue
            count, bias, usual, level, plain = (
                scores[0, j] + 1,
                scores[1, j],
                scores[2, j],
                scores[3, j],
                scores[4, j],
            )
            rate, fast = 1 / min(count, memory), 1 / min(count, memory / 4)
            error, off = x - median[b, j] - bias, x - level if count > 1 else 0.0
            most = _LARGEST * max(usual, plain) if count > 5 and plain else np.inf
            scores[0, j], scores[3, j] = count, level + fast * min(max(x - level, -most), most)
            scores[1, j] += rate * (min(max(error, -usual), usual))
            scores[2, j] += rate * (min(abs(error), most) - usual)
            scores[4, j] += rate * (min(abs(off), most) - plain)
            if usual:  # the spread is kept as a multiple of the usual error
                before = spread[b, j] if spread[b, j] else 1.0
                size = min(abs(error) / usual, _LARGEST * before)
                spread[b, j] = before + _SPREAD_RATE / bins[2, b] * (size - before)
    ordered = np.empty(depth)
    for b in range(n):
        for j in range(width if touched[b] else 0):
            k = 0
            for d in range(depth):
                x, i = past[d, b, j], k
                if not np.isnan(x):
                    while i and ordered[i - 1] > x:
                        ordered[i], i = ordered[i - 1], i - 1
                    ordered[i], k = x, k + 1
            median[b, j] = (ordered[(k - 1) // 2] + ordered[k // 2]) / 2 if k else np.nan
