"""Turn a payload into fields."""

from typing import Any

from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.layout import Layout, covers, wanted
from streamdpc_connectors.streams.messages import decode, flatten, parse
from streamdpc_connectors.streams.times import TIME_NAMES
from streamdpc_connectors.streams.values import to_number


def fields_in(payload: bytes, name: str | None, layout: Layout) -> list[dict[str, Any]]:
    """``name`` is the topic's name for the reading, if it has one."""
    if name and covers(layout.ignore, name):
        return []
    if name is None or payload.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] == b"{":
        value = parse(payload)
        if isinstance(value, dict) and _are_telegrafs(metrics := value.get("metrics", [value])):
            return [_telegrafs(metric) for metric in metrics]
        return [_named(flatten(value), name, layout) if name else flatten(value)]
    if payload.lstrip()[:1] == b"[":
        return [{f"{name}{index}": item for index, item in decode(b'{"":%b}' % payload).items()}]
    if not wanted(layout, name):
        return []
    text = payload.decode("utf-8-sig", "replace").strip("\0")
    if (number := to_number(text)) is None:
        raise BadRecord(f"not a number, but {text!r:.40}")
    return [{name: number}]


def _named(fields: dict[str, Any], name: str, layout: Layout) -> dict[str, Any]:
    """An object under a sensor's name has its one value, or else several."""
    if "streamdpc" in fields:
        return fields
    times = layout.time_column or [field for field in fields if field.lower() in TIME_NAMES]
    about = {field: fields.pop(field) for field in (*times, layout.key_field) if field in fields}
    if layout.value_field in fields:
        return about | {name: fields[layout.value_field]}
    return about | {f"{name}.{field}": value for field, value in fields.items()}


def _are_telegrafs(metrics: Any) -> bool:
    return (
        isinstance(metrics, list)
        and bool(metrics)
        and all(
            isinstance(metric, dict)
            and metric.keys() == {"fields", "name", "tags", "timestamp"}
            and isinstance(metric["tags"], dict)
            for metric in metrics
        )
    )


def _telegrafs(metric: dict[str, Any]) -> dict[str, Any]:
    """Its tags tell one disk or core from another, so they go into the channels' names."""
    tags = [value for tag, value in sorted(metric["tags"].items()) if tag != "host"]
    stem = ".".join(map(str, [metric["name"], *tags]))
    return flatten({stem: metric["fields"], "timestamp": metric["timestamp"]})
