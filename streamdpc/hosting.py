"""What the connectors need of the library beyond its public names.

They import nothing else that is private. This module is not public either: it changes with them.
"""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from streamdpc._archive import (
    FORMAT_VERSION,
    check_version,
    kind_of,
    pack,
    understood,
    unpack,
    write_atomically,
)
from streamdpc._compile import Array, n_cores, on_compile
from streamdpc._validation import whole
from streamdpc.crew import Crew, Task
from streamdpc.detector import DPCDetector
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.pooling import STATUSES
from streamdpc.engine.intake import totals
from streamdpc.engine.intake.channels import MAX_CHANNELS
from streamdpc.engine.intake.clock import seconds
from streamdpc.engine.intake.condition import Condition
from streamdpc.engine.settings import CHANGEABLE, Settings
from streamdpc.estimates.regression import carried_down
from streamdpc.estimates.repairs import Repairs
from streamdpc.estimates.screening import LONGEST as CLEANING_MARGIN
from streamdpc.estimates.screening import REASONS as CLEANING_REASONS
from streamdpc.estimates.smoothing import cleaned
from streamdpc.incidents import Incident, Tracker
from streamdpc.verdicts import Verdicts

__all__ = [
    "CHANGEABLE",
    "CLEANING_MARGIN",
    "CLEANING_REASONS",
    "FORMAT_VERSION",
    "MAX_CHANNELS",
    "Array",
    "Crew",
    "Repairs",
    "Task",
    "carried_down",
    "check_version",
    "cleaned",
    "kind_of",
    "n_cores",
    "on_compile",
    "pack",
    "seconds",
    "understood",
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


class Judgement(NamedTuple):
    """As much of a `Verdict` as a record needs. The last five are for alarms only."""

    score: float
    reconstruction_error: float
    status: str
    reason: str | None = None
    incident: str | None = None
    contributions: Mapping[Hashable, float] = {}
    expected: Mapping[Hashable, float] = {}
    severity: str | None = None


def score_and_learn(
    detector: DPCDetector, x: dict[Any, Any], t: float | None, stamp: Any
) -> tuple[Judgement, list[Incident]]:
    """Return what is made of a row, and the incidents that it closes, opens or makes major.

    ``stamp`` is the time as it is to be shown.
    """
    feed, tracker = detector._feed, detector._tracker
    score, before = feed.judge(x, t), tracker.open
    basics = score, feed.result.reconstruction_error.item(), STATUSES[feed.result.status.item()]
    was_minor = before and before.raised is None
    if score > 0.5:
        severity = tracker.severity_of(feed.result.overshoot.item())
        explanation, reason = feed.explanation(), NAMES[feed.result.leader.item()]
        incidents = detector._track(x, t, explanation, stamp)
        assert tracker.open
        judgement = Judgement(*basics, reason, tracker.open.id, *explanation, severity)
    else:
        judgement, incidents = Judgement(*basics), tracker.pass_over(1)
    if tracker.open is not before or (was_minor and judgement.severity == "major"):
        incidents += tracker.current()
    feed.learn_judged(x, t)
    return judgement, incidents


def clean_next(
    detector: DPCDetector, repairs: Repairs, x: dict[Any, Any], t: float | None
) -> dict[Any, Any]:
    """Return a row cleaned. Call this just before the detector learns it."""
    repair = repairs.propose(detector._feed, x, t)
    repairs.keep(repair, detector._feed, x)
    return x | repair.readings if repair else x


def compile_for(detector: DPCDetector) -> None:
    """Compile or load the code that such a detector runs, so that no row has to wait for it."""
    small = {"window_size": 100, "warmup": 60, "refit_every": 50, "kinds": None}
    trial, rng = detector.clone(small), np.random.default_rng(0)
    rows = 20 + rng.normal(size=(200, 1)) + 0.1 * rng.normal(size=(200, 4))
    rows[::17, 0], rows[150, 1] = np.nan, 40
    for row in rows.tolist():
        score_and_learn(trial, dict(enumerate(row)), None, None)


def process(
    detector: DPCDetector, rows: Array, names: list[Any], seconds: Array, stamps: Any, in_full: bool
) -> Verdicts:
    """Like `process_many`, with the times both in seconds and as they are to be shown."""
    return detector._process(rows, names, seconds, stamps, in_full)


def unusual_rows(detector: DPCDetector) -> dict[int, tuple[Array, Array]]:
    """Return the shares and expected values of the highest calm rows of the last block."""
    return detector._feed.unusual


def learn_normal(
    detector: DPCDetector, rows: Array, names: list[Any], seconds: Array
) -> list[Incident]:
    """Learn a part of a good history. Call `end_normal` after the last."""
    return detector._learn_normal(rows, names, seconds)


def end_normal(detector: DPCDetector) -> None:
    detector._feed.changing().vouch(False)


def tracker_of(detector: DPCDetector) -> Tracker:
    return detector._tracker


def let_go(detector: DPCDetector, names: list[Hashable]) -> None:
    """Say that some channels will come no more, and that this is meant."""
    detector._feed.changing().allow_runs("silent", names, None)


def off_when_names(detector: DPCDetector) -> set[str]:
    condition = detector._feed.engine.off_when
    return condition.names if condition else set()


def is_total(readings: Array) -> bool:
    """Say whether the detector would take these for a running total."""
    return totals.changes_of_total(readings, np.arange(len(readings))) is not None


def renamed_condition(text: str, rename: Callable[[str], str]) -> str:
    for name in Condition(text).names:
        text = re.sub(
            rf"(?<![\w.]){re.escape(name)}(?=[\"']?\s*[<>=!])",
            rename(name).replace("\\", r"\\"),
            text,
        )
    return text


class Progress(NamedTuple):
    last_time: float | None  # of the last row that was judged, in seconds
    step: float  # the usual time between rows, or 0
    has_history: bool


def progress_of(detector: DPCDetector) -> Progress:
    state = detector._feed.engine.state
    clock = state.intake.clock
    last_time = clock.position if clock.is_dated else None
    return Progress(last_time, clock.step, state.learning.pinned_until > 0)


def seasons_of(detector: DPCDetector) -> list[str]:
    """Return, in words, the seasons that have helped."""
    engine = detector._feed.engine
    seasonality = engine.memory.seasonality
    return [seasonality.name(period, engine.state.intake.clock) for period in seasonality.told]


def channels_of(detector: DPCDetector) -> list[Hashable]:
    return detector._feed.keys


def standing_of(detector: DPCDetector) -> tuple[int, bool]:
    """Return how many channels it has, and whether it is warm."""
    engine = detector._feed.engine
    return len(engine.channels.keys), engine.ready


def refit_seconds(detector: DPCDetector) -> float:
    """Return the time that refits have taken in this process."""
    return detector._feed.engine.refit_seconds


def detector_to_bytes(
    detector: DPCDetector,
    values: dict[str, Any] | None = None,
    arrays: dict[str, np.ndarray] | None = None,
) -> bytes:
    """Any ``values`` and ``arrays`` go with it, and `unpack` gives them back."""
    return detector._to_bytes(values or {}, arrays or {})


def detector_from_bytes(data: bytes) -> DPCDetector:
    return DPCDetector._from_bytes(data)
