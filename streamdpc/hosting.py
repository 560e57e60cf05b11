"""What the connectors need of the library beyond its public names.

They import nothing else that is private. This module is not public either: it changes with them.
"""

from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

from streamdpc._archive import (
    FORMAT_VERSION,
    check_version,
    kind_of,
    pack,
    unpack,
    write_atomically,
)
from streamdpc._compile import Array, on_compile
from streamdpc._validation import whole
from streamdpc.detector import DPCDetector, Verdict
from streamdpc.engine.intake.channels import MAX_CHANNELS
from streamdpc.engine.settings import Settings

__all__ = [
    "FORMAT_VERSION",
    "MAX_CHANNELS",
    "Array",
    "arguments_of",
    "brief_verdict",
    "channels_of",
    "check_version",
    "detector_from_bytes",
    "detector_to_bytes",
    "detector_with",
    "kind_of",
    "on_compile",
    "pack",
    "refit_seconds",
    "unpack",
    "whole",
    "write_atomically",
]


def detector_with(arguments: Mapping[str, Any]) -> DPCDetector:
    """Undo `arguments_of`."""
    return DPCDetector(**asdict(Settings.from_plain(arguments)))


def arguments_of(detector: DPCDetector) -> dict[str, Any]:
    """Return the detector's arguments in one spelling, as they read back from JSON."""
    return Settings.of(detector).plain()


def brief_verdict(detector: DPCDetector, x: dict[Any, Any], t: float | None) -> Verdict:
    """Like `explain_one`, but with only what an output record needs."""
    return detector._verdict(x, t, in_full=False)


def channels_of(detector: DPCDetector) -> list[Hashable]:
    return detector._feed.engine.channels.keys


def refit_seconds(detector: DPCDetector) -> float:
    """Return the time that refits have taken in this process."""
    return detector._feed.engine.refit_seconds


def detector_to_bytes(detector: DPCDetector) -> bytes:
    return detector._feed.to_bytes()


def detector_from_bytes(data: bytes) -> DPCDetector:
    return DPCDetector._from_bytes(data)
