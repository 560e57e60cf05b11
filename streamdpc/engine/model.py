"""What a refit produces, and the tables in which the row kernel keeps its numbers.

Every array handed to compiled code costs about as much as the arithmetic of a narrow row. So the
vectors that belong together are rows of one table, named here.

Errors have m + p entries: what the filter leaves of each channel's move, then each factor's new
value. A fault along the newest loadings shows only in the latter.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamdpc._compile import Array, Indices

# Rows of `Model.table`.
CENTRE = 0  # a reading is standardised as (x - CENTRE) * PER_UNIT, and cut off at +-LIMIT
PER_UNIT = 1
LIMIT = 2
PRECISION = 3  # the inverse variance of what the components leave
COMMON = 4  # the share of the reconstruction that the level view takes out of a reading
FOLLOW = 5  # how fast the baseline follows a channel that wanders
AR = 6  # each error entry's autoregression
SUDDEN_UNIT = 7  # the distance that a unit fault in the channel has in the sudden view
STEADY_FILTER = 8  # the filter as it settles on rows with no gaps; see filter.py


class Model(NamedTuple):
    """A fitted model. It never changes: a refit replaces it whole."""

    columns: Indices  # the window's columns that it covers
    table: Array
    loadings: Array
    newest: Indices
    sudden: Array  # whitens the innovations
    level: Array  # whitens the levels

    @property
    def n_lags(self) -> list[int]:
        return [b - a - 1 for a, b in pairwise([-1, *self.newest.tolist()])]


# Rows of the tracker: the table of all that changes from row to row.
COUNTERS = 0  # single numbers, named below
MEAN = 1  # each channel's running mean; a reading less this mean is its move
MOVES = 2  # the filter's state on the moves
FACTORS = 3  # the filter's state on the readings
LAG = 4  # the last row's errors
SURPRISE = 5  # its innovations, scaled to unit distance
BASELINE = 6  # each channel's normal level
LEVEL = 7  # the running mean of its departures from that
Z = 8  # the latest row: standardised, reconstructed, and its errors and innovations
FIT = 9
ERROR = 10
INNOVATION = 11
FAULT = 12  # the part of each reading that is put down to a fault
EARLIER = 13  # the filter's state on the moves, before this row
WORK = 14  # scratch
SCRATCH = 15
FILTER = 16  # the filter for the latest row's gaps

# Places in the COUNTERS row.
STEADY = 0  # the filter's covariance has stopped changing
SPREAD = 1  # the running mean of the sudden error
RUN = 2  # rows in a row over a watch line
CALM = 3  # rows in a row under all of them
HELD = 4  # rows in the present hold
SURPRISED = 5  # the last row was over the sudden view's watch line
AGE = 6  # rows since a new baseline that the model has not been fitted to; -1 if there is none
LEADER = 7  # the view that gave the latest score
ENDED = 8  # the length of the hold that the latest row ended
N_COUNTERS = 9


def new_table(n_channels: int, n_states: int) -> Array:
    return np.zeros((STEADY_FILTER + n_states, n_channels + 2 * n_states))


def new_tracker(n_channels: int, n_states: int) -> Array:
    return np.zeros((FILTER + n_states, max(n_channels + 2 * n_states, N_COUNTERS)))
