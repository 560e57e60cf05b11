"""The model's state: what a refit found, and where the stream stands since."""

from itertools import pairwise

from streamdpc._compile import Array
from streamdpc.engine.model.filter import Filter, Sensors
from streamdpc.engine.model.gaps import Gaps
from streamdpc.engine.model.life import Life
from streamdpc.engine.model.profile import Profile
from streamdpc.engine.model.resolution import Resolution
from streamdpc.engine.model.scaling import Scaling
from streamdpc.engine.structs import Struct, fitted, running, scratch


class Model(Struct):
    """All values are standardised. A channel's move is its reading less its running mean.

    A row's errors are what the filter leaves of each channel's move, then each factor's new
    value: a fault along the newest loadings shows only in the latter. Its innovations are those
    errors, less what the last row's foretold.
    """

    scaling: Scaling
    gaps: Gaps
    resolution: Resolution
    profile: Profile
    life: Life

    sensors: Sensors
    steady: Filter = fitted()  # as it settles on rows with no gaps
    autoregression: Array = fitted("entries")
    whitener: Array = fitted("entries", "entry_block")  # of the innovations
    stiffness: Array = fitted("entries")  # its diagonal
    unit_fault: Array = fitted("channels")  # the whitened size of a fault of 1 in the channel
    usual_step: Array = fitted("channels")  # the mean size of a step from row to row
    inflation: float = fitted()  # how far new rows' errors outrun those inside the window
    tolerance: float = fitted()  # a greater `surprise` is put down to a fault

    filter: Filter  # for the latest row's gaps
    is_settled: bool  # that filter has stopped changing
    mean: Array = running("channels")
    move_state: Array = running("states")  # the filter's state on the moves
    reading_state: Array = running("states")  # and on the readings
    last_errors: Array = running("entries")
    direction: Array = running("entries")  # the innovations, scaled to a whitened size of 1
    was_surprised: bool
    surprise_rate: float  # the running share of rows that were
    last_fault: Array = running("channels")
    suspicion: Array = running("channels")  # the running mean of its part in surprises

    # What the model made of the latest row.
    position: float = scratch()  # see `Clock`
    lapse: float = scratch()
    calm_rows: int = scratch()  # the unsuspected rows just before it
    is_vouched: bool = scratch()  # it is known-good history
    values: Array = scratch("channels")  # as the window has them, with NaN where missing
    readings: Array = scratch("channels")  # the same, standardised, less those that are ignored
    allowance: float = scratch()  # what its squared errors are divided by
    usable: Array = scratch("channels")  # those that the filter may use
    moves: Array = scratch("channels")  # the usable readings less their means
    errors: Array = scratch("entries")
    innovations: Array = scratch("entries")
    surprise: float = scratch()  # their mean square when whitened: near 1 on a normal row
    fault: Array = scratch("channels")  # the part of each reading that is put down to one
    jump: Array = scratch("channels")  # the part of that which has come to stay
    believed: Array = scratch("channels")  # the readings, with gaps filled and spikes taken out
    fitted_moves: Array = scratch("channels")
    reconstruction: Array = scratch("channels")
    earlier_move_state: Array = scratch("states")

    # Working room, which no function leaves anything in for another.
    entry_room: Array = scratch("entries")
    channel_room: Array = scratch("channels")
    state_room: Array = scratch(2, "states")

    @property
    def n_lags(self) -> list[int]:
        return [b - a - 1 for a, b in pairwise([-1, *self.sensors.newest.tolist()])]
