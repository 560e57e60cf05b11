"""All that the step writes, as NumPy records whose fields it reads as attributes."""

from typing import Any, NamedTuple

import numpy as np

from streamdpc.next_engine._compile import Array, Records, Singles
from streamdpc.next_engine.checks import N_ERRORS
from streamdpc.next_engine.intake.kinds import PRICE

# A row's features are running filters of the standardised values, a table row for each: the mean
# absolute step, a slow and a fast mean, the mean of the rows before it, and the row itself. The
# rows before it follow, newest first.
MOTION, SLOW, FAST, BASE, NOW, LAG1, LAG2 = range(7)
# The table ends with what only explains a row: the running miss from the season, each channel's
# condition, and the row as the components rebuild it.
MISS, CONDITION, REBUILT = -3, -2, -1
MISSING, IN_LONG_RUN = 1, 2  # the conditions of a channel that was not read
REPEATS, GAPS = range(2)  # the two kinds of run


def record(**fields: Any) -> np.dtype:
    return np.dtype((np.record, list(fields.items())))


CLOCK = record(
    time=float,  # of the latest row, in seconds, or else its number
    is_dated=bool,
    usual_step=float,  # from one time to the next
    n_steps=int,
    off_rows=int,  # passed over since the latest row, as the machine was off
)
SENSOR = record(
    kind=np.int8,
    may_be_total=bool,  # it may yet turn out to be one
    last=float,  # the last reading, a price's logarithm, or an angle's heading
    rows_since=int,  # that reading. 0 if there has been none
    n_returns=int,
    last_return=float,
    fast_variance=float,
    slow_variance=float,
    has_had_bad_price=bool,
    centre=float,  # a standardised value is (value - centre) * scale
    scale=float,  # 0 until a constant channel first moves
    step=float,  # of a coarse sensor, standardised
    least=float,  # the values that it can be expected to have
    most=float,
    min_change=float,  # these two are the settings
    direction=np.int8,
)
RUN = record(
    length=int,  # of the present run of equal, or of missing, readings
    limit=float,  # past which that run is an alarm
    longest=int,  # of the runs that were no alarm
    rows_inside=int,  # those runs
    rows_outside=int,
    value=float,  # that is being repeated
    rest_value=float,  # at which the channel rests, such as zero at night
    rest_length=int,
    rest_is_normal=bool,
    rest_has_recurred=bool,
)
SMOOTHER = record(
    n_rows=int,  # since the running means last started again
    n_surprises=int,  # in a row
    log_noise=float,  # the running level of the `spike` error
)
EPISODE = record(
    age=int,  # rows since the baseline was set
    start=int,  # the row at which the present episode began, which is its name. 0 if none
    last_suspect=int,
    evidence=float,
    is_fault=bool,
    held_rows=float,  # that have lately been in faults
    held_since=int,  # the first of those faults
    urgency=float,  # past 1, alarms are worth a call-out
    starting_rows=int,  # that are left for a machine that starts to come back to normal
)
NOTE = record(
    time=float,  # as given, and after the step as the clock has it
    is_history=bool,
    follows_outage=bool,
    follows_stop=bool,
    score=float,
    reconstruction_error=float,
    departure=float,
    status=np.int8,
    reason=np.int8,
    is_urgent=bool,
    is_fault=bool,
    episode=int,
    excess=np.float32,  # of the pooled evidence over the watch threshold
    log_errors=(np.float32, N_ERRORS),  # NaN where a check cannot judge
)


class Running(NamedTuple):
    """What rows change. A row is scored on a copy, which becomes the state when it is learnt."""

    features: Singles  # (features + 3, channels)
    clock: Records  # one
    sensors: Records  # one for each column. The modelled channels come first
    runs: Records  # (2, channels)
    smoother: Records  # one
    episode: Records  # one

    @classmethod
    def blank(cls, n_past: int, m: int) -> "Running":
        clock, smoother, episode = (np.zeros(1, dtype) for dtype in (CLOCK, SMOOTHER, EPISODE))
        features = np.zeros((LAG1 + n_past + 3, m), np.float32)
        return cls(features, clock, np.zeros(m, SENSOR), np.zeros((2, m), RUN), smoother, episode)

    def packed(self) -> tuple["Running", memoryview]:
        """Return a copy whose tables lie in one buffer, so that they can be copied at once."""
        buffer = np.concatenate([table.reshape(-1).view(np.uint8) for table in self])
        parts = zip(np.split(buffer, np.cumsum([a.nbytes for a in self])), self, strict=False)
        return Running(*(part.view(a.dtype).reshape(a.shape) for part, a in parts)), buffer.data

    @property
    def modelled(self) -> Records:
        return self.sensors[: self.features.shape[1]]

    @property
    def are_prices(self) -> bool:
        return bool((self.modelled["kind"] == PRICE).all())

    def allow_runs(self) -> None:
        """Make the runs that are too long normal, until they end."""
        self.runs["limit"][self.runs["length"] > self.runs["limit"]] = np.inf


class Rows(NamedTuple):
    """Successive rows, and what the step has made of them."""

    values: Array  # (rows, columns)
    notes: Records
    factors: Singles  # (rows, components * (lags + 1)): the factor values that rebuild each row

    def part(self, start: int | None, stop: int | None = None) -> "Rows":
        return Rows(self.values[start:stop], self.notes[start:stop], self.factors[start:stop])

    def copy(self) -> "Rows":
        return Rows(self.values.copy(), self.notes.copy(), self.factors.copy())
