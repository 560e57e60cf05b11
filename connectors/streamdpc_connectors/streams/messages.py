"""Turn a JSON message into flat fields."""

import json
from datetime import date, time
from typing import Any

import orjson

from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.limits import MAX_DEPTH, MAX_FIELDS, check_name, check_size

_PLAIN = frozenset({float, int, str, bool, type(None)})
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH}"


def decode(data: bytes | str) -> dict[str, Any]:
    return flatten(parse(data))


def parse(data: bytes | str) -> Any:
    check_size(data)
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        return _decode_leniently(data)


def _decode_leniently(data: bytes | str) -> Any:
    """Take what Python's own encoder writes, NaN and Infinity included."""
    try:
        value = json.loads(data, parse_int=float if len(data) > 4000 else int)
        json.dumps(value, ensure_ascii=False).encode()  # half a surrogate pair cannot be output
    except RecursionError:
        raise BadRecord(_TOO_DEEP) from None
    except ValueError as error:
        raise BadRecord(f"not valid JSON: {error}") from None
    return value


def flatten(value: Any) -> dict[str, Any]:
    """Give nested values dotted names: ``{"a": {"b": [1]}}`` becomes ``{"a.b.0": 1}``."""
    if not isinstance(value, dict):
        raise BadRecord(f"not a JSON object, but {value!r:.40}")
    if len(value) <= MAX_FIELDS and _PLAIN.issuperset(map(type, value.values())):
        return value
    fields: dict[str, Any] = {}
    _collect(value, "", 1, fields)
    return fields


def _collect(value: Any, prefix: str, depth: int, fields: dict[str, Any]) -> None:
    if depth > MAX_DEPTH:
        raise BadRecord(_TOO_DEEP)
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        name = f"{prefix}{key}"
        check_name(name)
        if isinstance(item, (dict, list, tuple)):
            _collect(item, f"{name}.", depth + 1, fields)
        elif name in fields:
            raise BadRecord(f"two fields flatten to the name {name!r:.80}")
        elif len(fields) == MAX_FIELDS:
            raise BadRecord(f"more fields than the limit of {MAX_FIELDS}")
        else:
            fields[name] = item.isoformat() if isinstance(item, (date, time)) else item


def series_name(labels: dict[str, Any]) -> str:
    """Name a Prometheus series as its selector is written."""
    pairs = ",".join(
        f"{label}={json.dumps(value, ensure_ascii=False)}"
        for label, value in sorted(labels.items())
        if label != "__name__"
    )
    return f"{labels.get('__name__', '')}{f'{{{pairs}}}' if pairs else ''}"
