"""All that a stream remembers: samples of its whole life, the window, and its seasons.

Any row may be kept, with the episode that it was in. Whether it is normal is asked only at a
refit, so to accept an episode is only to change its label.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamdpc.next_engine._compile import Flags, Indices, Records, Singles
from streamdpc.next_engine.checks import DRIFT, N_ERRORS, NOVEL, SPIKE
from streamdpc.next_engine.memory.seasons import Seasons
from streamdpc.next_engine.memory.window import SPARE_ROWS, Window, deviations, standardised
from streamdpc.next_engine.settings import Settings
from streamdpc.next_engine.step.features import FARTHEST
from streamdpc.next_engine.step.model import Thresholds
from streamdpc.next_engine.step.state import LAG1, MISS, MOTION, Running

_N_ROWS = 1024  # half as many leave real data's figures alone, but miss rare states
_MOST_IN_FAULTS, _PINNED = 256, 128  # of those. Reference rows keep so many for good
_N_EXEMPLARS = 96
_N_CANDIDATES, _NEWEST = 64, 16  # rows that may yet be exemplars: of faults, and so many episodes
_MOST_ROWS = _N_ROWS + _N_EXEMPLARS + _N_CANDIDATES + 32
_N_ERRORS = 2000  # enough to place a threshold at 1%
_SPARED_ERRORS = 150  # the newest are kept however old they are, as after a long fault
_HISTORY_LOTS, _ENOUGH_HISTORY = 4, 200  # a row of history has so many chances to be among them
_PROBATION = 0.2  # the newest share says nothing of the levels, or a creep would teach itself
_AT_ONCE = 100  # rows from a change to the next fault, which show that the change was not learnt
# A rank is the lot times the rows that the episode has had, but a jump counts as one of its first.
_HIGHEST_RANK, _JUMP_RIVALS = 8.0, 3
JOURNAL_ROWS = SPARE_ROWS


class Sample(NamedTuple):
    """Rows that each drew a lot. Those with the lowest are an even sample of the whole life."""

    values: Singles  # with the rows last
    row: Indices
    episode: Indices
    lot: Singles
    rank: Singles  # a lot within the episode. Infinite for a calm row
    is_history: Flags
    is_reference: Flags  # `drift` and the departure are measured from such rows

    @classmethod
    def of(cls, values: Singles, row: Indices, episode: Indices, is_history: Flags) -> "Sample":
        """Multiples of the golden ratio spread evenly over [0, 1), in step with no cycle."""
        lot = (row * 0.6180339887498949 % 1).astype(np.float32)
        rank = np.where(episode != 0, lot, np.inf)
        return cls(values, row, episode, lot, rank, is_history, is_history.copy())

    def chosen(self, which: Flags) -> "Sample":
        places = which.nonzero()[0]
        return Sample._make(array.take(places, -1) for array in self)

    def joined(self, later: "Sample") -> "Sample":
        pairs = zip(self, later, strict=True)
        return Sample(*(np.concatenate(pair, -1) for pair in pairs)) if len(later.row) else self


@dataclass
class Life:
    sample: Sample  # of (features, channels, rows)
    errors: Sample  # of (checks, rows): log errors, each measured before its row was learnt
    highest_lot: float = 1.0  # a row with a lower one joins the sample
    highest_error_lot: float = 1.0
    faults: set[int] = field(default_factory=set)  # episodes
    accepted: set[int] = field(default_factory=set)
    history_end: int = 0  # the last row of known-good history
    has_changed: bool = False  # a fault has become normal by lasting

    @classmethod
    def blank(cls, n_features: int) -> "Life":
        labels = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, bool)
        tables = np.empty((n_features, 0, 0), np.float32), np.empty((N_ERRORS, 0), np.float32)
        return cls(Sample.of(tables[0], *labels), Sample.of(tables[1], *labels))

    def doubted(self, open_episode: int = 0) -> set[int]:
        """Return the episodes that are not learnt. One that is under way may yet be a fault."""
        return (self.faults | {open_episode}) - self.accepted - {0}

    def normal_rows(self, open_episode: int = 0) -> tuple[Flags, Flags]:
        """Mark the sample's rows that are normal, and those of them that are past probation."""
        sample, is_doubted = self.sample, among(self.sample.episode, self.doubted(open_episode))
        is_normal = ((sample.lot < self.highest_lot) | sample.is_reference) & ~is_doubted
        rows = np.sort(sample.row[is_normal])
        is_old = sample.row <= (rows[int((1 - _PROBATION) * (len(rows) - 1))] if len(rows) else 0)
        is_old |= sample.is_history | among(sample.episode, self.accepted)
        return is_normal, is_normal & is_old

    def calm_errors(self, open_episode: int) -> Singles:
        """With history, only that sets `drift`'s threshold, or a slow creep would raise it."""
        is_calm = ~among(self.errors.episode, self.faults | self.accepted | {open_episode or -1})
        errors = self.errors.values.compress(is_calm, 1)
        if np.count_nonzero(is_history := self.errors.is_history[is_calm]) >= _ENOUGH_HISTORY:
            errors[DRIFT, ~is_history] = np.nan
        return errors

    def adopt(self, since: int, last_change: int) -> None:
        """Make the faults from a row on normal. What was normal before becomes the reference."""
        if not (self.has_changed or self.history_end):
            self.sample.is_reference[:] = (self.sample.row < since) & self.normal_rows()[0]
        if self.has_changed and since <= last_change + _AT_ONCE:  # the old errors do not suit it
            self.errors = Life.blank(0).errors
        self.accepted |= {start for start in self.faults if start >= since}
        self.has_changed = True

    def accept(self, episodes: set[int]) -> bool:
        """Make episodes normal, and a part of any reference. Say if any of their rows is left."""
        is_theirs = among(self.sample.episode, episodes)
        self.accepted |= episodes
        if self.has_changed or self.history_end:
            self.sample.is_reference[is_theirs & (self.sample.lot < self.highest_lot)] = True
        return bool(is_theirs.any())

    def take_in(
        self, features: Singles, notes: Records, age: int, jump: float, is_judged: bool
    ) -> None:
        """Take in the newest rows' (rows, features, channels), of which the last is row ``age``.

        Each episode keeps a few rows of its own, in case it is accepted, and above all those
        whose `spike` error is a ``jump``.
        """
        episode, is_history, errors = notes["episode"], notes["is_history"], notes["log_errors"].T
        row, is_read = np.arange(age - len(notes), age) + 1, ~np.isnan(errors[NOVEL])
        self.history_end = int(row[is_history].max(initial=self.history_end))
        if (is_fault := notes["is_fault"]).any():
            self.faults.update(np.unique(episode[is_fault]).tolist())
            self.accepted.update(np.unique(episode[is_fault & is_history]).tolist())
        new = Sample.of(errors, row, episode, is_history)
        rivals = np.where(errors[SPIKE] > jump, _JUMP_RIVALS, np.maximum(row - episode, 1))
        new.rank[:] = np.where((notes["excess"] > 0) & (episode > 0), new.lot * rivals, np.inf)
        wins = ((new.lot < self.highest_lot) | (new.rank < _HIGHEST_RANK)) & is_read
        winners = new.chosen(wins)._replace(values=features[wins].transpose(1, 2, 0))
        new.lot[is_history] /= _HISTORY_LOTS
        wins = (new.lot < self.highest_error_lot) & is_read & is_judged
        self.sample, self.errors = self.sample.joined(winners), self.errors.joined(new.chosen(wins))

    def exemplars(self) -> Indices:
        """Return the places of a few rows of each episode that is accepted, or is in history."""
        is_accepted = among(self.sample.episode, self.accepted) | self.sample.is_history
        return self._in_turns(is_accepted, _N_EXEMPLARS)

    def thin(self, open_episode: int) -> None:
        if len(self.sample.row) <= _MOST_ROWS:
            return
        sample, lot = self.sample, self.sample.lot
        is_doubted = among(sample.episode, self.doubted(open_episode))
        is_kept = _lowest(lot, is_doubted & (lot < self.highest_lot), _MOST_IN_FAULTS)
        is_kept |= _lowest(lot, sample.is_reference & ~is_doubted, _PINNED)
        others = ~is_doubted & ~is_kept & (lot < self.highest_lot)
        is_kept |= _lowest(lot, others, _N_ROWS - int(is_kept.sum()))
        self.highest_lot = float(lot[others & ~is_kept].min(initial=self.highest_lot))
        is_new = among(sample.episode, set(np.unique(sample.episode)[-_NEWEST:].tolist()))
        is_kept[self._in_turns(is_doubted | is_new, _N_CANDIDATES)] = is_kept[self.exemplars()] = 1
        self.sample = sample.chosen(is_kept)

    def _in_turns(self, is_candidate: Flags, n: int) -> Indices:
        """Let episodes take turns to choose their lowest ranks, newest first. Faults get more."""
        sample = self.sample
        places = (is_candidate & (sample.rank < _HIGHEST_RANK)).nonzero()[0]
        if len(places) <= n:
            return places
        places = places[np.lexsort((sample.rank[places], -sample.episode[places]))]
        episodes = sample.episode[places]
        turn = np.arange(len(places)) - np.searchsorted(-episodes, -episodes)
        turn = np.where(among(episodes, self.faults | self.accepted), turn, 8 * turn + 4)
        return places[np.argsort(turn, kind="stable")[:n]]

    def tidy(self, age: int, recent: Indices) -> None:
        """Thin the errors, and forget the episodes that have no row here or in ``recent``."""
        errors, is_calm = self.errors, ~among(self.errors.episode, self.faults | self.accepted)
        # A young model's errors are large, so those of the first quarter of the life are dropped.
        spared = np.sort(errors.row[is_calm])[-_SPARED_ERRORS:].min(initial=age)
        is_calm &= errors.row >= min((self.history_end or age) / 4, spared)
        is_kept = _lowest(errors.lot, is_calm, _N_ERRORS)
        lots = errors.lot[is_calm & ~is_kept]
        self.highest_error_lot = float(lots.min(initial=self.highest_error_lot))
        self.errors = errors.chosen(is_kept)
        if self.faults or self.accepted:
            left = set(np.unique(np.concatenate([self.sample.episode, recent])).tolist())
            self.faults, self.accepted = self.faults & left, self.accepted & left


def among(episodes: Indices, chosen: set[int]) -> Flags:
    """`np.isin`, which is slow for so few."""
    ordered = np.array(sorted(chosen) or [-(2**62)])
    return ordered.take(ordered.searchsorted(episodes), mode="clip") == episodes


def _lowest(lots: Singles, is_candidate: Flags, n: int) -> Flags:
    if np.count_nonzero(is_candidate) <= n:
        return is_candidate
    return is_candidate & (lots < np.partition(lots[is_candidate], n)[n])


class Memory:
    """The step writes rows' features to the journal, where ``n_pending`` wait to be taken in."""

    def __init__(self, settings: Settings, width: int, n_gathered: int) -> None:
        n_factors = settings.most_components * (settings.most_lags + 1)
        self.window = Window(settings.window_size, width, n_factors, n_gathered)
        self.life, self.seasons = Life.blank(LAG1 + settings.n_past), Seasons(settings.seasons)
        self.journal, self.n_pending = np.zeros((JOURNAL_ROWS, 0), np.float32), 0

    def take_in(self, running: Running, thresholds: Thresholds, is_judged: bool) -> None:
        (values, notes, _), n = self.window.last(self.n_pending), self.n_pending
        if n:
            features, self.n_pending = self.journal[:n].reshape(n, *running.features.shape), 0
            jump = thresholds.checks["high"][SPIKE] + thresholds.checks["width"][SPIKE]
            age = running.episode["age"].item()
            self.life.take_in(features[:, :MISS], notes, age, jump, is_judged)
            self.seasons.take_in(standardised(values, running.modelled), notes)

    def rescale(self, running: Running, centre: Singles, scale: Singles) -> None:
        """Standardise again, by these, all that is kept standardised."""
        sensors = running.modelled
        sensors["centre"] += centre * deviations(sensors)
        sensors["scale"] *= scale
        sensors["step"] *= scale
        for z in (self.life.sample.values, running.features[:MISS, :, None]):
            z[MOTION + 1 :] -= centre[:, None]
            z *= scale[:, None]
            z.clip(-FARTHEST, FARTHEST, out=z)
        self.seasons.rescale(centre, scale)
