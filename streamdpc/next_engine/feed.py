"""Put named rows to the engine, one at a time or in blocks."""

from collections import namedtuple
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict
from itertools import compress, zip_longest
from math import inf, nan
from typing import Any

import numpy as np

from streamdpc._archive import hashable, pack, unpack, version_of
from streamdpc.next_engine import migration, saving
from streamdpc.next_engine._compile import Array, Indices, Records
from streamdpc.next_engine.checks import NORMAL
from streamdpc.next_engine.core import Engine
from streamdpc.next_engine.intake.channels import seconds
from streamdpc.next_engine.intake.condition import Condition
from streamdpc.next_engine.memory.window import SPARE_ROWS, as_bytes, moved
from streamdpc.next_engine.saving import Arrays, Values
from streamdpc.next_engine.settings import Settings
from streamdpc.next_engine.step.state import GAPS, NOTE, REPEATS
from streamdpc.next_engine.view import View

# Which rows of a block are explained. The second adds the highest calm row of each stretch.
ALARMS, HIGHEST, ALL = range(3)
_FIRST = np.zeros(1, np.int64)
_KIND = "detector"
Note: Any = namedtuple("Note", NOTE.names or ())  # type: ignore[misc]
_OFF = Note._make(np.zeros(1, NOTE).item())._replace(status=NORMAL)  # type: ignore[call-arg]
# Of a block: its notes, and by column the shares and expected readings of the rows explained.
Outcome = tuple[Records, Array, Array]


class Feed:
    """An engine, and the row that it has judged but not yet learnt."""

    def __init__(self, settings: Settings) -> None:
        self.engine, self.off_when = Engine(settings), Condition.of(settings.off_when)
        self._judged: tuple[bytes, float] | None = None
        self._explained: list[Array] = []
        self._t, self._time = None, inf  # the last time as it was given, and in seconds
        self._score, self.is_off = 0.0, False
        self._new: dict[Hashable, float] | None = None

    @property
    def keys(self) -> list[Hashable]:
        return self.engine.channels.keys

    def __getstate__(self) -> tuple[bytes, list[Hashable], Any]:
        """Pickle through the versioned format. The keys go beside it: they may be anything."""
        data = pack(_KIND, *saving.capture(self.changing()))
        return data, self.keys, asdict(self.engine.settings)

    def __setstate__(self, state: tuple[bytes, list[Hashable], Any]) -> None:
        (data, keys, beside), (values, arrays) = state, unpack(_KIND, state[0])
        if version_of(data) == 1:
            values["last_readings"], beside = beside, values["settings"]
        self._open(version_of(data), Settings(**beside), values | {"channels": keys}, arrays)

    def to_bytes(self, more_values: Values, more_arrays: Arrays) -> bytes:
        values, arrays = saving.capture(self.changing())
        values |= {"settings": self.engine.settings.plain(), "channels": self.keys}
        return pack(_KIND, values | more_values, arrays | more_arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> tuple["Feed", Values]:
        feed, (values, arrays) = cls.__new__(cls), unpack(_KIND, data)
        values |= {name: hashable(values.get(name)) for name in ("channels", "last_readings")}
        feed._open(version_of(data), Settings.from_plain(values["settings"]), values, arrays)
        return feed, values

    def _open(self, version: int, settings: Settings, values: Values, arrays: Arrays) -> None:
        Feed.__init__(self, settings)
        if version < 4:
            return migration.restore(self.engine, version, values, arrays)
        saving.restore(self.engine, values, arrays)

    def changing(self) -> Engine:
        """Return the engine, for a call after which a row must be judged again."""
        self._judged = None
        return self.engine

    def change(self, settings: Settings) -> None:
        self.changing().change(settings)
        self.off_when = Condition.of(settings.off_when)

    def view(self, after_row: bool = False) -> View:
        """Show what has been learnt, or how things stand after the row last judged."""
        return View(self.engine, self.engine.draft if after_row else self.engine.running)

    def judge(self, x: Mapping[Any, Any], t: Any = None) -> float:
        """Return the row's score, and leave the rest of its verdict ready. Nothing is learnt."""
        packed, self._new, own_time = self.engine.channels.read(x)
        if (t := own_time if t is None else t) is not self._t:
            self._t, self._time = t, t if type(t) is float else inf if t is None else seconds(t)
        self.is_off = self.off_when is not None and self._are_off(self.readings(x, t)[0], 1)[0]
        if self.is_off:
            return 0.0
        # Scoring and then learning a row does the arithmetic once.
        if (packed, self._time) != self._judged:
            window, size = self.engine.memory.window, len(packed)
            window.bytes[window.end * size : (window.end + 1) * size] = packed
            window.times[window.end] = self._time
            self._judged, self._explained = (packed, self._time), []
            self._score = self.engine.judge(1)
            if self._score > 0.5:
                self._explained = list(self.engine.explain(_FIRST))
                self._score = self.note().score
        return self._score

    def _are_off(self, readings: Mapping[Hashable, Any], n_rows: int) -> np.ndarray:
        assert self.off_when
        return self.off_when.holds(readings, n_rows, self.engine.running.clock["off_rows"][0] > 0)

    def readings(self, x: Mapping[Any, Any], t: Any) -> tuple[dict[Hashable, float], Any]:
        """Return a row's numbers, and its time."""
        packed, new, own_time = self.engine.channels.read(x)
        known = dict(zip(self.keys, np.frombuffer(packed).tolist(), strict=True))
        return known | (new or {}), own_time if t is None else t

    def learn_judged(self, x: Mapping[Any, Any], t: Any) -> None:
        if self.is_off:
            self.changing().running.clock["off_rows"] += 1
            return
        if self._new:
            self.changing().add_channels(self._new)
            self.judge(x, t)
        self._judged = None
        self.engine.commit(1)

    def allow_runs(self, reason: str, keys: Iterable[Hashable], n_rows: int | None) -> None:
        """Let channels be `stuck` or `silent` for this many rows more, or else until it ends."""
        runs = self.changing().running.runs[REPEATS if reason == "stuck" else GAPS]
        for j in {self.engine.channels.column.get(key, -1) for key in keys} & {*range(len(runs))}:
            runs["limit"][j] = inf
            if n_rows is None:
                runs["length"][j] = max(runs["length"][j], 1)
            else:
                runs["longest"][j] = max(2 * runs["longest"][j], 10) + n_rows

    def note(self) -> Any:
        """Return the step's note on the row last judged, with the fields of `NOTE`."""
        if self.is_off:
            return _OFF
        window = self.engine.memory.window
        return Note._make(window.buffers.notes.item(window.end))

    def explanation(self) -> tuple[dict[Hashable, float], dict[Hashable, float]]:
        """Return, by channel, the blame for the row last judged and the expected reading."""
        if self.is_off or not self.engine.n_modelled:
            return {}, {}
        ((shares, expected),) = self._explained or self.engine.explain(_FIRST)
        due = zip(self.keys, expected.tolist(), strict=False)
        blamed = dict(zip_longest(self.keys, shares.tolist(), fillvalue=0.0))
        return blamed, {key: value for key, value in due if value == value}

    def process(
        self, rows: Array, keys: Sequence[Hashable], times: Array, explains: int, is_history: bool
    ) -> Outcome:
        """Judge and learn each row. Shares are by the columns of ``rows``."""
        out = np.zeros(len(rows), NOTE), np.zeros(rows.shape), np.full(rows.shape, nan)
        engine, is_off, i, known = self.changing(), np.zeros(len(rows), bool), 0, None
        if is_history:
            engine.mark_history(begins=True)
        if self.off_when:
            is_off = self._are_off(dict(zip(keys, rows.T, strict=True)), len(rows))
        # A stretch ends where the machine stops or starts, or where a new channel is read.
        while i < len(rows):
            if known != self.keys:
                known, place = list(self.keys), {key: j for j, key in enumerate(keys)}
                sources = np.array([place.pop(key, -1) for key in known], np.intp)
            n = min(len(rows) - i, engine.rows_to_act, SPARE_ROWS)
            is_new = ~np.isnan(rows[i : i + n, list(place.values())]) & ~is_off[i]
            ends = is_new.any(axis=1) | (is_off[i : i + n] != is_off[i])
            if ends[0]:
                self.changing().add_channels(compress(place, is_new[0]))
                if known != self.keys:  # there may have been no room
                    continue
            new = slice(i, i := i + (max(int(ends.argmax()), 1) if ends.any() else n))
            if is_off[new.start]:
                out[0]["status"][new] = NORMAL
                engine.running.clock["off_rows"] += new.stop - new.start
            else:
                window, values = engine.memory.window, moved(rows[new], sources)
                free = slice(window.end, window.end + len(values))
                window.buffers.values[free], window.times[free] = values, times[new]
                window.are_history[free] = is_history
                self._process(free, sources, explains, [table[new] for table in out])
        return out

    def _process(self, free: slice, sources: Indices, explains: int, out: list[Array]) -> None:
        """Judge and learn the window's ``free`` rows. ``sources`` has each column's in ``out``."""
        engine, notes = self.engine, self.engine.memory.window.buffers.notes[free]
        if engine.judge(len(notes)) > 0.5 or (explains and engine.n_modelled):
            is_chosen = notes["score"] > (-1.0 if explains == ALL else 0.5)
            is_chosen[notes["score"].argmax()] = True
            chosen, given = is_chosen.nonzero()[0], (sources[: engine.n_modelled] >= 0).nonzero()[0]
            for table, part in zip(out[1:], engine.explain(chosen).swapaxes(0, 1), strict=True):
                is_wanted = (notes["score"][chosen] > 0.5) | (explains != ALARMS)
                table[chosen[is_wanted, None], sources[given]] = part[is_wanted][:, given]
        as_bytes(out[0])[:] = as_bytes(notes)
        engine.commit(len(notes))
