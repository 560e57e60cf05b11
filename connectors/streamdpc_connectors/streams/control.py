"""The messages that tell a stream to take a new baseline, or to accept an incident."""

from typing import Any

import orjson

from streamdpc_connectors.streams.errors import BadRecord

_FIELD = "streamdpc"


COMMANDS = ("rebaseline", "accept")


def message(command: str, key: str | None) -> bytes:
    return orjson.dumps({_FIELD: command, "key": key})


def command_in(fields: dict[str, Any]) -> str | None:
    if _FIELD in fields and fields[_FIELD] not in COMMANDS:
        raise BadRecord(f"an unknown control message, {fields[_FIELD]!r:.40}")
    return fields.get(_FIELD)


def target(fields: dict[str, Any], message_key: str | None) -> str | None:
    """Return the key of the stream that a control message is for."""
    key = fields.get("key", message_key)
    return None if key is None else str(key)


def key_text(key: Any) -> str | None:
    if isinstance(key, bytes):
        return key.decode(errors="backslashreplace")
    return None if key is None else str(key)
