"""What a worker has been asked to do."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from streamdpc import DPCDetector
from streamdpc_connectors.kafka.schemas import Decoder
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.rows import RowReader
from streamdpc_connectors.streams.saved import settings_of

logger = logging.getLogger("streamdpc.kafka")


@dataclass(frozen=True)
class Job:
    """A `Worker`'s checked arguments."""

    input_topic: str
    output_topic: str
    state_topic: str
    dead_letter_topic: str
    incident_topic: str | None
    group_id: str
    detector: DPCDetector
    layout: Layout
    decoder: Decoder
    max_streams: int | None
    idle_timeout: float
    alarms_only: bool
    exactly_once: bool
    checkpoint_interval: float
    from_latest: bool  # where a group with no offsets starts
    skip_lost_input: bool
    reset_state: bool
    reset_partitions: frozenset[int]
    started: float  # a reset discards only the state that was born before this time

    @cached_property
    def reader(self) -> RowReader:
        return RowReader(self.layout)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that decides a partition's scores, besides its messages."""
        limits = {"max_streams": self.max_streams, "idle_timeout": self.idle_timeout}
        return settings_of(self.detector, self.layout, **limits)

    @property
    def topics(self) -> dict[str, str]:
        """The topics by their roles."""
        roles = ("input", "output", "state", "dead-letter", "incident")
        named = {role: getattr(self, f"{role.replace('-', '_')}_topic") for role in roles}
        return {role: topic for role, topic in named.items() if topic is not None}
