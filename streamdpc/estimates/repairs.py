"""Replace a stream's missing and faulty readings, row by row, beside its detector."""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from streamdpc._archive import hashable
from streamdpc._compile import Array
from streamdpc.engine.core import Engine
from streamdpc.engine.feed import Feed
from streamdpc.engine.intake.kinds import ANGLE, CHANGE, OVERFLOW, PRICE, volatility
from streamdpc.estimates.evidence import Evidence, seasons_at, values_of
from streamdpc.estimates.filling import SLOW, Filler, fit_filler
from streamdpc.estimates.regression import carried, jump_sizes
from streamdpc.estimates.suspicion import (
    MISSING,
    STUCK,
    TOGETHER,
    WRONG,
    has_gone_wrong,
    is_a_crowd,
    is_still_wrong,
    suspects_of,
)

_TRACED_ROWS = 100  # a fault is traced back at most this far
_FRESH_ROWS = 200  # for which what has been fitted serves
_MOST_FAULTS = 50
_PLAIN = ("faults", "jumped_at", "n_rows")


@dataclass(frozen=True)
class Gap:
    """A channel whose readings are being replaced."""

    why: int
    filler: Filler
    anchor: Array
    distance: int  # of the latest row from the anchor
    total: float = 0.0  # of a differenced channel's changes since then
    size: float = 0.0  # by which a wrong reading was first off


class Repair(NamedTuple):
    readings: dict[Hashable, float]  # those that are replaced
    row: Array  # the values, as repaired
    gaps: dict[int, Gap]
    fillers: dict[int, Filler]  # that were fitted for it
    believed: set[int]  # the columns that have jumped, and are not replaced


@dataclass
class Repairs:
    """`propose` changes nothing that matters, and `keep` takes a row in. All is by column."""

    keys: list[Hashable] = field(default_factory=list)
    kinds: bytes = b""
    rows: deque[Array] = field(default_factory=lambda: deque(maxlen=_TRACED_ROWS + SLOW + 10))
    gaps: dict[int, Gap] = field(default_factory=dict)
    fillers: dict[int, Filler] = field(default_factory=dict)
    last: dict[Hashable, float] = field(default_factory=dict)  # readings, to fill with in warm-up
    # The latest faults, which the window may have taken in: a column, and a first and last time.
    faults: list[list[float]] = field(default_factory=list)
    jumps: Array = field(default_factory=lambda: np.empty(0))  # the size of step that is one
    jumped_at: list[int] = field(default_factory=list)  # when each last did, and was believed
    n_rows: int = 0

    def propose(self, feed: Feed, x: Mapping[Any, Any], t: Any) -> Repair | None:
        """Return None for a row that the detector passes over."""
        is_alarm, engine = feed.judge(x, t) > 0.5, feed.engine
        if feed.is_off:
            return None
        self._follow(engine)
        row = values_of(engine.window.rows[engine.window.size, : len(self.keys)])
        is_jump = np.abs(row - self.rows[-1]) > self.jumps if len(self.jumps) else np.zeros(0, bool)
        if not (is_alarm or self.gaps or is_jump.any() or np.isnan(row).any()):
            return Repair({}, row, {}, {}, set())
        readings, jumped = feed.readings(x, t)[0], set(np.flatnonzero(is_jump).tolist())
        missing = [j for j, key in enumerate(self.keys) if not abs(readings[key]) < OVERFLOW]
        if not (engine.ready and len(self.rows) > 1 and engine.window.size > 10):
            known = {k: self.last[k] for k in (self.keys[j] for j in missing) if k in self.last}
            row = np.where(np.isnan(row), self.rows[-1] if self.rows else 0.0, row)
            return Repair(known, row, {}, {}, set())
        suspects = suspects_of(feed, jumped - self.gaps.keys(), is_alarm)
        gaps, fitted = self._gaps(engine, suspects | dict.fromkeys(missing, (MISSING, 1)))
        replaced, row = self._fill(engine, row, gaps, jumped, is_alarm)
        return Repair(replaced, row, gaps, fitted, jumped - gaps.keys() - self.gaps.keys())

    def _follow(self, engine: Engine) -> None:
        """Begin again from the window, if the channels or their kinds have changed."""
        keys, kinds, window = (
            engine.channels.keys,
            engine.state.intake.kind.tobytes(),
            engine.window,
        )
        if keys != self.keys or kinds != self.kinds:
            vars(self).update(vars(Repairs(list(keys), kinds, last=self.last, n_rows=self.n_rows)))
            self.jumped_at = [-TOGETHER] * len(keys)
            if window.size:
                self.rows.extend(carried(values_of(window.rows[: window.size, : len(keys)]))[-200:])

    def _gaps(
        self, engine: Engine, suspects: dict[int, tuple[int, int]]
    ) -> tuple[dict[int, Gap], dict[int, Filler]]:
        """Return the gaps that go on or may begin, and the fillers that were fitted for those."""
        gaps, fitted, known, clock = {}, {}, None, engine.draft.intake.clock
        for j in sorted(suspects.keys() | self.gaps.keys()):
            why, back = suspects.get(j, (None, 0))
            if gap := self.gaps.get(j):
                if why is not None or gap.why == WRONG:
                    is_wrong_still = gap.why == WRONG and why != STUCK
                    why = WRONG if why is None or is_wrong_still else why
                    gaps[j] = replace(gap, why=why, distance=gap.distance + 1)
            elif why is not None:
                filler = self.fillers.get(j)
                if not filler or self.n_rows - filler.numbers[3] > _FRESH_ROWS:
                    known = known or Evidence(engine, self.faults)
                    filler = fitted[j] = fit_filler(known, j, self.n_rows)
                past, back = np.array(self.rows), min(back, _TRACED_ROWS, len(self.rows) - 1)
                then = np.array([clock.position - back * (clock.step if clock.is_dated else 1.0)])
                anchor = filler.anchor(
                    past[: len(past) - back + 1], j, seasons_at(engine, then)[:, 0, j]
                )
                gaps[j] = Gap(why, filler, anchor, back)
        return gaps, fitted

    def _fill(
        self, engine: Engine, row: Array, gaps: dict[int, Gap], jumped: set[int], is_alarm: bool
    ) -> tuple[dict[Hashable, float], Array]:
        """Return the replacements and the repaired row. Gaps whose readings are right are ended."""
        past = np.array([self.rows[i] for i in range(-min(8, len(self.rows)), 0)])
        trusted, readings = np.where(np.isnan(row), past[-1], row), {}
        recent = np.vstack([past, trusted])
        recent[-1, list(gaps)] = past[-1, list(gaps)]
        seasons = seasons_at(engine, np.array([engine.draft.intake.clock.position]))[:, 0]
        movers = jumped | {j for j, at in enumerate(self.jumped_at) if self.n_rows - at < TOGETHER}
        for j, gap in list(gaps.items()):
            value, error = gap.filler.value(gap.anchor, gap.distance, recent, j, seasons[:, j])
            if gap.why == WRONG and not np.isnan(row[j]):
                if gap.size:
                    is_wrong = is_still_wrong(
                        row[j] - value, gap.size, error, gap.distance, is_alarm
                    )
                else:
                    is_wrong = has_gone_wrong(engine, gap.filler, j, row[j], value, error, is_alarm)
                    gap = replace(gap, size=float(row[j] - value))
                is_shared = gap.distance <= TOGETHER and is_a_crowd(len(movers - {j}), len(row))
                if not is_wrong or is_shared or engine.state.learning.is_new_baseline:
                    del gaps[j]
                    continue
            gaps[j], trusted[j] = replace(gap, total=gap.total + value), value
            if np.isfinite(reading := _as_reading(engine, j, value, gaps[j].total)):
                readings[self.keys[j]] = reading
        return readings, trusted

    def keep(self, repair: Repair | None, feed: Feed, x: Mapping[Any, Any]) -> None:
        if not repair:
            return
        engine, now = feed.engine, feed.engine.draft.intake.clock.position
        for j in repair.believed:
            self.jumped_at[j] = self.n_rows
        for j in (j for j, gap in repair.gaps.items() if gap.why != MISSING):
            if j in self.gaps and (own := [span for span in self.faults if span[0] == j]):
                own[-1][2] = now
            else:
                self.faults = [*self.faults[-_MOST_FAULTS:], [j, now, now]]
        self.rows.append(repair.row)
        self.fillers.update(repair.fillers)
        self.gaps, self.n_rows, window = repair.gaps, self.n_rows + 1, engine.window
        if not engine.ready:
            readings = feed.readings(x, None)[0]
            self.last |= {k: v for k, v in readings.items() if abs(v) < OVERFLOW}
            self.last = {key: value for key, value in self.last.items() if key in readings}
        elif window.size > 10 and (self.n_rows % _FRESH_ROWS == 0 or not len(self.jumps)):
            self.jumps = jump_sizes(values_of(window.rows[: window.size + 1, : len(self.keys)]))

    def capture(self) -> tuple[dict[str, Any], dict[str, Array]]:
        fillers = {f"{j}": filler for j, filler in self.fillers.items()}
        fillers |= {f"gap{j}": gap.filler for j, gap in self.gaps.items()}
        arrays = {f"{n}.{part}": a for n, f in fillers.items() for part, a in f._asdict().items()}
        values = {name: getattr(self, name) for name in _PLAIN}
        values |= {"keys": self.keys, "kinds": self.kinds.hex(), "last": list(self.last.items())}
        values["fillers"] = list(self.fillers)
        values["gaps"] = [
            [j, g.why, g.anchor.tolist(), g.distance, g.total, g.size] for j, g in self.gaps.items()
        ]
        return values, arrays | {"rows": np.array(self.rows, float), "jumps": self.jumps}

    @classmethod
    def restore(cls, values: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Repairs":
        def filler(name: Any) -> Filler:
            return Filler(*(arrays[f"{name}.{part}"].copy() for part in Filler._fields))

        plain = {name: values[name] for name in _PLAIN}
        repairs = cls(list(hashable(values["keys"])), bytes.fromhex(values["kinds"]), **plain)
        repairs.rows.extend(arrays["rows"].copy())
        for j, why, anchor, *rest in values["gaps"]:
            repairs.gaps[j] = Gap(why, filler(f"gap{j}"), np.array(anchor), *rest)
        repairs.fillers = {j: filler(j) for j in values["fillers"]}
        repairs.last, repairs.jumps = dict(hashable(values["last"])), arrays["jumps"].copy()
        return repairs


def _as_reading(engine: Engine, j: int, value: float, total: float) -> float:
    intake = engine.draft.intake
    if (kind := intake.kind[j]) < CHANGE:
        return value % 360 if kind == ANGLE else value
    if kind == PRICE:
        return float(np.exp(intake.origin[j] + total * volatility(intake, j)))
    return float(intake.origin[j] + total)
