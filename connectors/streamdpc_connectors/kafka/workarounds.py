"""All that works around kafka-python. Most parts have a test that fails once not needed."""

import logging
import ssl
import struct
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from time import monotonic, sleep
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.consumer.fetcher import Fetcher

_LEAST_BOOTSTRAP_MS = 3000  # for one server: a login over TLS takes several round trips
_FAILOVER_SECONDS = 35  # a lost broker stays listed for some 9 s, and a silent one costs 10 s a try
_UNREACHED = (
    errors.KafkaConnectionError,
    errors.KafkaTimeoutError,
    errors.NodeNotReadyError,
    errors.NotControllerError,
    errors.RequestTimedOutError,
)

# At debug level these log the whole configuration and each request's bytes, passwords included.
for _name in ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser"):
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.DEBUG)


class _Refusals(logging.Filter):
    """The client logs why each try to connect failed, but raises only "Unable to bootstrap"."""

    def __init__(self) -> None:
        super().__init__()
        self.recent: deque[tuple[float, BaseException]] = deque(maxlen=50)

    def filter(self, record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Bootstrap connection to"):
            for argument in record.args or ():
                if isinstance(argument, BaseException):
                    self.recent.append((monotonic(), argument))
        return record.levelno >= logging.getLogger("kafka").getEffectiveLevel()


_refusals = _Refusals()
logging.getLogger("kafka.net.manager").addFilter(_refusals)


def bootstrap(make: Callable[..., Any], servers: list[str], timeout_ms: int) -> Any:
    """Make a client from the first server that answers, and move those that did not to the end.

    Left to itself, a client picks one at random, and a silent one takes all of its time. If none
    answers, the error's ``__cause__`` is the reason that says most.
    """
    level = min(logging.getLogger("kafka").getEffectiveLevel(), logging.WARNING)
    logging.getLogger("kafka.net.manager").setLevel(level)
    each_ms = max(timeout_ms // len(servers), min(timeout_ms, _LEAST_BOOTSTRAP_MS))
    order, began = list(servers), monotonic()
    for i, server in enumerate(order):
        with suppress(errors.KafkaTimeoutError):
            client = make(bootstrap_servers=server, bootstrap_timeout_ms=each_ms)
            servers[:] = order[i:] + order[:i]
            return client
    # A broker hangs up after it has refused a login, and the client often sees only that.
    reasons = [reason for seen_at, reason in list(_refusals.recent) if seen_at >= began]
    best = max(reasons[::-1], key=lambda r: "SSL" in str(r) or "Sasl" in repr(r), default=None)
    raise errors.KafkaTimeoutError("no server answers") from best


def retrying(admin: KafkaAdminClient, method: str) -> Callable[..., Any]:
    """The admin client asks any one broker, also one that has just died, and never asks again."""

    def retried(*arguments: Any, **named: Any) -> Any:
        deadline = monotonic() + _FAILOVER_SECONDS
        while True:
            try:
                return getattr(admin, method)(*arguments, **named)
            except _UNREACHED:
                if monotonic() > deadline:
                    raise
                admin._controller_id = None  # any broker stands in for it, and it keeps to one
                sleep(0.2)

    return retried


def tls_context(options: Mapping[str, Any]) -> ssl.SSLContext:
    """The client cannot load ``ssl_crlfile``, so it is given a context that has."""
    context = ssl.create_default_context(cafile=options.get("ssl_cafile"))
    context.verify_flags = ssl.VERIFY_CRL_CHECK_LEAF | ssl.VERIFY_X509_TRUSTED_FIRST
    context.check_hostname = options.get("ssl_check_hostname", True)
    if certificate := options.get("ssl_certfile"):
        context.load_cert_chain(certificate, *map(options.get, ("ssl_keyfile", "ssl_password")))
    context.load_verify_locations(options["ssl_crlfile"])
    return context


def _is_abort_marker(_: Any, batch: Any) -> bool:
    """Compaction leaves a producer's last marker as an empty batch, on which the client raises."""
    record = next(batch, None) if batch.is_control_batch else None
    return bool(record and record.abort)


own_is_abort_marker = Fetcher.PartitionRecords._contains_abort_marker
Fetcher.PartitionRecords._contains_abort_marker = _is_abort_marker


def finish_rejoins(consumer: KafkaConsumer) -> None:
    """A rejoin that new metadata began is abandoned if a poll ends in the middle of it.

    The consumer is then in no group, for ever. So one that has begun must be finished.
    """
    coordinator = consumer._coordinator
    need_rejoin = coordinator.need_rejoin
    coordinator.need_rejoin = lambda: coordinator.rejoining or need_rejoin()


def has_session_expired(consumer: KafkaConsumer) -> bool:
    """The consumer's public state stays stable while its heartbeats get no answer."""
    return consumer._coordinator.heartbeat.session_timeout_expired()


@contextmanager
def decoding_assignments() -> Iterator[None]:
    """The client cannot decode an empty assignment."""
    try:
        yield
    except struct.error as error:
        raise errors.KafkaConnectionError(f"a reply was cut short: {error}") from None


def is_refused_producer_id(error: BaseException) -> bool:
    """That refusal comes only as text, in an error of no particular kind."""
    return "InitProducerId" in str(error) and "AuthorizationFailed" in str(error)


def close_at_once(producer: KafkaProducer) -> None:
    """With messages unsent, `close` raises before it stops the thread that sends them."""
    try:
        producer.close(timeout=0)
    except errors.KafkaTimeoutError:
        producer._sender.force_close()


def count_brokers(admin: KafkaAdminClient) -> int:
    """`describe_cluster` fails on brokers with an older form of its reply."""
    return len(admin._manager.cluster.brokers())
