"""Turn all that an engine has learnt into plain values and named arrays, and back.

Each field of `State` is saved under its dotted name. One that the saved state lacks starts at
zero, so a new check needs no new format. Renaming a field, or changing its meaning, does.
"""

from typing import Any

import numpy as np

from streamdpc._archive import StateError
from streamdpc.engine.checks import NAMES
from streamdpc.engine.core import Engine
from streamdpc.engine.intake.channels import Channels
from streamdpc.engine.memory.memory import Journal
from streamdpc.engine.memory.moments import Moments
from streamdpc.engine.sizes import Sizes
from streamdpc.engine.state import State

Values = dict[str, Any]
Arrays = dict[str, np.ndarray]
_SMALL = ("moments.standing", "model.life.signs", "model.life.is_vouched")  # whole numbers


def capture(engine: Engine) -> tuple[Values, Arrays]:
    window, memory, journal, learning = (
        engine.window,
        engine.memory,
        engine.journal,
        engine.state.learning,
    )
    seasonality, arrays = memory.seasonality.capture()
    parts: dict[str, Arrays] = {
        "window": window.arrays()
        | {"rows": window.rows[: window.size, : len(engine.channels.keys)]},
        "moments": memory.moments._asdict() | {"frame": memory.frame},
        "history": dict(zip(NAMES, memory.errors, strict=True)),
        "journal": {
            "errors": journal.errors[: learning.n_errors],
            "offers": journal.offers[: learning.n_offers],
            "about": journal.about[: learning.n_offers],
        },
    }
    arrays |= {f"{part}.{name}": a for part, named in parts.items() for name, a in named.items()}
    kept = engine.state.kept()
    values = {
        "settings": engine.settings.plain(),
        "channels": engine.channels.keys,
        "recorded": window.recorded,
        "sizes": engine.state.sizes._asdict(),
        "numbers": {name: array.item() for name, array in kept.items() if not array.ndim},
        "seasonality": seasonality,
    }
    arrays |= {name: array for name, array in kept.items() if array.ndim}
    return values, arrays | {name: arrays[name].astype(np.int8) for name in _SMALL}


def restore(engine: Engine, values: Values, arrays: Arrays) -> None:
    """Put what `capture` gave into a new engine with the same settings."""
    restore_window(engine, values, arrays)
    arrays = arrays | {"moments.standing": arrays["moments.standing"].astype(np.int64)}
    memory, state = engine.memory, State(Sizes(**values["sizes"] | {"checks": len(NAMES)}))
    memory.moments = Moments(*(arrays[f"moments.{name}"].copy() for name in Moments._fields))
    memory.frame = arrays["moments.frame"].copy()
    state.restore(values["numbers"] | arrays)
    engine.adopt(state)
    check_indices(engine)
    for name in Journal._fields:
        saved = arrays[f"journal.{name}"]
        getattr(engine.journal, name)[: len(saved), : saved.shape[1]] = saved


def check_indices(engine: Engine) -> None:
    """Kernels would follow a stray one out of their arrays."""
    sizes, model, window = engine.state.sizes, engine.state.model, engine.window
    columns = np.r_[-1, model.scaling.columns, len(engine.channels.keys)]
    newest = np.r_[-1, model.sensors.newest]
    is_ordered = (np.diff(columns) > 0).all() and (np.diff(newest) > 0).all()
    has_room = len(engine.channels.keys) <= sizes.columns
    has_states = newest[-1] == sizes.states - 1 and sizes.factors <= window.capacity.factors
    if sizes.channels and not (is_ordered and has_room and has_states):
        raise StateError("the state's model does not fit its channels")


def restore_window(engine: Engine, values: Values, arrays: Arrays) -> None:
    """Restore the channels, the window, the seasons and the past errors."""
    engine.channels = Channels(values["channels"])
    window, memory, (n, width) = engine.window, engine.memory, arrays["window.rows"].shape
    window.reserve(n + 1, values["sizes"]["columns"])
    memory.move_columns(np.full(window.capacity.columns, -1))
    window.size, window.recorded = n, ({"recorded": n} | values)["recorded"]
    window.rows[:n, :width] = arrays["window.rows"]
    for name, place in list(window.arrays().items())[1:]:
        place[:] = arrays.get(f"window.{name}", 0)
    if "seasonality" in values:
        memory.seasonality.restore(values["seasonality"], arrays)
    for i, name in enumerate(NAMES):
        memory.errors[i] = arrays.get(f"history.{name}", memory.errors[i]).copy()
