"""Find, create and check the topics."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource, ConfigResourceType

from streamdpc_connectors.kafka.clients import Clients
from streamdpc_connectors.kafka.failures import describe, naming
from streamdpc_connectors.kafka.job import Job, logger
from streamdpc_connectors.kafka.workarounds import count_brokers, retrying
from streamdpc_connectors.streams.errors import WorkerError

_COMPACTED = {"cleanup.policy": "compact"}
# Small segments let the broker compact soon: it never touches the one being written.
_SMALL_SEGMENTS = {"segment.bytes": str(64 * 1024 * 1024)}
_USUAL_REPLICAS = 3
_LAG_SECONDS = 3.0  # each broker learns of a new topic by itself
_REFUSALS = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidReplicationFactorError,
    errors.InvalidRequestError,
)


@contextmanager
def topics_of(clients: Clients) -> Iterator["Topics"]:
    """Connect, and report any failure inside the block as a `WorkerError`."""
    doing = "reach or log in to"
    try:
        with closing(clients.admin()) as admin:
            doing = "use"
            yield Topics(admin)
    except (errors.KafkaError, OSError) as error:
        servers = ",".join(clients.servers)
        raise WorkerError(f"cannot {doing} Kafka at {servers}: {describe(error)}") from None


def _patiently(ask: Callable[[], Any]) -> Any:
    """Ask again while the answer is empty, as long as a broker may be behind the others."""
    deadline = time.monotonic() + _LAG_SECONDS
    while not (answer := ask()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return answer


class Topics:
    def __init__(self, admin: KafkaAdminClient) -> None:
        self._admin = admin

    def require(self, topics: Mapping[str, str]) -> None:
        """``topics`` are by their roles."""
        for role, topic in topics.items():
            # Asking a broker about one by name can create it.
            if not _patiently(lambda: topic in retrying(self._admin, "list_topics")()):  # noqa: B023
                raise WorkerError(f"the {role} topic {topic!r} does not exist, or may not be seen")

    def partitions(self, topic: str) -> list[Any]:
        if found := _patiently(
            lambda: retrying(self._admin, "describe_topics")([topic])[0]["partitions"]
        ):
            return found
        raise errors.UnknownTopicOrPartitionError(f"the broker gives no partitions for {topic!r}")

    def replicas(self, topic: str) -> int:
        return min(len(partition["replica_nodes"]) for partition in self.partitions(topic))

    def ensure(self, topic: str, partitions: int, *choices: Mapping[str, Any]) -> None:
        """Create the topic unless it exists, with the first of the choices that is allowed."""
        if topic in retrying(self._admin, "list_topics")():
            return
        with naming(f"cannot create the topic {topic!r}"):
            for choice in choices or [{}]:
                try:
                    retrying(self._admin, "create_topics")(
                        {topic: {"num_partitions": partitions, **choice}}
                    )
                    logger.info("created the topic %r", topic)
                    break
                except errors.TopicAlreadyExistsError:
                    break  # another worker was quicker
                except _REFUSALS:
                    if not choices or choice is choices[-1]:
                        raise
            self._admin.wait_for_topics([topic])

    def setting(self, topic: str, name: str) -> str | None:
        """Return a topic's setting, or None if the broker will not say."""
        resource = ConfigResource(ConfigResourceType.TOPIC, topic, [name])
        try:
            configs = retrying(self._admin, "describe_configs")([resource], config_filter="all")
            return configs["topic"][topic][name]["value"]
        except (errors.KafkaError, KeyError):
            return None

    def retentions(self, job: Job) -> dict[str, int]:
        """Return how long the output topics keep a message, where that is known and has an end."""
        topics = filter(None, (job.output_topic, job.incident_topic))
        found = {topic: int(self.setting(topic, "retention.ms") or -1) for topic in topics}
        return {topic: ms for topic, ms in found.items() if ms > 0}

    def prepare(self, job: Job) -> dict[str, int]:
        """See that a worker's topics exist, and return the largest message that each takes."""
        self.require({"input": job.input_topic, "output": job.output_topic})
        n_inputs = len(self.partitions(job.input_topic))
        if unknown := sorted(job.reset_partitions - set(range(n_inputs))):
            raise WorkerError(f"{job.input_topic!r} has no partition {unknown[0]} to reset")
        n_brokers = count_brokers(self._admin)
        replicas = max(self.replicas(job.input_topic), min(_USUAL_REPLICAS, n_brokers))
        safe: list[dict[str, Any]] = [{"replication_factor": replicas}, {}]
        configs = [{"configs": _COMPACTED | _SMALL_SEGMENTS}, {"configs": _COMPACTED}]
        self.ensure(job.state_topic, n_inputs, *(a | b for a in safe for b in configs))
        for topic in filter(None, (job.dead_letter_topic, job.incident_topic)):
            self.ensure(topic, 1, *safe)
        limits = {t: self.setting(t, "max.message.bytes") for t in job.topics.values()}
        return {t: int(n) for t, n in limits.items() if n and t != job.input_topic}

    def warn_of_risks(self, job: Job) -> None:
        state = job.state_topic
        if hidden := [t for t in job.topics.values() if not self.setting(t, "cleanup.policy")]:
            logger.warning(
                "the settings of %s cannot be read, so their retention, compaction and size limits "
                "go unchecked: grant DescribeConfigs",
                ", ".join(map(repr, hidden)),
            )
        if (policy := self.setting(state, "cleanup.policy")) not in (None, "compact"):
            logger.warning(
                "%r has cleanup.policy=%s, so retention can delete state: set it to compact",
                *(state, policy),
            )
        if self.replicas(state) == 1:
            logger.warning("%r has one replica, so the loss of a broker would lose state", state)
        if "compact" in (self.setting(job.input_topic, "cleanup.policy") or ""):
            logger.warning(
                "%r is compacted, so a replay after a crash may see fewer rows and score them "
                "differently",
                job.input_topic,
            )
