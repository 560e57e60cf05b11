"""Make kafka-python's clients from one set of options."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache, partial
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.partitioner.default import DefaultPartitioner, murmur2

from streamdpc_connectors.kafka import oauth, workarounds
from streamdpc_connectors.kafka.failures import describe
from streamdpc_connectors.streams.limits import MAX_LABEL

_CLIENTS = (KafkaConsumer, KafkaProducer, KafkaAdminClient)
_hash_of = lru_cache(maxsize=16_384)(murmur2)


class _Partitioner(DefaultPartitioner):
    """Places a key where Kafka's own clients do, without hashing it anew for each message."""

    def partition(
        self, topic: str, key: Any, key_bytes: Any, value: Any, value_bytes: Any, cluster: Any
    ) -> int:
        partitions = cluster.partitions_for_topic(topic)
        if not partitions or key_bytes is None or len(key_bytes) > MAX_LABEL:
            return super().partition(topic, key, key_bytes, value, value_bytes, cluster)
        return (_hash_of(key_bytes) & 0x7FFFFFFF) % len(partitions)


_DEFAULTS = {
    "partitioner": _Partitioner(),
    "bootstrap_timeout_ms": 10_000,
    "reconnect_backoff_max_ms": 5_000,
    "session_timeout_ms": 10_000,  # how long a dead worker's partitions wait
    "max_poll_records": 2_000,
    "batch_size": 128 * 1024,
    "linger_ms": 5,
    "isolation_level": "read_committed",  # rows that were aborted upstream never happened
    "allow_auto_create_topics": False,
    "max_block_ms": 20_000,
    "metrics_enabled": False,  # nobody reads the client's own, and they cost time
    # Within what managed services allow.
    "max_request_size": 1_000_000,
    "connections_max_idle_ms": 180_000,
    "metadata_max_age_ms": 30_000,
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
_REGISTRY = "schema_registry_"
_WORDS = {"true": True, "false": False, "none": None}


class Clients:
    """Gives each client the options that it knows. No option's value is ever shown."""

    def __init__(self, servers: str | Sequence[str], options: Mapping[str, Any] | None) -> None:
        self.servers = servers.split(",") if isinstance(servers, str) else list(servers)
        self._in_turn = [server.strip() for server in self.servers] or [""]  # the last good first
        self.options: dict[str, Any] = dict(_DEFAULTS)
        known = {name: value for c in _CLIENTS for name, value in c.DEFAULT_CONFIG.items()}
        known |= dict.fromkeys(oauth.OPTIONS)
        self.registry_options: dict[str, Any] = {}  # in the spelling of Confluent's client
        for given, value in (options or {}).items():
            name = given.replace(".", "_").replace("-", "_").lower()
            if name.startswith(_REGISTRY):
                self.registry_options[name.removeprefix(_REGISTRY).replace("_", ".")] = value
                continue
            if name in _RESERVED:
                raise ValueError(f"the client option {name} is set by streamdpc itself")
            if name not in known:
                hint = "".join(f"; did you mean {n}?" for n in get_close_matches(name, known, 1))
                raise ValueError(f"kafka-python has no option {name!r:.60}{hint}")
            self.options[name] = _typed(name, value, known[name])
        self.options["sasl_oauth_token_provider"] = oauth.token_provider(self.options)
        if self.options.get("ssl_crlfile") and not self.options.get("ssl_context"):
            try:
                self.options["ssl_context"] = workarounds.tls_context(self.options)
            except OSError as error:
                raise ValueError(f"cannot load ssl_crlfile or a certificate: {error}") from None

    def consumer(self, **fixed: Any) -> KafkaConsumer:
        return self._make(KafkaConsumer, enable_auto_commit=False, **fixed)

    def producer(self, **fixed: Any) -> KafkaProducer:
        return self._make(KafkaProducer, **fixed)

    def admin(self) -> KafkaAdminClient:
        # Its requests are small, so a broker that is slow to answer is given up for another.
        return self._make(
            KafkaAdminClient, request_timeout_ms=self.options.get("request_timeout_ms", 8000)
        )

    def _make(self, client: Any, **fixed: Any) -> Any:
        options = {k: v for k, v in self.options.items() if k in client.DEFAULT_CONFIG}
        make, timeout_ms = partial(client, **options | fixed), self.options["bootstrap_timeout_ms"]
        try:
            return workarounds.bootstrap(make, self._in_turn, timeout_ms)
        except errors.KafkaTimeoutError as error:
            if error.__cause__:
                raise errors.KafkaConnectionError(_explain(error.__cause__, self.options)) from None
            raise


def _explain(error: BaseException, options: Mapping[str, Any]) -> str:
    text = describe(error).removeprefix("KafkaConnectionError: ")
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return f"the broker's certificate is not trusted (see the option ssl_cafile): {text}"
    if "Authentication" in text or "SaslMechanism" in text:
        return f"the login was refused (check the user, password and sasl_mechanism): {text}"
    if "socket disconnected" in text and "SASL" in options.get("security_protocol", ""):
        return f"the login was refused, or security_protocol is not the listener's: {text}"
    return text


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
