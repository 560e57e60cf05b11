"""Choose the season that helps most, and find what comes on schedule."""

import logging

import numpy as np

from streamdpc.next_engine._compile import Array, Singles
from streamdpc.next_engine.memory.seasons import DAY, DEPTH, FEWEST_PERIODS, WEEK, Season, Seasons
from streamdpc.next_engine.step.model import Profile

_HELPS = 0.7  # a season helps a channel if it leaves under this share of a constant's miss
_LOYALTY = 0.1  # to the season in use, so that it does not change by chance
_EVENT = 0.3  # evidence over `watch` that is no chance


def fit_profile(seasons: Seasons) -> Profile:
    """It notes in ``seasons`` which is in use, and says so the first time."""
    seasoned = [s for s in seasons.candidates if s.visits[1].max() >= FEWEST_PERIODS]
    profile, least, before, seasons.in_use = Profile(), 1.0, seasons.in_use, 0.0
    for season in seasoned:
        share = (shares := _miss_shares(season)).mean()
        if (share := share - (season.period == before) * _LOYALTY * (1 - share)) < least:
            is_used = (shares < 1) & ~np.isnan(season.usual[:-1])
            weights = is_used / (season.skill[1] + 1e-30).astype(np.float32)
            bins = np.stack([np.where(is_used, season.usual[:-1], 0), weights], 1)
            profile, least, seasons.in_use = Profile(season.period, bins), share, season.period
    if seasons.in_use and seasons.in_use not in seasons.found:
        seasons.found = [*seasons.found[-8:], seasons.in_use]
        logging.getLogger("streamdpc").info("found %s", seasons.name_of(seasons.in_use))
    # A cycle that foretells nothing may be chance, and must excuse nothing.
    known = (DAY, WEEK, seasons.in_use)
    trusted = [s for s in seasoned if s.period in known or seasons.wanted != "auto"]
    return Profile(*profile[:2], *_schedule(trusted))


def _miss_shares(season: Season) -> Array:
    """Return each channel's miss as a share of that with no season, or 1 if that is no help."""
    count, miss, plain = season.skill
    n_rows = np.count_nonzero(season.visits[1]) / season.visits.shape[1] * season.n_rows
    helps = (miss < _HELPS * plain) & (miss > 0) & (count >= max(0.9 * n_rows, 50))
    return np.where(helps, miss / (plain + 1e-30), 1.0)


def _schedule(seasons: list[Season]) -> tuple[float, Singles]:
    """Return a period, and the evidence that has kept coming at each time of it."""
    period, allowance = Profile()[2:]
    for season in (season for season in seasons if season.excess.max() > _EVENT / 4):
        excess = season.excess.T.clip(0)
        for _ in range(1 + len(excess) // 100):  # a start may be off by about 1% of the period
            around = np.concatenate([excess[-1:], excess, excess[:1]])
            excess = np.maximum(np.maximum(around[:-2], around[2:]), excess)
        # If events are common at other times too, then all periods must agree.
        ordered = np.sort(excess)
        elsewhere = np.sum(excess[ordered[:, -FEWEST_PERIODS] <= _EVENT] > _EVENT) / excess.size
        usual = ordered[:, 0 if elsewhere > 0.03 else DEPTH - FEWEST_PERIODS]
        usual = usual - np.sort(usual)[len(usual) // 4]  # a lasting fault is at all times
        if usual.max() > _EVENT / 4:
            if len(allowance) > 1 and season.period % period == 0:  # a week takes in its days
                days = np.tile(allowance, round(season.period / period))
                usual = np.maximum(days, usual[np.arange(len(days)) * len(usual) // len(days)])
            period, allowance = season.period, usual.clip(0)
    return period, allowance
