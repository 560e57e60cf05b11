"""Put named rows to the engine, one at a time or in blocks."""

from collections.abc import Hashable, Mapping, Sequence
from math import inf, nan
from typing import Any

import numpy as np

from streamdpc._archive import hashable, pack, unpack
from streamdpc._compile import Array
from streamdpc.engine import model as at
from streamdpc.engine.differencing import Differencer
from streamdpc.engine.settings import Settings
from streamdpc.engine.state import capture, restore
from streamdpc.engine.step import SCORE, SHARES
from streamdpc.engine.stream import Engine
from streamdpc.engine.verdict import ANOMALY
from streamdpc.engine.window import OVERFLOW

# The most rows that a block hands the engine at a time.
_CHUNK = 512
_KIND = "detector"


class Feed:
    """An engine, and the row that it has judged but not yet learnt."""

    def __init__(self, settings: Settings) -> None:
        self.engine = Engine(settings)
        self.differencer = None
        if settings.differencing:
            self.differencer = Differencer(logarithm=settings.differencing == "log")
        self.result = np.zeros((1, SHARES))  # of the row last judged
        self._judged: bytes | None = None
        self._done = 0
        self._new: dict[Hashable, float] | None = None

    def __getstate__(self) -> tuple[bytes, list[Hashable], list[tuple[Hashable, float]]]:
        """Pickle through the versioned format. The keys go beside it: they may be anything."""
        values, arrays = capture(self.engine, self.differencer)
        keys, last = values.pop("channels"), values.pop("last_readings")
        return pack(_KIND, values, arrays), keys, last

    def __setstate__(
        self, state: tuple[bytes, list[Hashable], list[tuple[Hashable, float]]]
    ) -> None:
        values, arrays = unpack(_KIND, state[0])
        Feed.__init__(self, Settings(**values["settings"]))
        values.update(channels=state[1], last_readings=state[2])
        restore(self.engine, self.differencer, values, arrays)

    def to_bytes(self) -> bytes:
        return pack(_KIND, *capture(self.engine, self.differencer))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Feed":
        values, arrays = unpack(_KIND, data)
        feed = cls(Settings(**values["settings"]))
        for name in ("channels", "last_readings"):
            values[name] = hashable(values[name])
        restore(feed.engine, feed.differencer, values, arrays)
        return feed

    def differenced(self, x: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Return the row as the engine sees it."""
        return self.differencer.changes(self.differencer.levels(x)) if self.differencer else x

    def judge(self, x: Mapping[Any, Any]) -> float:
        """Return the row's score, and leave the rest of its verdict ready. Nothing is learnt."""
        self._judge(self.differenced(x) if self.differencer else x)
        return self.result.item(SCORE)

    def learn(self, x: Mapping[Any, Any]) -> None:
        if self.differencer:
            levels = self.differencer.levels(x)
            x = self.differencer.changes(levels)
            self.differencer.remember(levels)
        self._learn(x)

    def rebaseline(self) -> None:
        self.engine.rebaseline()
        self._judged = None

    def _judge(self, x: Mapping[Any, Any]) -> None:
        engine = self.engine
        packed, self._new = engine.channels.read(x)
        if packed != self._judged:  # scoring and then learning a row does the arithmetic once
            engine.window.place(packed)
            self._done = engine.judge(1, self.result)
            self._judged = packed
        if self._new and self._overflowing() and engine.ready:
            self.result[0] = 1.0, inf, ANOMALY
            self._judged = None

    def _overflowing(self) -> list[Hashable]:
        return [key for key, value in (self._new or {}).items() if abs(value) >= OVERFLOW]

    def _learn(self, x: Mapping[Any, Any]) -> None:
        self._judge(x)
        if self._new:
            self.engine.channels.add(self._new)
            self.engine.reserve(1)
            self._judge(x)
        self._judged = None
        self.engine.commit(self._done)

    def contributions(self) -> dict[Hashable, float]:
        """Return each channel's share of the error of the row last judged."""
        if not self.engine.ready:
            return {}
        if keys := self._overflowing():
            return dict.fromkeys(keys, 1 / len(keys))
        return dict(zip(self.engine.channels.keys, self.engine.shares().tolist(), strict=True))

    def reconstruction(self) -> dict[Hashable, float]:
        """Return the row last judged as the model rebuilds it, missing cells included."""
        engine = self.engine
        if not engine.ready or engine.model is None:
            return {}
        table, columns = engine.model.table, engine.model.columns
        m = len(columns)
        values = table[at.CENTRE, :m] + engine.ahead[at.FIT, :m] / table[at.PER_UNIT, :m]
        keys = engine.channels.keys
        return {keys[j]: value for j, value in zip(columns.tolist(), values.tolist(), strict=True)}

    def factors(self) -> list[float]:
        """Return each factor's newest value at the row last judged, and 0 for those not in use."""
        engine = self.engine
        values = [0.0] * engine.window.n_factors
        if engine.ready and engine.model is not None:
            newest = engine.model.newest
            values[: len(newest)] = engine.ahead[at.FACTORS, newest].tolist()
        return values

    def process(self, rows: Array, keys: Sequence[Hashable]) -> tuple[Array, Array]:
        """Judge and learn each row. Return the results, and each alarm's shares by column."""
        if self.differencer:
            rows = self.differencer.step_block(rows, keys)
        engine = self.engine
        results, shares = np.empty((len(rows), SHARES)), np.zeros(rows.shape)
        self._judged = None
        i, known = 0, None
        while i < len(rows):
            if known != engine.channels.keys:
                known = list(engine.channels.keys)
                target = np.array([engine.channels.column.get(key, -1) for key in keys], np.intp)
                present, unknown = np.flatnonzero(target >= 0), np.flatnonzero(target < 0)
                in_order = np.array_equal(target, np.arange(len(known)))
                scratch = np.empty((min(_CHUNK, len(rows)), SHARES + len(known)))
            chunk = rows[i : i + min(engine.stretch(), _CHUNK)]
            if len(unknown) and not (empty := np.isnan(chunk[:, unknown]).all(axis=1)).all():
                chunk = chunk[: empty.argmin()]
            if not len(chunk):  # this row brings a new channel
                x = dict(zip(keys, rows[i].tolist(), strict=True))
                self._judge(x)
                results[i] = self.result
                if results[i, SCORE] > 0.5:
                    blamed = self.contributions()
                    shares[i] = [blamed.get(key, 0.0) for key in keys]
                self._learn(x)
                i += 1
                continue
            engine.reserve(len(chunk))
            free = engine.window.rows[engine.window.size :][: len(chunk), : len(known)]
            if in_order:
                free[:] = chunk
            else:
                free[:] = nan
                free[:, target[present]] = chunk[:, present]
            done = engine.judge(len(chunk), scratch)
            n = abs(done)
            results[i : i + n] = scratch[:n, :SHARES]
            alarms = (scratch[:n, SCORE] > 0.5).nonzero()[0][:, None]
            if len(alarms):
                shares[i + alarms, present] = scratch[alarms, SHARES + target[present]]
            engine.commit(done)
            i += n
        return results, shares
