"""Give an output its input's timestamp, unless that would cost the output."""

from collections.abc import Callable
from time import time

from streamdpc_connectors.kafka.job import logger


class Stamps:
    """Kafka ages messages by their timestamps, so it would soon delete the output of old input."""

    def __init__(self) -> None:
        self.are_refused = False
        self.retention_ms: dict[str, int] = {}  # by topic, where it is known and has an end
        self._warned: set[str] = set()

    def now_for(self, topic: str) -> Callable[[int], int | None]:
        """Return a function from an input's timestamp to its output's, or None for the present."""
        retention = self.retention_ms.get(topic)
        oldest = max(1000 * time() - retention / 2, 0) if retention else 0

        def stamp(given: int) -> int | None:
            if 0 <= given < oldest and topic not in self._warned:
                self._warned.add(topic)
                logger.warning(
                    "some input is older than half the retention of %r, so its output there has "
                    "the time of writing as its timestamp",
                    topic,
                )
            return given if given >= oldest and not self.are_refused else None

        return stamp
