"""The output record, which is the same for files, Kafka and Quix Streams."""

from collections.abc import Hashable, Iterable, Mapping
from heapq import nlargest
from math import nan
from operator import itemgetter
from typing import Any

from streamdpc.hosting import Judgement
from streamdpc.incidents import Incident, finite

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
    "severity",
)

Record = dict[str, Any]


class Event(dict[str, Any]):
    """An incident's record, which knows its incident."""

    def __init__(self, incident: Incident) -> None:
        super().__init__(incident.to_dict())
        self.incident = incident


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


def record(key: str | None, time: Any, readings: Mapping[Any, float], judged: Judgement) -> Record:
    score, error, status, reason, incident, shares, expected, severity = judged
    top = []
    if shares:
        top = top_channels(
            (name, share, readings.get(name, nan), expected.get(name, nan))
            for name, share in shares.items()
        )
    return {
        "key": key,
        "time": time,
        "score": score,
        "is_anomaly": score > 0.5,
        "reconstruction_error": finite(error),
        "status": status,
        "top_channels": top,
        "reason": reason,
        "incident": incident,
        "severity": severity,
    }
