"""Open a file of any supported kind, describe it, and read it into blocks."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain, count, islice
from typing import Any, cast

from streamdpc_connectors.files import documents, workbooks
from streamdpc_connectors.files.blocks import Faults, backwards, joined
from streamdpc_connectors.files.cells import split_rows
from streamdpc_connectors.files.description import Description, Overrides
from streamdpc_connectors.files.guess import Sample, guess_fields
from streamdpc_connectors.files.guess_shape import (
    fitting_part,
    guess_shape,
    possible_names,
    step_of_sample,
    usual_step,
)
from streamdpc_connectors.files.guess_table import NoRows, guess_table
from streamdpc_connectors.files.labels import split_labels, warn_of_labels
from streamdpc_connectors.files.sorting import SortedReadings
from streamdpc_connectors.files.tables import TableReader, until_fault
from streamdpc_connectors.files.text import TOO_LONG, Lines, Source
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.errors import BadRecord, InputError
from streamdpc_connectors.streams.layout import Layout, wanted
from streamdpc_connectors.streams.limits import MAX_RECORD_BYTES
from streamdpc_connectors.streams.messages import decode, flatten
from streamdpc_connectors.streams.rows import Row, RowReader
from streamdpc_connectors.streams.times import duration_text
from streamdpc_connectors.streams.values import to_number

logger = logging.getLogger("streamdpc")


# A sample of a whole file is at most `_MOST_RUNS` evenly spread runs of this many lines.
_RUN, _MOST_RUNS = 2000, 8


def read_blocks(
    source: Source,
    layout: Layout,
    given: Overrides,
    faults: Faults,
    gathers: bool = False,
    may_reshape: bool = False,
) -> tuple[Description, Iterator[Block]]:
    """Return what the file was taken to be, and its rows, oldest first.

    The decisions are, in order: the format, the table's names, what each field is, whether there
    is one reading a line (if ``may_reshape``), and the order. A caller that ``gathers`` such
    readings gets them sorted.
    """
    described, sample, chunks, given = _open(source, given)
    if not sample:
        raise InputError("it has no rows")
    wider = cache(lambda: sample if source.live else _sample_whole(source, described, given))
    if not any(
        to_number(value) is not None for row in sample for value in row.values() if value != ""
    ):
        sample = wider() or sample
    is_plain = not (layout.key_field or layout.interval or layout.columns or given.labels)
    if given.is_history:
        layout = fitting_part(layout, {name for row in sample for name in row})
        given, is_plain = (
            replace(given, optional=[*layout.ignore, *layout.columns]),
            not layout.name_field,
        )
    guess_fields(described, sample, layout, given, wider)
    shaped = None
    if may_reshape and is_plain and described.layout.time_column and possible_names(described):
        shaped = guess_shape(described, wider(), layout, given.is_history)
    if shaped:
        guess_fields(described, sample, shaped, given, wider)
    finds_step = described.layout.name_field and described.layout.interval == "auto"

    blocks = _blocks(described, chunks, given, faults)
    layout, step = described.layout, 0.0
    if gathers and layout.name_field and not (source.live or given.order):
        readings = SortedReadings(blocks, layout.day_first, faults, described.reverse)
        described.sensors, described.reverse = list(readings.names), False
        step = usual_step(((r.key, r.name), r.time) for r in readings.first) if finds_step else 0.0
        blocks = readings.blocks(step or cast(float, layout.interval))
    elif layout.name_field:
        names = dict.fromkeys(str(row.get(layout.name_field)) for row in wider())
        described.sensors = [name for name in names if wanted(layout, name)]
        step = step_of_sample(wider(), layout) if finds_step and not source.live else 0.0
    if step:
        described.layout = replace(layout, interval=step, grace=None)
        described.gathering = (
            f" --interval {duration_text(step)} (those flags override this, as does --columns)"
        )
    logger.info("%s", described)
    warn_of_labels(set(described.channels) - {given.labels, *layout.columns}, sample)
    blocks = backwards(blocks) if described.reverse else blocks
    is_fleet = layout.key_field and not (layout.name_field or source.live)
    return described, joined(blocks) if is_fleet else blocks


def _open(
    source: Source, given: Overrides
) -> tuple[Description, Sample, Iterable[list[Any]], Overrides]:
    """Return the description so far, the first rows, all the lines, and how to read those."""
    if source.magic == b"PAR1":
        batches = _parquet_batches(source)
        first = next(batches, [])
        return Description("Parquet"), _fields(first[:300]), chain([first], batches), given
    origin = None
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
    described, sample = _sample_text(lines, given)
    described.origin = origin
    return described, sample, lines, given


def _blocks(
    described: Description, chunks: Iterable[list[Any]], given: Overrides, faults: Faults
) -> Iterator[Block]:
    reader = RowReader(described.layout, described.decimal, find_time=False)
    reader.notices.told.update(n for n, why in described.left_out.items() if why == "text")
    if described.kind == "table":
        blocks = TableReader(described, reader, faults).read(chunks)
    else:
        blocks = _read_objects(chunks, given.skip_lines or 0, reader, faults)
    return split_labels(blocks, given.labels) if given.labels else blocks


def _sample_whole(source: Source, described: Description, given: Overrides) -> Sample:
    """Read a file on disk through, apart from the reader that has begun on it."""
    runs: list[list[Any]] = []
    stride = 1
    with source.from_start(), suppress(InputError):  # the real reader will report any damage
        is_text = described.kind != "Parquet"
        items = chain.from_iterable(
            Lines(source, given.encoding) if is_text else _parquet_batches(source)
        )
        items = islice(items, described.first_line, None)  # type: ignore[assignment]
        for i, run in enumerate(iter(lambda: list(islice(items, _RUN)), [])):
            if i % stride == 0:
                runs.append([item for item in run if not is_text or len(item) < 2000])
            if len(runs) > _MOST_RUNS:
                runs, stride = runs[::2], 2 * stride
    lines = list(chain.from_iterable(runs))
    if described.kind != "table":
        return _fields(lines)
    rows = (cells for _, cells in split_rows(lines, described.delimiter, final=True) if cells)
    return [dict(zip(described.names, map(str.strip, cells), strict=False)) for cells in rows]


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


def _flat(item: str | dict[str, Any]) -> dict[str, Any]:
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


def _parquet_batches(source: Source) -> Iterator[list[dict[str, Any]]]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install 'streamdpc[parquet]'") from None
    if source.live:
        raise InputError("Parquet cannot be read from a pipe: give the file's name")
    try:
        file = parquet.ParquetFile(source.file, buffer_size=1 << 20, pre_buffer=False)
        # Python's own times stop at microseconds.
        schema = pyarrow.schema(
            f.with_type(pyarrow.timestamp("us", f.type.tz))
            if pyarrow.types.is_timestamp(f.type)
            else f
            for f in file.schema_arrow
        )
        for batch in file.iter_batches(batch_size=2048):
            yield batch.cast(schema, safe=False).to_pylist()
    except pyarrow.ArrowException as error:
        raise InputError(f"the Parquet data is cut or damaged: {error}") from None
