"""streamdpc notify"""

import time

import click

from streamdpc_connectors.cli.terminal import say, session


@click.command(short_help="Send a trial message.")
@click.argument("url", envvar="STREAMDPC_NOTIFY")
def notify(url: str) -> None:
    """Send a trial message to a URL for --notify. It may also come from STREAMDPC_NOTIFY."""
    with session():
        from streamdpc_connectors.alerts.receivers import Messenger, Undelivered

        try:
            body = f"This is a trial, sent at {time.strftime('%H:%M')}. Incidents will come here."
            Messenger("that", url).write("streamdpc: a trial", body, "info")
        except Undelivered as error:
            raise click.ClickException(f"the message was not delivered: {error}") from None
        say("sent")
