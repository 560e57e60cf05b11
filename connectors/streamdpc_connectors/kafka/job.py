"""What a worker has been asked to do."""

from dataclasses import dataclass

from streamdpc_connectors.kafka.partition import Recipe


@dataclass(frozen=True)
class Job:
    """A `Worker`'s checked arguments."""

    input_topic: str
    output_topic: str
    state_topic: str
    dead_letter_topic: str
    group_id: str
    recipe: Recipe
    alarms_only: bool
    exactly_once: bool
    checkpoint_interval: float
    reset_before: float | None  # state born before this time is discarded
    from_latest: bool  # where a group with no offsets starts
