"""From a live source's arguments to its plan."""

from datetime import timedelta

from streamdpc import DPCDetector
from streamdpc_connectors.files.history import read_history
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.plan import Keys, Plan
from streamdpc_connectors.streams.times import parse_duration


def plan_for(
    detector: DPCDetector | None = None,
    layout: Layout | None = None,
    keys: Keys | None = None,
    history: str | None = None,
    max_streams: int | None = None,
    idle_timeout: str | float | timedelta | None = "7d",
    cleaned: bool = False,
) -> Plan:
    layout = layout or Layout()
    return Plan(
        (detector or DPCDetector()).clone(),
        layout,
        keys or {},
        read_history(history, layout) if history else None,
        max_streams,
        None if idle_timeout is None else parse_duration("idle_timeout", idle_timeout),
        cleaned,
    )
