"""Read a Protobuf message with nothing but its schema. Confluent's own reader needs its class."""

import re
from base64 import b64decode
from contextlib import suppress
from decimal import Decimal
from importlib import import_module
from io import BytesIO
from typing import Any

import confluent_kafka.schema_registry.protobuf  # noqa: F401  (it loads the well-known types)
from google.protobuf import descriptor_pool, message_factory, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto

# Confluent's Java client has this file built in, and its Python one may not.
_DECIMAL = """package: "confluent.type" syntax: "proto3" message_type { name: "Decimal"
    field { name: "value" number: 1 type: TYPE_BYTES }
    field { name: "precision" number: 2 type: TYPE_UINT32 }
    field { name: "scale" number: 3 type: TYPE_INT32 } }"""


def _built_in(name: str) -> Any:
    if name == "confluent/type/decimal.proto":
        return text_format.Parse(_DECIMAL, FileDescriptorProto())
    if re.fullmatch(r"google/(api|protobuf|rpc|type)/\w+\.proto", name):
        with suppress(ImportError):
            import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
    try:
        file = descriptor_pool.Default().FindFileByName(name)
    except KeyError:
        raise ValueError(f"it imports {name!r}, which is not among its references") from None
    return FileDescriptorProto.FromString(file.serialized_pb)


def _serialized(schema: Any) -> Any:
    try:
        return FileDescriptorProto.FromString(b64decode(schema.schema_str, validate=True))
    except ValueError:
        raise ValueError(
            "the registry gives it as text, and not in the serialized form that was asked for "
            "(Redpanda has that since 25.2)"
        ) from None


class Reader:
    def __init__(self, schema: Any, client: Any) -> None:
        self._pool, self._client = descriptor_pool.DescriptorPool(), client
        self._added: set[str] = set()
        self._file = self._add("the message's own.proto", schema)

    def _add(self, name: str, schema: Any) -> Any:
        """Add a file after all that it imports. One with no schema is a well-known one."""
        file = _serialized(schema) if schema else _built_in(name)
        file.name = name
        references = {it.name: it for it in (schema and schema.references) or ()}
        for needed in file.dependency:
            if needed not in self._added:
                self._added.add(needed)
                it = references.get(needed)
                found = it and self._client.get_version(it.subject, it.version, True, "serialized")
                self._add(needed, found and found.schema)
        self._pool.Add(file)
        return file

    def read(self, data: BytesIO) -> Any:
        """The data begins with the path to its type among the file's, as a count and indices."""
        names, types = [self._file.package], self._file.message_type
        for index in [_zigzag(data) for _ in range(_zigzag(data))] or [0]:
            names.append(types[index].name)
            types = types[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        return _values(message_factory.GetMessageClass(descriptor).FromString(data.read()))


def _zigzag(data: BytesIO) -> int:
    number = 0
    for shift in range(0, 35, 7):
        (byte,) = data.read(1)
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return (number >> 1) ^ -(number & 1)


def _values(message: Any) -> Any:
    """Unlike Protobuf's JSON form, keep the zeros, which are readings like any other."""
    name = message.DESCRIPTOR.full_name
    if name == "google.protobuf.Timestamp":
        return message.ToJsonString()
    if name == "confluent.type.Decimal":
        return Decimal(int.from_bytes(message.value, signed=True)).scaleb(-message.scale)
    if message.DESCRIPTOR.file.name == "google/protobuf/wrappers.proto":
        return message.value
    return {
        field.name: _value(field, getattr(message, field.name))
        for field in message.DESCRIPTOR.fields
        if not field.has_presence or message.HasField(field.name)
    }


def _value(field: Any, value: Any) -> Any:
    if hasattr(value, "DESCRIPTOR"):
        return _values(value)
    if isinstance(value, int) and field.enum_type:  # a name, as in Avro, and so no channel
        known = field.enum_type.values_by_number.get(value)
        return known.name if known else f"#{value}"
    if isinstance(value, str | bytes | int | float):
        return value
    if field.message_type and field.message_type.GetOptions().map_entry:
        inner = field.message_type.fields_by_name["value"]
        return {key: _value(inner, value[key]) for key in sorted(value)}
    return [_value(field, item) for item in value]
