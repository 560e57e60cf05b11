"""streamdpc score"""

import gzip
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import click

from streamdpc_connectors.cli import options
from streamdpc_connectors.cli.terminal import check_outputs, progress, say, session


@click.command()
@options.file_argument
@click.option("-o", "--output", metavar="FILE", help="[default: standard output]")
@click.option("--format", "form", type=click.Choice(["csv", "jsonl"]), help="[default: csv]")
@click.option("--plot", metavar="FILE", help="Draw the feed, the score and the alarms.")
@click.option("--state", metavar="FILE", help="Carry on from this file, and save to it at the end.")
@click.option("--max-streams", type=click.IntRange(1), default=1000, show_default=True)
@options.strict
@options.FIELDS
@options.STREAMS
@options.DETECTOR
@options.FILE
def score(
    file: str,
    output: str | None,
    form: str | None,
    plot: str | None,
    state: str | None,
    max_streams: int,
    strict: bool,
    **flags: Any,
) -> None:
    """Score each row of FILE (CSV, TSV, JSON Lines or Parquet; - for standard input)."""
    check_outputs(file, output=output, plot=plot, state=state)
    as_json, compressed = _output_form(output, form)
    with session(file), ExitStack() as stack:
        from streamdpc_connectors import Layout
        from streamdpc_connectors.files import writers
        from streamdpc_connectors.files.blocks import Faults
        from streamdpc_connectors.files.description import Overrides
        from streamdpc_connectors.files.overview import Overview
        from streamdpc_connectors.files.reader import read_blocks
        from streamdpc_connectors.files.scoring import FileScorer
        from streamdpc_connectors.files.summary import Summary
        from streamdpc_connectors.files.text import Source

        layout = Layout(**options.FIELDS.take(flags), **options.STREAMS.take(flags))
        faults, summary, overview = Faults(strict), Summary(), Overview()
        saved = Path(state) if state else None
        scorer = FileScorer(options.DETECTOR.take(flags), layout, max_streams, faults, saved)
        source = stack.enter_context(closing(Source(file)))
        described, blocks = read_blocks(
            source, layout, Overrides(**options.FILE.take(flags)), faults
        )

        out: Any = stack.enter_context(click.open_file(output or "-", "wb"))
        if compressed:
            out = stack.enter_context(gzip.GzipFile(fileobj=out, mode="wb", compresslevel=1))
        if not as_json:
            out.write(writers.CSV_HEADER.encode())
        interruption = _Interruption()
        with progress(source.size, hidden=out.isatty()) as bar, interruption.caught():
            for scored in scorer.score(described, interruption.between(blocks)):
                out.write(writers.as_json_lines(scored) if as_json else writers.as_csv(scored))
                out.flush()
                summary.add(scored)
                if plot:
                    overview.add(scored)
                bar.update(source.position() - bar.n if source.size else len(scored.verdicts))
        out.flush()

        if state:
            scorer.save()
        for line in summary.lines():
            say(line)
        if faults.count:
            say(f"{faults.count} broken row(s) skipped")
        if late := sum(stream.late for stream in scorer.streams.values()):
            say(f"{late} late reading(s) dropped")
        if plot:
            overview.save(plot, described.layout.day_first)
        if interruption.signal:
            sys.exit(128 + interruption.signal)


def _output_form(output: str | None, form: str | None) -> tuple[bool, bool]:
    """Return whether to write JSON Lines, and whether to compress it."""
    name = (output or "").lower()
    bare = name.removesuffix(".gz")
    if bare.endswith((".parquet", ".xlsx", ".xls", ".zip", ".bz2", ".xz", ".zst")):
        raise click.UsageError(f"--output {output}: only CSV and JSON Lines, gzipped or not")
    return form == "jsonl" or (not form and bare.endswith((".jsonl", ".ndjson"))), bare != name


class _Interruption:
    """Lets Ctrl-C or SIGTERM end the input between blocks, so that output and state agree."""

    def __init__(self) -> None:
        self.signal = 0
        self._waiting = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        before = {n: signal.signal(n, self._handle) for n in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, frame: Any) -> None:
        again, self.signal = self.signal, number
        if self._waiting or again:
            raise KeyboardInterrupt

    def between(self, blocks: Iterator[Any]) -> Iterator[Any]:
        while not self.signal:
            try:
                self._waiting = True
                block = next(blocks, None)
                self._waiting = False
            except KeyboardInterrupt:
                block = None
            if block is None:
                break
            yield block
        self._waiting = False
