"""Read messages by their schemas, through Confluent's Schema Registry client."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from decimal import Decimal
from time import monotonic
from typing import Any
from uuid import UUID

from confluent_kafka.serialization import MessageField, SerializationContext

from streamdpc_connectors.kafka.failures import RegistryDown
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.messages import decode, flatten

# The client's own dependencies warn of each other, under a filter of their own making.
with warnings.catch_warnings(record=True):
    from confluent_kafka.schema_registry import (
        SchemaRegistryClient,
        SchemaRegistryError,
        topic_subject_name_strategy,
    )
    from confluent_kafka.schema_registry.avro import AvroDeserializer

    from streamdpc_connectors.kafka import protobuf

_NOT_FOUND = (40401, 40402, 40403)  # the registry's own codes: a proxy's 404 has none of them
_RETRY_SECONDS = 1
_ID_BYTES, _GUID_BYTES = 5, 17  # each with its first byte, which tells which it is

_Read = Callable[[bytes], dict[str, Any]]


class _Client(SchemaRegistryClient):
    """Tells a schema that does not exist from a registry that does not answer."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__(options)
        self._place = re.sub(r"//[^/,]*@", "//", options["url"])  # without any password
        self._trouble: tuple[Any, float, str] = None, 0.0, ""

    def get_schema(self, schema_id: int, *more: Any, **named: Any) -> Any:
        return self._ask(super().get_schema, schema_id, *more, **named)

    def get_schema_by_guid(self, guid: str, *more: Any, **named: Any) -> Any:
        return self._ask(super().get_schema_by_guid, guid, *more, **named)

    def get_version(self, subject_name: str, *more: Any, **named: Any) -> Any:
        return self._ask(super().get_version, subject_name, *more, **named)

    def _ask(self, call: Callable[..., Any], name: Any, *more: Any, **named: Any) -> Any:
        failed, retry_at, why = self._trouble
        if name != failed or monotonic() > retry_at:
            try:
                return call(name, *more, **named)
            except Exception as error:
                if isinstance(error, SchemaRegistryError) and error.error_code in _NOT_FOUND:
                    raise BadRecord(f"the Schema Registry has no schema {name!r}") from None
                cause = f"{type(error).__name__}: {error!s:.200}"
                why = f"the Schema Registry at {self._place} does not give schema {name}: {cause}"
                self._trouble = name, monotonic() + _RETRY_SECONDS, why
        raise RegistryDown(why)


class Registry:
    def __init__(self, url: str, options: Mapping[str, Any], topic: str) -> None:
        given = {k: int(v) if re.search(r"(timeout|\.ms|retries|capacity)$", k) else v
                 for k, v in options.items()}  # fmt: skip
        # The worker does its own retries, between which it stays in its group.
        settings = {"url": url, "timeout": 3, "max.retries": 0, **given}
        # A client keeps one form of each schema, and Protobuf's is asked for in another.
        self._client, self._protobuf_client = _Client(settings), _Client(settings)
        # Left to itself, a newer client asks the registry for each message's subject too.
        naming = {"subject.name.strategy": topic_subject_name_strategy}
        self._avro = AvroDeserializer(self._client, conf=naming)
        self._topic = topic
        self._readers: dict[bytes, _Read] = {}  # by a schema's framed id
        self._unloadable: tuple[bytes, float, str] = b"", 0.0, ""

    def decode(self, value: bytes, header: bytes | None) -> dict[str, Any]:
        frame = header or value
        size = _GUID_BYTES if frame[0] else _ID_BYTES
        if frame[0] > 1 or len(frame) < size:
            raise BadRecord("its schema's id is cut short, or of an unknown form")
        name, rest = frame[:size], frame[size:] + value if header else frame[size:]
        read = self._readers.get(name) or self._load(name)
        try:
            return read(rest)
        except (BadRecord, RegistryDown):
            raise
        except Exception as error:  # the decoders raise all sorts on bytes that are not theirs
            raise BadRecord(f"not readable by its schema: {error!r:.200}") from None

    def _load(self, name: bytes) -> _Read:
        """A schema that exists and cannot be used is our fault or the registry's."""
        failed, retry_at, why = self._unloadable
        if name != failed or monotonic() > retry_at:
            schema = self._schema(self._client, name)
            try:
                self._readers[name] = self._reader(name, schema)
                return self._readers[name]
            except RegistryDown:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error!s:.200}"
                why = f"the Schema Registry's schema {_id_in(name)} cannot be loaded: {cause}"
                self._unloadable = name, monotonic() + _RETRY_SECONDS, why
                self._client.clear_caches()
                self._protobuf_client.clear_caches()
        raise RegistryDown(why)

    def _reader(self, name: bytes, schema: Any) -> _Read:
        match kind := schema.schema_type or "AVRO":
            case "JSON":
                return decode
            case "PROTOBUF":
                client = self._protobuf_client
                reader = protobuf.Reader(self._schema(client, name, fmt="serialized"), client)
                return lambda data: _fields(reader.read(io.BytesIO(data)))
            case "AVRO":
                AvroDeserializer(self._client, schema)  # which parses it, and all that it names
                context = SerializationContext(self._topic, MessageField.VALUE)
                return lambda data: _fields(self._avro(name + data, context))
        raise ValueError(f"{kind} is no known kind of schema")

    def _schema(self, client: _Client, name: bytes, **named: Any) -> Any:
        if len(name) == _GUID_BYTES:
            return client.get_schema_by_guid(_id_in(name), **named)
        # A number is unique only within a context, which the registry finds from the subject.
        return client.get_schema(_id_in(name), f"{self._topic}-value", **named)


def _id_in(name: bytes) -> Any:
    return str(UUID(bytes=name[1:])) if len(name) == _GUID_BYTES else int.from_bytes(name[1:])


def _fields(found: Any) -> dict[str, Any]:
    return {name: _plain(item) for name, item in flatten(found).items()}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    return float(value) if isinstance(value, Decimal) else str(value)
