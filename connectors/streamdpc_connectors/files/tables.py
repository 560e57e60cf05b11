"""Read a table's lines into blocks, by its description."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamdpc_connectors.files.blocks import Faults
from streamdpc_connectors.files.cells import split_rows
from streamdpc_connectors.files.description import SPACES, Description
from streamdpc_connectors.files.text import TOO_LONG
from streamdpc_connectors.streams.blocks import Block, blocks_of
from streamdpc_connectors.streams.errors import BadRecord, InputError
from streamdpc_connectors.streams.limits import MAX_LABEL, MAX_RECORD_BYTES
from streamdpc_connectors.streams.rows import Row, RowReader
from streamdpc_connectors.streams.values import parse_number, to_number


class TableReader:
    """NumPy reads the stretches that hold only plain numbers. The rest go cell by cell."""

    def __init__(self, described: Description, reader: RowReader, faults: Faults) -> None:
        self.described, self.reader, self.faults = described, reader, faults
        self.next_row = 0
        self.follows_annotation = False
        layout, numeric = described.layout, set(described.channels)
        self.dtype = np.dtype(
            [(f"c{j}", "f8" if name in numeric else "O") for j, name in enumerate(described.names)]
        )
        self.field = {name: f"c{j}" for j, name in enumerate(described.names)}
        self.quiet = [n for n, why in described.left_out.items() if why in ("text", "empty")]
        self.plain = (
            bool(numeric)
            and described.decimal != ","
            and not (layout.name_field or described.states)
        )

    def read(self, chunks: Iterable[list[str]]) -> Iterator[Block]:
        skip = self.described.first_line
        first = skip + 1  # the number of the first line in hand
        pending: list[str] = []
        for chunk in itertools.chain(chunks, [None]):
            lines = pending + (chunk or [])[skip:]
            skip = max(skip - len(chunk or []), 0)
            pending = []
            if block := self._at_once(lines, first):
                yield block
            else:
                rows = self._one_by_one(lines, first, pending, final=chunk is None)
                yield from until_fault(rows, bool(self.described.layout.name_field))
            first += len(lines) - len(pending)

    def _at_once(self, lines: list[str], first: int) -> Block | None:
        described, layout = self.described, self.described.layout
        if not self.plain or not lines or lines[-1].count('"') % 2:
            return None
        delimiter = None if described.delimiter == SPACES else described.delimiter
        try:
            with warnings.catch_warnings(action="ignore"):  # it warns of a stretch of empty lines
                table = np.loadtxt(lines, self.dtype, None, delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return None
        n = len(lines)
        if len(table) != n:
            return None

        def text(name: str) -> list[str]:
            return list(map(str.strip, table[self.field[name]].tolist()))

        keys: list[Any] = text(layout.key_field) if layout.key_field else [None] * n
        if layout.key_field and not all(0 < len(key) <= MAX_LABEL for key in set(keys)):
            return None
        for name in self.quiet:
            numbers = map(to_number, set(text(name)))
            if any(number is not None and number == number for number in numbers):
                return None
        parts: list[list[Any]] = [text(name) for name in layout.time_column] or [[None] * n]
        times: list[Any] = (
            parts[0] if len(parts) == 1 else list(map(" ".join, zip(*parts, strict=True)))
        )
        if '"' in str(times[0]) + str(keys[0]):  # a quote after a space, which NumPy leaves on
            return None
        if described.dated and not (min(times)[:1].isdigit() and max(times)[:1].isdigit()):
            return None
        values = np.stack([table[self.field[name]] for name in described.channels], axis=1)
        self.next_row += n
        rows = list(range(self.next_row - n, self.next_row))
        return Block(rows, list(range(first, first + n)), keys, times, described.channels, values)

    def _one_by_one(
        self, lines: list[str], first: int, pending: list[str], final: bool
    ) -> Iterator[tuple[int, int, Row]]:
        for i, cells in split_rows(lines, self.described.delimiter, final):
            if cells is None:
                pending += lines[i:]
                return
            if self._is_annotation(cells):
                continue
            self.next_row += 1
            try:
                row = self._row(cells)
            except BadRecord as error:
                self.faults.report(first + i, error)
                continue
            if row.readings or not self.described.layout.name_field:
                yield self.next_row - 1, first + i, row

    def _is_annotation(self, cells: list[str]) -> bool:
        """A further table may begin as the first did: lines such as #datatype, then a header."""
        is_header = self.follows_annotation and cells[1:] == self.described.names[1:]
        self.follows_annotation = bool(re.fullmatch(r"#[a-z]{3,}", cells[0]))
        return is_header or (self.follows_annotation and self.described.passed_over > 0)

    def _row(self, cells: list[str]) -> Row:
        names, layout = self.described.names, self.described.layout
        if cells == [TOO_LONG]:
            raise BadRecord(f"longer than the limit of {MAX_RECORD_BYTES} characters")
        if len(cells) < len(names) or any(map(str.strip, cells[len(names) :])):
            raise BadRecord(f"{len(cells)} cells where there are {len(names)} columns")
        fields = dict(zip(names, map(str.strip, cells), strict=False))
        stamp = fields[layout.time_column[0]] if layout.time_column else ""
        timed = any(map(str.isdigit, stamp))
        if self.described.dated and not timed and parse_number(stamp) is None:
            raise BadRecord(f"{stamp!r:.40} is not a time")  # a row of totals, say
        # A row whose sensors all read "Bad" is still a row, if it has its time.
        return self.reader.read(fields, may_be_empty=timed)


def until_fault(rows: Iterable[tuple[int, int, Row]], single: bool) -> Iterator[Block]:
    """Put rows into blocks. Those before a fault that stops the run still get through."""
    good: list[tuple[int, int, Row]] = []
    try:
        good.extend(rows)
    except InputError:
        yield from blocks_of(good, single)
        raise
    yield from blocks_of(good, single)


def tag_blocks(described: Description, chunks: Iterable[list[str]]) -> Iterator[tuple[int, Block]]:
    """Read a table with a time column for each tag. Yield each one's number and readings."""
    place, first = {name: j for j, name in enumerate(described.names)}, 1
    for lines in chunks:
        rows = [
            (first + i, cells + [""] * (len(place) - len(cells)))  # a tag may have ended
            for i, cells in split_rows(lines, described.delimiter, final=True)
            if cells and first + i > described.first_line
        ]
        first += len(lines)
        for number, (times, names) in enumerate(described.tags):
            stamps = [" ".join(cells[place[name]].strip() for name in times) for _, cells in rows]
            own = [row for row, stamp in zip(rows, stamps, strict=True) if stamp.strip()]
            readers = [
                (place[n], to_number if n in described.states else parse_number) for n in names
            ]
            values = [
                [read(cells[j], described.decimal) for j, read in readers] for _, cells in own
            ]
            if own and names:
                numbers, stamps = [line for line, _ in own], [s for s in stamps if s.strip()]
                yield (
                    number,
                    Block(numbers, numbers, [], stamps, [*names.values()], np.array(values, float)),
                )
