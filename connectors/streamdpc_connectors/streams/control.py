"""The messages that tell a stream to take a new baseline, or to accept an incident."""

from typing import Any

import orjson

from streamdpc_connectors.streams.errors import BadRecord

_FIELD = "streamdpc"


COMMANDS = ("rebaseline", "accept")


def message(command: str, key: str | None) -> bytes:
    name, _, incident = command.partition(" ")
    return orjson.dumps({_FIELD: name, "key": key} | ({"incident": incident} if incident else {}))


def command_in(fields: dict[str, Any]) -> str | None:
    """Return one of `COMMANDS`, followed by a space and an id if it names an incident."""
    if _FIELD not in fields:
        return None
    if (name := fields[_FIELD]) not in COMMANDS:
        raise BadRecord(f"an unknown control message, {name!r:.40}")
    if name != "accept" or (incident := fields.get("incident")) is None:
        return name
    if not (isinstance(incident, str) and incident):
        raise BadRecord(f"an incident's id is text, not {incident!r:.40}")
    return f"{name} {incident}"


def target(fields: dict[str, Any], message_key: str | None) -> str | None:
    """Return the key of the stream that a control message is for."""
    key = fields.get("key", message_key)
    return None if key is None else str(key)


def key_text(key: Any) -> str | None:
    if isinstance(key, bytes):
        return key.decode(errors="backslashreplace")
    return None if key is None else str(key)
