"""Score a Kafka topic, with the detectors' state kept in Kafka too."""

from streamdpc_connectors.errors import WorkerError
from streamdpc_connectors.kafka.worker import Worker

__all__ = ["Worker", "WorkerError"]
