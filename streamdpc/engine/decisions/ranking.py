"""How a row stands beside the stream's whole life. This ranks rows, and raises no alarm.

The checks make allowances, so that an operator is not called for a state that the window has got
used to. Such rows are still more likely than others to be part of a fault.
"""

import numpy as np

from streamdpc._compile import Array, Singles, inner_kernel
from streamdpc.engine.decisions.pooling import Evidence, softened
from streamdpc.engine.model.lags import residuals
from streamdpc.engine.model.life import estrangement
from streamdpc.engine.model.model import Model
from streamdpc.engine.structs import Struct, running, scratch

# A strain is a running mean of how badly the life's lags foretell the rows. There are two, of the
# last fifty rows and of this one alone: their rates, and their shares.
_STRAINS = ((0.02, 2 / 3), (1.0, 1 / 3))
_LARGEST = 100.0  # no row counts as more than this many usual ones
# Their share of the rank, and what a state that became normal only by lasting adds to it.
_SAY, _LIFT = 0.4, 0.3


class Ranking(Struct):
    strain: Array = running(2)
    usual: Array = running(2)  # the mean of its logarithm on calm rows, and the variance
    variance: Array = running(2)
    n_calm: int
    room: Singles = scratch("features")
    left: Singles = scratch("channels")


@inner_kernel
def ranked(ranking: Ranking, model: Model, evidence: Evidence, is_calm: bool) -> float:
    """Take in the latest row, and return its rank, on the scale of the checks' evidence."""
    size = residuals(model.life, ranking.room, ranking.left)
    size, own = min(model.surprise if np.isnan(size) else size, _LARGEST), 0.0
    learns, least = is_calm and not evidence.is_alarm, 1 / (ranking.n_calm + 1)
    # The newest third counts most, since a young model's errors are large.
    pace = learns * min(3 * least, 1.0)
    for i, (rate, share) in enumerate(_STRAINS):
        ranking.strain[i] += max(rate, least) * (size - ranking.strain[i])
        off = np.log(ranking.strain[i] + 1e-3) - ranking.usual[i]
        own += share * softened(off / max(2.5 * np.sqrt(ranking.variance[i]), 0.3) - 1)
        ranking.usual[i] += pace * off
        ranking.variance[i] += pace * (off * off * (1 - pace) - ranking.variance[i])
    ranking.n_calm += learns
    # A day that is too quiet is easy to foretell, so there the season speaks instead.
    rank = evidence.mean + _SAY * (max(own, evidence.season) - evidence.mean)
    rank = max(rank, evidence.spike - 0.8)  # the slower checks pass over a lone spike
    if model.profile.is_strong:  # a peak that never comes is calm to all other checks
        rank = max(rank, evidence.season - 0.3)
    return rank + _LIFT * np.log1p(estrangement(model.life))
