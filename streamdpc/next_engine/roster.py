"""Which channels are modelled, and which of the first rows are learnt."""

from typing import NamedTuple

import numpy as np

from streamdpc.next_engine._compile import Array, Indices, Records, Singles
from streamdpc.next_engine.fit.refit import gradients_of, one_thread, precision_of
from streamdpc.next_engine.intake import kinds
from streamdpc.next_engine.intake.channels import Channels
from streamdpc.next_engine.memory.memory import JOURNAL_ROWS, Memory
from streamdpc.next_engine.memory.window import moved, standardised
from streamdpc.next_engine.settings import Settings
from streamdpc.next_engine.step.features import JITTER
from streamdpc.next_engine.step.state import FAST, GAPS, Rows, Running
from streamdpc.next_engine.step.step import describe

_FEWEST_READINGS = 20
_MOST_DONORS, _NEAREST = 300, 0.05  # and the share of them among which a row chooses
_SPIKE = 100.0  # times the distance from the median that nine in ten readings stay within
_CORE = 0.7  # the share of the warm-up that is taken to be free of any fault
_FAR = 40.0  # times the median squared distance from that core


class Columns(NamedTuple):
    stay: Indices  # in the model
    join: Indices
    wait: Indices  # for more readings. Any other column is dropped


def review(
    memory: Memory, running: Running, channels: Channels, settings: Settings, n_rows: int
) -> Columns:
    """A channel joins with ``n_rows`` of history.

    It leaves when it has no reading in the window, unless that is still an alarm.
    """
    values, gaps = memory.window.last().values, running.runs[GAPS]
    stay = ((gaps["length"] < len(values)) | (gaps["length"] > gaps["limit"])).nonzero()[0]
    is_read = np.abs(values[:, len(gaps) :]) < kinds.OVERFLOW
    count, history = is_read.sum(axis=0), len(values) - is_read.argmax(axis=0)
    joins = (count >= max(min(_FEWEST_READINGS, len(values) // 3), 1)) & (history >= n_rows)
    join, wait = (len(gaps) + which.nonzero()[0] for which in (joins, ~joins & (count > 0)))
    before, usual = running.sensors["kind"].copy(), kinds.DIFFERENCING[settings.differencing]
    for j in (*stay, *join) if usual != kinds.PRICE else ():
        if before[j] == kinds.FOUND_TOTAL or running.sensors["may_be_total"][j]:
            age = j < len(gaps), memory.life.history_end > 0
            kinds.review(running.sensors[j], values[:, j], channels.keys[j], usual, *age)
    # A channel of another kind has its past in other units, so it joins afresh.
    is_other = (running.sensors["kind"] != before)[stay]
    return Columns(stay[~is_other], np.concatenate([stay[is_other], join]), wait)


def rearrange(memory: Memory, running: Running, channels: Channels, columns: Columns) -> Running:
    """Put the columns in that order, and model the first two groups."""
    order, life, rows = np.concatenate(columns), memory.life, memory.window.last()
    n_old, m = len(columns.stay), len(columns.stay) + len(columns.join)
    channels.use([channels.keys[j] for j in order])
    memory.window.fill(rows := rows._replace(values=rows.values.take(order, 1)))
    if n_old == m == running.features.shape[1]:
        return running._replace(sensors=running.sensors[order])
    sources = np.append(columns.stay, np.full(m - n_old, -1))
    runs, features = (moved(table, sources, blank=0) for table in (running.runs, running.features))
    running = running._replace(sensors=running.sensors[order], runs=runs, features=features)
    set_first_scales(running.sensors[n_old:m], rows.values[:, n_old:m])
    life.sample = life.sample._replace(values=moved(life.sample.values, sources, 1, 0))
    memory.journal = np.zeros((JOURNAL_ROWS, features.size), np.float32)
    memory.seasons.rearrange(sources)
    if m > n_old and len(life.sample.row):
        first = np.isfinite(rows.values[:, n_old:m]).argmax(axis=0).max()
        after, recent = describe(rows.values[first:, :m], running)
        runs[:, n_old:], features[:, n_old:] = after.runs[:, n_old:], after.features[:, n_old:]
        donors = _donors(life.sample.values[FAST, :n_old], recent[FAST, :n_old])
        life.sample.values[:, n_old:] = recent[:, n_old:, donors]
    return running


def _donors(old: Singles, recent: Singles) -> Indices:
    """An old row lacks a new channel, and takes it from a recent row like it: a hot deck.

    Rows take turns among the nearest, or a channel that follows no other would hardly vary.
    """
    choices = np.arange(0, recent.shape[1], recent.shape[1] // _MOST_DONORS + 1)
    donors, rows = recent[:, choices], np.arange(old.shape[1])
    with one_thread():
        nearest = np.argsort(np.square(donors).sum(axis=0) - 2 * old.T @ donors, kind="stable")
    n_near = int(_NEAREST * len(choices)) + 1 if len(donors) else len(choices)
    return choices[nearest[rows, rows % n_near]]


def set_first_scales(sensors: Records, values: Array) -> None:
    """Until a fit, measure from the median, in the distance that nine in ten moves stay within."""
    columns, ordered = np.arange(len(sensors)), np.sort(kinds.usable(values), axis=0)
    count = np.count_nonzero(ordered == ordered, axis=0)
    median = sensors["centre"] = np.nan_to_num(ordered[count // 2, columns])
    distances, sensors["step"] = np.abs(ordered - median), 0.0
    is_moving = np.fmax.reduce(distances) > JITTER * np.abs(median)
    is_moving |= np.count_nonzero(distances > 0, axis=0) > count / 4
    distances = np.sort(np.where(distances > 1 / kinds.OVERFLOW, distances, np.inf), axis=0)
    sensors["scale"] = is_moving / distances[(distances < np.inf).sum(axis=0) * 9 // 10, columns]


def screened(rows: Rows, sensors: Records) -> Rows:
    """Nothing could be held in warm-up, so take out its gross spikes and a fault that has passed.

    One that fills a fifth of the rows hides in any fit to them all, so this fits to their core.
    What comes more than once is a state of the machine, and stays.
    """
    z = np.nan_to_num(standardised(rows.values, sensors)).T.astype(float, "C")
    is_far = np.pad(np.abs(z) > _SPIKE, ((0, 0), (2, 2)))
    is_spike = is_far[:, 2:-2] & ~is_far[:, :-4] & ~is_far[:, 4:]  # of one row, or of two
    rows.values[:, : len(z)][is_spike.T], z[is_spike] = np.nan, 0.0
    far = (np.abs(z) / (z.std(axis=1, keepdims=True) + 1e-12)).max(axis=0)
    with one_thread():
        for _ in range(3):
            core = z.compress(is_core := far <= np.sort(far)[int(_CORE * len(far))], 1)
            deviation = np.where(np.ptp(core, axis=1) > 0, core.std(axis=1), np.inf)
            x = (z - core.mean(axis=1, keepdims=True)) / deviation[:, None]
            precision = precision_of(x.compress(is_core, 1), np.full(len(x), 0.01))
            far = (gradients_of(precision, x) * x).mean(axis=0)
    is_out = far > _FAR * np.sort(far)[len(far) // 2]
    is_out &= (np.diff(is_out.nonzero()[0]) <= 3).all()
    return Rows(*(array[~is_out] for array in rows))
