"""Foretell each channel from the factors' state, the latest rows and the seasons."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array
from streamdpc.engine.core import Engine
from streamdpc.engine.intake.kinds import ANGLE, CHANGE, PRICE, volatility
from streamdpc.estimates.evidence import FAR, Evidence
from streamdpc.estimates.regression import (
    blend,
    folds_of,
    held_out,
    shifted,
    size_of,
    trailing_mean,
)

MOST_STEPS = 10_000
_COVERED = 0.9
_BLOCK, _MOST_INPUTS = 64, 128  # channels that are regressed on each other, and on how much
_EACH_FITTED = 24  # further ahead, a fit serves the steps up to a fifth beyond its own


class Forecast(NamedTuple):
    """By channel, an array with a value for each step. Nine in ten fall from low to high."""

    mean: dict[Hashable, Array]
    low: dict[Hashable, Array]
    high: dict[Hashable, Array]


def forecast(engine: Engine, steps: int) -> Forecast:
    known, intake = Evidence(engine), engine.state.intake
    width, clock = len(known.scale), intake.clock
    kind = intake.kind[:width]
    ahead = clock.position + np.arange(1, steps + 1) * (clock.step if clock.is_dated else 1.0)
    seasons = known.seasons(np.r_[known.times, ahead])
    states, (mean, room) = known.factor_states(), np.empty((2, steps, width))
    for low in range(0, width, _BLOCK):
        block = slice(low, low + _BLOCK)
        mean[:, block], room[:, block] = _ahead(
            known, block, states, seasons[:, :, block], kind[block] >= CHANGE
        )
    # What is differenced comes as the sum of its changes, from its last reading.
    mean = mean * known.scale + known.centre * np.where(
        kind >= CHANGE, np.arange(1, steps + 1)[:, None], 1
    )
    bands = mean + np.array([0, -1, 1])[:, None, None] * room * known.scale
    for j in range(width):
        if kind[j] == PRICE:
            bands[:, :, j] = np.exp(intake.last[j] + bands[:, :, j] * volatility(intake, j))
        elif kind[j] >= CHANGE:
            bands[:, :, j] += intake.last[j] + known.centre[j] * (intake.age[j] - 1)
        elif kind[j] == ANGLE:
            bands[:, :, j] -= bands[0, :, j] // 360 * 360
        elif not (known.values[:, j] < 0).any():  # what has not been negative is not expected so
            bands[:, :, j] = bands[:, :, j].clip(0)
    read = np.flatnonzero(~np.isnan(known.values).all(axis=0))
    return Forecast(*({engine.channels.keys[j]: band[:, j].copy() for j in read} for band in bands))


def _ahead(
    known: Evidence, block: slice, states: Array, seasons: Array, is_summed: np.ndarray
) -> tuple[Array, Array]:
    """Return (steps, channels) standardised values, and the intervals' half widths."""
    z, n, n_normal = known.z[:, block], len(known.z), known.n_normal
    (_, m), steps, near = z.shape, seasons.shape[1] - n, z.clip(-FAR, FAR)
    lags = range(max(min(known.n_lags + 1, _MOST_INPUTS // m), 1))
    inputs = np.concatenate([states, *(shifted(near, lag) for lag in lags)], axis=1)
    pulls = [z - trailing_mean(z, k) for k in (2, 4, 12, 48, 200)]
    own = np.stack(
        [*(np.where(is_summed, z - pull, pull) for pull in pulls), near, *(near - seasons[:, :n])],
        -1,
    )
    level, due = (
        np.where(is_summed, z.cumsum(axis=0), z),
        np.where(is_summed, seasons.cumsum(axis=1), seasons),
    )
    wanders = is_summed | (
        np.abs(pulls[-1]).mean(axis=0) < 0.7
    )  # then its interval goes on growing
    is_read = ~np.isnan(known.values[:, block])
    mean, room, fitted = np.empty((steps, m)), np.empty((steps, m)), 0
    for step in range(1, steps + 1):
        h = min(step, n_normal // 3)
        if h > (fitted if h <= _EACH_FITTED else 1.2 * fitted):
            fitted, origins = h, np.arange(n_normal - h)
            change = level[origins + h] - level[origins]
            whole, folds = held_out(
                inputs[origins], change.clip(-FAR * h, FAR * h), np.ones(len(origins), bool)
            )
            centred = inputs - inputs[origins].mean(axis=0)
            guess = np.choose(folds_of(len(origins))[:, None], centred[origins] @ folds)
            guesses = np.dstack([guess, own[origins], *(due[:, origins + h] - due[:, origins])])
            weights, errors = blend(
                guesses.swapaxes(0, 1), np.where(is_read[origins + h], change, np.nan).T
            )
            # Errors over overlapping spans are few, and a fit to them is flattered. And a feed
            # may have become livelier.
            size = np.fmax(
                size_of(errors, _COVERED), size_of(errors[:, -len(origins) // 8 :], _COVERED)
            )
            size = np.nan_to_num(size) * (1 + 3 * guesses.shape[-1] * np.sqrt(h) / len(origins))
            last = np.c_[centred[-1] @ whole, own[-1]]
        now = np.c_[last, (due[:, n - 1 + step] - due[:, n - 1]).T]
        mean[step - 1] = np.where(is_summed, 0.0, z[-1]) + (now * weights).sum(axis=1)
        room[step - 1] = size * (step / fitted) ** (wanders / 2)
    return mean, room
