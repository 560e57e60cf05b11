"""Say from a stream's first rows when the defaults will not suit it, and which flag will."""

import logging

import numpy as np

from streamdpc import DPCDetector
from streamdpc.hosting import Array
from streamdpc.incidents import duration

logger = logging.getLogger("streamdpc")

_FEWEST_ROWS = 200
_YEAR = 365.25 * 86_400


def advise(detector: DPCDetector, rows: Array, seconds: Array) -> None:
    if len(rows) < _FEWEST_ROWS:
        return
    is_told = detector.differencing or detector.kinds
    if not is_told and 2 * sum(map(_is_like_a_price, rows.T)) > rows.shape[1]:
        logger.warning("the channels wander as prices do; if they are, give --differencing log")
    steps = np.diff(seconds[np.isfinite(seconds)])
    step, rate = float(np.median(steps)) if len(steps) else 0.0, detector.false_alarm_rate
    if step / rate > 2 * _YEAR:
        logger.warning(
            "the rows are %s apart, so only what happens once in some %.0f years is an alarm; "
            "--false-alarm-rate 0.01 suits rows this slow",
            *(duration(step), steps.mean() / rate / _YEAR),
        )


def _is_like_a_price(column: Array) -> bool:
    """A price is positive, and its moves add up: four go twice as far as one."""
    column = column[np.isfinite(column)]
    if len(column) < _FEWEST_ROWS or column.min() <= 0:
        return False
    logs = np.log(column)
    one, four, many = (np.mean((logs[k:] - logs[:-k]) ** 2) / k for k in (1, 4, 32))
    return bool(0.6 * one < four < 1.5 * one and 0.55 * one < many < 2 * one and one > 1e-6)
