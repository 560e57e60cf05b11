"""Write a file again with its changes. All else in it stays as it was, where its form allows."""

import csv
import gzip
import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, groupby
from typing import IO, Any

import click

from streamdpc_connectors.files.cells import split_rows
from streamdpc_connectors.files.cleaning import Change
from streamdpc_connectors.files.description import SPACES, Description
from streamdpc_connectors.files.reader import Reader
from streamdpc_connectors.files.text import TOO_LONG
from streamdpc_connectors.files.writers import csv_cell
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.values import STATES


class _Due:
    """Hands out changes that are in order, by their line or their row."""

    def __init__(self, changes: Iterable[Change], by: str) -> None:
        self._groups = groupby(changes, lambda change: getattr(change, by))
        self._next: Any = next(self._groups, None)

    def before(self, end: int) -> dict[int, list[Change]]:
        found = {}
        while self._next and self._next[0] < end:
            found[self._next[0]] = list(self._next[1])
            self._next = next(self._groups, None)
        return found


@contextmanager
def text_out(path: str, encoding: str = "utf-8") -> Iterator[IO[str]]:
    with click.open_file(path, "wb") as raw:
        binary: Any = gzip.GzipFile(fileobj=raw, mode="wb") if path.lower().endswith(".gz") else raw
        text = io.TextIOWrapper(binary, encoding, "replace", newline="")
        yield text
        text.detach().flush()
        if binary is not raw:
            binary.close()


def keeps_its_form(described: Description) -> bool:
    """Whether each row is one line or record of the file."""
    layout = described.layout
    return not (
        layout.interval or described.step or described.tags or described.kind in ("sar", "sadf")
    )


def _number(change: Change, decimal: str | None = None) -> str:
    text = "" if change.replacement is None else f"{change.replacement:.10g}"
    text += "0" * bool(re.fullmatch(r"-?\d{1,3}\.\d{3}", text))  # no thousands mark, that
    return text.replace(".", decimal or ".")


def rewrite(reader: Reader, changes: Iterable[Change], path: str) -> None:
    """``changes`` come in the order of their lines."""
    described, due, first = reader.described, _Due(changes, "line"), 1
    if described.kind == "Parquet":
        _parquet(reader, due, path)
        return
    ending, words = reader.lines.newline, dict[tuple[str, Any], str]()
    with text_out(path, reader.lines.encoding_to_write) as out:
        pending: list[str] = []
        for chunk in chain(reader.lines, [None]):
            lines, pending = pending + (chunk or []), []
            if described.kind == "table":
                rows = list(split_rows(lines, described.delimiter, final=chunk is None))
                if rows and rows[-1][1] is None:  # a quoted cell goes on in the next chunk
                    lines, pending = lines[: rows[-1][0]], lines[rows.pop()[0] :]
                _change_table(described, lines, rows, due.before(first + len(lines)), first, words)
            else:
                for line, own in due.before(first + len(lines)).items():
                    lines[line - first] = json.dumps(
                        _changed(json.loads(lines[line - first]), own), ensure_ascii=False
                    )
            if TOO_LONG in lines:
                raise InputError(
                    f"line {first + lines.index(TOO_LONG)} is too long to be written again"
                )
            out.writelines(line + ending for line in lines)
            first += len(lines)


def _change_table(
    described: Description,
    lines: list[str],
    rows: list[tuple[int, Any]],
    changes: dict[int, list[Change]],
    first: int,
    words: dict[tuple[str, Any], str],
) -> None:
    """``words`` gathers how each state is written."""
    place = {name: j for j, name in enumerate(described.names)}
    for i, cells in rows:
        for name in (name for name in described.states if place[name] < len(cells)):
            if (state := STATES.get(cells[place[name]].strip().lower())) is not None:
                words[name, state] = cells[place[name]]
        if own := changes.get(first + i):
            for change in own:
                text = words.get((change.channel, change.replacement)) or _number(
                    change, described.decimal
                )
                cells[place[change.channel]] = text or "NaN" * (described.delimiter == SPACES)
            csv.writer(
                text_of := io.StringIO(), delimiter=described.delimiter, lineterminator="\n"
            ).writerow(cells)
            written = text_of.getvalue()[:-1].split("\n")
            lines[i : i + len(written)] = written


def _changed(record: Any, changes: list[Change]) -> Any:
    """Set each dotted name where it is, or else as deep as its parents go."""
    for change in changes:
        inner, name = record, change.channel
        while isinstance(inner, dict | list):
            keys: Any = inner if isinstance(inner, dict) else range(len(inner))
            own = {str(key): key for key in keys}
            parents = [
                k
                for k in own
                if name.startswith(f"{k}.") and isinstance(inner[own[k]], dict | list)
            ]
            if name in own or not parents:
                if name in own or isinstance(inner, dict):
                    inner[own.get(name, name)] = change.replacement
                break
            inner, name = inner[own[parents[0]]], name[len(parents[0]) + 1 :]
    return record


def _parquet(reader: Reader, due: _Due, path: str) -> None:
    import pyarrow
    from pyarrow import compute, parquet

    with reader.source.from_start():
        file, first = parquet.ParquetFile(reader.source.file), 1
        # A replacement may be a fraction.
        schema = pyarrow.schema(
            [
                f.with_type(pyarrow.float64())
                if f.name in reader.described.channels and pyarrow.types.is_integer(f.type)
                else f
                for f in file.schema_arrow
            ]
        )
        with parquet.ParquetWriter(path, schema) as out:
            for batch in file.iter_batches(batch_size=20_000):
                columns = dict(
                    zip(schema.names, batch.cast(schema, safe=False).columns, strict=True)
                )
                by_column: dict[str, dict[int, list[Change]]] = {}
                for line, own in due.before(first + len(batch)).items():
                    for change in own:
                        name = next(n for n in columns if f"{change.channel}.".startswith(f"{n}."))
                        by_column.setdefault(name, {}).setdefault(line - first, []).append(change)
                for name, rows in by_column.items():
                    column, order = columns[name], list(range(len(batch)))
                    new = [
                        _changed({name: column[i].as_py(maps_as_pydicts="lossy")}, own)[name]
                        for i, own in rows.items()
                    ]
                    for n, i in enumerate(rows):
                        order[i] = len(batch) + n
                    is_nested = pyarrow.types.is_nested(column.type)
                    values = (
                        pyarrow.array(new, column.type)
                        if is_nested
                        else pyarrow.array(new, pyarrow.float64()).cast(column.type, safe=False)
                    )
                    columns[name] = compute.take(pyarrow.concat_arrays([column, values]), order)
                out.write_batch(pyarrow.record_batch(list(columns.values()), schema))
                first += len(batch)


def write_rows(
    blocks: Iterable[Block], names: list[str], has_keys: bool, changes: Iterable[Change], path: str
) -> None:
    """Write a plain table of times, keys and channels. ``changes`` come in the order of rows."""
    due, first = _Due(changes, "row"), 0
    with text_out(path) as out:
        out.write(",".join(map(csv_cell, ["time", *["key"] * has_keys, *names])) + "\n")
        for block in blocks:
            changed = due.before(first + len(block.rows))
            for i, readings in enumerate(block.readings()):
                cells = {name: repr(value) for name, value in readings.items() if value == value}
                cells |= {change.channel: _number(change) for change in changed.get(first + i, ())}
                about = map(csv_cell, [block.times[i], *[block.keys[i]] * has_keys])
                out.write(",".join([*about, *(cells.get(name, "") for name in names)]) + "\n")
            first += len(block.rows)


def write_changes(changes: Iterable[Change], has_keys: bool, path: str) -> None:
    """With no times, a row has its number."""
    with text_out(path) as out:
        out.write("time,channel,observed,replacement,why" + ",key" * has_keys + "\n")
        for it in changes:
            cells = (
                it.time or it.row,
                it.channel,
                it.observed,
                _number(it),
                it.why,
                *[it.key] * has_keys,
            )
            out.write(",".join(map(csv_cell, cells)) + "\n")
