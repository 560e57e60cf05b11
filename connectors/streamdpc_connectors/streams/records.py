"""The output record, which is the same for files, Kafka and Quix Streams."""

from collections.abc import Hashable, Iterable
from heapq import nlargest
from math import isfinite
from operator import itemgetter
from typing import Any

from streamdpc import Verdict

FIELDS = ("key", "time", "score", "is_anomaly", "reconstruction_error", "status", "top_channels")

Record = dict[str, Any]


def top_channels(shares: Iterable[tuple[Hashable, float]]) -> list[dict[str, Any]]:
    """Return the three channels most to blame, leaving out any with next to no share."""
    top = nlargest(3, shares, key=itemgetter(1))
    return [{"name": name, "share": round(share, 4)} for name, share in top if share >= 5e-4]


def origin_of(message: Any) -> Record:
    """Return the fields that place a Kafka message, as either client describes it."""
    return {"topic": message.topic, "partition": message.partition, "offset": message.offset}


def record(key: str | None, time: Any, verdict: Verdict) -> Record:
    error = verdict.reconstruction_error
    return {
        "key": key,
        "time": time,
        "score": verdict.score,
        "is_anomaly": verdict.is_anomaly,
        "reconstruction_error": error if isfinite(error) else None,
        "status": verdict.status,
        "top_channels": top_channels(verdict.contributions.items()) if verdict.is_anomaly else [],
    }
