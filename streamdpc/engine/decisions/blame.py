"""Share a row's blame among its channels, as the check that speaks for the row sees it."""

from numba import literal_unroll

from streamdpc._compile import Array, lean_kernel
from streamdpc.engine.checks import Checks
from streamdpc.engine.model.state import Model
from streamdpc.engine.model.window import OVERFLOW


@lean_kernel
def blame(model: Model, checks: Checks, leader: int, row: Array, shares: Array) -> None:
    """Give each of the window's columns its share of the ``row`` just judged."""
    n_overflowing = 0.0
    for j in range(shares.shape[0]):
        shares[j] = abs(row[j]) >= OVERFLOW
        n_overflowing += shares[j]
    if not n_overflowing:
        parts, i = model.channel_room, 0
        for check in literal_unroll(checks):
            if i == leader:
                check.blame(model, parts)
            i += 1  # noqa: SIM113
        for j in range(parts.shape[0]):
            shares[model.scaling.columns[j]] = parts[j]
    total = 1e-300
    for j in range(shares.shape[0]):
        total += shares[j]
    for j in range(shares.shape[0]):
        shares[j] /= total
