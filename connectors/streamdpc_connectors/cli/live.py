"""The flags of the live sources that keep their state in a folder, and what is made of them."""

import os
from pathlib import Path
from typing import Any

import click

from streamdpc_connectors.cli import config, options
from streamdpc_connectors.cli.terminal import on_stop

FLAGS = options.Flags(
    options.checkpoint_interval,
    options.idle_timeout,
    options.history,
    options.cleaned,
    options.METRICS,
    options.DETECTOR,
    options.ALERTS,
    config.option,
)
SECRET_FILE = click.Path(exists=True, dir_okay=False)


def secret(variable: str, path: str | None) -> str | None:
    """Return a password or a token, which no flag takes because flags show in `ps`."""
    return Path(path).read_text("utf-8-sig").rstrip("\r\n") if path else os.environ.get(variable)


def parts(
    source: str, state: str | None, layout: Any, flags: dict[str, Any]
) -> tuple[Any, Any, Any]:
    """Return the plan, the folder if there is one, and a monitor that a signal stops."""
    from streamdpc import DPCDetector
    from streamdpc_connectors.alerts.outbox import Outbox
    from streamdpc_connectors.live.folder import Folder
    from streamdpc_connectors.live.monitor import Monitor
    from streamdpc_connectors.live.planning import plan_for
    from streamdpc_connectors.streams.times import parse_duration

    planned = options.given(
        {name: flags.pop(name) for name in ("history", "max_streams", "idle_timeout", "cleaned")}
    )
    plan = plan_for(DPCDetector(**options.DETECTOR.take(flags)), layout, config.keys(), **planned)
    interval = parse_duration("--checkpoint-interval", flags.pop("checkpoint_interval") or "60s")
    alerts = options.given({"outbox": state and Path(state, "outbox")}) | options.ALERTS.take(flags)
    monitor = Monitor(source, Outbox(**alerts), **options.METRICS.take(flags))
    on_stop(monitor.stop)
    return plan, Folder(state, interval) if state else None, monitor
