"""One row's way through the engine. Single rows and blocks both run `step`.

It ends by pooling the checks' evidence. An episode is a run of suspect rows, named by its first,
and is a fault once its evidence adds up. The step only labels rows: a refit decides what is learnt.
"""

import numpy as np

from streamdpc.next_engine import checks
from streamdpc.next_engine._compile import Array, Record, Records, Singles, inner, kernel, stage
from streamdpc.next_engine.checks import NOVEL, SILENT, SPIKE, STUCK
from streamdpc.next_engine.step import convert, errors, features, state
from streamdpc.next_engine.step.model import Fitted, Model, Profile, Thresholds
from streamdpc.next_engine.step.state import BASE, MISS, Rows, Running

WORST_SHARE = 0.3  # of the pooled evidence, which goes to the worst check
_ALONE_SHARE = 0.4  # of a check's evidence past `alone`: what it would add to the pool
_LEEWAY = 1.3  # what comes on schedule may have this many times the evidence that it had
_UNDER = 0.2  # how far under `watch` that may take it
_RUN_ALARM, _RUN_EVIDENCE = 0.02, 0.1  # how far over `alarm` and `fault` a long run is
_EPISODE_GAP = 20  # calm rows that end an episode
_LEAK, _FAULT_EVIDENCE = 0.9, 3.0  # sums of evidence keep that share from row to row
_NEARLY = 0.15  # a row this close to an alarm adds to the urgency
_FORGIVEN = 1 / 3  # each row outside a fault takes this many off the rows held
# A machine that starts has this many rows to come back to normal, and is back after so many calm.
_LONGEST_START, _CALM_AFTER_START = 100, 8


@kernel
def step(
    fitted: Fitted,
    running: Running,
    rows: Rows,
    start: int,
    bases: Array,
    journal: Singles,
    is_placed: bool,
    is_trusted: bool,
) -> float:
    """Judge as many ``rows`` from ``start`` on as ``journal`` has, and return the highest score.

    It moves ``running`` on, fills in the rows' notes and factors, and puts their features into
    ``journal``. ``bases`` are `convert`'s, by row or else for all.
    The rows may be placed in time already. If they are trusted, no run of them is too long.
    """
    model, profile, thresholds = fitted
    z, sensors, runs = running.features, running.sensors, running.runs
    m, flat, smoother, episode = z.shape[1], z.reshape(-1), running.smoother[0], running.episode[0]
    room, highest = np.empty((errors.ROOM, m + model.neighbours.shape[2]), np.float32), 0.0
    if not is_placed:
        convert.tick(running.clock, rows.notes[start : start + len(journal)])
    for i in range(len(journal)):
        row, note, gaps = rows.values[start + i], rows.notes[start + i], room[errors.GAPS, :m]
        features.move_past(z, smoother)
        intake = features.take_in(row, sensors, runs, is_trusted or note.is_history, z, gaps)
        errors.predict(model, z, flat, room)
        features.rebuild(model.filter, model.loadings, z, flat, rows.factors[start + i])
        units, rebuilt = bases[i % len(bases), convert.UNIT], z[state.REBUILT]
        note.reconstruction_error = features.reconstruction_error(row, units, sensors, rebuilt)
        features.copy(flat, journal[i])  # the row as it came, and below its running means
        errors.measure_sudden(model, thresholds.checks, intake, running, note, room)
        errors.measure_lasting(fitted, running, note, room)
        features.copy(flat, journal[i, : BASE * m])
        _weigh(thresholds, profile, intake, episode, note)
        highest = max(highest, note.score)
    return highest


def describe(values: Array, like: Running) -> tuple[Running, Singles]:
    """Follow rows with no model. Return the state that they leave, and their features."""
    n, m = values.shape
    running = Running.blank(len(like.features[state.LAG1 : MISS]), m)._replace(sensors=like.sensors)
    rows = Rows(values.copy(), np.zeros(n, state.NOTE), np.zeros((n, 0), np.float32))
    journal = np.zeros((n, running.features.size), np.float32)
    fitted = Model.blank(m), Profile(), Thresholds()
    with np.errstate(all="ignore"):
        step(fitted, running, rows, 0, np.ones((1, 2, m)), journal, True, True)
    return running, journal.reshape(n, -1, m)[:, :MISS].transpose(1, 2, 0)


@stage
def _weigh(
    thresholds: Thresholds, profile: Profile, intake: features.Intake, episode: Record, note: Record
) -> None:
    """Turn the note's errors into its episode and its verdict, less what is on schedule."""
    table, watch, fault, alarm = thresholds
    pooled, alone = _pool(note.log_errors, table)
    evidence, n_bins = max(pooled, alarm + alone), len(profile.allowance)
    if not intake.n_read:
        pooled, evidence, note.log_errors[NOVEL] = -1.0, -np.inf, np.nan
    b = convert.position_at(note.time, profile.schedule_period, n_bins) % n_bins
    allowance, note.reason = _LEEWAY * profile.allowance[b], SPIKE
    evidence = max(evidence - allowance, min(evidence, watch - _UNDER))
    is_stuck = intake.n_stuck * table[STUCK].weight > 0
    if is_stuck or intake.n_silent * table[SILENT].weight:
        pooled, note.reason = max(pooled, fault + _RUN_EVIDENCE), STUCK if is_stuck else SILENT
        # Only a silence can be on schedule: a channel that rests each night is not stuck.
        if is_stuck or allowance <= fault - watch:
            evidence = max(evidence, alarm + _RUN_ALARM)
    _follow_episode(pooled, watch, fault, episode, note)
    _give_verdict(evidence - alarm, episode, note)


@inner
def _pool(log_errors: Singles, table: Records) -> tuple[float, float]:
    """Return a blend of the checks' mean and worst evidence, and how far one is past `alone`."""
    total, weights, worst, over = 0.0, 0.0, -np.inf, -np.inf
    for i in range(len(log_errors)):
        evidence, check = (log_errors[i] - table[i].high) / table[i].width, table[i]
        if check.weight and evidence > -np.inf:
            evidence = min(evidence, check.most)
            total, weights = total + check.weight * evidence, weights + check.weight
            worst, over = max(worst, evidence), max(over, evidence - check.alone)
    pooled = (1 - WORST_SHARE) * total / weights + WORST_SHARE * worst if weights else -1.0
    return pooled, min(over, _ALONE_SHARE * over)


@inner
def _follow_episode(pooled: float, watch: float, fault: float, it: Record, note: Record) -> None:
    """Begin, lengthen or end the episode, and count the rows that faults and long runs hold."""
    it.age += 1
    it.evidence = max(_LEAK * it.evidence + pooled - fault, 0.0)
    if pooled > watch:
        it.start, it.last_suspect = it.start if it.start else it.age, it.age
    if it.age - it.last_suspect > _EPISODE_GAP:
        it.start, it.is_fault = 0, False
    if note.follows_stop:
        it.starting_rows, it.last_suspect = _LONGEST_START, it.age
    elif it.starting_rows:
        is_back = it.age - it.last_suspect >= _CALM_AFTER_START
        it.starting_rows = 0 if is_back else it.starting_rows - 1
    it.is_fault |= pooled > fault and it.evidence > _FAULT_EVIDENCE
    if (it.is_fault or note.reason >= STUCK) and not note.is_history:
        it.held_rows, it.held_since = it.held_rows + 1, it.held_since if it.held_since else it.start
    else:
        it.held_rows = max(it.held_rows - _FORGIVEN, 0.0)
        it.held_since = it.held_since if it.held_rows else 0
    note.episode, note.is_fault, note.excess = it.start, it.is_fault, pooled - watch


@inner
def _give_verdict(over_alarm: float, episode: Record, note: Record) -> None:
    """The score is continuous through the threshold, so a grave fault outranks a blip."""
    note.score, note.status = 0.5 + np.arctan(over_alarm) / np.pi, checks.NORMAL
    if episode.starting_rows:
        note.score, over_alarm = 0.0, -np.inf
    elif over_alarm == -np.inf:
        note.status = checks.WARMING_UP
    episode.urgency = max(_LEAK * episode.urgency + max(over_alarm, -1.0) + _NEARLY, 0.0)
    note.is_urgent = episode.urgency > 1
    if note.reconstruction_error == np.inf:
        note.score, note.reason, note.is_urgent = 1.0, SPIKE, True
    if note.score > 0.5:
        note.status = checks.ANOMALY
