"""Put named rows to the engine, one at a time or in blocks."""

from collections.abc import Hashable, Mapping, Sequence
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np

from streamdpc._archive import hashable, pack, unpack, version_of
from streamdpc._compile import Array, Indices
from streamdpc.engine import format_1
from streamdpc.engine.core import Engine
from streamdpc.engine.decisions.pooling import ANOMALY
from streamdpc.engine.intake.differencing import Differencer
from streamdpc.engine.model.window import OVERFLOW
from streamdpc.engine.saving import capture, restore
from streamdpc.engine.settings import Settings
from streamdpc.engine.step import Results, Room

# The most rows that a block hands the engine at a time.
_CHUNK = 512
_KIND = "detector"


class Outcome(NamedTuple):
    """The fields of `Results` as plain arrays, which are quicker to reach."""

    score: Array
    reconstruction_error: Array
    status: Indices
    leader: Indices
    shares: Array

    @classmethod
    def of(cls, results: Results) -> "Outcome":
        return cls(*(getattr(results, name) for name in cls._fields))


class Feed:
    """An engine, and the row that it has judged but not yet learnt."""

    def __init__(self, settings: Settings) -> None:
        self.engine = Engine(settings)
        self.differencer = None
        if settings.differencing:
            self.differencer = Differencer(logarithm=settings.differencing == "log")
        self._results = Results(Room(1, 0))
        self.result = Outcome.of(self._results)  # of the row last judged
        self._judged: bytes | None = None
        self._new: dict[Hashable, float] | None = None

    def __getstate__(self) -> tuple[bytes, list[Hashable], list[tuple[Hashable, float]]]:
        """Pickle through the versioned format. The keys go beside it: they may be anything."""
        values, arrays = self._capture()
        keys, last = values.pop("channels"), values.pop("last_readings")
        return pack(_KIND, values, arrays), keys, last

    def __setstate__(
        self, state: tuple[bytes, list[Hashable], list[tuple[Hashable, float]]]
    ) -> None:
        self._open(state[0], channels=state[1], last_readings=state[2])

    def to_bytes(self) -> bytes:
        return pack(_KIND, *self._capture())

    @classmethod
    def from_bytes(cls, data: bytes) -> "Feed":
        feed = cls.__new__(cls)
        feed._open(data)
        return feed

    def _capture(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        values, arrays = capture(self.engine)
        values["last_readings"] = list(self.differencer.last.items()) if self.differencer else []
        return values, arrays

    def _open(self, data: bytes, **keyed: Any) -> None:
        values, arrays = unpack(_KIND, data)
        values |= keyed or {name: hashable(values[name]) for name in ("channels", "last_readings")}
        Feed.__init__(self, Settings(**values["settings"]))
        if self.differencer:
            self.differencer.last = dict(values["last_readings"])
        if version_of(data) == 1:
            restore(self.engine, *format_1.upgraded(values, arrays))
            self.engine.rebuild()
        else:
            restore(self.engine, values, arrays)

    def differenced(self, x: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Return the row as the engine sees it."""
        return self.differencer.changes(self.differencer.levels(x)) if self.differencer else x

    def judge(self, x: Mapping[Any, Any]) -> float:
        """Return the row's score, and leave the rest of its verdict ready. Nothing is learnt."""
        self._judge(self.differenced(x) if self.differencer else x)
        return self.result.score.item()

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
            engine.judge(1, self._results)
            self._judged = packed
        if self._new and self._overflowing() and engine.ready:
            for array, value in zip(self.result, (1.0, inf, ANOMALY, 0), strict=False):
                array[0] = value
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
        self.engine.commit()

    def contributions(self) -> dict[Hashable, float]:
        """Return each channel's share of the error of the row last judged."""
        if not self.engine.ready:
            return {}
        if keys := self._overflowing():
            return dict.fromkeys(keys, 1 / len(keys))
        shares = self.engine.shares(self.result.leader.item())
        return dict(zip(self.engine.channels.keys, shares.tolist(), strict=True))

    def reconstruction(self) -> dict[Hashable, float]:
        """Return the row last judged as the model rebuilds it, missing cells included."""
        engine = self.engine
        if not engine.ready:
            return {}
        model = engine.draft.model
        columns = model.scaling.columns
        values = model.scaling.centre + model.reconstruction / model.scaling.per_unit
        keys = engine.channels.keys
        return {keys[j]: value for j, value in zip(columns.tolist(), values.tolist(), strict=True)}

    def factors(self) -> list[float]:
        """Return each factor's newest value at the row last judged, and 0 for those not in use."""
        engine = self.engine
        values = [0.0] * engine.window.capacity.factors
        if engine.ready:
            model = engine.draft.model
            values[: model.sizes.factors] = model.reading_state[model.newest].tolist()
        return values

    def process(self, rows: Array, keys: Sequence[Hashable]) -> Outcome:
        """Judge and learn each row. Shares are by the columns of ``rows``, and for alarms only."""
        if self.differencer:
            rows = self.differencer.step_block(rows, keys)
        engine = self.engine
        out = Outcome.of(Results(Room(*rows.shape)))
        self._judged = None
        i, known = 0, None
        while i < len(rows):
            if known != engine.channels.keys:
                known = list(engine.channels.keys)
                target = np.array([engine.channels.column.get(key, -1) for key in keys], np.intp)
                present, unknown = np.flatnonzero(target >= 0), np.flatnonzero(target < 0)
                in_order = np.array_equal(target, np.arange(len(known)))
                results = Results(Room(min(_CHUNK, len(rows)), len(known)))
                part = Outcome.of(results)
            chunk = rows[i : i + min(engine.rows_to_judge(), _CHUNK)]
            if len(unknown) and not (empty := np.isnan(chunk[:, unknown]).all(axis=1)).all():
                chunk = chunk[: empty.argmin()]
            if not len(chunk):  # this row brings a new channel
                x = dict(zip(keys, rows[i].tolist(), strict=True))
                self._judge(x)
                for whole, single in zip(out[:-1], self.result, strict=False):
                    whole[i] = single[0]
                if out.score[i] > 0.5:
                    blamed = self.contributions()
                    out.shares[i] = [blamed.get(key, 0.0) for key in keys]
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
            n = engine.judge(len(chunk), results)
            for whole, piece in zip(out[:-1], part, strict=False):
                whole[i : i + n] = piece[:n]
            alarms = (part.score[:n] > 0.5).nonzero()[0][:, None]
            if len(alarms):
                out.shares[i + alarms, present] = part.shares[alarms, target[present]]
            engine.commit()
            i += n
        return out
