"""What the seasons expect at each time: the readings, and how lively they may be."""

import numpy as np

from streamdpc._compile import Array, Singles, lean_kernel
from streamdpc.engine.memory.seasonality import FEWEST_PERIODS
from streamdpc.engine.memory.seasons import Season, stretch_at
from streamdpc.engine.model.scaling import Scaling
from streamdpc.engine.structs import Struct, fitted

# What comes on schedule may be this much larger than it was, as a logarithm.
_LEEWAY = 1.0


class Profile(Struct):
    period: float = fitted()
    level: Singles = fitted("bins", "channels")  # standardised
    weight: Singles = fitted("bins", "channels")  # 1 over the usual error, or 0 if it is no help
    is_strong: bool = fitted()  # it leaves under a third of the variance
    room_period: float = fitted()
    room: Singles = fitted("room_bins")  # what is taken off a row's log errors at that time


@lean_kernel
def bin_at(profile: Profile, position: float) -> int:
    n = profile.level.shape[0]
    return int(stretch_at(position, profile.period, n)) % n if n else 0


@lean_kernel
def room_at(profile: Profile, position: float) -> float:
    n = profile.room.shape[0]
    return profile.room[int(stretch_at(position, profile.room_period, n)) % n] if n else 0.0


def _with_neighbours(bins: Array | Singles) -> Array:
    """Return the bin before each, itself, and the one after."""
    around = np.concatenate([bins[-1:], bins, bins[:1]])
    return np.array([around[:-2], bins, around[2:]])


def fit_profile(profile: Profile, season: Season, helps: np.ndarray, scaling: Scaling) -> None:
    columns = scaling.columns
    bias, error = season.record[1:3, columns] * season.frame[1, columns]
    level = (season.usual(columns) + bias - scaling.centre) * scaling.per_unit
    earlier, spread, later = _with_neighbours(season.spread.take(columns, 1))
    usable = helps[columns] & (np.abs(level) < 1e4)
    usual = ((earlier + spread + later + 1) / 4 * (error * scaling.per_unit)).clip(1e-3, 1e6)
    profile.period = season.period[0]
    profile.level[:] = np.where(usable, level, 0.0)
    profile.weight[:] = usable / usual


def scheduled_room(seasons: list[Season]) -> tuple[float, Array]:
    """Return a period, and the room at each time of it for what has kept coming at that time."""
    period, room = 0.0, np.zeros(0)
    for season in seasons:
        origin, unit = season.frame[:, -1]
        excess = np.fmax(origin + season.past[:, :, -1].T * unit, 0.0)
        for _ in range(1 + len(excess) // 100):  # a start may be off by about 1% of the period
            excess = _with_neighbours(excess).max(axis=0)
        # The more often things happen at other times, the more periods must agree.
        ordered = np.sort(excess)
        elsewhere = (excess[ordered[:, -FEWEST_PERIODS] <= _LEEWAY] > _LEEWAY).sum() / excess.size
        usual = ordered[
            :, max(-FEWEST_PERIODS - int(elsewhere > 0.03) - int(elsewhere > 0.1), -excess.shape[1])
        ]
        usual -= np.sort(usual)[len(usual) // 4]  # a lasting fault is at all times, and so at none
        if (usual > _LEEWAY / 4).any():
            usual = (usual + np.minimum(usual, _LEEWAY)).clip(0.0)
            turns = season.period[0] / period if period else 0.5
            if turns == round(turns):  # a week takes in its days
                room = np.tile(room, round(turns))
                usual = np.maximum(room, usual[np.arange(len(room)) * len(usual) // len(room)])
            period, room = season.period[0], usual
    return period, room
