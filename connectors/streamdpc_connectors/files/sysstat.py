"""Read the output of `sar` and of `sadf -d`: several tables over the same hours.

A table's lines have a time, perhaps a device such as a processor or a disk, and readings.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from itertools import chain
from math import nan
from typing import Any

import numpy as np

from streamdpc_connectors.files.blocks import Faults
from streamdpc_connectors.files.cells import split_line
from streamdpc_connectors.files.dating import Calendar, date_in
from streamdpc_connectors.files.joining import Joiner
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.times import Stamp, format_time, parse_time
from streamdpc_connectors.streams.values import parse_number

_TITLE = re.compile(r"Linux \S+ \(.*\)\s+(\S+).*")
_SAR_LINE = re.compile(r"(\d\d:\d\d:\d\d(?: [AP]M)?)\s+(.*)")
_SADF_HEADER = re.compile(r'[#" ]*hostname\W+interval\W+timestamp\W', re.IGNORECASE)
_DEVICES = ("cpu", "dev", "iface", "intr", "tty", "filesystem", "mountpoint", "fchost", "device")
_BATCH_LINES = 50_000


def form_of(lines: list[str]) -> str | None:
    """Return "sar" or "sadf", if a file's first lines are theirs."""
    filled = [line.strip() for line in lines[:20] if line.strip()]
    if any(map(_TITLE.fullmatch, filled)) and any(map(_SAR_LINE.match, filled)):
        return "sar"
    return "sadf" if any(map(_SADF_HEADER.match, filled)) else None


class Tables:
    """`read` puts the readings into the joiner, and `spell` writes a time as the file does."""

    def __init__(self, joiner: Joiner, faults: Faults, day_first: bool | None) -> None:
        self._joiner, self._faults, self._day_first = joiner, faults, day_first
        self._names: list[str] = []
        self._tables: dict[str, tuple[str, ...]] = {}  # that of the first with each column
        self._rows: dict[tuple[str, ...], list[list[float]]] = defaultdict(list)
        self._calendar: Calendar | None = None
        self._start: Any = None  # sar's first day, on which each of its tables begins
        self._host = self._example = ""

    def read(self, form: str, chunks: Iterable[list[str]]) -> None:
        take: Callable[[str], None] = self._sar if form == "sar" else self._sadf
        for number, line in enumerate(chain.from_iterable(chunks), 1):
            try:
                if line.strip(" \t;,") and "RESTART" not in line:
                    take(line.strip())
            except InputError:
                raise
            except ValueError as error:
                self._faults.report(number, error)
            if number % _BATCH_LINES == 0:
                self._hand_on()
        self._hand_on()

    def _sar(self, line: str) -> None:
        if title := _TITLE.fullmatch(line):
            # Its default is the American order, and other countries' dates have dots or come ISO.
            order = "." in title[1] if self._day_first is None else self._day_first
            self._start, self._names = date_in(title[1], order)[0], []
            if not self._start:
                raise InputError(f"the title's date, {title[1]!r:.40}, cannot be read")
        elif found := _SAR_LINE.fullmatch(line):  # a line with no time is a summary
            cells = found[2].split()
            if all(parse_number(cell) is None for cell in cells):
                if cells != self._names:
                    self._names, self._calendar = (
                        cells,
                        Calendar(self._start or datetime(1970, 1, 1).date()),
                    )
            elif self._calendar:
                self._take(self._calendar.complete(found[1]), cells, "")

    def _sadf(self, line: str) -> None:
        delimiter = next((mark for mark in ";\t" if mark in line), ",")
        cells = [cell.strip() for cell in split_line(line.rstrip(delimiter), delimiter)]
        if _SADF_HEADER.match(line):
            self._names = cells[3:]
        elif self._names:
            if len(cells) < 4:
                raise ValueError("it has no readings")
            self._host = self._host or cells[0]
            self._take(cells[2], cells[3:], "" if cells[0] == self._host else f"{cells[0]}.")

    def _take(self, stamp: str, cells: list[str], prefix: str) -> None:
        table = tuple(self._names)
        if len(cells) != len(table):
            raise ValueError(f"{len(cells)} readings where its table has {len(table)}")
        row, names = [float(parse_time(stamp, self._day_first))], []
        self._example = self._example or stamp
        for name, cell in zip(table, cells, strict=True):
            if name.lower() in _DEVICES:
                if cell != "all" and parse_number(cell) != -1:  # those are the whole machine
                    prefix += f"{name.lower() * cell.isdigit()}{cell}."
            else:
                row.append(nan if (number := parse_number(cell)) is None else number)
                names.append(name)
        own = (
            n if prefix or self._tables.setdefault(n, table) == table else f"{names[0]}.{n}"
            for n in names
        )
        self._rows[tuple(prefix + name for name in own)].append(row)

    def _hand_on(self) -> None:
        for names, rows in self._rows.items():
            table = np.array(rows)
            self._joiner.add(names, names, table[:, 0], table[:, 1:])
        self._rows.clear()

    def spell(self, micros: int) -> str:
        example, moment = self._example, datetime.fromtimestamp(micros / 1e6, UTC)
        if isinstance(example, Stamp):
            is_twelve = example.endswith("M")
            clock = (
                f"{moment:%I:%M:%S} {'AP'[moment.hour >= 12]}M"
                if is_twelve
                else f"{moment:%H:%M:%S}"
            )
            return Stamp.of(clock, micros)
        return (
            f"{moment:%Y-%m-%d %H:%M:%S} UTC" if example.endswith(" UTC") else format_time(micros)
        )
