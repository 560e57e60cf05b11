"""How a row stands beside the stream's whole life. This ranks rows, and raises no alarm.

The checks make allowances, so that an operator is not called for a state that the window has got
used to. Such rows are still more likely than others to be part of a fault.
"""

import numpy as np

from streamdpc._compile import Array, inner_kernel
from streamdpc.engine.decisions.pooling import Evidence, softened
from streamdpc.engine.model.lags import residuals
from streamdpc.engine.model.life import estrangement
from streamdpc.engine.model.model import Model
from streamdpc.engine.structs import Struct, scratch

# The strain is over some 25 rows, of which none counts as more than this many usual ones.
_RATE, _LARGEST = 0.04, 30.0
# The strain's share of the rank, and what a state that became normal only by lasting adds to it.
_SAY, _LIFT = 0.35, 0.3


class Ranking(Struct):
    strain: float  # the running mean of how badly the life's lags foretell the rows
    n_calm: int
    usual: float  # the mean of its logarithm on calm rows, and the variance
    variance: float
    room: Array = scratch("features")
    left: Array = scratch("channels")


@inner_kernel
def ranked(ranking: Ranking, model: Model, evidence: Evidence, is_calm: bool) -> float:
    """Take in the latest row, and return its rank, on the scale of the checks' evidence."""
    size = residuals(model.life, ranking.room, ranking.left)
    size = min(model.surprise if np.isnan(size) else size, _LARGEST)
    ranking.strain += max(_RATE, 1 / (ranking.n_calm + 1)) * (size - ranking.strain)
    off = np.log(ranking.strain + 1e-3) - ranking.usual
    own = softened(off / max(2.5 * np.sqrt(ranking.variance), 0.3) - 1)
    if (
        is_calm and not evidence.is_alarm
    ):  # the newest third counts most, since a young model's errors are large
        ranking.n_calm += 1
        rate = min(3 / ranking.n_calm, 1.0)
        ranking.usual += rate * off
        ranking.variance += rate * (off * off * (1 - rate) - ranking.variance)
    # A day that is too quiet is easy to foretell, so there the season speaks instead.
    mean = evidence.mean + _SAY * (max(own, evidence.season) - evidence.mean)
    return max(mean, evidence.apart) + _LIFT * np.log1p(estrangement(model.life))
