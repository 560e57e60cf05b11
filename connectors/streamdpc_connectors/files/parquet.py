"""Read a Parquet file's rows as dicts."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from streamdpc_connectors.files.sampling import Stretches, thinned
from streamdpc_connectors.files.text import Source
from streamdpc_connectors.streams.errors import BadRecord, InputError

MAGIC = b"PAR1"
_BATCH_ROWS, _SAMPLED_CELLS, _SAMPLED_GROUPS = 2048, 15_000, 10


def batches(source: Source) -> Iterator[list[Any]]:
    """A row that cannot be read is a `BadRecord` among the others."""
    with _opened(source) as file:
        yield from map(_rows, file.iter_batches(batch_size=_BATCH_ROWS))


def rows_across(source: Source, deadline: float) -> Stretches:
    with source.from_start(), suppress(InputError), _opened(source) as file:
        n_groups, size = file.num_row_groups, max(_SAMPLED_CELLS // max(len(file.schema), 1), 20)
        groups = sorted({(n_groups - 1) * i // _SAMPLED_GROUPS for i in range(_SAMPLED_GROUPS + 1)})
        parts, is_whole, has_end = thinned(file.iter_batches(size, groups), deadline)
        rows = [row for part in parts for row in _rows(part)]
        return Stretches(rows, is_whole and len(groups) == n_groups, has_end)
    return Stretches([], False, False)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install 'streamdpc[parquet]'") from None
    if source.live:
        raise InputError("Parquet cannot be read from a pipe: give the file's name")
    try:
        yield parquet.ParquetFile(source.file, buffer_size=1 << 20, pre_buffer=False)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"the Parquet data is cut or damaged: {' '.join(str(error).split())}"
        ) from None


def _rows(batch: Any) -> list[Any]:
    import pyarrow

    # Python's own times stop at microseconds.
    schema = pyarrow.schema(
        f.with_type(pyarrow.timestamp("us", f.type.tz)) if pyarrow.types.is_timestamp(f.type) else f
        for f in batch.schema
    )
    return _converted(batch.cast(schema, safe=False))


def _converted(batch: Any) -> list[Any]:
    try:
        return batch.to_pylist(maps_as_pydicts="strict")
    except (OverflowError, ValueError, KeyError) as error:
        if (half := len(batch) // 2) > 0:
            return _converted(batch.slice(0, half)) + _converted(batch.slice(half))
        why = "a time is outside the years 1 to 9999" if isinstance(error, OverflowError) else error
        return [BadRecord(f"{why!s:.200}")]
