"""streamdpc kafka and publish"""

import logging
import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click
from click import option

from streamdpc_connectors.cli import config, options
from streamdpc_connectors.cli.terminal import on_stop, say, session

_ENVIRONMENT = "STREAMDPC_CLIENT_"


def connection_flags(required: bool) -> options.Flags:
    return options.Flags(
        option("--bootstrap-servers", required=required, metavar="HOST:PORT,..."),
        option(
            "--client-option",
            multiple=True,
            metavar="KEY=VALUE",
            help=f"A kafka-python setting. {_ENVIRONMENT}KEY in the environment works too.",
        ),
        option(
            "--client-options-file",
            type=click.Path(exists=True, dir_okay=False),
            help="KEY=VALUE lines. The environment overrides them, and flags override both.",
        ),
    )


_CONNECTION = connection_flags(required=True)


def connection(flags: dict[str, Any]) -> tuple[str, dict[str, str]]:
    """Return the servers and the client options. An error never shows an option's text."""
    values = _CONNECTION.take(flags)
    pairs = []
    if path := values.get("client_options_file"):
        lines = Path(path).read_text(encoding="utf-8-sig", errors="replace").splitlines()
        pairs += [
            (f"{path}, line {i}", line)
            for i, line in enumerate(lines, 1)
            if line.strip()[:1] not in "#"
        ]
    for name, value in os.environ.items():
        if name.startswith(_ENVIRONMENT):
            pairs.append((name, f"{name.removeprefix(_ENVIRONMENT)}={value}"))
    pairs += [("--client-option", text) for text in values.get("client_option", ())]
    settings: dict[str, str] = {}
    for place, text in pairs:
        key, equals, value = text.partition("=")
        if not equals:
            raise click.UsageError(f"{place}: expected KEY=VALUE")
        settings.pop(key.strip(), None)
        settings[key.strip()] = value.strip()
    # The client retries noisily, and we report the outcome ourselves.
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    return values["bootstrap_servers"], settings


@click.command()
@_CONNECTION
@option("--input-topic", required=True)
@option("--output-topic", required=True)
@option("--group-id", required=True)
@options.emit
@option("--exactly-once", is_flag=True, help="Write in transactions.")
@option("--state-topic", help="[default: GROUP-INPUT-state]")
@option("--dead-letter-topic", help="[default: OUTPUT-dead-letters]")
@options.checkpoint_interval
@option("--reset-state", is_flag=True, help="Discard the saved state, and warm up afresh.")
@option("--max-streams", type=int, help="For each partition. [default: what fits in 2 GiB]")
@options.idle_timeout
@option("--message-time", is_flag=True, help="Use the timestamp for rows that have no time.")
@options.METRICS
@option("--incident-topic", help="Gets an event when an incident opens, turns major or closes.")
@option("--skip-lost-input", is_flag=True, help="Carry on past input that retention has removed.")
@option("--reset-partition", type=int, multiple=True, metavar="N", help="Discard only its state.")
@option("--schema-registry-url", metavar="URL", help="Read Avro, Protobuf and JSON Schema too.")
@options.FIELDS
@options.STREAMS
@options.DETECTOR
@options.ALERTS
@options.history
@config.option
@options.cleaned
def kafka(**flags: Any) -> None:
    """Score a topic of rows into another, until stopped."""
    servers, client_options = connection(flags)
    with session(timestamps=True):
        from streamdpc import DPCDetector
        from streamdpc_connectors import Layout
        from streamdpc_connectors.kafka import Worker

        detector = DPCDetector(**options.DETECTOR.take(flags))
        fields = options.FIELDS.take(flags) | options.STREAMS.take(flags)
        layout = Layout(**fields, message_time=flags.pop("message_time"))
        rest = options.given(flags)
        worker = Worker(
            servers,
            detector=detector,
            layout=layout,
            client_options=client_options,
            keys=config.keys(),
            **rest,
        )
        on_stop(worker.stop)
        worker.run()


@click.command()
@options.file_argument
@_CONNECTION
@option("--topic", required=True, help="Created with one partition if absent.")
@option("--key", help="The key of every message.")
@option("--key-field", metavar="NAME", help="The field that holds each message's key.")
@option("--name-field", metavar="NAME", help="For one reading a row: its channel's name.")
@option("--value-field", metavar="NAME", help="And its value. [default: value]")
@option("--rate", type=click.FloatRange(0, min_open=True), help="Messages a second.")
@options.strict
@options.FIELDS
@options.FILE
def publish(
    file: tuple[str, ...], topic: str, key: str | None, rate: float | None, **flags: Any
) -> None:
    """Replay FILE into a topic, one JSON message a row."""
    servers, client_options = connection(flags)
    with session():
        from streamdpc_connectors import Layout
        from streamdpc_connectors.files.feed import naming
        from streamdpc_connectors.kafka import publishing
        from streamdpc_connectors.kafka.clients import Clients
        from streamdpc_connectors.streams.rows import Row

        # Named readings are sent as they are. The interval is there since such a layout has one.
        named = {name: flags[name] for name in ("key_field", "name_field", "value_field")}
        layout = Layout(**options.given(named), interval=named["name_field"] and 1)

        def blocks(feed: Any) -> Iterator[Any]:
            for each in feed.inputs(gathers=False) if layout.name_field else ():
                with naming(each.name):
                    yield from each.blocks
            yield from () if layout.name_field else (block for _, block in feed.rows())

        with options.opened(file, flags) as feed:
            rows = (map(Row, block.keys, block.times, block.readings()) for block in blocks(feed))
            first: Any = next(rows, [])  # so that a file that cannot be read is said first
            sent = publishing.publish(
                Clients(servers, client_options), topic, chain([first], rows), layout, key, rate
            )
        say(f"{sent} messages sent to {topic}")
