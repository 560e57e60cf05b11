"""The river anomaly detector."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from river import base

from streamdpc._archive import StateError, write_atomically
from streamdpc._compile import Array
from streamdpc._frames import as_matrix, without_times
from streamdpc.engine.checks import NAMES
from streamdpc.engine.decisions.pooling import STATUSES
from streamdpc.engine.feed import Feed
from streamdpc.engine.intake.channels import check_width
from streamdpc.engine.intake.clock import many_seconds
from streamdpc.engine.settings import Settings


@dataclass(frozen=True)
class Verdict:
    """What `DPCDetector.explain_one` says of a row.

    Attributes
    ----------
    score
        In [0, 1]. Above 0.5 is an alarm.
    is_anomaly
        Whether the row is an alarm.
    reconstruction_error
        The sum of squared residuals, in the data's units.
    status
        ``warming_up``, ``normal``, ``anomaly``, ``shifted`` or ``rebaselined``.
    reconstruction
        Each modelled channel's value as the components rebuild it. Empty in warm-up.
    contributions
        Each channel's share of the blame. They sum to 1. Empty in warm-up.
    reason
        On an alarm, the name of the check that raised it. Otherwise None.
    expected
        What each modelled channel should read, in its own units and free of the fault.
    """

    score: float
    is_anomaly: bool
    reconstruction_error: float
    status: str
    reconstruction: dict[Hashable, float]
    contributions: dict[Hashable, float]
    reason: str | None = None
    expected: dict[Hashable, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What `DPCDetector.process_many` says of its rows: an array for each field of `Verdict`.

    ``contributions`` and ``expected`` have the input's shape, with columns named by ``channels``.
    On rows that are not alarms the one is zero and the other NaN.
    """

    score: Array
    is_anomaly: NDArray[np.bool_]
    reconstruction_error: Array
    status: NDArray[np.object_]
    contributions: Array
    channels: list[Hashable]
    reason: NDArray[np.object_] = field(default_factory=lambda: np.empty(0, object))
    expected: Array = field(default_factory=lambda: np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.score)


def _block(
    X: Any, channels: Sequence[Hashable] | None, times: Any
) -> tuple[Array, list[Hashable], Array]:
    X, own_times = without_times(X)
    times = own_times if times is None else times
    rows, keys = as_matrix(X)
    if channels is not None:
        if len(set(channels)) != len(channels) or len(channels) != len(keys):
            raise ValueError(f"channels must give each of the {len(keys)} columns its own name")
        keys = list(channels)
    check_width(len(keys))
    moments = np.full(len(rows), np.nan) if times is None else many_seconds(times)
    if moments.shape != (len(rows),):
        raise ValueError(f"times must give each of the {len(rows)} rows its own time")
    return rows, keys, moments


class DPCDetector(base.AnomalyDetector):
    """Anomaly detection for channels that move together, with or without delays.

    Dynamic principal components are refitted on a rolling window, and each new row is scored by
    how badly they reconstruct it. Channels need no scaling. None, NaN and an absent key are
    missing cells. A row's time ``t`` is a datetime or seconds since 1970, or else any datetime
    among its values.

    Parameters
    ----------
    window_size
        The rows that define normal. Memory and refit time grow with it.
    n_components
        The number of factors, or ``"auto"``. There are always fewer than there are channels.
    n_lags
        The longest delay between channels, in rows, that a factor can follow, or ``"auto"``.
    robust
        Fit by S-DPC, so that spikes in the window do not bend the model.
    refit_every
        Rows between refits, at most ``window_size``. A young model is refitted more often.
    warmup
        Rows learnt before the first score. Until then the score is 0.
    false_alarm_rate
        The share of normal rows that may be flagged.
    adapt_after
        The most rows that a lasting change is held out of the window before it becomes the new
        normal. With 0 nothing is held.
    differencing
        ``"diff"`` scores each channel's change since its last reading, and ``"log"`` its log
        return.
    checks
        ``"all"``, or the names of the checks that may raise an alarm.
    kinds
        By channel: ``"level"``, ``"total"``, ``"angle"`` (in degrees) or ``"price"``. The others
        follow ``differencing``, and running totals among them are recognised.
    min_change
        By channel: a smaller departure from the expected reading is never an alarm.
    seasons
        ``"auto"``, None, or periods as rows or durations: ``[288]``, ``["1d", "7d"]``.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> detector = DPCDetector()
    >>> for load, noise in zip(rng.normal(size=500), 0.1 * rng.normal(size=(500, 3))):
    ...     detector.learn_one(dict(zip(["flow", "power", "pressure"], load + noise)))
    >>> detector.predict_one({"flow": 1.0, "power": 1.1, "pressure": 0.9})
    False
    >>> verdict = detector.explain_one({"flow": -1.0, "power": 1.1, "pressure": 0.9})
    >>> verdict.status, max(verdict.contributions, key=verdict.contributions.get)
    ('anomaly', 'flow')

    References
    ----------
    Peña, D. and Yohai, V. J. Dynamic Principal Components in the Time Domain. arXiv:1406.4543.
    """

    def __init__(
        self,
        window_size: int = Settings.window_size,
        n_components: int | Literal["auto"] = Settings.n_components,
        n_lags: int | Literal["auto"] = Settings.n_lags,
        robust: bool = Settings.robust,
        refit_every: int = Settings.refit_every,
        warmup: int = Settings.warmup,
        false_alarm_rate: float = Settings.false_alarm_rate,
        adapt_after: int = Settings.adapt_after,
        differencing: Literal["diff", "log"] | None = Settings.differencing,
        checks: Literal["all"] | Sequence[str] = Settings.checks,
        kinds: Mapping[Any, str] | None = None,
        min_change: Mapping[Any, float] | None = None,
        seasons: Literal["auto"] | Sequence[Any] | None = Settings.seasons,
    ) -> None:
        self.window_size = window_size
        self.n_components = n_components
        self.n_lags = n_lags
        self.robust = robust
        self.refit_every = refit_every
        self.warmup = warmup
        self.false_alarm_rate = false_alarm_rate
        self.adapt_after = adapt_after
        self.differencing = differencing
        self.checks = checks
        self.kinds = kinds
        self.min_change = min_change
        self.seasons = seasons
        self._feed = Feed(Settings.of(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the newer arguments."""
        vars(self).update(asdict(Settings()) | state)

    def learn_one(self, x: dict[Any, Any], t: Any = None) -> None:
        """Take in the next row. Call it on every row: the detector decides what to learn from."""
        self._feed.learn(x, t)

    def score_one(self, x: dict[Any, Any], t: Any = None) -> float:
        """Score ``x`` as the next row, in [0, 1]. Above 0.5 is an alarm."""
        return self._feed.judge(x, t)

    def predict_one(self, x: dict[Any, Any], t: Any = None) -> bool:
        """Say whether ``x``, as the next row, is an alarm."""
        return self._feed.judge(x, t) > 0.5

    def explain_one(self, x: dict[Any, Any], t: Any = None) -> Verdict:
        """Give the whole verdict on ``x`` as the next row."""
        return self._verdict(x, t, in_full=True)

    def _verdict(self, x: dict[Any, Any], t: Any, in_full: bool) -> Verdict:
        """Unless ``in_full``, leave out what an output record does not need."""
        feed = self._feed
        alarm = feed.judge(x, t) > 0.5
        score, error, status, leader, _, _ = feed.result
        rebuilt = feed.reconstruction() if in_full else {}
        shares, expected = feed.explanation() if in_full or alarm else ({}, {})
        reason = NAMES[leader.item()] if alarm else None
        return Verdict(
            score.item(),
            alarm,
            error.item(),
            STATUSES[status.item()],
            rebuilt,
            shares,
            reason,
            expected,
        )

    def process_many(
        self, X: Any, channels: Sequence[Hashable] | None = None, times: Any = None
    ) -> Verdicts:
        """Score, then learn, each row of an array or data frame, exactly as the row loop would.

        ``channels`` names the columns. By default they have a frame's labels, or else their
        positions. ``times`` has each row's time. By default a frame's `DatetimeIndex` has, or
        else its first column of datetimes.
        """
        rows, keys, moments = _block(X, channels, times)
        score, error, status, leader, shares, expected = self._feed.process(rows, keys, moments)
        statuses, reasons = np.array(STATUSES, object), np.array([*NAMES, None], object)
        alarm = score > 0.5
        reason = reasons[np.where(alarm, leader, len(NAMES))]
        return Verdicts(
            score.copy(), alarm, error.copy(), statuses[status], shares, keys, reason, expected
        )

    def learn_normal(
        self, X: Any, channels: Sequence[Hashable] | None = None, times: Any = None
    ) -> None:
        """Learn rows that are known to be good, so that every state in them is a normal one."""
        self._feed.learn_normal(*_block(X, channels, times))

    def accept(self) -> None:
        """Say that the open or last incident was normal. Unlike `rebaseline`, forget nothing."""
        self._feed.accept()

    def rebaseline(self) -> None:
        """Take the rows from here on as the new normal, as after maintenance."""
        self._feed.rebaseline()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and all that has been learnt. The write is atomic."""
        write_atomically(path, self._feed.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved detector, which carries on with the scores of one that never stopped.

        Loading runs no code from the file. A cut, damaged or newer file raises `StateError`.
        """
        try:
            return cls._from_bytes(Path(path).read_bytes())
        except StateError as error:
            raise StateError(f"{os.fspath(path)}: {error}") from None

    @classmethod
    def _from_bytes(cls, data: bytes) -> Self:
        feed = Feed.from_bytes(data)
        detector = cls(**asdict(feed.engine.settings))
        detector._feed = feed
        return detector
