"""Score a Kafka topic, with the detectors' state kept in Kafka too."""

from streamdpc_connectors.kafka.worker import Worker
from streamdpc_connectors.streams.errors import WorkerError

__all__ = ["Worker", "WorkerError"]
