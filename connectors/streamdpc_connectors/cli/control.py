"""streamdpc rebaseline and accept"""

from pathlib import Path
from typing import Any

import click
from click import option

from streamdpc_connectors.cli import topics
from streamdpc_connectors.cli.terminal import say, session


def _command(name: str, about: str) -> click.Command:
    @click.command(
        name, short_help=about, help=f"{about} Give a --state, or a worker's servers and topic."
    )
    @topics.connection_flags(required=False)
    @option("--input-topic", "--topic", help="The worker's input topic.")
    @option("--key", help="The stream's key. [default: the streams that have none]")
    @option(
        "--state",
        type=click.Path(exists=True),
        help="A file of `score`, or a live source's folder.",
    )
    def command(input_topic: str | None, key: str | None, state: str | None, **flags: Any) -> None:
        incident = flags.pop("incident", None)
        order = f"{name} {incident}" if incident else name
        if incident and key is None:  # an id begins with its stream's key
            key = incident.rpartition("/")[0] or None
        if state and not (input_topic or flags["bootstrap_servers"]):
            with session():
                (_tell_folder if Path(state).is_dir() else _tell_file)(order, Path(state), key)
        elif input_topic and flags["bootstrap_servers"] and not state:
            servers, client_options = topics.connection(flags)
            with session():
                from streamdpc_connectors.kafka.clients import Clients
                from streamdpc_connectors.kafka.publishing import send_control

                send_control(Clients(servers, client_options), input_topic, order, key)
                say(f"sent to {input_topic}; the worker's log will say whether it has that stream")
        else:
            raise click.UsageError("give either --state, or --bootstrap-servers and --input-topic")

    return command


def _tell_folder(order: str, path: Path, key: str | None) -> None:
    from streamdpc_connectors.live.folder import Folder

    Folder(path).leave_order(order, key)
    say(f"left in {path}; the source carries it out when it runs, and its log says how it went")


def _tell_file(order: str, path: Path, key: str | None) -> None:
    from streamdpc_connectors.files.state import RunState
    from streamdpc_connectors.streams.saved import locked

    with locked(path):
        state = RunState({}, {}, {}, path)
        if key not in state.streams:
            keys = ", ".join(repr(other) for other in list(state.streams)[:12] if other)
            way_on = f"pass --key with one of {keys}" if keys else "leave out --key"
            raise ValueError(f"{path} has no stream {key or 'without a key'}: {way_on}")
        done = state.host.obey(order, key)
        state.save()
    say(f"{f'stream {key!r}' if key else 'the stream'} {done}; saved in {path}")


rebaseline = _command("rebaseline", "Take what comes next in a stream as the new normal.")
accept = click.argument("incident", metavar="[ID]", required=False)(
    _command("accept", "Take an incident, by default the last, as normal, and forget nothing.")
)
