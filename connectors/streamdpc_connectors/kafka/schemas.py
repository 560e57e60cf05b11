"""Turn a message into fields, whether it is plain JSON or follows a Schema Registry's schema."""

from collections.abc import Mapping
from typing import Any

from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.limits import check_size
from streamdpc_connectors.streams.messages import decode

ID_HEADER = "__value_schema_id"


class Decoder:
    def __init__(
        self, registry_url: str | None, options: Mapping[str, Any], topic: str = ""
    ) -> None:
        self._registry = None
        if registry_url:
            try:
                from streamdpc_connectors.kafka.registry import Registry
            except ImportError as error:
                raise ImportError(
                    "a Schema Registry needs Confluent's client: pip install 'streamdpc[schemas]'"
                ) from error
            self._registry = Registry(registry_url, options, topic)
        elif options:
            raise ValueError("the schema_registry client options need --schema-registry-url")

    def decode(self, value: bytes, headers: Any) -> dict[str, Any]:
        header = dict(headers).get(ID_HEADER) if headers else None
        # JSON in UTF-16 may begin with a zero too, but no schema's id is that high.
        is_framed = value[:1] == b"\0" and len(value) >= 5 and value[1:2] != b"{"
        if self._registry and (header or is_framed):
            check_size(value)
            return self._registry.decode(value, header)
        try:
            return decode(value)
        except BadRecord:
            if header or is_framed:
                raise BadRecord("it follows a schema, which needs --schema-registry-url") from None
            raise
