"""The dimensions that the engine's structs are declared with."""

from typing import NamedTuple

# Past this many entries a whitener is block diagonal, so that a row's cost is linear in its width.
_BLOCK = 64


def block_width(n_entries: int) -> int:
    n_blocks = max(-(-n_entries // _BLOCK), 1)
    return -(-n_entries // n_blocks)


class Sizes(NamedTuple):
    checks: int
    columns: int = 0  # of the window
    channels: int = 0  # those that the model covers
    factors: int = 0
    states: int = 0  # the factors' values that the filter keeps: k + 1 of each
    bins: int = 0  # of the season in use
    room_bins: int = 0

    @property
    def entries(self) -> int:
        """A row's errors: one for each channel, then one for each factor."""
        return self.channels + self.factors

    @property
    def pairs(self) -> int:
        """Each channel's level and step, side by side."""
        return 2 * self.channels

    @property
    def features(self) -> int:
        return 4 * self.channels

    @property
    def pair_block(self) -> int:
        return 2 * self.channel_block

    @property
    def triple_block(self) -> int:
        return 3 * self.channel_block

    @property
    def entry_block(self) -> int:
        return block_width(self.entries)

    @property
    def channel_block(self) -> int:
        return block_width(self.channels)
