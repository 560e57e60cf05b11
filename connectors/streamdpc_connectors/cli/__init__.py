"""The command line. Commands import the library only when they run, so that --help is instant."""

import click

from streamdpc_connectors.cli.clean import clean
from streamdpc_connectors.cli.control import accept, rebaseline
from streamdpc_connectors.cli.demo import demo
from streamdpc_connectors.cli.fit import fit
from streamdpc_connectors.cli.forecast import forecast
from streamdpc_connectors.cli.inspect import inspect
from streamdpc_connectors.cli.mqtt import mqtt
from streamdpc_connectors.cli.notify import notify
from streamdpc_connectors.cli.prometheus import prometheus
from streamdpc_connectors.cli.score import score
from streamdpc_connectors.cli.status import status
from streamdpc_connectors.cli.topics import kafka, publish


@click.group(
    commands=[
        demo,
        fit,
        kafka,
        publish,
        rebaseline,
        score,
        accept,
        status,
        notify,
        mqtt,
        prometheus,
        inspect,
        clean,
        forecast,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="streamdpc")
def main() -> None:
    """Find anomalies in feeds whose channels move together."""
