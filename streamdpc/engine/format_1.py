"""Rewrite a detector's state of format 1 under the names of format 2.

Format 1 kept the model and the running state as two tables, with a row for each vector. The
window, the past errors, the hold and the components carry over as they are. The engine then works
the rest out from the window.
"""

import numpy as np

from streamdpc.engine.intake.kinds import DIFFERENCING, OVERFLOW, PRICE
from streamdpc.engine.saving import Arrays, Values

_CHECKS = ("spike", "noise", "shift")
_TABLE_ROWS = {
    "scaling.centre": 0,
    "scaling.per_unit": 1,
    "scaling.limit": 2,
    "sensors.precision": 3,
    "unit_fault": 7,
}


def upgraded(values: Values, old: Arrays) -> tuple[Values, Arrays]:
    notes = old["notes"]
    arrays = {
        "window.rows": old["rows"],
        "window.surprise": notes[:, 0],
        "window.factors": notes[:, 3:],
    }
    for i, name in enumerate(_CHECKS):
        history = old["history"][i]
        arrays[f"window.errors.{name}"] = notes[values["fitted"] :, i]
        arrays[f"history.{name}"] = history[np.isfinite(history)]
    numbers = {
        "model.inflation": values["youth"],
        "learning.due": values["due"],
        "learning.calibration_left": values["calibration_left"],
        "learning.learnt_rows": values["learnt"],
        "learning.hold_limit": min(values["hold_limit"], 2**52),
        "learning.dropped_rows": values["shed"],
        "learning.is_stale": values["fresh"],
        "learning.is_new_baseline": values["announce"],
    }
    sizes = {"columns": len(values["channels"])}
    if "table" in old:
        d, m = old["loadings"].shape
        sizes |= {"channels": m, "factors": len(old["newest"]), "states": d}
        arrays |= _model(old)
        _, spread, run, calm, held, surprised, age = np.nan_to_num(old["tracker"][0, :7]).tolist()
        numbers |= {
            "model.was_surprised": surprised,
            "checks.noise.mean": spread,
            "learning.stale_surprise": spread,
            "learning.suspect_rows": run,
            "learning.calm_rows": calm,
            "learning.held_rows": held,
            "learning.stale_rows": max(age, 0),
        }
    _add_intake(values, arrays, numbers)
    return values | {"sizes": sizes, "numbers": numbers}, arrays


def _model(old: Arrays) -> Arrays:
    table, tracker, (d, m) = old["table"], old["tracker"], old["loadings"].shape
    q = len(old["sudden"])
    arrays = {name: table[row, :m] for name, row in _TABLE_ROWS.items()} | {
        "scaling.columns": old["columns"],
        "sensors.loadings": old["loadings"],
        "sensors.newest": old["newest"],
        "whitener": old["sudden"],
        "autoregression": table[6, :q],
        "gaps.long": np.full(m, 3.0),
        "gaps.usual_move": np.ones(m),
        "gaps.noise": table[3, :m] ** -0.5,
        "mean": tracker[1, :m],
        "move_state": tracker[2, :d],
        "reading_state": tracker[3, :d],
        "last_errors": tracker[4, :q],
        "direction": tracker[5, :q],
    }
    return {f"model.{name}": array for name, array in arrays.items()}


def _add_intake(values: Values, arrays: Arrays, numbers: Values) -> None:
    """Format 1 had one kind for all channels, and kept log returns as they were."""
    kind, keys = DIFFERENCING[values["settings"]["differencing"]], values["channels"]
    last = dict(values["last_readings"])
    numbers["intake.any_converted"] = bool(kind)
    arrays["intake.kind"] = np.full(len(keys), kind)
    arrays["intake.last"] = np.array([last.get(key, 0.0) for key in keys])
    arrays["intake.age"] = np.array([key in last for key in keys])
    if kind == PRICE:
        rows = arrays["window.rows"]
        known = np.abs(rows) < OVERFLOW
        count = known.sum(axis=0)
        variance = (np.where(known, rows, 0.0) ** 2).sum(axis=0) / np.maximum(count, 1)
        columns = arrays.get("model.scaling.columns", np.empty(0, int))
        per_unit = arrays.get("model.scaling.per_unit", np.empty(0))
        variance[columns] = np.where(per_unit < 1e12, per_unit**-2, 0.0)
        count[columns] += 100  # the model has seen more than a window cut short by a new baseline
        deviation = np.where(variance > 0, np.sqrt(variance), 1.0)
        arrays["window.rows"] = np.where(known, np.where(known, rows, 0.0) / deviation, rows)
        arrays["intake.fast_variance"] = arrays["intake.slow_variance"] = variance
        arrays["intake.n_returns"] = count
        if len(columns):
            arrays["model.scaling.centre"] = arrays["model.scaling.centre"] / deviation[columns]
            arrays["model.scaling.per_unit"] = per_unit * deviation[columns]
