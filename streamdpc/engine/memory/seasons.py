"""What each column usually reads at each time of a period, and how well that has foretold it.

A season sees every row, held or not, since what comes on schedule is held at first. So it takes
the median of the last few periods. Its last column is how far each bin's worst row was over the
watch lines, which tells the times that are always lively.
"""

from typing import Any, NamedTuple

import numpy as np

from streamdpc._compile import Array, Singles, kernel, lean_kernel
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.structs import moved

DAY, WEEK = 86_400.0, 604_800.0
# A season helps a channel if it leaves less than this share of the error that no season leaves.
_HELPS = 0.7
_SPREAD_RATE = 0.15
# An error counts as at most this many usual ones.
_LARGEST = 4.0


@lean_kernel
def stretch_at(position: float, period: float, n_bins: int) -> float:
    """Count the bins since time began. A time on a bin's edge always falls the same way."""
    return np.floor(position / period * n_bins + 1e-6)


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
        most = (168 if is_week else 144) * (2 if width <= 5 else 1)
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
        tables: Any = zip(self[2:], (np.nan, np.nan, 0.0, 0.0, 0.0), strict=True)
        return Season(self.period, self.bins, *(moved(a, sources, blank) for a, blank in tables))

    def usual(self, columns: Any) -> Array:
        """Return these columns' medians in the window's units."""
        origin, unit = self.frame.take(columns, 1)
        return origin + self.median.take(columns, 1) * unit

    def error_shares(self, rows: float) -> Array:
        """Return each column's error as a share of that with no season, or 1 if that is no help."""
        count, _, error, _, plain = self.record
        helps = (error < _HELPS * plain) & (error > 0) & (count >= max(0.9 * rows, 50))
        if helps.any():
            # The median of a channel that is mostly zero beats its mean, with no season at all.
            median = self.median
            helps &= np.fmax.reduce(median) - np.fmin.reduce(median) > 2 * error
            helps &= (median[1:] != median[:-1]).mean(axis=0) > 0.2
        return np.where(helps, error / np.where(helps, plain, 1.0), 1.0)


@kernel
def record(season: Season, rows: Array, positions: Array, memory: float) -> None:
    """Judge the season on new rows, then take them in. ``memory`` is in rows."""
    bins, (depth, n, width) = season.bins, season.past.shape
    origin, unit = season.frame[0], season.frame[1]
    for j in range(width):
        for t in range(rows.shape[0]):
            if unit[j]:
                break
            first = rows[t, j]
            if abs(first) < OVERFLOW:
                origin[j], unit[j] = first, abs(first) if first else 1.0
    touched, values, errors = np.zeros(n), np.empty(width), np.empty(width)
    for t in range(rows.shape[0]):
        stretch = stretch_at(positions[t], season.period[0], n)
        b = int(stretch) % n
        if bins[0, b] != stretch or not bins[1, b]:
            bins[0, b], bins[1, b], bins[2, b] = stretch, bins[1, b] + 1, 0
        bins[2, b] += 1
        touched[b], kept, share = 1, season.past[int(bins[1, b]) % depth, b], 1 / bins[2, b]
        for j in range(width):
            x = rows[t, j]
            value = min(max((x - origin[j]) / unit[j], -1e30), 1e30)
            values[j] = value if abs(x) < OVERFLOW else np.nan
        worst = values[-1] if share == 1 else np.fmax(values[-1], kept[-1])
        for j in range(width):
            x, mean = values[j], np.float64(kept[j])
            moved = mean if np.isnan(x) else mean + (x - mean) * share
            kept[j] = x if np.isnan(mean) | (share == 1) else moved
        kept[-1] = worst
        _judge(season.record, season.median[b], season.spread[b], values, errors, memory, share)
    for b in range(n):
        if touched[b]:
            _take_medians(season.past, b, season.median[b])


@lean_kernel
def _judge(
    scores: Array,
    median: Singles,
    spread: Singles,
    values: Array,
    errors: Array,
    memory: float,
    share: float,
) -> None:
    """Take a row into the `Season.record` and its bin's spread. A gap gives rates of zero."""
    counts, biases, usuals, levels, plains = scores[0], scores[1], scores[2], scores[3], scores[4]
    for j in range(values.shape[0]):
        errors[j] = values[j] - median[j] - biases[j]
    for j in range(values.shape[0]):  # the spread is kept as a multiple of the usual error
        old, usual, error = np.float64(spread[j]), usuals[j], errors[j]
        before = old if old else 1.0
        new = before + _SPREAD_RATE * share * (min(abs(error) / usual, _LARGEST * before) - before)
        spread[j] = old if np.isnan(error) | (usual == 0) else new
    for j in range(values.shape[0]):
        error, usual, level, plain, x = errors[j], usuals[j], levels[j], plains[j], values[j]
        step = 0.0 if np.isnan(error) else 1.0
        error, off = error if step else 0.0, x - level if step else 0.0
        count = counts[j] = counts[j] + step
        rate = step / max(min(count, memory), 1.0)
        fast = max(rate, step * (4 / memory))
        most = _LARGEST * max(usual, plain) if (count > 5) & (plain != 0) else np.inf
        levels[j] = level + fast * min(max(off, -most), most)
        biases[j] += rate * min(max(error, -usual), usual)
        usuals[j] = usual + rate * (min(abs(error), most) - usual)
        plains[j] = plain + rate * (min(abs(off) if count > 1 else 0.0, most) - plain)


@lean_kernel
def _take_medians(past: Singles, b: int, out: Singles) -> None:
    """Find the median over four or five periods by a sorting network, with gaps sorted last."""
    last, top = past.shape[0] - 1, np.float32(np.inf)
    for j in range(out.shape[0]):
        p, q, r, s, t = past[0, b, j], past[1, b, j], past[2, b, j], past[3, b, j], past[last, b, j]
        p, q, r = p if p < top else top, q if q < top else top, r if r < top else top
        s, t = s if s < top else top, t if (t < top) & (last == 4) else top
        p, q, s, t = min(p, q), max(p, q), min(s, t), max(s, t)
        r, t = min(r, t), max(r, t)
        r, s, q, t = min(r, s), max(r, s), min(q, t), max(q, t)
        p, s = min(p, s), max(p, s)
        p, r, q, s = min(p, r), max(p, r), min(q, s), max(q, s)
        q, r = min(q, r), max(q, r)
        lower = r if t < top else q if r < top else p
        upper = r if s < top else q if q < top else p
        out[j] = (np.float64(lower) + upper) / 2 if p < top else np.nan
