"""Rewrite a detector's state of format 1 under the names of format 2.

Format 1 kept the model and the running state as two tables, with a row for each vector. The
window, the past errors, the hold and the factors carry over, and the rest is worked out from them.
"""

import numpy as np

from streamdpc.engine.intake.kinds import DIFFERENCING, OVERFLOW, PRICE
from streamdpc.engine.saving import Arrays, Values


def upgraded(values: Values, old: Arrays) -> tuple[Values, Arrays]:
    notes = old["notes"]
    arrays = {
        "window.rows": old["rows"],
        "window.surprise": notes[:, 0],
        "window.factors": notes[:, 3:],
    }
    for name, history in zip(("spike", "noise"), old["history"], strict=False):
        arrays[f"history.{name}"] = history[np.isfinite(history)]
    numbers = {
        "learning.due": values["due"],
        "learning.calibration_left": values["calibration_left"],
        "learning.learnt_rows": values["learnt"],
        "learning.hold_limit": min(values["hold_limit"], 2**52),
        "learning.is_stale": values["fresh"],
        "learning.is_new_baseline": values["announce"],
    }
    sizes = {"columns": len(values["channels"])}
    if "table" in old:
        d, m = old["loadings"].shape
        sizes |= {"channels": m, "factors": len(old["newest"]), "states": d}
        arrays["model.scaling.columns"], arrays["model.sensors.newest"] = (
            old["columns"],
            old["newest"],
        )
        arrays["model.reading_state"] = old["tracker"][3, :d]
        _, spread, run, calm, held = np.nan_to_num(old["tracker"][0, :5]).tolist()
        numbers |= {
            "learning.stale_surprise": spread,
            "learning.suspect_rows": run,
            "learning.calm_rows": calm,
            "learning.held_rows": held,
        }
    _add_intake(values, old, arrays, numbers)
    return values | {"sizes": sizes, "numbers": numbers}, arrays


def _add_intake(values: Values, old: Arrays, arrays: Arrays, numbers: Values) -> None:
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
        if "table" in old:  # the model has seen more than a window cut short by a new baseline
            columns = old["columns"]
            per_unit = old["table"][1, : len(columns)]
            variance[columns] = np.where(per_unit < 1e12, per_unit**-2, 0.0)
            count[columns] += 100
        deviation = np.where(variance > 0, np.sqrt(variance), 1.0)
        arrays["window.rows"] = np.where(known, np.where(known, rows, 0.0) / deviation, rows)
        arrays["intake.fast_variance"] = arrays["intake.slow_variance"] = variance
        arrays["intake.n_returns"] = count
