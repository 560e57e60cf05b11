"""All that the step only reads. A refit replaces each of these values whole."""

from typing import NamedTuple

import numpy as np

from streamdpc.next_engine._compile import Records, Singles
from streamdpc.next_engine.checks import CHECKS
from streamdpc.next_engine.step.state import record

# A row is measured as four departures: from its prediction, of its fast mean from the whole
# life's, and of its slow and its fast mean from the reference rows'.
RESIDUAL, LEVEL, TREND, DISTANCE = range(4)
# Past this many channels a precision matrix is block diagonal, so that a row's cost is linear.
_WIDEST_BLOCK = 64


def block_width(n_channels: int) -> int:
    n_blocks = max(-(-n_channels // _WIDEST_BLOCK), 1)
    return -(-n_channels // n_blocks)


class Model(NamedTuple):
    """What is normal for the standardised features of m channels."""

    means: Singles  # (4, m): what each departure is measured from
    precision: Singles  # (4, m, block): for each departure, each channel's row of its block
    spread: Singles  # (4, m): the scales of the features up to BASE, in a search for a neighbour
    neighbours: Singles  # (3, m, rows): the MOTION, FAST and BASE of normal rows, on those scales
    filter: Singles  # (d, rows * m + 1): from the last rows, and 1, to the newest one's factors
    loadings: Singles  # (d + 1, m): the paper's betas for those factor values, then its alphas
    projection: Singles  # (q, past rows * m): from the past rows to their factor values
    slopes: Singles  # (q + 3, m): on those, and on the channel's own BASE, LAG1 and LAG2
    variance: Singles  # of each channel's residual
    exemplars: Singles  # (2, rows, 2m): accepted rows' first two departures, and their gradients

    @classmethod
    def blank(cls, m: int) -> "Model":
        """Before the first fit, rows need a model only so that their features are kept."""
        levels = (4, m), (4, m, block_width(m)), (4, m), (3, m, 1)
        prediction = (0, 1), (1, m), (0, 0), (3, m), (m,), (2, 0, 2 * m)
        model = cls(*(np.zeros(shape, np.float32) for shape in levels + prediction))
        model.precision[:, range(m), np.arange(m) % block_width(m)] = model.variance[:] = 1
        return model

    def shape_of_components(self, n_past: int) -> tuple[int, int]:
        """Return how many there are, and their lags."""
        n = (len(self.projection) - len(self.filter)) // (n_past - 1)
        return n, len(self.filter) // n - 1 if n else n_past


class Profile(NamedTuple):
    """What the seasons expect at each time of a period."""

    period: float = 1.0
    # By bin: each channel's usual value, and 1 over its usual miss or else 0.
    bins: Singles = np.zeros((0, 2, 0), np.float32)
    schedule_period: float = 1.0
    allowance: Singles = np.zeros(1, np.float32)  # by bin: the evidence that keeps coming then


# A check's evidence is (log error - high) / width: -1 at its median, and 0 when it is high.
_CHECK = record(
    high=float,  # infinite if it has too few past errors
    width=float,
    most=float,  # evidence that it may have
    weight=float,  # in the pool, and 0 if it is switched off
    alone=float,  # the evidence at which it is an alarm, whatever the others say
)
NEVER = 1000.0  # a threshold that no evidence reaches


class Thresholds(NamedTuple):
    checks: Records = np.array([(np.inf, 1, np.inf, 0, np.inf)] * len(CHECKS), _CHECK)
    watch: float = NEVER  # a row whose pooled evidence is over this is suspect
    fault: float = NEVER  # pooled evidence over this adds up to a fault
    alarm: float = 0.0


Fitted = tuple[Model, Profile, Thresholds]
