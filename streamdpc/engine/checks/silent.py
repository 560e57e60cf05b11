"""Has a channel been missing for far longer than it ever is?"""

import numpy as np

from streamdpc.engine.checks.runs import Runs, end, lengthen

# Any sensor may drop a few readings.
_SHORTEST = 10.0


class Silent(Runs):
    def take(self, j: int, value: float, is_vouched: bool) -> None:
        if np.isnan(value):
            lengthen(self, j, self.longest[j], _SHORTEST, is_vouched)
        else:
            end(self, j, True)
