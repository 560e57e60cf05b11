"""Put named rows to the engine, one at a time or in blocks."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from itertools import pairwise
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np

from streamdpc._archive import hashable, pack, unpack, version_of
from streamdpc._compile import Array, Indices
from streamdpc.engine import format_1, format_2
from streamdpc.engine.core import Engine
from streamdpc.engine.decisions.pooling import ANOMALY, NORMAL
from streamdpc.engine.intake.clock import seconds
from streamdpc.engine.intake.kinds import ANGLE, OVERFLOW
from streamdpc.engine.saving import Arrays, Values, capture, restore
from streamdpc.engine.settings import Settings
from streamdpc.engine.step import Results, Room

# The most rows that a block hands the engine at a time.
_CHUNK = 300
_KIND = "detector"


class Outcome(NamedTuple):
    """The fields of `Results` as plain arrays, which are quicker to reach."""

    score: Array
    reconstruction_error: Array
    status: Indices
    leader: Indices
    spell: Indices
    overshoot: Array
    shares: Array
    expected: Array

    @classmethod
    def of(cls, results: Results) -> "Outcome":
        return cls(*(getattr(results, name) for name in cls._fields))


class Feed:
    """An engine, and the row that it has judged but not yet learnt."""

    def __init__(self, settings: Settings) -> None:
        self.engine = Engine(settings)
        self._results = Results(Room(1, 0))
        self.result = Outcome.of(self._results)  # of the row last judged
        self._judged: tuple[bytes, float] | None = None
        self._t, self._time = None, inf  # the last time as it was given, and in seconds
        self._score, self.is_off = 0.0, False
        self.unusual: dict[int, tuple[Array, Array]] = {}  # shares and expected values, by row
        self._new: dict[Hashable, float] | None = None

    @property
    def keys(self) -> list[Hashable]:
        return self.engine.channels.keys

    def __getstate__(self) -> tuple[bytes, list[Hashable], Any]:
        """Pickle through the versioned format. The keys go beside it: they may be anything."""
        values, arrays = capture(self.engine)
        del values["settings"]
        return (
            pack(_KIND, values | {"channels": None}, arrays),
            values["channels"],
            asdict(self.engine.settings),
        )

    def __setstate__(self, state: tuple[bytes, list[Hashable], Any]) -> None:
        data, keys, beside = state
        values, arrays = unpack(_KIND, data)
        if version_of(data) == 1:
            values["last_readings"], beside = beside, values["settings"]
        self._open(version_of(data), Settings(**beside), values | {"channels": keys}, arrays)

    def to_bytes(self, more_values: Values, more_arrays: Arrays) -> bytes:
        values, arrays = capture(self.engine)
        return pack(_KIND, values | more_values, arrays | more_arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> tuple["Feed", Values]:
        feed, (values, arrays) = cls.__new__(cls), unpack(_KIND, data)
        values |= {name: hashable(values.get(name)) for name in ("channels", "last_readings")}
        feed._open(version_of(data), Settings.from_plain(values["settings"]), values, arrays)
        return feed, values

    def _open(self, version: int, settings: Settings, values: Values, arrays: Arrays) -> None:
        Feed.__init__(self, settings)
        if version == 1:
            values, arrays = format_1.upgraded(values, arrays)
        (restore if version > 2 else format_2.restore)(self.engine, values, arrays)

    def judge(self, x: Mapping[Any, Any], t: Any = None) -> float:
        """Return the row's score, and leave the rest of its verdict ready. Nothing is learnt."""
        engine = self.engine
        packed, self._new, own_time = engine.channels.read(x)
        if (t := own_time if t is None else t) is not self._t:
            self._t, self._time = t, t if type(t) is float else inf if t is None else seconds(t)
        time, condition = self._time, engine.off_when
        self.is_off = condition is not None and bool(self._are_off(self.readings(x, t)[0], 1)[0])
        if self.is_off:
            for array, value in zip(self.result, (0.0, 0.0, NORMAL), strict=False):
                array[0] = value
            self._judged = None
            return 0.0
        # Scoring and then learning a row does the arithmetic once.
        if (packed, time) != self._judged:
            window = engine.window
            start, window.time_cells[window.size] = window.size * window.stride, time
            window.row_bytes[start : start + len(packed)] = packed
            engine.judge(1, self._results)
            self._judged, self._score = (packed, time), self.result.score.item()
        if self._new and self._overflowing() and engine.ready:
            for array, value in zip(self.result, (1.0, inf, ANOMALY, 0, 0, inf), strict=False):
                array[0] = value
            self._judged, self._score = None, 1.0
        return self._score

    def _are_off(self, readings: Mapping[Hashable, Any], n_rows: int) -> np.ndarray:
        assert self.engine.off_when
        return self.engine.off_when.holds(readings, n_rows, self.engine.state.learning.off_rows > 0)

    def changing(self) -> Engine:
        """Return the engine, for a call after which a row must be judged again."""
        self._judged = None
        return self.engine

    def readings(self, x: Mapping[Any, Any], t: Any) -> tuple[dict[Hashable, float], Any]:
        """Return a row's numbers, and its time."""
        packed, new, own_time = self.engine.channels.read(x)
        known = dict(zip(self.engine.channels.keys, np.frombuffer(packed).tolist(), strict=True))
        return known | (new or {}), own_time if t is None else t

    def _overflowing(self) -> list[Hashable]:
        return [key for key, value in (self._new or {}).items() if abs(value) >= OVERFLOW]

    def learn(self, x: Mapping[Any, Any], t: Any = None) -> None:
        self.judge(x, t)
        self.learn_judged(x, t)

    def learn_judged(self, x: Mapping[Any, Any], t: Any) -> None:
        if self.is_off:
            self.engine.state.learning.off_rows += 1
            return
        if self._new:
            self.engine.add_channels(self._new)
            self._judged = None
            self.judge(x, t)
        self._judged = None
        self.engine.commit()

    def explanation(self) -> tuple[dict[Hashable, float], dict[Hashable, float]]:
        """Return, by channel, the blame for the row last judged and the expected reading."""
        if self.is_off or not (self.engine.ready and self.engine.state.sizes.channels):
            return {}, {}
        keys, (shares, expected) = self.engine.channels.keys, self.engine.explain()
        blamed = dict(zip(keys, shares.tolist(), strict=True))
        if overflowing := self._overflowing():
            blamed = dict.fromkeys(overflowing, 1 / len(overflowing))
        return blamed, {k: v for k, v in zip(keys, expected.tolist(), strict=True) if v == v}

    def reconstruction(self, less_row: bool = False) -> dict[Hashable, float]:
        """Return the row last judged as the model rebuilds it, or how far that is from the row.

        A differenced channel gives its change, and a price its log return.
        """
        engine = self.engine
        if self.is_off or not engine.ready:
            return {}
        model, intake = engine.draft.model, engine.draft.intake
        columns = model.scaling.columns
        values = model.scaling.centre + model.reconstruction / model.scaling.per_unit
        if less_row:
            values = values - model.values
        if intake.any_converted:
            values *= intake.unit[columns]
            values[(intake.kind[columns] == ANGLE) & (not less_row)] %= 360
        keys = engine.channels.keys
        return {keys[j]: value for j, value in zip(columns.tolist(), values.tolist(), strict=True)}

    def factors(self) -> list[float]:
        """Return each factor's newest value at the row last judged, and 0 for those not in use."""
        engine = self.engine
        values = [0.0] * engine.window.capacity.factors
        if engine.ready:
            model = engine.draft.model
            values[: model.sizes.factors] = model.reading_state[model.sensors.newest].tolist()
        return values

    def process(
        self, rows: Array, keys: Sequence[Hashable], times: Array, in_full: bool = False
    ) -> Outcome:
        """Judge and learn each row. Shares are by the columns of ``rows``.

        Unless ``in_full`` they are for alarms only, and `unusual` has those of some calm rows.
        """
        out = Outcome.of(Results(Room(*rows.shape)))
        out.expected[:] = nan
        self._judged, self.unusual = None, {}
        off = np.zeros(len(rows), bool)
        if self.engine.off_when:
            off = self._are_off(dict(zip(keys, rows.T, strict=True)), len(rows))
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(off)) + 1, len(rows)]):
            if off[start:stop].any():
                out.status[start:stop] = NORMAL
                self.engine.state.learning.off_rows += stop - start
            else:
                self._process(rows[:stop], keys, times, in_full, int(start), out)
        return out

    def _process(
        self,
        rows: Array,
        keys: Sequence[Hashable],
        times: Array,
        in_full: bool,
        i: int,
        out: Outcome,
    ) -> None:
        """Fill in ``out`` from row ``i`` on."""
        engine, known = self.engine, None
        while i < len(rows):
            if known != engine.channels.keys:
                known = list(engine.channels.keys)
                target = np.array([engine.channels.column.get(key, -1) for key in keys], np.intp)
                present, unknown = np.flatnonzero(target >= 0), np.flatnonzero(target < 0)
                in_order = np.array_equal(target, np.arange(len(known)))
                results = Results(Room(min(_CHUNK, len(rows)), len(known)))
                results.in_full, part = in_full, Outcome.of(results)
            chunk = rows[i : i + engine.reserve(min(len(rows) - i, _CHUNK))]
            if len(unknown) and not (empty := np.isnan(chunk[:, unknown]).all(axis=1)).all():
                chunk = chunk[: empty.argmin()]
            if not len(chunk):  # this row brings a new channel
                x = dict(zip(keys, rows[i].tolist(), strict=True))
                self.judge(x, times[i])
                for whole, single in zip(out[:-2], self.result, strict=False):
                    whole[i] = single[0]
                if out.score[i] > 0.5:
                    blamed, expected = self.explanation()
                    out.expected[i] = [expected.get(key, nan) for key in keys]
                    out.shares[i] = [blamed.get(key, 0.0) for key in keys]
                self.learn(x, times[i])
                i += 1
                continue
            free = engine.window.rows[engine.window.size :][: len(chunk), : len(known)]
            engine.window.times[engine.window.size :][: len(chunk)] = times[i : i + len(chunk)]
            if in_order:
                free[:] = chunk
            else:
                free[:] = nan
                free[:, target[present]] = chunk[:, present]
            n = engine.judge(len(chunk), results)
            for whole, piece in zip(out[:-2], part, strict=False):
                whole[i : i + n] = piece[:n]
            alarms = (part.score[:n] > (0.0 if in_full else 0.5)).nonzero()[0][:, None]
            if len(alarms):
                out.shares[i + alarms, present] = part.shares[alarms, target[present]]
                out.expected[i + alarms, present] = part.expected[alarms, target[present]]
            if 0 < part.score[top := int(part.score[:n].argmax())] <= 0.5:
                shares = np.where(target >= 0, part.shares[top, target], 0.0)
                self.unusual[i + top] = shares, part.expected[top, target]
            engine.commit()
            i += n
