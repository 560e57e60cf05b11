"""The output record, which is the same for files, Kafka and Quix Streams."""

from collections.abc import Hashable, Iterable, Mapping
from heapq import nlargest
from math import nan
from operator import itemgetter
from typing import Any

from streamdpc import Verdict
from streamdpc.incidents import finite

FIELDS = (
    "key",
    "time",
    "score",
    "is_anomaly",
    "reconstruction_error",
    "status",
    "top_channels",
    "reason",
    "incident",
)

Record = dict[str, Any]


def top_channels(blamed: Iterable[tuple[Hashable, float, float, float]]) -> list[dict[str, Any]]:
    """Of (name, share, observed, expected), return the three most to blame that have any share."""
    return [
        {
            "name": name,
            "share": round(share, 4),
            "observed": finite(seen),
            "expected": finite(due),
        }
        for name, share, seen, due in nlargest(3, blamed, key=itemgetter(1))
        if share >= 5e-4
    ]


def origin_of(message: Any) -> Record:
    """Return the fields that place a Kafka message, as either client describes it."""
    return {"topic": message.topic, "partition": message.partition, "offset": message.offset}


def record(key: str | None, time: Any, readings: Mapping[Any, float], verdict: Verdict) -> Record:
    blamed = (
        (name, share, readings.get(name, nan), verdict.expected.get(name, nan))
        for name, share in verdict.contributions.items()
    )
    return {
        "key": key,
        "time": time,
        "score": verdict.score,
        "is_anomaly": verdict.is_anomaly,
        "reconstruction_error": finite(verdict.reconstruction_error),
        "status": verdict.status,
        "top_channels": top_channels(blamed) if verdict.is_anomaly else [],
        "reason": verdict.reason,
        "incident": verdict.incident,
    }
