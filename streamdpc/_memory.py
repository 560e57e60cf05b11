"""Spare a fit the cost of fresh pages for each of its temporary arrays."""

import numpy as np

# A sweep has about this many arrays of its panel's size alive at once.
_PANELS = 8
# glibc does not adapt to a block of 32 MiB or more.
_LARGEST = 31 * 2**20


def expect_temporaries(panel: np.ndarray) -> None:
    """Allocate a block and free it untouched, which costs next to nothing.

    glibc hands freed memory back to the system once there is twice as much as the largest block
    that it has seen freed. Left at that, every sweep faults its pages in anew, which can take
    longer than its arithmetic.
    """
    np.empty(min(_PANELS * panel.nbytes, _LARGEST), np.uint8)
