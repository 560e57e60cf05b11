"""Turn one JSON document into JSON Lines: an array of objects, or a Prometheus range result."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.messages import series_name

# A document is read whole, and takes some ten times this in memory.
_MOST_CHARACTERS = 64 * 1024 * 1024
_OPENING = re.compile(
    r'\[\s*([\[{\]]|$)|\{\s*\n|\{[^\n]{0,200}"(resultType"|result"\s*:\s*\[\s*\{\s*"metric")'
)
_WRAPPED_ARRAY = re.compile(r'\{[^\n]{0,500}":\s*\[\s*[\[{][^\n]*\s*')


def is_document(opening: str, is_live: bool) -> bool:
    """An object on one line is JSON Lines, unless it is all that there is and holds an array."""
    text = opening.lstrip("\ufeff \t\r\n")
    return bool(_OPENING.match(text) or (not is_live and _WRAPPED_ARRAY.fullmatch(text)))


def as_lines(texts: Iterator[str]) -> Iterator[bytes]:
    parts, size = [], 0
    for text in texts:
        parts.append(text)
        if (size := size + len(text)) > _MOST_CHARACTERS:
            raise InputError(
                f"a JSON document may have {_MOST_CHARACTERS >> 20} MiB at most, and JSON Lines "
                "has no such limit"
            )
    try:
        document = json.loads("".join(parts).lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}") from None
    items = _array_in(document)
    if (
        items
        and all(
            isinstance(item, dict)
            and isinstance(item.get("metric"), dict)
            and item.keys() & {"value", "values"}
            for item in items
        )
        and not any(isinstance(item.get("value"), int | float) for item in items)
    ):
        items = _prometheus_rows(items)
    return (json.dumps(item).encode() + b"\n" for item in items)


def _array_in(document: Any) -> list[Any]:
    """Return the array, from within any wrappers that hold no other."""
    while isinstance(document, dict):
        if document.get("status") == "error":
            raise InputError(
                f"this is the answer to a query that failed: {document.get('error')!s:.200}"
            )
        arrays = [
            v for v in document.values() if isinstance(v, list) and v and isinstance(v[0], dict)
        ]
        if len(arrays) > 1:
            raise InputError("the document holds several arrays of objects: save the one to score")
        document = arrays[0] if arrays else document.get("data")
    if not (isinstance(document, list) and any(isinstance(item, dict) for item in document)):
        raise InputError("the document holds no array of objects, and no Prometheus range result")
    return document


def _prometheus_rows(results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if len(results) >= MAX_FIELDS:
        raise InputError(f"it has {len(results)} series, and the limit is {MAX_FIELDS - 1}")
    rows: dict[float, dict[str, Any]] = defaultdict(dict)
    names: dict[str, None] = {}
    for i, result in enumerate(results, 1):
        name = series_name(result["metric"]) or "value"
        names[name := f"{name}_{i}" if name in names else name] = None
        try:
            for time, value in result["values"]:
                rows[time + 0][name] = value
        except (KeyError, TypeError, ValueError):
            raise InputError(f"series {i} has no [time, value] pairs: use a range query") from None
    # The first row has every name, so that a series which starts late is announced too.
    return [
        {"time": time, **(names if not i else {}), **rows[time]}
        for i, time in enumerate(sorted(rows))
    ]
