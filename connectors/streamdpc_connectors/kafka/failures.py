"""Say in one line what Kafka refused, and whether to try again."""

from collections.abc import Iterator
from contextlib import contextmanager

from kafka import errors

from streamdpc_connectors.kafka.workarounds import is_refused_producer_id

_TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
# Trying again cannot cure these.
_FATAL = (
    *_TOO_LARGE,
    errors.AuthorizationError,
    errors.SaslAuthenticationFailedError,
    errors.KafkaConfigurationError,
    errors.InconsistentGroupProtocolError,
    errors.InvalidGroupIdError,
    errors.InvalidRecordError,
    errors.InvalidRequiredAcksError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTopicError,
    errors.UnsupportedCodecError,
    errors.UnsupportedVersionError,
    errors.IncompatibleBrokerVersion,
)


def _is_caused_by(error: BaseException, kinds: type | tuple[type, ...]) -> bool:
    """A producer that has failed raises a plain error, with the cause inside."""
    return any(isinstance(cause, kinds) for cause in (error, *error.args))


def is_fatal(error: BaseException) -> bool:
    return _is_caused_by(error, _FATAL) or is_refused_producer_id(error)


def is_about_the_instance_id(error: BaseException) -> bool:
    return _is_caused_by(error, errors.FencedInstanceIdError)


def is_about_a_rebalance(error: BaseException) -> bool:
    kinds = errors.IllegalGenerationError, errors.UnknownMemberIdError, errors.CommitFailedError
    return _is_caused_by(error, (*kinds, errors.RebalanceInProgressError))


def is_about_a_timestamp(error: BaseException) -> bool:
    """Where several records of a batch are refused, only the broker's words tell why."""
    kinds = errors.InvalidTimestampError, errors.InvalidRecordError
    return _is_caused_by(error, kinds) and "timestamp" in repr(error).lower()


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Note where an error arose, which kafka-python's errors do not say."""
    try:
        yield
    except errors.KafkaError as error:
        error.add_note(place)
        raise


def describe(error: BaseException) -> str:
    name, text = type(error).__name__, " ".join(str(error).split())[:300]
    text = (text if name in text else f"{name}: {text}").removesuffix(": None").removesuffix(": ")
    if _is_caused_by(error, _TOO_LARGE):
        text += (
            ": a message is larger than the topic's max.message.bytes. Raise that, or state it "
            "with --client-option max_request_size=BYTES"
        )
    elif is_refused_producer_id(error):
        text += ": this login needs Write on the topic, or IdempotentWrite on the cluster"
    return ": ".join([*getattr(error, "__notes__", ())[:1], text])


class RegistryDown(Exception):
    """The message may well be good, and has to wait."""
