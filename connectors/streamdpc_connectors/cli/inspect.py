"""streamdpc inspect"""

import json
import logging
from typing import Any

import click

from streamdpc_connectors.cli import config, options
from streamdpc_connectors.cli.terminal import as_text, session

_BUDGET_SECONDS = 0.3  # for reading through compressed data, in which one cannot jump


@click.command(short_help="Show how a file would be read.")
@options.file_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@options.FIELDS
@options.STREAMS
@options.FILE
@config.option
def inspect(file: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Show how FILE would be read, and score nothing. A large file is only sampled."""
    with session():
        from streamdpc_connectors.files.survey import lines_of, survey

        logging.getLogger("streamdpc").setLevel(logging.WARNING)  # the answer says the rest
        with options.opened(file, flags | {"budget": _BUDGET_SECONDS}) as feed:
            found = survey(feed)
        click.echo(
            json.dumps(found, indent=2) if as_json else "\n".join(map(as_text, lines_of(found)))
        )
