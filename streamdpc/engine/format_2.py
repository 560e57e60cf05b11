"""Open a detector's state of format 2, which had no long memory.

The window, the seasons, the intake, any hold, and the past errors of the checks that still
measure the same thing carry over. The memory begins with the window's good rows and the accepted
states, and the model is refitted to them from the saved factors.
"""

import numpy as np

from streamdpc._archive import StateError
from streamdpc._compile import Array
from streamdpc.engine.checks import NAMES
from streamdpc.engine.core import Engine
from streamdpc.engine.fitting import refit_life
from streamdpc.engine.intake.kinds import OVERFLOW
from streamdpc.engine.keeping import take_full
from streamdpc.engine.memory.moments import ACCEPTED, LEVEL, MOTION, STEP
from streamdpc.engine.memory.seasons import Season, stretch_at
from streamdpc.engine.model.life import described
from streamdpc.engine.saving import Arrays, Values, check_indices, restore_window
from streamdpc.engine.sizes import Sizes
from streamdpc.engine.state import State
from streamdpc.engine.step import Results, Room


def restore(engine: Engine, values: Values, arrays: Arrays) -> None:
    changed = ("history.shift", "history.novel", "model.profile.")
    arrays = {name: array for name, array in arrays.items() if not name.startswith(changed)}
    if "cycles.blocks" in arrays:
        origin = arrays["cycles.origin"] = np.fmin.reduce(arrays["cycles.blocks"], initial=np.nan)
        arrays["cycles.blocks"] = (arrays["cycles.blocks"] - origin).clip(-1e30, 1e30).astype("f4")
    restore_window(engine, values, arrays)
    old = {name.replace(".runs.", "."): a for name, a in (values["numbers"] | arrays).items()}
    for check in ("checks.stuck", "checks.silent") if "checks.stuck.rows" in old else ():
        old[f"{check}.in_runs"] = old[f"{check}.rows"] * old[f"{check}.share"]
        old[f"{check}.rows"] = old[f"{check}.rows"] - old[f"{check}.in_runs"]
    window, held = engine.window, int(old.get("learning.held_rows", 0))
    n = values["fitted"]
    sizes = [values["sizes"].get(name, 0) for name in ("columns", "channels", "factors", "states")]
    if old["learning.is_stale"]:  # nothing is known of the rows that its model was fitted to
        sizes, old = (
            sizes[:1],
            {k: v for k, v in old.items() if k.startswith(("intake.", "learning."))},
        )
    engine.adopt(State(Sizes(len(NAMES), *sizes)))
    engine.state.restore(old)
    check_indices(engine)
    if engine.state.sizes.channels and not 0 <= n <= window.size:
        raise StateError("the state's model was fitted to more rows than it has")
    engine.state.learning.age, engine.ready = n, not old["learning.calibration_left"]
    if engine.state.sizes.channels:
        engine.fit(engine.state.model.scaling.columns, n)
        for i, state in enumerate(values.get("regimes", ())):
            _keep_state(engine, state, arrays[f"regime.{i}.rows"], arrays[f"regime.{i}.starts"])
        refit_life(engine.state, engine.memory, engine.settings)
        engine.load_seasons()
        engine.set_lines()
        _follow(engine, window.size - n)
    carried = ("intake.", "learning.", "checks.stuck.", "checks.silent.", "checks.season.")
    engine.state.restore({name: array for name, array in old.items() if name.startswith(carried)})
    learning = engine.state.learning
    learning.age, learning.rows_to_refit = window.size, old["learning.due"] - window.size
    if held:  # it was a fault if it lasted until it was saved
        learning.spell = learning.spell or window.size
        learning.plain_rows = held
    engine.memory.seasonality.record(window, engine.state.intake.clock)
    window.keep_last(engine.most_rows - 1)
    engine.set_lines()


def _follow(engine: Engine, n: int) -> None:
    """Bring the new model through the window's last rows, which the intake has already seen."""
    intake, results = engine.state.intake, Results(Room(1, 0))
    intake.any_converted, intake.clock.n_steps = False, 0
    engine.window.size -= n
    for _ in range(n):
        engine.window.size += engine.judge(1, results)
        engine.state, engine.draft = engine.draft, engine.state
        engine.state.learning.n_errors = 0
        take_full(engine.state, engine.memory, engine.journal)


def _described(engine: Engine, rows: Array) -> Array:
    """Follow rows of the window's columns, and return their moments."""
    model = engine.state.model
    rows = rows.take(model.scaling.columns, 1)
    known = np.where(np.abs(rows) < OVERFLOW, rows, np.nan)
    return described(model.life, np.where(np.isnan(known), model.life.centre, known), known)


def _keep_state(engine: Engine, state: Values, rows: Array, starts: Array) -> None:
    """An accepted state becomes a spell of normal moments. Of others, the seasons get the times."""
    memory, clock = engine.memory, engine.state.intake.clock
    if state["is_known"] and len(rows):
        first = memory.moments.spell.max(initial=0) + 1
        spanned = first + np.linspace(0, max(state["n_rows"], 16 * len(rows)), len(rows)).round()
        about = np.c_[spanned, np.full((len(rows), 2), [starts[-1] if len(starts) else 0, first])]
        moments, model = _described(engine, rows), engine.state.model
        ways = moments[:: len(rows) // 4 + 1]  # some stand for the jump into it
        ways[:, STEP] = ways[:, LEVEL] - model.life.centre
        ways[:, LEVEL] -= ways[:, STEP] / 2
        ways[:, MOTION] += np.minimum(np.abs(ways[:, STEP]), 1 / model.life.per_unit) / 10
        memory.add(moments, model.scaling.columns, about, ACCEPTED)
    else:
        times = starts[:, None] + np.arange(state["longest"]) * (clock.step or 1.0)
        for season in memory.seasonality.seasons:
            _mark_lively(season, times.ravel())


def _mark_lively(season: Season, times: Array) -> None:
    """Note errors far over the lines at those of the times that the season still holds."""
    (depth, n, _), (origin, unit) = season.past.shape, season.frame[:, -1]
    stretches = np.array([stretch_at(time, season.period[0], n) for time in times], int)
    bins = stretches % n
    ago = (season.bins[0, bins] - stretches) // n
    places, kept = (season.bins[1, bins] - ago).astype(int) % depth, (ago >= 0) & (ago < depth)
    season.past[places[kept], bins[kept], -1] = (10 - origin) / (unit or 1.0)
