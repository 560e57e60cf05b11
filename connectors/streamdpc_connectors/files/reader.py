"""Open a file of any supported kind, describe it, and read it into blocks."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, count
from math import inf
from typing import Any, cast

from streamdpc_connectors.files import documents, parquet, sysstat, workbooks
from streamdpc_connectors.files.blocks import Faults, backwards, joined
from streamdpc_connectors.files.cells import split_rows
from streamdpc_connectors.files.dating import completed
from streamdpc_connectors.files.description import Description, Overrides
from streamdpc_connectors.files.guess import (
    TEXT,
    Sample,
    check_names,
    guess_fields,
    respelled_layout,
)
from streamdpc_connectors.files.guess_shape import (
    fitting_part,
    guess_shape,
    guess_tags,
    possible_names,
    step_of_sample,
    usual_step,
)
from streamdpc_connectors.files.guess_table import NoRows, guess_table
from streamdpc_connectors.files.joining import Joiner, states_carried
from streamdpc_connectors.files.labels import split_labels, warn_of_labels
from streamdpc_connectors.files.sampling import Stretches, lines_across
from streamdpc_connectors.files.sorting import SortedReadings
from streamdpc_connectors.files.tables import TableReader, tag_blocks, until_fault
from streamdpc_connectors.files.text import TOO_LONG, Lines, Source
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.errors import BadRecord, InputError
from streamdpc_connectors.streams.layout import Layout, wanted
from streamdpc_connectors.streams.limits import MAX_RECORD_BYTES
from streamdpc_connectors.streams.messages import decode, flatten
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.rows import Row, RowReader
from streamdpc_connectors.streams.times import duration_text, format_time
from streamdpc_connectors.streams.values import STATES, to_number

logger = logging.getLogger("streamdpc")


_STRETCH_BYTES = 64 * 1024  # of a sample from all through a file


class Reader:
    """Making one makes the guesses, in order: the format, the table's names, what each field is,
    and whether there is a time for each tag or one reading a line (if it ``may_reshape``)."""

    def __init__(self, source: Source, layout: Layout, given: Overrides, may_reshape: bool) -> None:
        self.source, self._given, self._asked = source, given, layout
        self._deadline = time.monotonic() + (given.budget or inf)
        self.described, self._sample, self._chunks = self._open()
        if self.described.kind not in ("sar", "sadf"):
            self._guess(layout, may_reshape)

    def _open(self) -> tuple[Description, Sample, Iterable[list[Any]]]:
        """Return the description so far, the first rows, and all the lines."""
        source, given, origin = self.source, self._given, None
        if source.magic == parquet.MAGIC:
            batches = parquet.batches(source)
            first = next(batches, [])
            return Description("Parquet"), _fields(first[:300]), chain([first], batches)
        if source.magic in workbooks.MAGICS:
            with source.converted() as out:
                origin = workbooks.write_sheet(source.file, source.size, given.sheet, out)
            given = replace(given, encoding="utf-8", delimiter=",")
        lines = Lines(source, given.encoding)
        if not (origin or given.skip_lines) and documents.is_document(lines.opening, source.live):
            with source.converted() as out:
                out.writelines(documents.as_lines(lines.texts))
            origin, given = "a JSON document", replace(given, encoding="utf-8")
            lines = Lines(source, given.encoding)
        form = sysstat.form_of(lines.opening[:10_000].splitlines())
        is_plain = self._asked.key_field or self._asked.name_field or given.header is False
        sample: Sample
        if form and not (is_plain or given.labels or (source.live and form == "sadf")):
            described = Description(cast(Any, form), origin=f"the tables of {form}", dated=True)
            described.layout, sample = (
                Layout(time_column="timestamp" if form == "sadf" else "time"),
                [],
            )
        else:
            described, sample = _sample_text(lines, given)
            described.origin = origin
        described.encoding, self.lines = None if origin else lines.encoding, lines
        return described, sample, lines

    def _guess(self, layout: Layout, may_reshape: bool) -> None:
        described, given = self.described, self._given
        if not self._sample:
            raise InputError("it has no rows")
        cells = (value for row in self._sample for value in row.values() if value != "")
        if not any(to_number(value) is not None for value in cells):
            self._sample = self.wider() or self._sample
        is_plain = not (layout.key_field or layout.interval or layout.columns or given.labels)
        if given.is_history:
            layout = fitting_part(layout, {name for row in self._sample for name in row})
            given = replace(given, optional=[*layout.ignore, *layout.columns])
            is_plain = not layout.name_field
        guess_fields(described, self._sample, layout, given, self.wider)
        if not (
            layout.key_field
            or layout.name_field
            or layout.time_column
            or given.labels
            or self.source.live
        ):
            guess_tags(described, self._sample)
        is_free = may_reshape and is_plain and described.layout.time_column and not described.tags
        if is_free and possible_names(described):
            shaped = guess_shape(described, self.wider(), layout, given.is_history)
            if shaped:
                guess_fields(described, self._sample, shaped, given, self.wider)
        if described.layout.name_field:
            layout = described.layout
            sample = self.wider()
            names = list(dict.fromkeys(str(row.get(layout.name_field or "")) for row in sample))
            described.layout = layout = respelled_layout(
                layout, [*names, *sample[0]] if sample else [], True
            )
            described.sensors = [name for name in names if wanted(layout, name)]
            worded = (r for r in sample if str(r.get(layout.value_field)).strip().lower() in STATES)
            described.states = list({str(row.get(layout.name_field or "")): 0 for row in worded})

    @cached_property
    def _stretches(self) -> Stretches:
        source, budget = self.source, self._given.budget
        if self.described.kind == "Parquet":
            return parquet.rows_across(source, self._deadline)
        size = _STRETCH_BYTES // (1 if not budget or budget > 0.1 else 16)
        return lines_across(source, self.described.encoding or "utf-8", size, self._deadline)

    def wider(self) -> Sample:
        """Return rows from all through a file on disk, apart from the reader that has begun."""
        return self._sample if self.source.live else self._wider

    @cached_property
    def _wider(self) -> Sample:
        return self._as_fields(self._stretches.items[self.described.first_line :])

    def _as_fields(self, items: list[Any]) -> Sample:
        described = self.described
        if described.kind != "table":
            return _fields(items)
        rows = (cells for _, cells in split_rows(items, described.delimiter, final=True) if cells)
        return [dict(zip(described.names, map(str.strip, cells), strict=False)) for cells in rows]

    def span(self) -> tuple[float, float] | None:
        """Return about its first and last time, in seconds, if it has dates."""
        described, layout = self.described, self.described.layout
        if not layout.time_column:
            return None
        if described.first_day or not self._sample:  # only reading it tells
            stamps = [
                t
                for block in self.read(Faults(False, quiet=True), False, False)[1]
                for t in block.times[:: max(len(block.times) - 1, 1)]
            ]
        else:
            rows = [
                *self._sample[:5],
                *self._as_fields(self._stretches.items[described.first_line :][-20:]),
            ]
            stamps = [" ".join(str(row.get(name)) for name in layout.time_column) for row in rows]
        times = [t for stamp in stamps if (t := seconds_of(stamp, bool(layout.day_first))) == t]
        return (min(times), max(times)) if times else None

    def read(
        self, faults: Faults, gathers: bool, announces: bool = True
    ) -> tuple[Description, Iterator[Block]]:
        """Return its rows, oldest first. A caller that ``gathers`` readings gets them sorted."""
        described, layout, is_live = self.described, self.described.layout, self.source.live
        if described.tags or not self._sample:
            joiner = Joiner(faults)
            spell = self.pour(joiner, faults, {})
            asked = (
                self._asked
                if self._sample or self._asked.interval
                else replace(self._asked, interval=1)
            )
            described.layout = Layout(time_column=layout.time_column)
            asked = replace(asked, columns=(), ignore=()) if described.tags else asked
            blocks = joined_rows(joiner, described, asked, self._given, spell=spell)
            described.step = described.step if described.tags or self._asked.interval else None
        else:
            blocks = self._blocks(faults)
        if layout.name_field:
            finds_step, step = layout.interval == "auto" and not is_live, 0.0
            if gathers and not (is_live or self._given.order):
                readings = SortedReadings(blocks, layout.day_first, faults, described.reverse)
                described.sensors, described.reverse = list(readings.names), False
                step = (
                    usual_step(((r.key, r.name), r.time) for r in readings.first)
                    if finds_step
                    else 0.0
                )
                blocks = readings.blocks(step or cast(float, layout.interval))
            elif layout.interval == "auto":
                step = step_of_sample(self.wider(), layout)
            if step:
                described.layout = replace(layout, interval=step, grace=None)
                described.gathering = f" --interval {duration_text(step)} "
                described.gathering += "(those flags override this, as does --columns)"
        if announces:
            for doubt in described.doubts:
                logger.warning("%s", doubt)
            logger.info("%s", described)
            warn_of_labels(
                set(described.channels) - {described.labels, *layout.columns}, self._sample
            )
        blocks = backwards(blocks) if described.reverse else blocks
        blocks = states_carried(blocks, described.sparse) if described.sparse else blocks
        is_fleet = layout.key_field and not (layout.name_field or is_live)
        return described, joined(blocks) if is_fleet else blocks

    def pour(
        self, joiner: Joiner, faults: Faults, names: Mapping[str, str]
    ) -> Callable[[int], str]:
        """Give a joiner the readings, under these names. Return how to write a time."""
        described, day_first = self.described, self.described.layout.day_first
        if not self._sample:
            tables = sysstat.Tables(joiner, faults, self._asked.day_first)
            tables.read(described.kind, self._lines())
            return tables.spell
        if not described.layout.time_column:
            raise InputError("it has no times by which to join it: pass --time-column")
        parts = (
            tag_blocks(described, self._lines())
            if described.tags
            else ((0, b) for b in self._blocks(faults))
        )
        for number, block in parts:
            renamed = [names.get(name, name) for name in block.names]
            sensors = block.sensors and [names.get(name, name) for name in block.sensors]
            joiner.add_block(
                (number, *names.values()), block._replace(names=renamed, sensors=sensors), day_first
            )
        described.reverse, described.sparse = False, []
        return format_time

    def _lines(self) -> Iterable[list[Any]]:
        # A damaged file gives no stretches, and reading it will say why.
        if not self._given.budget or self.source.live or not self._stretches.items:
            return self._chunks
        items, self.described.is_whole, self.described.has_end = self._stretches
        return [items]

    def _blocks(self, faults: Faults) -> Iterator[Block]:
        described = self.described
        reader = RowReader(described.layout, described.decimal, find_time=False)
        reader.notices.told.update(n for n, why in described.left_out.items() if why == TEXT)
        numeric = (
            n for n in described.channels if any(map(_is_figure, (r.get(n) for r in self._sample)))
        )
        reader.wordless.update(set(numeric) - set(described.states))
        if described.kind == "table":
            blocks = TableReader(described, reader, faults).read(self._lines())
        else:
            blocks = _read_objects(self._lines(), self._given.skip_lines or 0, reader, faults)
        blocks = completed(blocks, described.first_day) if described.first_day else blocks
        labels = described.labels or self._given.labels
        return split_labels(blocks, labels) if labels else blocks


def _is_figure(value: Any) -> bool:
    return (number := to_number(value)) == number and number not in (None, 0, 1)


def joined_rows(
    joiner: Joiner,
    described: Description,
    asked: Layout,
    given: Overrides,
    key: str | None = None,
    spell: Callable[[int], str] = format_time,
) -> Iterator[Block]:
    """Return a full joiner's rows as the flags ask for them, and finish their description."""
    joiner.settle(asked.interval if isinstance(asked.interval, float) else None)
    names = [*joiner.names, *described.left_out]
    chosen = respelled_layout(Layout(ignore=asked.ignore, columns=asked.columns), names, True)
    check_names(names, chosen, given, closed=True)
    described.channels = described.trusted = [name for name in joiner.names if wanted(chosen, name)]
    described.left_out |= {name: "as asked" for name in joiner.names if not wanted(chosen, name)}
    if joiner.names and not described.channels:
        raise InputError(f"no column is left to score ({described}): see --columns")
    described.step, described.layout = (
        joiner.step / 1e6,
        replace(described.layout, ignore=chosen.ignore),
    )
    return joiner.blocks(key, asked.fill == "carry", spell, set(described.channels))


def _sample_text(lines: Lines, given: Overrides) -> tuple[Description, list[dict[str, Any]]]:
    """Wait until the sample holds a row of data, and describe that much."""
    problem: InputError = InputError("it is empty")
    while lines.extend_sample():
        head = lines.head()
        filled = [line.strip() for line in head[given.skip_lines or 0 :] if line.strip()]
        if _is_json_lines(filled):
            if sample := _fields(filled):
                return Description("JSON Lines", decimal=given.decimal), sample
            problem = InputError(
                f"no line is a usable JSON object: the first is {_fault(filled[0])}"
            )
            continue
        try:
            described, rows = guess_table(head, given)
        except NoRows as error:
            problem = error
            continue
        return described, [dict(zip(described.names, map(str.strip, r), strict=True)) for r in rows]
    raise problem


def _is_json_lines(lines: list[str]) -> bool:
    first = lines[0] if lines else ""
    return first.startswith("{") or 2 * sum(line.startswith("{") for line in lines) > len(lines)


def _flat(item: str | dict[str, Any] | BadRecord) -> dict[str, Any]:
    if isinstance(item, BadRecord):
        raise item
    if item == TOO_LONG:
        raise BadRecord(f"longer than the limit of {MAX_RECORD_BYTES} characters")
    return decode(item) if isinstance(item, str) else flatten(item)


def _fault(line: str) -> str:
    try:
        _flat(line)
    except BadRecord as error:
        return str(error)
    return "empty"


def _fields(items: Iterable[Any]) -> list[dict[str, Any]]:
    sample = []
    for item in items:
        with suppress(BadRecord):
            sample.append(_flat(item))
    return sample


def _read_objects(
    chunks: Iterable[list[Any]], skip: int, reader: RowReader, faults: Faults
) -> Iterator[Block]:
    lines, numbers = count(1), count()
    single = bool(reader.layout.name_field)

    def rows(items: list[Any]) -> Iterator[tuple[int, int, Row]]:
        for item, line in zip(items, lines, strict=False):
            if line <= skip or (isinstance(item, str) and not item.strip()):
                continue
            number = next(numbers)
            try:
                row = reader.read(_flat(item))
            except BadRecord as error:
                faults.report(line, error)
                continue
            if row.readings:
                yield number, line, row

    for items in chunks:
        yield from until_fault(rows(items), single)
