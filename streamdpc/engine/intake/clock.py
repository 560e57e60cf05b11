"""Place each row in time. A stream with no times counts its rows."""

from datetime import UTC, date, datetime
from math import nan
from numbers import Real
from typing import Any

import numpy as np

from streamdpc._compile import lean_kernel
from streamdpc.engine.structs import Struct, scratch

MOMENTS = (date, np.datetime64)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
# A step of this many usual ones is an outage. Rows that come at random have one in 160,000.
_OUTAGE = 12.0
_STEP_RATE = 0.02
_FEWEST_STEPS = 10
_LATEST = 1e12  # seconds; far past the last year that a date can have


class Clock(Struct):
    position: float  # the latest row's time in seconds, or else its number
    is_dated: bool
    step: float  # the usual one, from a time to a later one
    n_steps: int
    lapse: float = scratch()  # the steps that an outage just took, or 0


@lean_kernel
def tick(clock: Clock, time: float) -> None:
    """Move on to a row. A time that stands still or goes back is taken as it is, and is no step."""
    clock.lapse = 0.0
    if not abs(time) < _LATEST:
        clock.position += clock.step if clock.is_dated else 1.0
        return
    step = time - clock.position
    if clock.is_dated and step > 0:
        if clock.n_steps >= _FEWEST_STEPS and step > _OUTAGE * clock.step:
            clock.lapse = step / clock.step
        clock.n_steps += 1
        step = min(step, _OUTAGE * clock.step) if clock.step else step
        clock.step += max(_STEP_RATE, 1 / clock.n_steps) * (step - clock.step)
    clock.position, clock.is_dated = time, True


def seconds(t: Any) -> float:
    """Return a time as seconds since 1970, or NaN if there is none. With no zone it is in UTC."""
    if type(t) in (float, int):
        return float(t)
    if type(t) is datetime:
        return (t - (_EPOCH if t.tzinfo else _NAIVE_EPOCH)).total_seconds()
    if t is None or t != t:
        return nan
    if isinstance(t, np.datetime64):
        return int(t.astype("datetime64[us]").astype(np.int64)) / 1e6
    if isinstance(t, date):
        moment = t if isinstance(t, datetime) else datetime(t.year, t.month, t.day)
        span = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH
        return ((span.days * 86_400 + span.seconds) * 10**6 + span.microseconds) / 1e6
    if isinstance(t, Real) and not isinstance(t, bool):
        return float(t)
    raise TypeError(f"a time must be a datetime or seconds since 1970, not {t!r:.60}")


def many_seconds(times: Any) -> np.ndarray:
    if getattr(getattr(times, "dtype", None), "kind", "") == "M":
        moments = np.asarray(getattr(times, "values", times)).astype("datetime64[us]")
        return np.where(np.isnat(moments), nan, moments.astype(np.int64) / 1e6)
    if isinstance(times, np.ndarray) and times.dtype.kind in "fi":
        return times.astype(np.float64)
    return np.array([seconds(t) for t in times], np.float64)
