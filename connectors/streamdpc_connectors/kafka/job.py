"""What a worker has been asked to do."""

import logging
from dataclasses import dataclass

from streamdpc_connectors.kafka.schemas import Decoder
from streamdpc_connectors.streams.plan import Plan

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
    plan: Plan
    decoder: Decoder
    alarms_only: bool
    exactly_once: bool
    checkpoint_interval: float
    from_latest: bool  # where a group with no offsets starts
    skip_lost_input: bool
    reset_state: bool
    reset_partitions: frozenset[int]
    started: float  # a reset discards only the state that was born before this time

    @property
    def topics(self) -> dict[str, str]:
        """The topics by their roles."""
        roles = ("input", "output", "state", "dead-letter", "incident")
        named = {role: getattr(self, f"{role.replace('-', '_')}_topic") for role in roles}
        return {role: topic for role, topic in named.items() if topic is not None}
