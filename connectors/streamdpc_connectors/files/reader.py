"""Open a file of any supported kind, describe it, and read it into blocks."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, count
from typing import Any

from streamdpc_connectors.files.blocks import Block, Faults, backwards
from streamdpc_connectors.files.description import Description, Overrides
from streamdpc_connectors.files.guess import guess_fields
from streamdpc_connectors.files.guess_table import NoRows, guess_table
from streamdpc_connectors.files.labels import split_labels, warn_of_labels
from streamdpc_connectors.files.tables import TableReader, until_fault
from streamdpc_connectors.files.text import TOO_LONG, Lines, Source
from streamdpc_connectors.streams.errors import BadRecord, InputError
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.limits import MAX_RECORD_BYTES
from streamdpc_connectors.streams.messages import decode, flatten
from streamdpc_connectors.streams.rows import Row, RowReader

logger = logging.getLogger("streamdpc")


def read_blocks(
    source: Source, layout: Layout, given: Overrides, faults: Faults
) -> tuple[Description, Iterator[Block]]:
    """Return what the file was taken to be, and its rows, oldest first."""
    chunks: Iterable[list[Any]]
    if source.magic == b"PAR1":
        batches = _parquet_batches(source)
        first = next(batches, [])
        chunks = chain([first], batches)
        described, sample = Description("Parquet"), _fields(first[:300])
    else:
        chunks = Lines(source, given.encoding)
        described, sample = _sample_text(chunks, given)
    if not sample:
        raise InputError("it has no rows")
    guess_fields(described, sample, layout, given)
    logger.info("%s", described)
    warn_of_labels(set(described.channels) - {given.labels, *layout.columns}, sample)
    reader = RowReader(described.layout, described.decimal, find_time=False)
    reader.notices.told.update(n for n, why in described.left_out.items() if why == "text")
    if described.kind == "table":
        blocks = TableReader(described, reader, faults).read(chunks)
    else:
        blocks = _read_objects(chunks, given.skip_lines or 0, reader, faults)
    if given.labels:
        blocks = split_labels(blocks, given.labels)
    return described, backwards(blocks) if described.reverse else blocks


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
    if first in ("[", "{") or first.startswith(("[{", "[[")):
        raise InputError("this is one JSON document, and JSON Lines has an object on each line")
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
