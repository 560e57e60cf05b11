"""Turn all that an engine has learnt into plain values and named arrays, and back.

Each field of `State` is saved under its dotted name. One that the saved state lacks starts at
zero, so a new check needs no new format. Renaming a field, or changing its meaning, does.
"""

from typing import Any

import numpy as np

from streamdpc.engine.checks import CHECKS, NAMES
from streamdpc.engine.core import Engine
from streamdpc.engine.intake.channels import Channels
from streamdpc.engine.sizes import Sizes
from streamdpc.engine.state import State

Values = dict[str, Any]
Arrays = dict[str, np.ndarray]

_STORES = ("seasonality", "regimes")


def capture(engine: Engine) -> tuple[Values, Arrays]:
    window, notes, n = engine.window, engine.window.notes, engine.window.size
    numbers: Values = {}
    arrays: Arrays = {
        "window.rows": window.rows[:n, : len(engine.channels.keys)],
        "window.times": notes.times[:n],
        "window.lapse": notes.lapse[:n],
        "window.surprise": notes.surprise[:n],
        "window.factors": notes.factors[:n],
    }
    for i, name in enumerate(NAMES):
        arrays[f"window.errors.{name}"] = notes.errors[window.fitted : n, i]
        if CHECKS[i].tail:
            arrays[f"history.{name}"] = engine.history[i]
    for name, owner, field in engine.state.named():
        if not name.startswith("lines."):  # they follow from the history and the settings
            (numbers if field.number else arrays)[name] = getattr(owner, field.name)
    values = {
        "settings": engine.settings.plain(),
        "channels": engine.channels.keys,
        "fitted": window.fitted,
        "recorded": window.recorded,
        "sizes": engine.state.sizes._asdict(),
        "numbers": numbers,
    }
    for name in _STORES:
        values[name], kept = getattr(engine, name).capture()
        arrays |= kept
    return values, arrays


def restore(engine: Engine, values: Values, arrays: Arrays) -> None:
    """Put what `capture` gave into a new engine with the same settings."""
    engine.channels = Channels(values["channels"])
    window, (n, width) = engine.window, arrays["window.rows"].shape
    window.reserve(n + 1, values["sizes"]["columns"])
    window.size, window.fitted, notes = n, values["fitted"], window.notes
    window.rows[:n, :width] = arrays["window.rows"]
    notes.surprise[:n] = arrays["window.surprise"]
    notes.factors[:n] = arrays["window.factors"]
    notes.times[:n], notes.lapse[:n] = arrays.get("window.times", 0), arrays.get("window.lapse", 0)
    window.recorded = ({"recorded": n} | values)["recorded"]
    for name in values.keys() & _STORES:
        getattr(engine, name).restore(values[name], arrays)
    for i, name in enumerate(NAMES):
        notes.errors[window.fitted : n, i] = arrays.get(f"window.errors.{name}", np.nan)
        engine.history[i] = arrays.get(f"history.{name}", engine.history[i]).copy()

    state, saved = (
        State(Sizes(**values["sizes"] | {"checks": len(NAMES)})),
        values["numbers"] | arrays,
    )
    for name, owner, field in state.named():
        if name in saved:
            setattr(owner, field.name, saved[name])
    engine.adopt(state)
    engine.set_lines()
