"""streamdpc status"""

from pathlib import Path

import click

from streamdpc_connectors.cli.terminal import as_text, session


@click.command()
@click.option("--state", required=True, type=click.Path(exists=True))
def status(state: str) -> None:
    """Say how each stream in a state file or folder stands."""
    with session():
        from streamdpc_connectors.files.state import RunState
        from streamdpc_connectors.live.folder import Folder
        from streamdpc_connectors.streams.status import status_lines

        path = Path(state)
        streams = (
            Folder(path).streams() if path.is_dir() else RunState({}, {}, {}, path).streams.values()
        )
        for line in [line for s in streams for line in status_lines(s)] or ["no rows so far"]:
            click.echo(as_text(line))
