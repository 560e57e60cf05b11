"""Has a channel stood still for far longer than it ever does?

A channel may have one value at which it rests, such as zero at night. Runs there are judged
apart, so they neither alarm nor excuse a freeze at any other value.
"""

import numpy as np

from streamdpc._compile import Array, lean_kernel
from streamdpc.engine.checks.runs import Runs, end, lengthen, share
from streamdpc.engine.structs import running

# Any sensor may repeat itself a few times.
_SHORTEST = 5.0
# What is known of a resting value: its run was an alarm, or was none, or it has had another.
_SUSPECTED, _SEEN, _CONFIRMED = range(3)


class Stuck(Runs):
    value: Array = running("channels")
    rest_value: Array = running("channels")
    rest_length: Array = running("channels")
    rest_standing: Array = running("channels")

    def take(self, j: int, value: float, is_vouched: bool) -> None:
        if not abs(value) < np.inf:
            self.part[j] = 0.0
        elif value == self.value[j] and self.rows[j]:
            at_rest = value == self.rest_value[j]
            rest = self.rest_length[j] if at_rest or self.rest_standing[j] == _SEEN else 0.0
            # It is not stuck if it has never moved, or is where it spends most of its time.
            is_usual = self.rows[j] <= 1 or (at_rest and share(self, j) > 0.5)
            lengthen(self, j, max(self.longest[j], rest), _SHORTEST, is_vouched or is_usual)
        else:
            end(self, j, self.length[j] > 0 and not _was_rest(self, j))
            self.value[j] = value


@lean_kernel
def _was_rest(stuck: Stuck, j: int) -> bool:
    """Say whether the run that is ending was at the resting value, which it may now become."""
    length, rest, standing = stuck.length[j], stuck.rest_length[j], stuck.rest_standing[j]
    alarmed = stuck.part[j] > 1
    if stuck.value[j] == stuck.rest_value[j]:
        stuck.rest_length[j] = max(rest, length)
        stuck.rest_standing[j] = _CONFIRMED if 2 * length >= rest else standing
    elif (standing != _CONFIRMED or rest <= _SHORTEST) if alarmed else length > rest:
        stuck.longest[j] = max(stuck.longest[j], rest if standing == _SEEN else 0.0)
        stuck.rest_value[j], stuck.rest_length[j] = stuck.value[j], length
        stuck.rest_standing[j] = _SUSPECTED if alarmed else _SEEN
    return stuck.value[j] == stuck.rest_value[j]
