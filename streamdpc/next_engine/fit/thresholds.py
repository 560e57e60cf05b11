"""Where evidence starts to count, from the errors of calm rows that were not yet learnt."""

from math import log

import numpy as np

from streamdpc.next_engine._compile import Array, Singles
from streamdpc.next_engine.checks import (
    CHECKS,
    COMMON,
    DRIFT,
    N_ERRORS,
    SEASON,
    SILENT,
    SPIKE,
    STUCK,
)
from streamdpc.next_engine.settings import Settings
from streamdpc.next_engine.step.model import NEVER, Thresholds
from streamdpc.next_engine.step.step import WORST_SHARE

_WEIGHTS = np.array([1, 1.5, 1, 1, 2.5, 1, 2, 1, 1])  # in the order of CHECKS
# Added to a check's high point if it rests on 200 errors. A slow check's say much the same.
_DOUBT = 0.8 * np.array([0.2, 0.4, 1, 1.5, 1, 0.2, 1])
_FEWEST_ERRORS, _LEAST_WIDTH = 60, 0.3
_WIDEST_SEASON = 2.5  # its own alarms are among its errors
_PLAIN_SPIKE = 3.0  # until it has errors, `spike` is high where a channel is some ten noises out
_WATCH_RATE, _FAULT_RATE = 0.01, 0.001  # what is learnt must not depend on `false_alarm_rate`
_TAIL = 0.05  # the share of the evidence that an exponential tail is fitted to
# The slopes that a tail may have. A heavier one is made of events, and not of noise.
_POOLED_SLOPES, _SPIKE_SLOPES, _LOWEST_WATCH = (0.13, 0.2), (0.05, 0.35), -0.2
# A lone spike, or a peak that never comes, is calm to all other checks, so each may alarm alone:
# the one at this share of `false_alarm_rate`, and the other so far over the pool's threshold.
_SPIKE_SHARE, _SPIKE_DOUBT, _SEASON_MARGIN = 0.5, 60.0, 0.5
_MOST_DRIFT = 0.5  # once a change is adopted, `drift` still ranks rows but cannot alarm


def fit_thresholds(
    log_errors: Singles, settings: Settings, are_prices: bool, has_changed: bool, is_live: bool
) -> Thresholds:
    """``log_errors`` are (checks, rows). A check with too few of them has no say."""
    table, rate = Thresholds().checks.copy(), settings.false_alarm_rate
    high, width, weight = table["high"][:N_ERRORS], table["width"][:N_ERRORS], table["weight"]
    weight[:] = _WEIGHTS * _are_on(settings, are_prices)
    table["most"][DRIFT] = _MOST_DRIFT if has_changed else np.inf
    ordered, counts = np.sort(log_errors), np.count_nonzero(log_errors == log_errors, axis=1)
    known = (counts >= min(_FEWEST_ERRORS, max(settings.warmup // 3, 20))).nonzero()[0]
    median, top = (ordered[known, (counts[known] * share).astype(int)] for share in (0.5, 0.99))
    doubt = _DOUBT[known] * np.sqrt(200 / counts[known])
    width[known] = np.maximum(top - median, _LEAST_WIDTH) + doubt
    width[SEASON] = min(width[SEASON], _WIDEST_SEASON)
    high[known] = median + width[known]
    if not (weight[known].any() and SPIKE in known):  # and so no row is held
        high[SPIKE] = min(high[SPIKE], _PLAIN_SPIKE if is_live else np.inf)
        return Thresholds(table)

    used = known[weight[known] > 0]
    evidence = (log_errors[used] - high[used, None]) / width[used, None]
    foot, slope = _tail(np.sort(_pooled(evidence, weight[used])), _POOLED_SLOPES)
    watch = max(foot + slope * log(_TAIL / _WATCH_RATE), _LOWEST_WATCH)
    fault = watch + slope * log(_WATCH_RATE / _FAULT_RATE) if settings.adapt_after else NEVER
    alarm = watch + slope * log(_WATCH_RATE / rate)
    foot, slope = _tail((ordered[SPIKE] - high[SPIKE]) / width[SPIKE], _SPIKE_SLOPES)
    spike = foot + slope * log(_TAIL / (_SPIKE_SHARE * rate)) + _SPIKE_DOUBT / counts[SPIKE]
    table["alone"][[SPIKE, SEASON]] = spike, alarm + _SEASON_MARGIN
    return Thresholds(table, watch, fault, alarm)


def _are_on(settings: Settings, are_prices: bool) -> list[bool]:
    """Prices have spells and trends as a matter of course. Only they need `common` in the pool."""
    if settings.checks != "all":
        return [name in settings.checks for name in CHECKS]
    always = SPIKE, STUCK, SILENT
    return [i in always or are_prices == (i == COMMON) for i in range(len(CHECKS))]


def _pooled(evidence: Array, weight: Array) -> Array:
    """Pool as the step does, for many rows."""
    is_known = evidence == evidence
    mean = np.einsum("i,in->n", weight, np.where(is_known, evidence, 0))
    mean /= np.einsum("i,in->n", weight, is_known) + 1e-9
    return (1 - WORST_SHARE) * mean + WORST_SHARE * np.fmax.reduce(evidence)


def _tail(ordered: Array, slopes: tuple[float, float]) -> tuple[float, float]:
    """Return where the tail of some sorted evidence begins, and its slope."""
    known = ordered[ordered == ordered]
    tail = known[-max(int(_TAIL * len(known)), 10) :]
    return float(tail[0]), min(max(float(tail.mean() - tail[0]), slopes[0]), slopes[1])
