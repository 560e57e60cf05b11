"""streamdpc clean"""

import logging
import os
import shutil
import tempfile
from contextlib import ExitStack, closing
from typing import Any

import click
from click import option

from streamdpc_connectors.cli import options
from streamdpc_connectors.cli.terminal import check_outputs, progress, say, session


@click.command(short_help="Replace a file's missing and faulty readings.")
@options.file_argument
@option("-o", "--output", metavar="FILE", default="-", help="[default: standard output]")
@option("--changes", metavar="FILE", help="List each cell that was changed, and why.")
@option("--n-components", type=click.IntRange(0, 20), default=2, help="Factors. [default: 2]")
@option("--n-lags", type=click.IntRange(0, 10), default=2, help="Of each. [default: 2]")
@options.strict
@options.FIELDS
@options.STREAMS
@options.FILE
def clean(
    file: tuple[str, ...],
    output: str,
    changes: str | None,
    n_components: int,
    n_lags: int,
    **flags: Any,
) -> None:
    """Write FILE with its gaps filled, and its spikes, stuck spells and offsets replaced."""
    check_outputs(file, output=output, changes=changes)
    if output == changes:
        raise click.UsageError("the rows and the changes need a file each")
    with session(), ExitStack() as stack:
        from streamdpc_connectors.files import rewriting
        from streamdpc_connectors.files.cleaning import Cleaning

        paths = [_spooled(path, stack) if _is_pipe(path) else path for path in file]
        feed = stack.enter_context(options.opened(paths, flags))
        cleaning = stack.enter_context(closing(Cleaning(n_components=n_components, n_lags=n_lags)))
        names: dict[str, None] = {}
        has_keys = False
        with progress(None) as bar:
            for described, block in feed.rows():
                is_kept = len(feed.members) == 1 and rewriting.keeps_its_form(described)
                is_parquet = is_kept and described.kind == "Parquet"
                _check_name(output, is_parquet)
                cleaning.add(block)
                names |= dict.fromkeys(block.names)
                has_keys |= block.keys[0] is not None
                bar.update(len(block.rows))
        cleaning.finish()
        logging.getLogger("streamdpc").setLevel(logging.ERROR)  # it has all been said once
        if is_kept and is_parquet == output.lower().endswith((".parquet", ".pq")):
            with feed.reader() as reader:
                rewriting.rewrite(reader, cleaning.changes("line"), output)
        else:
            say("the output is a table of times and channels, without any other columns")
            blocks = (block for _, block in feed.rows())
            rewriting.write_rows(blocks, list(names), has_keys, cleaning.changes(), output)
        if changes:
            rewriting.write_changes(cleaning.changes(), has_keys, changes)
        counts = cleaning.counts()
        kinds = ", ".join(f"{count} {why}" for why, count in counts.items())
        say(
            f"{sum(counts.values())} of {cleaning.n_cells} cells changed"
            + f" ({kinds})" * bool(kinds)
            + f"; {cleaning.n_open} left empty, since nothing supports a value"
            * bool(cleaning.n_open)
        )
        if most := cleaning.most_replaced():
            say("most faulty readings: " + ", ".join(f"{count} of {name}" for name, count in most))


def _is_pipe(path: str) -> bool:
    return path == "-" or not (os.path.isfile(path) or os.path.isdir(path))


def _spooled(path: str, stack: ExitStack) -> str:
    """The input is read twice."""
    copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "input")
    with open(copy, "wb") as out, click.open_file(path, "rb") as source:
        shutil.copyfileobj(source, out)
    return copy


def _check_name(output: str, is_parquet: bool) -> None:
    others = (
        ".xlsx",
        ".xls",
        ".ods",
        ".zip",
        ".bz2",
        ".xz",
        ".zst",
        *(".parquet", ".pq") * (not is_parquet),
    )
    if output.lower().endswith(others):
        raise ValueError(f"--output {output}: this input is written as text, gzipped or not")
