"""Format 4: all that an engine has learnt, as plain values and named arrays.

The table below gives each saved name, and after its colon the field that holds it today. The
saved names never change, so the code's are free to.
"""

from typing import Any

import numpy as np

from streamdpc._archive import StateError
from streamdpc.next_engine.core import Engine, Stage
from streamdpc.next_engine.intake.channels import Channels
from streamdpc.next_engine.memory.memory import JOURNAL_ROWS, Life, Sample
from streamdpc.next_engine.memory.seasons import Season, Trace
from streamdpc.next_engine.step.model import Model, Profile, Thresholds
from streamdpc.next_engine.step.state import NOTE, SENSOR, Rows, Running

Values = dict[str, Any]
Arrays = dict[str, np.ndarray]

_NAMES = {
    "clock": "now:time dated:is_dated pace:usual_step ticks:n_steps off:off_rows",
    "columns": """type:kind undecided:may_be_total reading:last since:rows_since returns:n_returns
        return:last_return quick:fast_variance long:slow_variance bad:has_had_bad_price mean:centre
        per_deviation:scale tick:step low:least high:most""",
    "runs": """rows:length most:limit record:longest in:rows_inside out:rows_outside at:value
        rest_at:rest_value rest_rows:rest_length calm:rest_is_normal again:rest_has_recurred""",
    "means": "rows:n_rows surprises:n_surprises noise:log_noise",
    "stretch": """rows:age first:start last:last_suspect sum:evidence faulty:is_fault
        held:held_rows held_from:held_since call:urgency starting:starting_rows""",
    "recent": "at:time vouched:is_history resumes:follows_outage stops:follows_stop in:episode",
    "tests": "top:high unit:width cap:most say:weight solo:alone",
    "limits": "suspect:watch faulty:fault flagged:alarm",
    "kept": "table:values at:row in:episode draw:lot place:rank good:is_history base:is_reference",
    "fit": """centres:means inverse:precision search_scale:spread points:neighbours gains:filter
        betas:loadings past_gains:projection regression:slopes noise:variance accepted:exemplars""",
    "expected": "length:period table:bins routine_length:schedule_period routine:allowance",
    "memory": """share:highest_lot error_share:highest_error_lot faulty:faults normal:accepted
        vouched_until:history_end adopted:has_changed""",
    "plan": """phase:stage wait:rows_to_act announce:is_new_baseline levels:levels_at
        change:changed_at due:refit_at""",
    "calendar": "dated:is_dated last:updated_at chosen:in_use told:found pace:step",
    "season": "span:period rows:n_rows means:past over:excess seen:visits mid:usual record:skill",
    "cycles": "means:blocks rest:pending rows:stride",
}
_FIELDS = {part: dict(pair.split(":") for pair in names.split()) for part, names in _NAMES.items()}


def _tables(running: Running, notes: np.ndarray, checks: np.ndarray) -> Arrays:
    tables = {"clock": running.clock, "columns": running.sensors, "runs": running.runs}
    tables |= {"means": running.smoother, "stretch": running.episode}
    return tables | {"recent": notes, "tests": checks}


def capture(engine: Engine) -> tuple[Values, Arrays]:
    """Return all but the settings and the channels' names."""
    engine.remember()
    window, life, seasons = engine.memory.window, engine.memory.life, engine.memory.seasons
    rows, notes, factors = window.last()
    saved: Values = {"rows": rows, "factors": factors, "filters": engine.running.features}
    saved |= {"reach": window.length, "seasons": len(seasons.candidates)}
    owners: Values = _tables(engine.running, notes, engine.thresholds.checks)
    owners |= {"fit": engine.model, "expected": engine.profile, "limits": engine.thresholds}
    owners |= {"kept.0": life.sample, "kept.1": life.errors, "memory": life, "plan": engine}
    owners |= {f"season.{i}": season for i, season in enumerate(seasons.candidates)}
    owners |= {"calendar": seasons} | ({"cycles": seasons.trace} if seasons.trace else {})
    for part, owner in owners.items():
        for name, field in _FIELDS[part.split(".")[0]].items():
            value = owner[field] if isinstance(owner, np.ndarray) else getattr(owner, field)
            saved[f"{part}.{name}"] = sorted(value) if isinstance(value, set) else value
    arrays = {name: a for name, a in saved.items() if isinstance(a, np.ndarray)}
    return {name: value for name, value in saved.items() if name not in arrays}, arrays


def restore(engine: Engine, values: Values, arrays: Arrays) -> None:
    """Put what `capture` gave into a new engine with the same settings."""
    saved, memory = values | {name: array.copy() for name, array in arrays.items()}, engine.memory

    def fields(part: str) -> Values:
        names = _FIELDS[part.split(".")[0]]
        return {field: saved[f"{part}.{name}"] for name, field in names.items()}

    engine.channels, checks = Channels(values["channels"]), Thresholds().checks.copy()
    engine.model, engine.profile = Model(**fields("fit")), Profile(**fields("expected"))
    engine.thresholds = Thresholds(checks, **{k: float(v) for k, v in fields("limits").items()})
    running = Running.blank(engine.settings.n_past, len(engine.model.variance))
    running = running._replace(sensors=np.zeros(len(engine.channels.keys), SENSOR))
    running.features[:], notes = saved["filters"], np.zeros(len(saved["rows"]), NOTE)
    for part, table in _tables(running, notes, checks).items():
        for field, column in fields(part).items():
            table[field] = column
    engine.use(running)
    vars(engine).update(fields("plan"), stage=Stage(values["plan.phase"]))
    memory.window.length = values["reach"]
    memory.window.fill(Rows(saved["rows"], notes, saved["factors"]))
    memory.journal = np.zeros((JOURNAL_ROWS, running.features.size), np.float32)
    life = Life(Sample(**fields("kept.0")), Sample(**fields("kept.1")), **fields("memory"))
    memory.life, life.faults, life.accepted = life, set(life.faults), set(life.accepted)
    memory.seasons.candidates = [Season(**fields(f"season.{i}")) for i in range(values["seasons"])]
    memory.seasons.trace = Trace(**fields("cycles")) if "cycles.means" in saved else None
    vars(memory.seasons).update(fields("calendar"))
    if not _fits_together(engine):
        raise StateError("the state's model does not fit its channels")


def _fits_together(engine: Engine) -> bool:
    """The step would follow a wrong shape out of its arrays."""
    model, m, (_, bins, _, allowance) = engine.model, engine.n_modelled, engine.profile
    d, q, n_past = len(model.filter), len(model.projection), engine.settings.n_past
    wanted = [a.shape for a in Model.blank(m)[:3]] + [(3, m, max(model.neighbours.shape[2], 1))]
    wanted += [(d, (n_past + 1) * m + 1) if d else model.filter.shape, (d + 1, m)]
    wanted += [(q, n_past * m) if q else model.projection.shape, (q + 3, m), (m,)]
    wanted += [(2, model.exemplars.shape[1], 2 * m), (len(bins), 2, m if len(bins) else 0)]
    found = [a.shape if a.dtype == np.float32 else None for a in (*model, bins, allowance)]
    values, _, factors = engine.memory.window.buffers
    has_room = m <= values.shape[1] == len(engine.channels.keys) and d <= factors.shape[1]
    return has_room and found == [*wanted, (max(len(allowance), 1),)]
