"""Decide, row by row, which readings to replace and by what. The detector names suspects."""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from streamdpc._archive import hashable
from streamdpc._compile import Array
from streamdpc.engine.checks import NAMES
from streamdpc.engine.core import Engine
from streamdpc.engine.feed import Feed
from streamdpc.engine.intake.kinds import ANGLE, CHANGE, OVERFLOW, PRICE, volatility
from streamdpc.estimates.evidence import Evidence, seasons_at, values_of
from streamdpc.estimates.filling import SLOW, Filler, fit_filler
from streamdpc.estimates.regression import carried

MISSING, STUCK, WRONG = range(3)
_KEPT_ROWS = 100  # a fault is traced back at most this far
_FRESH_ROWS = 200  # for which a filler serves new gaps
# A reading is wrong from this many of the filler's errors off, and right again under this many.
_WRONG, _RIGHT = 4.0, 2.0
_PATIENCE = 10  # rows with no alarm, after which a reading is taken as it is
_LONE_SHARE = 0.5  # of the blame; with less, the alarm is about the process
_STUCK, _COMMON = NAMES.index("stuck"), NAMES.index("common")


@dataclass(frozen=True)
class Gap:
    """A channel whose readings are being replaced."""

    why: int
    filler: Filler
    anchor: Array
    distance: int  # of the latest row from the anchor
    total: float = 0.0  # of a differenced channel's changes since then
    calm_rows: int = 0  # in a row, on which the detector has not alarmed


class Repair(NamedTuple):
    readings: dict[Hashable, float]  # those that are replaced
    row: Array  # the values, as repaired
    gaps: dict[int, Gap]
    fillers: dict[int, Filler]  # that were fitted for it


@dataclass
class Repairs:
    """`propose` changes nothing that matters, and `keep` takes a row in."""

    keys: list[Hashable] = field(default_factory=list)
    kinds: bytes = b""
    rows: deque[Array] = field(default_factory=lambda: deque(maxlen=_KEPT_ROWS + SLOW + 10))
    gaps: dict[int, Gap] = field(default_factory=dict)
    fillers: dict[int, Filler] = field(default_factory=dict)
    last: dict[Hashable, float] = field(default_factory=dict)  # readings, to fill with in warm-up
    n_rows: int = 0

    def propose(self, feed: Feed, x: Mapping[Any, Any], t: Any) -> Repair | None:
        """Return None for a row that the detector passes over."""
        is_alarm, engine = feed.judge(x, t) > 0.5, feed.engine
        if feed.is_off:
            return None
        self._follow(engine)
        row = values_of(engine.window.rows[engine.window.size, : len(self.keys)])
        if not (is_alarm or self.gaps or np.isnan(row).any()):
            return Repair({}, row, {}, {})
        readings = feed.readings(x, t)[0]
        missing = [j for j, key in enumerate(self.keys) if not abs(readings[key]) < OVERFLOW]
        if not (engine.ready and len(self.rows) > 1):
            known = {k: self.last[k] for k in (self.keys[j] for j in missing) if k in self.last}
            return Repair(
                known, np.where(np.isnan(row), self.rows[-1] if self.rows else 0, row), {}, {}
            )
        suspects = dict.fromkeys(missing, (MISSING, 1))
        return self._repair(
            engine, row, (self._suspects(feed) if is_alarm else {}) | suspects, is_alarm
        )

    def _follow(self, engine: Engine) -> None:
        """Begin again from the window, if the channels or their kinds have changed."""
        keys = engine.channels.keys
        if keys != self.keys or engine.state.intake.kind.tobytes() != self.kinds:
            self.keys, self.kinds = list(keys), engine.state.intake.kind.tobytes()
            self.gaps, self.fillers, window = {}, {}, engine.window
            self.rows.clear()
            if window.size:
                self.rows.extend(carried(values_of(window.rows[: window.size, : len(keys)]))[-200:])

    def _suspects(self, feed: Feed) -> dict[int, tuple[int, int]]:
        """Return, by column, what an alarm says is wrong, and how many rows back it was right."""
        state, leader = feed.engine.draft, feed.result.leader.item()
        stuck: Any = state.checks[_STUCK]
        columns, kind = state.model.scaling.columns, state.intake.kind
        frozen: Any = np.flatnonzero(stuck.part > 1) if stuck.is_on else []
        found = {int(columns[i]): (STUCK, int(stuck.length[i])) for i in frozen}
        if 2 * len(found) > len(columns):  # the machine has stopped
            return {}
        shares = feed.engine.explain()[0]
        shares[list(found)] = 0.0
        if (
            leader not in (_STUCK, _COMMON)
            and shares.max() > _LONE_SHARE * shares.sum()
            and len(columns) > 1
        ):
            found[int(shares.argmax())] = (
                WRONG,
                max(state.learning.suspect_rows, state.learning.held_rows, 1),
            )
        return {j: about for j, about in found.items() if kind[j] < CHANGE}

    def _repair(
        self, engine: Engine, row: Array, suspects: dict[int, tuple[int, int]], is_alarm: bool
    ) -> Repair:
        gaps, fitted, past = {}, {}, np.array(self.rows)
        clock, known = engine.draft.intake.clock, None
        for j in suspects.keys() | self.gaps.keys():
            why, back = suspects.get(j, (None, 0))
            if gap := self.gaps.get(j):
                calm_rows = 0 if is_alarm else gap.calm_rows + 1
                gaps[j] = replace(gap, distance=gap.distance + 1, calm_rows=calm_rows)
                if why is not None and (gap.why == MISSING or why == STUCK):
                    gaps[j] = replace(gaps[j], why=why)
                elif why is None and gap.why != WRONG:
                    del gaps[j]
            elif why is not None:
                filler = self.fillers.get(j)
                if not filler or self.n_rows - filler.numbers[3] > _FRESH_ROWS:
                    known = known or Evidence(engine)
                    filler = fitted[j] = fit_filler(known, j, self.n_rows)
                back = min(back, _KEPT_ROWS, len(past) - 1)
                then = np.array([clock.position - back * (clock.step if clock.is_dated else 1.0)])
                anchor = filler.anchor(
                    past[: len(past) - back + 1], j, seasons_at(engine, then)[:, 0, j]
                )
                gaps[j] = Gap(why, filler, anchor, back)

        trusted = np.where(np.isnan(row), past[-1], row)
        others = trusted.copy()
        others[list(gaps)] = past[-1, list(gaps)]
        recent, readings = np.vstack([past[-8:], others]), {}
        due = seasons_at(engine, np.array([clock.position]))[:, 0]
        for j, gap in list(gaps.items()):
            value, error = gap.filler.value(gap.anchor, gap.distance, recent, j, due[:, j])
            if gap.why == WRONG and not np.isnan(row[j]):
                is_new = j not in self.gaps or self.gaps[j].why != WRONG
                is_wrong = abs(row[j] - value) > (_WRONG if is_new else _RIGHT) * error > 0
                if (
                    not is_wrong
                    or gap.calm_rows > _PATIENCE
                    or engine.state.learning.is_new_baseline
                ):
                    del gaps[j]
                    continue
            gaps[j], trusted[j] = replace(gap, total=gap.total + value), value
            if np.isfinite(reading := _as_reading(engine, j, value, gaps[j].total)):
                readings[self.keys[j]] = reading
        return Repair(readings, trusted, gaps, fitted)

    def keep(self, repair: Repair | None, feed: Feed, x: Mapping[Any, Any]) -> None:
        if repair:
            self.rows.append(repair.row)
            self.gaps, self.n_rows = repair.gaps, self.n_rows + 1
            self.fillers.update(repair.fillers)
            if feed.engine.ready:
                self.last = {}
            else:
                readings = feed.readings(x, None)[0].items()
                self.last = {
                    k: v if abs(v) < OVERFLOW else self.last[k]
                    for k, v in readings
                    if abs(v) < OVERFLOW or k in self.last
                }

    def capture(self) -> tuple[dict[str, Any], dict[str, Array]]:
        fillers = {f"{j}": f for j, f in self.fillers.items()} | {
            f"gap{j}": g.filler for j, g in self.gaps.items()
        }
        arrays = {f"{n}.{part}": a for n, f in fillers.items() for part, a in f._asdict().items()}
        gaps = [
            [j, g.why, g.anchor.tolist(), g.distance, g.total, g.calm_rows]
            for j, g in self.gaps.items()
        ]
        values: dict[str, Any] = {
            "keys": self.keys,
            "kinds": self.kinds.hex(),
            "gaps": gaps,
            "fillers": list(self.fillers),
        }
        values |= {"last": list(self.last.items()), "n_rows": self.n_rows}
        return values, arrays | {"rows": np.array(self.rows, float)}

    @classmethod
    def restore(cls, values: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Repairs":
        def filler(name: Any) -> Filler:
            return Filler(*(arrays[f"{name}.{part}"].copy() for part in Filler._fields))

        repairs = cls(list(hashable(values["keys"])), bytes.fromhex(values["kinds"]))
        repairs.rows.extend(arrays["rows"].copy())
        repairs.gaps = {
            j: Gap(why, filler(f"gap{j}"), np.array(anchor), *rest)
            for j, why, anchor, *rest in values["gaps"]
        }
        repairs.fillers = {j: filler(j) for j in values["fillers"]}
        repairs.last, repairs.n_rows = dict(hashable(values["last"])), values["n_rows"]
        return repairs


def _as_reading(engine: Engine, j: int, value: float, total: float) -> float:
    intake = engine.draft.intake
    if (kind := intake.kind[j]) < CHANGE:
        return value % 360 if kind == ANGLE else value
    if kind == PRICE:
        return float(np.exp(intake.origin[j] + total * volatility(intake, j)))
    return float(intake.origin[j] + total)
