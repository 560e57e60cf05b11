"""Is this unlike anything that the stream has shown?

A moment is described by each channel's fast mean, slow mean and mean absolute change. Its error
is its distance from the nearest of a sample of earlier moments, all of which were learnt.
"""

from typing import ClassVar

import numpy as np

from streamdpc._compile import Array, Singles, inlined, kernel
from streamdpc.engine.checks.base import Check, Tail
from streamdpc.engine.model.model import Model
from streamdpc.engine.model.refit import Past
from streamdpc.engine.structs import fitted, running, scratch

_SAMPLE = 128
_FAST, _SLOW, _CHANGE = 0.3, 0.04, 0.1
# A moment joins the sample only this many rows later, or it would be its own nearest.
_AGE = 50
# Neighbouring moments say much the same, so one in this many is searched, and one is offered.
_EVERY = 4
# The sample leans to the last this many offers, so that it forgets in the end.
_MEMORY = 10_000
_FARTHEST = 30.0
# When this many suspect rows are over, the means start again from the nearest moment.
_EPISODE = 8
# No feature is held closer than this share of its channel's deviation in the window.
_CLOSEST = 0.5


class Novel(Check):
    tail: ClassVar[Tail | None] = Tail(weight=0.05)
    may_hold: ClassVar[bool] = False  # or a stream that moves on could never be learnt
    suits_prices: ClassVar[bool] = False

    # Moments are in the window's units: all fast means, then all slow ones, then all changes.
    sample: Singles = fitted("features", _SAMPLE)  # as (moment - origin) * gain
    n_offered: int = fitted()
    too_few: int = fitted()  # for a sample that is begun again under lines made for a full one
    origin: Array = fitted("features")
    gain: Array = fitted("features")
    moment: Array = running("features")
    last: Array = running("channels")
    gap: Array = running("features")  # from the nearest, scaled
    error: float
    rows_to_search: int
    suspect_rows: int
    point: Singles = scratch("features")
    distances: Singles = scratch(_SAMPLE)

    def refit(self, model: Model, past: Past, afresh: bool) -> None:
        if past.has_new_channels or not self.gain.any():
            self.forget()
        n_new = past.n_new if self.n_offered else len(past.believed)
        _remember(self, model, past.believed, n_new)

    def forget(self) -> None:
        self.too_few = min(self.n_offered, _SAMPLE) // 2
        self.n_offered = 0

    def measure(self, model: Model, calm_rows: int) -> float:
        _describe(self, model, model.believed)
        self.rows_to_search -= 1
        is_over = calm_rows > 0 and self.suspect_rows >= _EPISODE
        self.suspect_rows = 0 if calm_rows else self.suspect_rows + 1
        if (self.rows_to_search > 0 and not is_over) or self.n_offered <= self.too_few:
            return self.error
        self.rows_to_search, point = _EVERY, self.point
        for i in range(point.shape[0]):
            z = (self.moment[i] - self.origin[i]) * self.gain[i]
            point[i] = min(max(z, -_FARTHEST), _FARTHEST)
        nearest = _nearest(self)
        self.error = float(self.distances[nearest]) / point.shape[0] + 1e-6
        cut = np.sqrt(self.ceiling / self.error)
        if is_over and self.error > self.line / 2:
            self.error = cut = 0.0
        for i in range(point.shape[0]):
            self.gap[i] = point[i] - self.sample[i, nearest]
        for i in range(point.shape[0] if cut < 1 else 0):
            self.moment[i] = self.origin[i] + (point[i] - (1 - cut) * self.gap[i]) / self.gain[i]
        return self.error

    def blame(self, model: Model, out: Array) -> None:
        m = out.shape[0]
        for j in range(m):
            out[j] = self.gap[j] ** 2 + self.gap[m + j] ** 2 + self.gap[2 * m + j] ** 2


@inlined
def _nearest(novel: Novel) -> int:
    """Fill in the point's squared distances from the sample, and return where the least is."""
    point, sample, distances = novel.point, novel.sample, novel.distances
    for k in range(_SAMPLE):
        distances[k] = 0.0
    for i in range(0, point.shape[0], 3):
        x, y, z, xs, ys, zs = (
            point[i],
            point[i + 1],
            point[i + 2],
            sample[i],
            sample[i + 1],
            sample[i + 2],
        )
        for k in range(_SAMPLE):
            dx, dy, dz = x - xs[k], y - ys[k], z - zs[k]
            distances[k] += dx * dx + dy * dy + dz * dz
    nearest, least = 0, distances[0]
    for k in range(min(novel.n_offered, _SAMPLE)):
        if distances[k] < least:
            nearest, least = k, distances[k]
    return nearest


@inlined
def _describe(novel: Novel, model: Model, z: Array) -> None:
    m = z.shape[0]
    fast, slow, change = novel.moment[:m], novel.moment[m : 2 * m], novel.moment[2 * m :]
    for j in range(m):
        x = model.scaling.centre[j] + z[j] / model.scaling.per_unit[j]
        fast[j] += _FAST * (x - fast[j])
        slow[j] += _SLOW * (x - slow[j])
        change[j] += _CHANGE * (abs(x - novel.last[j]) - change[j])
        novel.last[j] = x


@kernel
def _remember(novel: Novel, model: Model, rows: Array, n_new: int) -> None:
    """Offer the moments that have come of age to the sample, and scale it by its own spread."""
    (n, m), sample = rows.shape, np.empty(novel.sample.shape)
    for i in range(3 * m):
        origin, gain = novel.origin[i], novel.gain[i]
        for k in range(min(novel.n_offered, _SAMPLE)):
            sample[i, k] = origin + novel.sample[i, k] / gain
    first = max(n - n_new - _AGE, min(_AGE, n // 2))
    start = max(first - 2 * _AGE, 0)
    for j in range(m):
        x = model.scaling.centre[j] + rows[start, j] / model.scaling.per_unit[j]
        novel.moment[j] = novel.moment[m + j] = novel.last[j] = x
        novel.moment[2 * m + j] = 0.0
    for t in range(start, n):
        _describe(novel, model, rows[t])
        if first <= t < n - _AGE and t % _EVERY == 0:
            k = novel.n_offered
            novel.n_offered = k + 1
            if k >= _SAMPLE:  # a fixed scramble stands in for chance, so that replay agrees
                k = int(k * 0.6180339887 % 1 * min(k + 1, _MEMORY))
            for i in range(3 * m if k < _SAMPLE else 0):
                sample[i, k] = novel.moment[i]
    count = min(novel.n_offered, _SAMPLE)
    for i in range(3 * m):
        origin = squares = 0.0
        for k in range(count):
            origin += sample[i, k] * (1 / count)
        for k in range(count):
            squares += min(abs(sample[i, k] - origin), 1e150) ** 2 * (1 / count)
        gain = 1 / max(np.sqrt(squares), _CLOSEST / model.scaling.per_unit[i % m])
        novel.origin[i], novel.gain[i] = origin, gain
        for k in range(count):
            novel.sample[i, k] = (sample[i, k] - origin) * gain
    novel.error, novel.rows_to_search = 0.0, 0
