"""The message that tells a stream to take a new baseline."""

from typing import Any

import orjson

from streamdpc_connectors.streams.errors import BadRecord

_FIELD = "streamdpc"


def rebaseline_message(key: str | None) -> bytes:
    return orjson.dumps({_FIELD: "rebaseline", "key": key})


def is_control(fields: dict[str, Any]) -> bool:
    if _FIELD in fields and fields[_FIELD] != "rebaseline":
        raise BadRecord(f"an unknown control message, {fields[_FIELD]!r:.40}")
    return _FIELD in fields


def target(fields: dict[str, Any], message_key: str | None) -> str | None:
    """Return the key of the stream that a control message is for."""
    key = fields.get("key", message_key)
    return None if key is None else str(key)


def key_text(key: Any) -> str | None:
    if isinstance(key, bytes):
        return key.decode(errors="backslashreplace")
    return None if key is None else str(key)
