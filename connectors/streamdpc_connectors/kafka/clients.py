"""Make kafka-python's clients from one set of options, and see to the topics."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.admin import ConfigResource, ConfigResourceType

from streamdpc_connectors.streams.errors import WorkerError

logger = logging.getLogger("streamdpc")

_CLIENTS = (KafkaConsumer, KafkaProducer, KafkaAdminClient)
_DEFAULTS = {
    "bootstrap_timeout_ms": 10_000,
    "reconnect_backoff_max_ms": 5_000,
    "session_timeout_ms": 10_000,  # how long a dead worker's partitions wait
    "max_poll_records": 2_000,
    "batch_size": 128 * 1024,
    "linger_ms": 5,
    "isolation_level": "read_committed",  # rows that were aborted upstream never happened
    "allow_auto_create_topics": False,
}
# The guarantees rest on these, or they have an argument of their own.
_RESERVED = {
    "bootstrap_servers",
    "group_id",
    "enable_auto_commit",
    "transactional_id",
    "key_serializer",
    "value_serializer",
    "key_deserializer",
    "value_deserializer",
}
_WORDS = {"true": True, "false": False, "none": None}

# At debug level these log the whole configuration and each request's bytes, passwords included.
for _name in ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser"):
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.DEBUG)


class Clients:
    """Gives each client the options that it knows. No option's value is ever shown."""

    def __init__(self, servers: str | Sequence[str], options: Mapping[str, Any] | None) -> None:
        self.servers = servers.split(",") if isinstance(servers, str) else list(servers)
        self.options = dict(_DEFAULTS)
        known = {name: value for c in _CLIENTS for name, value in c.DEFAULT_CONFIG.items()}
        for given, value in (options or {}).items():
            name = given.replace(".", "_").replace("-", "_").lower()
            if name in _RESERVED:
                raise ValueError(f"the client option {name} is set by streamdpc itself")
            if name not in known:
                hint = "".join(f"; did you mean {n}?" for n in get_close_matches(name, known, 1))
                raise ValueError(f"kafka-python has no option {name!r:.60}{hint}")
            self.options[name] = _typed(name, value, known[name])

    def consumer(self, **fixed: Any) -> KafkaConsumer:
        return self._make(KafkaConsumer, enable_auto_commit=False, **fixed)

    def producer(self, **fixed: Any) -> KafkaProducer:
        return self._make(KafkaProducer, **fixed)

    @contextmanager
    def topics(self) -> Iterator["Topics"]:
        """Connect, and report any failure inside the block as a `WorkerError`."""
        admin = None
        try:
            admin = self._make(KafkaAdminClient)
            yield Topics(admin)
        except (errors.KafkaError, OSError) as error:
            doing = "use" if admin else "reach or log in to"
            raise WorkerError(
                f"cannot {doing} Kafka at {','.join(self.servers)}: {describe(error)}"
            ) from None
        finally:
            if admin:
                admin.close()

    def _make(self, client: Any, **fixed: Any) -> Any:
        options = {k: v for k, v in self.options.items() if k in client.DEFAULT_CONFIG}
        return client(**{**options, **fixed}, bootstrap_servers=self.servers)


def _typed(name: str, value: Any, default: Any) -> Any:
    """Give an option that came as text the type that the client expects."""
    if not isinstance(value, str):
        return value
    try:
        if name == "api_version":
            return tuple(map(int, value.split(".")))
        if isinstance(default, bool):
            return _WORDS[value.lower()]
        if isinstance(default, (int, float)) or name.endswith("_bytes"):
            return -1 if (name, value) == ("acks", "all") else int(value)
    except (KeyError, ValueError):
        kind = "true or false" if isinstance(default, bool) else "a number"
        raise ValueError(f"the client option {name} must be {kind}") from None
    return None if (name, value.lower()) == ("compression_type", "none") else value


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split())[:300]
    return text if type(error).__name__ in text else f"{type(error).__name__}: {text}"


class Topics:
    def __init__(self, admin: KafkaAdminClient) -> None:
        self._admin = admin

    def partitions(self, topic: str) -> int:
        """Return the number of partitions of a topic that must exist."""
        # Asking a broker about one topic by name can create it.
        if topic not in self._admin.list_topics():
            raise WorkerError(f"the topic {topic!r} does not exist, or may not be seen")
        return len(self._admin.describe_topics([topic])[0]["partitions"])

    def ensure(self, topic: str, partitions: int, configs: Mapping[str, str] | None = None) -> int:
        """Create the topic unless it exists, with the broker's own replication factor."""
        if topic not in self._admin.list_topics():
            options = {"num_partitions": partitions, "configs": dict(configs or {})}
            try:
                self._admin.create_topics({topic: options})
                logger.info("created the topic %r", topic)
            except errors.TopicAlreadyExistsError:
                pass  # another worker was quicker
            self._admin.wait_for_topics([topic])
        return self.partitions(topic)

    def cleanup_policy(self, topic: str) -> str | None:
        """Return the policy, or None if the broker will not say."""
        try:
            resource = ConfigResource(ConfigResourceType.TOPIC, topic, ["cleanup.policy"])
            configs = self._admin.describe_configs([resource], config_filter="all")
            return str(configs["topic"][topic]["cleanup.policy"]["value"])
        except (errors.KafkaError, KeyError):
            return None
