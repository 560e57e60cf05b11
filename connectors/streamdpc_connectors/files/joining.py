"""Join series that each have their own times into rows, by way of a temporary file."""

import logging
import tempfile
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from streamdpc.hosting import Array, carried_down
from streamdpc_connectors.files.blocks import Block, Faults
from streamdpc_connectors.files.guess_shape import rounded_step
from streamdpc_connectors.files.stamps import many_times
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.times import format_time

logger = logging.getLogger("streamdpc")

_MOST_WAITING, _PAGE_CELLS, _MOST_PAGE_ROWS = 2_000_000, 1_000_000, 20_000
_TIMES_LOOKED_AT = 2000


@dataclass
class _Series:
    early: Array = field(default_factory=lambda: np.empty(0))  # its first times
    columns: set[int] = field(default_factory=set)
    shift: float = 0.0  # a reading's row is its time less this, in steps, rounded down

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.early))) if len(self.early) > 1 else inf


@dataclass
class _Run:
    """Readings in the file, in the order of their times: each is a time and then its values."""

    series: _Series
    columns: list[int]
    offset: int
    left: int
    next_time: float


class Joiner:
    """Call `add` with all the readings, then `settle`, then `blocks`. Times are microseconds."""

    def __init__(self, faults: Faults) -> None:
        self.names: dict[str, int] = {}
        self.step, self._faults = 0, faults
        self._analog: set[int] = set()  # the columns that have held more than 0 and 1
        self._series: dict[Hashable, _Series] = {}
        self._waiting: dict[tuple[Hashable, tuple[str, ...]], list[Array]] = {}
        self._n_waiting = self._label = 0
        self._runs: list[_Run] = []
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115

    def add_block(self, series: Hashable, block: Block, day_first: bool | None) -> None:
        times = many_times(
            block.times, day_first, lambda i, why: self._faults.report(block.lines[i], why)
        )
        if not block.sensors:
            self.add(series, block.names, times, block.values)
            return
        sensors = np.array(block.sensors, object)
        for name in dict.fromkeys(block.sensors):
            self.add((series, name), [name], times[sensors == name], block.values[sensors == name])

    def add(self, series: Hashable, names: Sequence[str], times: Array, values: Array) -> None:
        if not (names and (timed := ~np.isnan(times)).any()):
            return
        self._waiting.setdefault((series, tuple(names)), []).append(np.c_[times, values][timed])
        self._n_waiting += values.size + len(times) + 50
        if self._n_waiting > _MOST_WAITING:
            self._spill()

    def _spill(self) -> None:
        for (name, names), parts in self._waiting.items():
            table = np.concatenate(parts)
            table = table[np.argsort(table[:, 0], kind="stable")]
            columns = [self.names.setdefault(name, len(self.names)) for name in names]
            if len(self.names) > MAX_FIELDS:
                raise InputError(f"joined, it has more channels than the limit of {MAX_FIELDS}")
            is_analog = ((table[:, 1:] != 0) & (table[:, 1:] != 1) & ~np.isnan(table[:, 1:])).any(
                axis=0
            )
            self._analog.update(np.array(columns)[is_analog].tolist())
            series = self._series.setdefault(name, _Series())
            series.columns.update(columns)
            series.early = np.union1d(series.early, table[:_TIMES_LOOKED_AT, 0])[:_TIMES_LOOKED_AT]
            self._runs.append(_Run(series, columns, self._spool.tell(), len(table), table[0, 0]))
            with _explained():
                self._spool.write(table.tobytes())
        self._waiting, self._n_waiting = {}, 0

    def settle(self, seconds: float | None = None) -> None:
        """Choose the rows' times: ``seconds`` apart, or else at the quickest series' usual step."""
        self._spill()
        everything = list(self._series.values())
        if seconds:
            self.step = round(1e6 * seconds)
            return
        # A state is often written only when it changes, so its times say nothing of the step.
        timed = [
            s for s in everything if s.columns & self._analog and len(s.early) > 5
        ] or everything
        quickest = min((series.step for series in timed), default=inf)
        self.step = step = round(1e6 * rounded_step(quickest / 1e6)) if quickest < inf else 10**6
        phases = {id(s): phase for s in timed if (phase := _phase(s.early, step)) is not None}
        regular = [series for series in timed if id(series) in phases]
        if regular:
            offsets = _aligned(
                [phases[id(s)] for s in regular], [s.early[0] for s in regular], step
            )
            self._label = int((max(offsets) + step / 10) // step) * step
            for series in everything:  # one with no rhythm counts up to the others' last reading
                series.shift = max(offsets) + step / 10 - step
            for series, offset in zip(regular, offsets, strict=True):
                series.shift = offset - step / 2

    def blocks(
        self,
        key: str | None = None,
        carries: bool = False,
        spell: Callable[[int], Any] = format_time,
        only: Collection[str] | None = None,
    ) -> Iterator[Block]:
        """A state keeps its last value between readings, and if it ``carries`` so does the rest."""
        width, n_rows, n_readings, n_cells = len(self.names), 0, 0, 0
        size = min(_PAGE_CELLS // max(width, 1), _MOST_PAGE_ROWS)
        held = [j for j in range(width) if carries or j not in self._analog]
        last, names = (
            np.full(len(held), np.nan),
            [n for n in self.names if only is None or n in only],
        )
        with self._spool, _explained():
            while runs := [run for run in self._runs if run.left]:
                first = min(self._row(run.series, run.next_time) for run in runs)
                page, is_row = np.full((size, width), np.nan), np.zeros(size, bool)
                n_readings += sum(self._pour(run, first, page, is_row) for run in runs)
                page, rows = page[is_row], np.flatnonzero(is_row)
                n_cells += int(np.count_nonzero(~np.isnan(page)))
                if held:
                    page[:, held] = carried_down(page[:, held], last)
                    last = page[-1, held]
                stamps = [
                    spell((int(first) + row) * self.step + self._label) for row in rows.tolist()
                ]
                numbers = list(range(n_rows, n_rows := n_rows + len(rows)))
                page = page if only is None else page[:, [self.names[name] for name in names]]
                yield Block(numbers, numbers, [key] * len(rows), stamps, names, page)
        if n_readings > n_cells:
            logger.info(
                "%d reading(s) gave way to a later one in the same row", n_readings - n_cells
            )

    def _row(self, series: _Series, times: Any) -> Any:
        return (times - round(series.shift)) // self.step

    def _pour(self, run: _Run, first: float, page: Array, is_row: np.ndarray) -> int:
        """Put into the page the run's readings that belong there, and count them."""
        width, count = 1 + len(run.columns), 0
        while run.left and self._row(run.series, run.next_time) < first + len(page):
            self._spool.seek(run.offset)
            data = self._spool.read(8 * width * min(run.left, len(page) + 1))
            table = np.frombuffer(data).reshape(-1, width)
            rows = (self._row(run.series, table[:, 0]) - first).astype(np.int64)
            n = int(np.searchsorted(rows, len(page)))
            i, j = np.nonzero(~np.isnan(table[:n, 1:]))
            page[rows[i], np.array(run.columns)[j]], is_row[rows[:n]] = table[i, j + 1], True
            run.offset, run.left, count = run.offset + 8 * width * n, run.left - n, count + len(i)
            run.next_time = table[min(n, len(table) - 1), 0]
        return count


def states_carried(blocks: Iterable[Block], names: Collection[str]) -> Iterator[Block]:
    """Fill in the columns of states that are written only when they change."""
    last: dict[tuple[str | None, str], float] = {}
    for block in blocks:
        own = [name for name in block.names if name in names]
        for key, rows in block.rows_by_key().items() if own else ():
            cells = np.ix_(rows, [block.names.index(name) for name in own])
            before = np.array([last.get((key, name), np.nan) for name in own])
            block.values[cells] = filled = carried_down(block.values[cells], before)
            last.update(zip(((key, name) for name in own), filled[-1].tolist(), strict=True))
        yield block


def _phase(times: Array, step: int) -> float | None:
    """Return how long after a multiple of the step the readings come, if they keep to one."""
    mean = np.exp(2j * np.pi * (times % step) / step).mean()
    return round(np.angle(mean) / (2 * np.pi) * step) % step if abs(mean) > 0.7 else None


def _aligned(phases: list[float], starts: list[float], step: int) -> list[float]:
    """Move some phases on by a step, so that readings which belong together share a row."""
    if max(starts) - min(starts) < 0.9 * step:  # then the first readings do
        lead = phases[int(np.argmin(starts))] - step / 20
    else:  # or else those that are closest do
        order = np.sort(phases)
        lead = order[np.diff(order, prepend=order[-1] - step).argmax()]
    return [phase + step * (phase < lead) - step * (phase >= lead + step) for phase in phases]


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"it cannot be joined ({error.strerror}): set TMPDIR to a folder with room"
        ) from None
