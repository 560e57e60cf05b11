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

from streamdpc_connectors.kafka.schemas import ID_HEADER, RegistryDown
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
    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        given = {k: int(v) if re.search(r"(timeout|\.ms|retries|capacity)$", k) else v
                 for k, v in options.items()}  # fmt: skip
        # The worker does its own retries, between which it stays in its group.
        settings = {"url": url, "timeout": 3, "max.retries": 0, **given}
        # A client keeps one form of each schema, and Protobuf's is asked for in another.
        self._client, self._protobuf_client = _Client(settings), _Client(settings)
        # Left to itself, a newer client asks the registry for each message's subject too.
        naming = {"subject.name.strategy": topic_subject_name_strategy}
        self._avro = AvroDeserializer(self._client, conf=naming)
        self._protobuf: dict[bytes, protobuf.Reader] = {}

    def decode(self, value: bytes, header: bytes | None) -> dict[str, Any]:
        frame, kind = header or value, "its schema"
        try:
            size = _GUID_BYTES if frame[0] else _ID_BYTES
            name, rest = frame[:size], frame[size:] + value if header else frame[size:]
            match kind := _schema(self._client, name).schema_type or "AVRO":
                case "JSON":
                    return decode(rest)
                case "PROTOBUF":
                    found = self._protobuf_reader(name).read(io.BytesIO(rest))
                case _:
                    headers = {ID_HEADER: header} if header else None
                    found = self._avro(value, SerializationContext("", MessageField.VALUE, headers))
            return {name: _plain(item) for name, item in flatten(found).items()}
        except (BadRecord, RegistryDown):
            raise
        except Exception as error:  # the decoders raise all sorts on bytes that are not theirs
            raise BadRecord(f"not readable as {kind}: {error!r:.200}") from None

    def _protobuf_reader(self, name: bytes) -> protobuf.Reader:
        if name not in self._protobuf:
            client = self._protobuf_client
            self._protobuf[name] = protobuf.Reader(_schema(client, name, fmt="serialized"), client)
        return self._protobuf[name]


def _schema(client: _Client, name: bytes, **named: Any) -> Any:
    if len(name) == _GUID_BYTES:
        return client.get_schema_by_guid(str(UUID(bytes=name[1:])), **named)
    return client.get_schema(int.from_bytes(name[1:]), **named)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    return float(value) if isinstance(value, Decimal) else str(value)
