"""Open a detector's state of formats 1 to 3, which an earlier engine wrote.

The intake, the window, the seasons and the sample of the whole life carry over. The model and the
thresholds are fitted afresh, by a replay of the window. Any open fault is then labelled as one.
"""

import numpy as np

from streamdpc._archive import StateError
from streamdpc.next_engine import roster
from streamdpc.next_engine._compile import Array, Indices, Records
from streamdpc.next_engine.core import Engine, Stage
from streamdpc.next_engine.fit.profile import fit_profile
from streamdpc.next_engine.intake.channels import Channels
from streamdpc.next_engine.intake.kinds import DIFFERENCING, PRICE, usable
from streamdpc.next_engine.memory.memory import Sample
from streamdpc.next_engine.memory.seasons import DEPTH, Season, Trace
from streamdpc.next_engine.memory.window import deviations, standardised
from streamdpc.next_engine.saving import Arrays, Values
from streamdpc.next_engine.step.state import LAG1, MISS, NOTE, NOW, SENSOR, Rows
from streamdpc.next_engine.step.step import describe

# Today's fields, and their old names.
_RENAMED = {"may_be_total": "is_undecided", "rows_since": "age", "time": "position"}
_RENAMED |= {"usual_step": "step", "rows_inside": "in_runs", "rows_outside": "rows"}
_SUSPECT, _ACCEPTED, _PINNED = 1, 2, 3  # the standings of format 3's moments
_LEAD_IN = 5  # rows, before running features say more than a guess
_LEAST_SHARE = 0.05  # of new rows that join a sample of moments, which say less than they do


def restore(engine: Engine, version: int, values: Values, arrays: Arrays) -> None:
    old = _from_format_1(values, arrays) if version == 1 else values["numbers"] | arrays
    old = values | {name.replace(".runs.", "."): value for name, value in old.items()}
    columns, width = old.get("model.scaling.columns", np.empty(0, int)), len(values["channels"])
    m = values["sizes"]["channels"] if version > 1 else len(columns)
    if len(columns) != m or (np.diff(np.r_[-1, columns, width]) <= 0).any():
        raise StateError("the state's model does not fit its channels")
    is_warm = not old["learning.calibration_left"]
    has_model, rows = is_warm and m and not old["learning.is_stale"], _restore_intake(engine, old)
    if is_warm and not has_model:
        engine.stage = Stage.SCORING
        engine.rebaseline()
    engine.memory.window.length += len(rows.notes)
    engine.memory.window.fill(rows)
    engine.rows_to_act = max(engine.rows_to_act - len(rows.notes), 1)
    if has_model:
        order = roster.Columns(columns[:0], columns, np.setdiff1d(np.arange(width), columns))
        engine.use(roster.rearrange(engine.memory, engine.running, engine.channels, order))
        _restore_model(engine, old, columns)
    engine.is_new_baseline = bool(old["learning.is_new_baseline"])


def _from_format_1(values: Values, arrays: Arrays) -> Values:
    """Give it the names of later formats. It had one kind for all, and kept plain log returns."""
    kind, keys = DIFFERENCING[values["settings"]["differencing"]], values["channels"]
    rows, last = arrays["rows"], dict(values["last_readings"])
    old = {
        "window.factors": arrays["notes"][:, 3:],
        "learning.calibration_left": values["calibration_left"],
        "learning.is_stale": values["fresh"],
        "learning.is_new_baseline": values["announce"],
        "intake.kind": kind,
        "intake.last": [last.get(key, 0.0) for key in keys],
        "intake.age": [key in last for key in keys],
        "intake.clock.position": len(rows),
    }
    if "table" in arrays:
        old["model.scaling.columns"] = arrays["columns"]
        old["learning.held_rows"] = np.nan_to_num(arrays["tracker"][0, 4])
    if kind == PRICE:
        count = old["intake.n_returns"] = np.isfinite(usable(rows)).sum(axis=0)
        variance = np.nansum(usable(rows) ** 2, axis=0) / np.maximum(count, 1)
        rows = usable(rows) / np.where(variance > 0, np.sqrt(variance), 1.0)
        old["intake.fast_variance"] = old["intake.slow_variance"] = variance
    return old | {"window.rows": rows, "window.times": np.arange(len(rows)) + 1}


def _fill(table: Records, old: Values, prefix: str) -> None:
    for field in table.dtype.names or ():
        if (column := old.get(f"{prefix}.{_RENAMED.get(field, field)}")) is not None:
            table[field] = column[: len(table)] if np.ndim(column) else column


def _restore_intake(engine: Engine, old: Values) -> Rows:
    """Restore the channels and the clock, and return the old window's rows."""
    keys, n, settings = old["channels"], len(old["window.rows"]), engine.settings
    engine.channels, sensors, notes = Channels(keys), np.zeros(len(keys), SENSOR), np.zeros(n, NOTE)
    _fill(sensors, old, "intake")
    for j in set(range(len(keys))) - set(old.get("model.scaling.columns", ())):
        sensors["may_be_total"][j] = keys[j] not in (settings.kinds or ())
    _fill(engine.running.clock, old, "intake.clock")
    engine.running.clock["off_rows"] = old.get("learning.off_rows", 0)
    engine.use(engine.running._replace(sensors=sensors))
    notes["time"], notes["follows_outage"] = old["window.times"], old.get("window.lapse", 0) > 0
    n_later = old.get("learning.age", 0) - old.get("learning.pinned_until", -np.inf)
    notes["is_history"] = np.arange(n)[::-1] >= n_later
    factors = np.zeros((n, settings.most_components * (settings.most_lags + 1)), np.float32)
    factors[:, :: settings.most_lags + 1] = np.nan_to_num(old["window.factors"])
    return Rows(old["window.rows"].reshape(n, len(keys)), notes, factors)


def _restore_model(engine: Engine, old: Values, columns: Indices) -> None:
    life, rows = engine.memory.life, engine.memory.window.last().copy()
    n_good = max(len(rows.notes) - int(old.get("learning.held_rows", 0)), 0)
    good, held = rows.part(0, n_good), rows.part(n_good)
    if "moments.values" in old:
        age = max(int(old["learning.age"]) - len(rows.notes), 0)
        _restore_moments(engine, old, columns, good.values[:, : len(columns)], age)
    else:
        roster.set_first_scales(engine.running.modelled, rows.values[: n_good or 1, : len(columns)])
    for i, state in enumerate(old.get("regimes", ())):  # format 2 kept some rows of each state
        if state["is_known"] and (n := len(known := old[f"regime.{i}.rows"][:, columns])):
            labels = -np.arange(n), np.full(n, -2 - i), np.zeros(n, bool)
            life.sample = life.sample.joined(Sample.of(describe(known, engine.running)[1], *labels))
            life.accepted.add(-2 - i)
    if "seasonality" in old:
        _restore_seasons(engine, old, columns)
    faults = set(life.faults)
    engine.replay(good)
    engine.remember()
    # Those rows were normal, whatever a model of guessed features says.
    life.faults, engine.memory.window.last().notes["is_fault"] = faults, False
    engine.end_episode(is_normal=False)
    engine.stage = Stage.REPLAYING  # so that no channel leaves before its run is restored
    engine.refit(has_changed=True)
    if len(held.notes):
        start = int(old["learning.spell"]) if "moments.values" in old else 0
        engine.episode["start"] = engine.episode["held_since"] = start or engine.episode["age"] + 1
        engine.episode["is_fault"] = True
    engine.replay(held, is_fault=True)
    engine.episode["held_rows"] = old.get("learning.held_rows", 0)
    engine.plan()
    for runs, check in zip(engine.running.runs, ("checks.stuck", "checks.silent"), strict=True):
        if len(part := old.get(f"{check}.part", ())):  # a run's length over its limit, squared
            _fill(runs, old, check)
            runs["limit"] = np.where(part > 0, runs["length"] / np.sqrt(part + 1e-300), np.inf)
            standing = old.get(f"{check}.rest_standing", 0)
            runs["rest_is_normal"], runs["rest_has_recurred"] = standing > 0, standing > 1


def _restore_moments(engine: Engine, old: Values, columns: Indices, good: Array, age: int) -> None:
    """Make format 3's moments the sample, and take the first errors from them.

    A moment has the mean of a value and the last, the step between them, a slow mean and the
    motion. The other features are guessed from those, but for the window's ``good`` rows.
    """
    life, window, running = engine.memory.life, engine.memory.window, engine.running
    (origin, unit), sensors = old["moments.frame"][:, columns], running.modelled
    moments = old["moments.values"][:, :, columns] * unit + np.array([[1], [0], [1], [0]]) * origin
    moments = np.concatenate([moments, old["journal.offers"].reshape(-1, 4, len(columns))])
    about = np.c_[old["moments.row"], old["moments.time"], old["moments.spell"]]
    row, spell = np.vstack([about, old["journal.about"]])[:, ::2].astype(int).T.copy()
    standing = np.where(old["learning.is_vouched"], _PINNED, (spell > 0) * _SUSPECT)
    standing[: len(about)] = old["moments.standing"]
    roster.set_first_scales(sensors, moments[standing != _SUSPECT, 0])
    level, slow = standardised(moments[:, ::2], sensors).transpose(1, 2, 0)
    step, motion = (moments[:, 1::2] * sensors["scale"]).clip(-1e4, 1e4).transpose(1, 2, 0)
    slow, before = np.where(np.isnan(slow), level, slow), level - step / 2
    guesses = [motion, slow, level, (before + slow) / 2, level + step / 2]
    features = np.nan_to_num(np.array(guesses + [before] * engine.settings.n_past, np.float32))
    if (is_there := (row > age + _LEAD_IN) & (row <= age + len(good))).any():
        features[:, :, is_there] = describe(good, running)[1][:, :, row[is_there] - age - 1]
    life.sample = Sample.of(features, row, spell, standing == _PINNED)
    life.highest_lot = float(np.clip(len(row) / max(age, 1), _LEAST_SHARE, 1.0))
    life.sample.lot[:] *= life.highest_lot
    life.faults = set(spell[standing >= _SUSPECT].tolist()) - {0}
    life.accepted = set(spell[standing >= _ACCEPTED].tolist()) - {0}
    life.history_end, life.has_changed = int(old["learning.pinned_until"]), _ACCEPTED in standing
    engine.stage, engine.episode["age"], engine.changed_at = Stage.REPLAYING, age, age
    window.end = 0
    engine.refit(has_changed=True)

    # A long fault may have filled the window, and then these are the only errors that there are.
    calm, running.smoother["n_rows"] = life.sample.chosen(spell == 0), len(row)
    life.errors = calm._replace(values=np.empty((len(life.errors.values), len(calm.row)), "f4"))
    for i, z in enumerate(calm.values.transpose(2, 0, 1)):
        running.features[:NOW], running.features[NOW : MISS - 1] = z[:NOW], z[LAG1:]
        window.buffers.values[0, : len(columns)] = sensors["centre"] + z[NOW] * deviations(sensors)
        engine.judge(1)
        life.errors.values[:, i] = window.buffers.notes["log_errors"][0]
        running.smoother["log_noise"] = engine.draft.smoother["log_noise"]
    running.smoother["n_rows"] = 0
    engine.set_thresholds()


def _restore_seasons(engine: Engine, old: Values, columns: Indices) -> None:
    about, seasons, sensors = old["seasonality"], engine.memory.seasons, engine.running.modelled
    seasons.is_dated, seasons.in_use = about["is_dated"], about["in_use"]
    seasons.found, seasons.step = about["told"], engine.running.clock["usual_step"].item()
    seasons.trace = Trace.blank(len(columns)) if "cycles.blocks" in old else None
    for i in range(about["n_seasons"]):
        period, past, frame = (old[f"season.{i}.{name}"] for name in ("period", "past", "frame"))
        visits, skill = old[f"season.{i}.bins"].astype(int), old[f"season.{i}.record"][::2, columns]
        table, b = np.empty((DEPTH, *past.shape[1:])), np.arange(visits.shape[1])
        visits[0] //= len(b)
        for ago in range(DEPTH):  # the old slots went by visits, and the new go by the calendar
            table[(visits[0] - ago) % DEPTH, b] = past[(visits[1] - ago) % len(past), b]
        table = frame[0] + table * frame[1]
        # Format 3's last column was a log error over its line, which is about twice the evidence.
        excess = np.nan_to_num(table[:, :, -1] / 2 * ("moments.row" in old)).astype(np.float32)
        z, usual = standardised(table.take(columns, 2), sensors), (len(b) + 1, len(columns))
        skill[1:] *= frame[1, columns] * sensors["scale"]
        lengths = period.item(), period.item() / (seasons.step or 1.0)
        season = Season(*lengths, z, excess, visits, np.empty(usual, "f4"), skill.copy())
        season.find_medians()
        seasons.candidates.append(season)
    engine.profile = fit_profile(seasons)
