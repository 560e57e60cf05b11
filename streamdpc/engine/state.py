"""Turn all that an engine has learnt into plain values and arrays, and back."""

from dataclasses import asdict
from typing import Any

import numpy as np

from streamdpc.engine.channels import Channels
from streamdpc.engine.differencing import Differencer
from streamdpc.engine.model import Model
from streamdpc.engine.stream import Engine
from streamdpc.engine.window import Window

# Changing these, or the layout of any array, needs a new format version and a migration.
_NUMBERS = (
    "youth",
    "due",
    "calibration_left",
    "learnt",
    "hold_limit",
    "shed",
    "fresh",
    "announce",
)
_ARRAYS = ("tracker", "history", "lines")


def capture(
    engine: Engine, differencer: Differencer | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    window = engine.window
    values = {
        "settings": asdict(engine.settings),
        "channels": engine.channels.keys,
        "fitted": window.fitted,
        "last_readings": list(differencer.last.items()) if differencer else [],
        **{name: getattr(engine, name) for name in _NUMBERS},
    }
    arrays = {
        "rows": window.rows[: window.size, : len(engine.channels.keys)],
        "notes": window.notes[: window.size],
        **{name: getattr(engine, name) for name in _ARRAYS},
        **(engine.model._asdict() if engine.model else {}),
    }
    return values, arrays


def restore(
    engine: Engine,
    differencer: Differencer | None,
    values: dict[str, Any],
    arrays: dict[str, np.ndarray],
) -> None:
    """Put what `capture` gave into a new engine with the same settings."""
    engine.channels = Channels(values["channels"])
    rows, notes = arrays["rows"].copy(), arrays["notes"].copy()
    engine.window = Window(rows, notes, len(rows), values["fitted"])
    for name in _NUMBERS:
        setattr(engine, name, values[name])
    for name in _ARRAYS:
        setattr(engine, name, arrays[name].copy())
    if "table" in arrays:
        engine.model = Model(*(arrays[name].copy() for name in Model._fields))
    if differencer:
        differencer.last = dict(values["last_readings"])
    engine.prepare()
    engine.reserve(1)
