"""streamdpc mqtt"""

from typing import Any

import click
from click import option

from streamdpc_connectors.cli import live, options
from streamdpc_connectors.cli.terminal import session

_ADDRESS = options.Flags(
    option("--url", default="mqtt://localhost:1883", show_default=True, help="mqtts:// is TLS."),
    option("--username", envvar="STREAMDPC_MQTT_USERNAME", help="Or set STREAMDPC_MQTT_USERNAME."),
    option(
        "--protocol", type=click.Choice(["5", "3.1.1"]), help="[default: 5 if the broker has it]"
    ),
    option("--ca-file", type=live.SECRET_FILE, help="The authority of the broker's certificate."),
    option("--cert-file", type=live.SECRET_FILE, help="Our own certificate."),
    option("--key-file", type=live.SECRET_FILE, help="And its key."),
)
_TOPICS = options.Flags(
    option(
        "--topic",
        required=True,
        multiple=True,
        help="'plant/{key}/{name}' for bare readings, or 'plant/{key}' for JSON objects.",
    ),
    option("--output-topic", help="[default: streamdpc/scores/{key}]"),
    option("--incident-topic", help="[default: streamdpc/incidents/{key}]"),
    option("--status-topic", help="Says online or offline. [default: streamdpc/status]"),
    option("--control-topic", help="Takes accept and rebaseline. [default: streamdpc/control]"),
)


@click.command(short_help="Score MQTT topics, until stopped.")
@_ADDRESS
@option("--password-file", type=live.SECRET_FILE, help="Or set STREAMDPC_MQTT_PASSWORD.")
@option("--client-id", help="[default: made up once, and kept in the state]")
@_TOPICS
@option("--state", metavar="DIR", default="streamdpc-state", show_default=True)
@options.emit
@option("--max-streams", type=int, help="[default: what fits in 2 GiB]")
@options.FIELDS
@options.STREAMS
@live.FLAGS
def mqtt(
    state: str, password_file: str | None, client_id: str | None, emit: str | None, **flags: Any
) -> None:
    """Score the messages of MQTT topics, and publish scores and incidents, until stopped."""
    with session(timestamps=True):
        from streamdpc_connectors import Layout
        from streamdpc_connectors.mqtt.link import Address
        from streamdpc_connectors.mqtt.source import MqttSource, Topics

        password = live.secret("STREAMDPC_MQTT_PASSWORD", password_file)
        address, topics = (
            Address(**_ADDRESS.take(flags), password=password),
            Topics(**_TOPICS.take(flags)),
        )
        fields = options.FIELDS.take(flags) | options.STREAMS.take(flags)
        if "name_field" in fields or any(pattern.has_names for pattern in topics.patterns):
            fields.setdefault("interval", "auto")
        if "interval" in fields:  # many sensors report only on a change
            fields.setdefault("fill", "carry")
        parts = live.parts("the broker", state, Layout(**fields, message_time=True), flags)
        MqttSource(address, topics, *parts, client_id, emit == "anomalies").run()
