"""streamdpc forecast"""

from typing import Any

import click
from click import option

from streamdpc_connectors.cli import config, options
from streamdpc_connectors.cli.terminal import check_outputs, session


@click.command(short_help="Foretell the rows that follow a file.")
@options.file_argument
@option(
    "--steps", type=click.IntRange(1, 10_000), default=12, show_default=True, help="Rows ahead."
)
@option("-o", "--output", metavar="FILE", default="-", help="[default: standard output]")
@option("--plot", metavar="FILE", help="Draw the last rows and the forecast.")
@options.strict
@options.FIELDS
@options.STREAMS
@options.DETECTOR
@options.FILE
@config.option
def forecast(
    file: tuple[str, ...], steps: int, output: str, plot: str | None, **flags: Any
) -> None:
    """Learn FILE, and write each channel's next values as CSV, with 90% intervals."""
    check_outputs(file, output=output, plot=plot)
    with session():
        from streamdpc import DPCDetector
        from streamdpc_connectors.files.outlook import Outlook
        from streamdpc_connectors.streams.plan import Plan

        detector = DPCDetector(**options.DETECTOR.take(flags))
        outlook = Outlook(Plan(detector, keys=config.keys(), max_streams=1000), steps)
        with options.opened(file, flags) as feed:
            for described, block in feed.rows():
                outlook.add(described, block)
        outlook.write(output, plot)
