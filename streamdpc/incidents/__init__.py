"""Alarms grouped into incidents, with a severity and a sentence."""

from streamdpc.incidents.incident import (
    RECORD_FIELDS,
    Incident,
    duration,
    finite,
    in_words,
    listed,
    plural,
    rank_of,
)
from streamdpc.incidents.tracker import Rows, Tracker

__all__ = [
    "RECORD_FIELDS",
    "Incident",
    "Rows",
    "Tracker",
    "duration",
    "finite",
    "in_words",
    "listed",
    "plural",
    "rank_of",
]
